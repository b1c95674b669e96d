"""The three files of an export: where they go, and what fills their templates."""

import os
import re
from contextlib import ExitStack
from pathlib import Path
from string import Template

from symfb import __version__, checks
from symfb.c_export import templates
from symfb.c_export.cascade import cascade_fields
from symfb.c_export.simd import vector_definitions
from symfb.c_export.stage import Writer
from symfb.c_export.syntax import number, strings, text
from symfb.c_export.vectors import checking_program
from symfb.design import Design
from symfb.errors import InputError, SettingError
from symfb.files import PathLike, writing
from symfb.kernel.precision import DOUBLE, SINGLE

_C_TYPES = {"double": DOUBLE, "float": SINGLE}
_LANES = (1, 2, 4, 8, 16)

_DEFAULT_STEM = "feedback"
_VECTOR_BYTES = 32


def c_paths(output: PathLike) -> tuple[Path, Path, Path]:
    """The source, the header and the test program. `output` is the source, or a folder."""
    source = Path(output)
    if source.is_dir():
        source /= f"{_DEFAULT_STEM}.c"
    elif not source.suffix and os.path.basename(output):  # noqa: PTH119 - Path drops a final /
        source = source.with_suffix(".c")
    if source.suffix != ".c":
        raise InputError(f"{output}: name a .c file, or a folder that exists")
    if re.search(r"""["'\\?]""", source.name) or not source.name.isprintable():
        raise InputError(f"{output}: C cannot include a header of this name")
    return source, source.with_suffix(".h"), source.with_name(f"{source.stem}_test.c")


def export_c(
    design: Design,
    output: PathLike,
    *,
    precision: str = "double",
    name: str | None = None,
    lanes: int | None = None,
    limits: bool = False,
) -> tuple[Path, Path, Path]:
    """Write the files of `c_paths`. `name` starts every public name, and is the file's by default.

    Blocks are padded to `lanes` numbers, so that the C compiler can use vectors of that length.
    `limits` adds a low and a high limit for each corrector, and the dense matrix that they need.
    """
    paths, c_type = c_paths(output), checks.one_of("precision", precision, tuple(_C_TYPES))
    real = _C_TYPES[c_type]
    name = _identifier(paths[0].stem) if name is None else name
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", name):
        raise SettingError("name", f"must be a C name of up to 40 letters, not {name!r}")
    lanes = _VECTOR_BYTES // real.dtype.itemsize if lanes is None else lanes
    if lanes not in _LANES:
        raise SettingError("lanes", f"must be one of {', '.join(map(str, _LANES))}, not {lanes}")

    writer = Writer(lanes, real, limits=limits)
    fields = {"name": name, "NAME": name.upper(), "type": c_type, "header": paths[1].name}
    fields |= {"real": f"{name}_real", "largest": number(real.largest, real)} | _description(design)
    fields["vectors"] = vector_definitions(lanes, real)
    if design.stages[1:]:
        fields |= cascade_fields(design, writer, fields)
    else:
        code = writer.stage(design.stages[0], design.gain, fields | {"own": "", "static": ""})
        fields |= {"state_type": code.state_type, "definitions": code.definitions}
        fields["stage_declarations"] = ""
    declarations = templates.LIMITS_DECLARATIONS if limits else templates.NO_LIMITS_DECLARATIONS
    fields["limits_declarations"] = Template(declarations).substitute(fields)
    fields["functions"] = writer.functions.definitions()
    contents = [Template(each).substitute(fields) for each in (templates.SOURCE, templates.HEADER)]
    contents.append(checking_program(design, real, fields, limits=limits))
    with ExitStack() as stack:  # No file is replaced before all are written.
        for path, content in zip(paths, contents, strict=True):
            file = stack.enter_context(writing(path))
            file.write(content.encode())
            file.flush()
    return paths


def _identifier(stem: str) -> str:
    words = "_".join(re.findall(r"[A-Za-z0-9]+", stem))
    return (words if words[:1].isalpha() else f"{_DEFAULT_STEM}_{words}")[:40].rstrip("_")


def _description(design: Design) -> dict[str, str]:
    """Users' text goes only into string literals, never into comments or names."""
    response = design.actuators.response
    return {
        "version": __version__,
        "bpms": str(response.bpms),
        "correctors": str(response.correctors),
        "delay": str(design.loop.delay),
        "sample_hz": repr(design.loop.sample_hz),
        "source": text(response.source),
        "orbit_unit": text(response.orbit_unit),
        "kick_unit": text(response.kick_unit),
        "bpm_names": strings(response.bpm_names),
        "corrector_names": strings(response.corrector_names),
    }
