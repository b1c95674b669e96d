"""The step as C99, from the same `Program` as the compiled one, with a program that checks it."""

import math
import os
import re
from contextlib import ExitStack
from pathlib import Path
from string import Template

import numpy as np

from symfb import __version__, checks
from symfb.arrays import Floats
from symfb.controller import Controller
from symfb.design import Design
from symfb.errors import InputError, SettingError
from symfb.files import PathLike, writing
from symfb.gain import Gain
from symfb.kernel.c import templates
from symfb.kernel.c.codegen import Source
from symfb.kernel.c.syntax import braced, number, numbers, text
from symfb.kernel.cascade import RF_FLAGS, Plan
from symfb.kernel.choice import choose_kernel
from symfb.kernel.layout import Workspace, lay_out_gain
from symfb.kernel.processor import DOUBLE, SINGLE, Precision, Processor
from symfb.kernel.program import Array
from symfb.symmetry import Symmetry

_C_TYPES = {"double": DOUBLE, "float": SINGLE}
_LANES = (1, 2, 4, 8, 16)
_DEFAULT_STEM = "feedback"
_DEFAULT_VECTOR_BYTES = 32

# How a compiler says that its target has vectors of so many bytes.
_HAS_VECTORS = {
    16: "defined(__SSE2__) || defined(__aarch64__)",
    32: "defined(__AVX2__)",
    64: "defined(__AVX512F__)",
}

_HELD_IN_TEST = 3  # correctors that the test puts on a limit
_LONGEST_LAP = 3000


def export_c(
    design: Design,
    output: PathLike,
    *,
    precision: str = "double",
    name: str | None = None,
    lanes: int | None = None,
    limits: bool = True,
) -> tuple[Path, Path, Path]:
    """Write a design's whole step as C.

    Args:
        design: The design.
        output: The source file, or a folder that exists.
        precision: `double` or `float`.
        name: The start of every public name. By default, the file's name.
        lanes: The numbers in one of the target's vectors. Blocks are padded to it. By default, 4
            doubles or 8 floats.
        limits: Whether the other correctors make up for one at its limit, which needs a matrix of
            correctors × correctors. If not, the kick limit clips, and there are no limits for
            each corrector.

    Returns:
        The source, the header and the test program.
    """
    paths = c_paths(output)
    real = _C_TYPES[checks.one_of("precision", precision, tuple(_C_TYPES))]
    name = _identifier(paths[0].stem) if name is None else name
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", name):
        raise SettingError("name", f"must be a C name of up to 40 letters, not {name!r}")
    lanes = _DEFAULT_VECTOR_BYTES // real.dtype.itemsize if lanes is None else lanes
    if lanes not in _LANES:
        raise SettingError("lanes", f"must be one of {', '.join(map(str, _LANES))}, not {lanes}")

    fields = {"name": name, "NAME": name.upper(), "type": precision, "header": paths[1].name}
    fields |= _description(design, name)
    fields |= _step(design, name, lanes, real, limits=limits)
    fields |= _test_vectors(design, real, limits=limits)
    parts = dict.fromkeys([*templates.WITH_LIMITS, *templates.WITH_STAGES], "")
    parts |= templates.WITH_LIMITS if limits else templates.WITHOUT_LIMITS
    if len(design.stages) > 1:
        parts |= templates.WITH_STAGES
    fields |= {key: Template(part).substitute(fields) for key, part in parts.items()}
    files = templates.SOURCE, templates.HEADER, templates.TEST
    with ExitStack() as stack:  # No file is replaced before all are written.
        for path, template in zip(paths, files, strict=True):
            file = stack.enter_context(writing(path))
            file.write(Template(template).substitute(fields).encode())
            file.flush()
    return paths


def c_paths(output: PathLike) -> tuple[Path, Path, Path]:
    """The source, the header and the test program that `export_c` writes for this `output`."""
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


def _identifier(stem: str) -> str:
    words = "_".join(re.findall(r"[A-Za-z0-9]+", stem))
    return (words if words[:1].isalpha() else f"{_DEFAULT_STEM}_{words}")[:40].rstrip("_")


def _description(design: Design, name: str) -> dict[str, str]:
    """The sizes and the names. Users' text goes only into string literals."""
    actuators = design.actuators
    response = actuators.response
    macros = []
    for index, stage in enumerate(design.stages):
        values = {
            "": index,
            "_FIRST": actuators.spans[index].start,
            "_CORRECTORS": stage.response.correctors,
            "_SAMPLE_HZ": stage.loop.sample_hz,
            "_DELAY": stage.loop.delay,
        }
        start = f"{name}_{actuators.stage_names[index]}_stage".upper()
        macros += [f"#define {start}{end} {value!r}" for end, value in values.items()]
    return {
        "version": __version__,
        "bpms": str(response.bpms),
        "correctors": str(response.correctors),
        "delay": str(design.loop.delay),
        "sample_hz": repr(design.loop.sample_hz),
        "stages": str(len(design.stages)),
        "each_stage": "\n".join(macros),
        "source": text(response.source),
        "orbit_unit": text(response.orbit_unit),
        "kick_unit": text(response.kick_unit),
        "bpm_names": braced(map(text, response.bpm_names)),
        "corrector_names": braced(map(text, response.corrector_names)),
    }


def _step(
    design: Design, name: str, lanes: int, real: Precision, *, limits: bool
) -> dict[str, str]:
    """The code, its constants, and the places in its state."""
    size = lanes * real.dtype.itemsize
    # Only AVX-512 has vectors of 64 bytes, and it has twice the registers.
    target = Processor(lanes, 32 if size == 64 else 16, real)

    def smallest(gain: Gain, _: bool) -> tuple[str, Symmetry]:
        """The target's speed is unknown, so the structure stays unless dense takes less room."""

        def room(choice: tuple[str, Symmetry]) -> int:
            workspace = Workspace(target)
            lay_out_gain(gain, *choice, Array("input"), workspace)
            return workspace.constants

        return min((choose_kernel(gain, (one,), target) for one in ("dense", "fused")), key=room)

    plan = Plan(design, target, smallest, feed_forward=False, project=limits)
    source = Source(plan.program, plan.settings)
    members = [f"{name}_real rows[{plan.matrices}];"] if limits else []
    members += [
        f"{'long' if one.whole else f'{name}_real'} {one.name};" for one in source.variables
    ]
    return {state: str(offset) for state, offset in plan.states.items()} | {
        "lanes": str(lanes),
        "size": str(size),
        "has_vectors": _HAS_VECTORS.get(size, "0"),
        "flag": "int" if real is SINGLE else "long long",
        "fabs": "__builtin_fabsf" if real is SINGLE else "__builtin_fabs",
        "largest": number(real.largest, real),
        "rf_flags": str(RF_FLAGS),
        "work": str(plan.work),
        "members": "\n".join(f"    {member}" for member in members),
        "output": str(plan.output.start),
        "used": str(len(plan.used)),
        "in_use": numbers(plan.used),
        "slots": numbers(plan.slots),
        "coefficients": numbers(plan.constants, real),
        "inverse": numbers(plan.inverse_metrics(), real) if limits else "",
        "definitions": source.definitions,
    }


def _test_vectors(design: Design, real: Precision, *, limits: bool) -> dict[str, str]:
    """Trials that go twice round the delay line, and meet each limit, alone and with others."""
    controller = Controller(design)
    if not limits:  # In a metric that is the identity, the nearest kicks are the clipped ones.
        plan = controller.compiled.plan
        identities = plan.inverse_metrics(lambda stage: np.eye(len(stage.gain.correctors.used)))
        controller.compiled.prepare_projection(identities)
    actuators = design.actuators
    gain = actuators.gain_matrix()
    used = np.flatnonzero(actuators.used)
    random = np.random.default_rng(0)
    timing = zip(design.stages, actuators.periods, strict=True)
    lap = min(max((stage.loop.whole_delay + 2) * period for stage, period in timing), _LONGEST_LAP)
    # With readings of this size the kicks are of order 1, whatever the units.
    size = 1 / (float(np.linalg.norm(gain, axis=1).max()) or 1)
    start = random.uniform(-1, 1, len(gain)).astype(real.dtype)
    controller.reset(start)

    def rounded(values: Floats) -> Floats:
        return real.rounded_down(np.minimum(values, real.largest))

    # Frames skipped, steps, and then each limit as a share of the largest kicks so far.
    free = math.inf
    own_limits = [(0, 2, free, free, 0.5), (0, 1, free, 0.01, 0.25)] if limits else []
    trials = []
    for skips, steps, kick_share, step_share, own_share in [
        (0, 1, free, free, free),
        (0, lap, free, free, free),
        (2, 1, free, free, free),
        (0, 1, 0.9, free, free),
        (0, 1, free, 0.01, free),
        (1, 1, 0.9, 0.01, free),
        *own_limits,
        (0, lap, free, free, free),
    ]:
        largest = used[np.argsort(np.abs(controller.kicks[used]))[-_HELD_IN_TEST:]]
        peak = float(np.abs(controller.kicks[largest]).max())
        high = np.full(len(gain), free)
        high[largest] = own_share * peak
        high = rounded(high)
        controller.limits = -high, high
        controller.kick_limit = rounded(np.array([kick_share * peak])).item()
        controller.step_limit = rounded(step_share * peak * random.uniform(1, 2, len(gain)))
        reading = np.asarray(random.normal(0, size, gain.shape[1]), real.dtype)
        controller.skip(skips)
        for _ in range(steps):
            controller.step(reading)
        arrays = [reading, controller.kicks, controller.step_limit, -high, high]
        members = [
            number(controller.kick_limit, real),
            *map(str, (skips, steps, controller.limited)),
        ]
        members += [numbers(values, real) for values in arrays]
        trials.append(f"{{{', '.join(members)}, {numbers(controller.at_limit)}}},")
    return {
        "start": numbers(start, real),
        "trials": "\n".join(trials),
        "count": str(len(trials)),
        "tolerance": number(real.tolerance, real),
    }
