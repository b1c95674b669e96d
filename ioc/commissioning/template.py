"""A starting configuration. As it is written, it suits `symfb sim`."""

import json
import os
import re
import textwrap
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ioc.config import VERSION
from ioc.config.load import check_timing
from symfb import checks
from symfb.cli.output import one_line
from symfb.design import Design
from symfb.errors import InputError, SettingError, about
from symfb.files import writing

_ORBIT_AT_THE_LIMIT_MM = 10.0
_LARGEST_ORBIT_MM = 5.0
_STEPS_TO_THE_LIMIT = 20
_FIELDS = re.compile(r"\{(name|plane|PLANE|(?:index|number)(?::0\d)?)\}")


class Patterns(NamedTuple):
    """Of the devices' own PVs. Without one, a waveform is used."""

    bpm_pv: str | None = None
    corrector_pv: str | None = None
    readback_pv: str | None = None


def write_starting_config(
    paths: list[str], output: str, prefix: str, patterns: Patterns
) -> list[str]:
    """Returns the planes. A design with none takes the first that is free."""
    if os.path.lexists(output):
        raise InputError(f"{output}: it exists already, and may hold your edits: choose another")
    designs = [(path, Design.load(path)) for path in paths]
    taken = [design.response.plane for _, design in designs if design.response.plane]
    if len(designs) > len(checks.PLANES) or len(set(taken)) < len(taken):
        raise InputError("give one design for each plane, and no more")
    free = (plane for plane in checks.PLANES if plane not in taken)
    loop, sections = designs[0][1].loop, {}
    for path, design in designs:
        plane = design.response.plane or next(free)
        with about(path):
            check_timing(design, plane, loop.sample_hz, loop.delay)
        relative = os.path.relpath(Path(path).resolve(), Path(output).resolve().parent)
        sections[plane] = _section(plane, design, relative, prefix, patterns)
    text = f"""\
# docs/configuration.md describes every key. The ring's PVs below are those of symfb sim, unless
# a pattern was given. Try this file with: symfb config check FILE
version = {VERSION}
# Nothing is written to the ring until this is false. Check the limits first.
read_only = true

[link]
# What the link really has. The designs were made for these values.
sample_hz = {loop.sample_hz!r}
delay = {loop.delay}

[beam]
current_pv = "RING:Current-Mon"
min_current = 10.0
"""
    with writing(output) as file:
        file.write((text + "".join(sections[plane] for plane in sorted(sections))).encode())
    return sorted(sections)


def _section(plane: str, design: Design, path: str, prefix: str, patterns: Patterns) -> str:
    response, ring = design.response, f"RING:{plane.upper()}:"
    bpms = response.bpm_names or ("",) * response.bpms
    correctors = response.corrector_names or ("",) * response.correctors

    def pvs(option: str, names: tuple[str, ...], otherwise: str) -> str:
        pattern = getattr(patterns, option)
        return otherwise if pattern is None else _listed(option, pattern, plane, names)

    used = response.matrix[np.ix_(design.gain.bpms.used, design.gain.correctors.used)]
    kick = float(f"{_ORBIT_AT_THE_LIMIT_MM * response.millimetre / np.abs(used).max():.1g}")
    no_readback = "# readback_pvs = [...]" if patterns.corrector_pv else ""
    orbit_unit, kick_unit = (
        one_line(unit) or "the matrix's unit" for unit in (response.orbit_unit, response.kick_unit)
    )
    return f"""
[{plane}]
prefix = "{prefix}{plane.upper()}:"
design = {_quoted(path)}
# The {response.bpms} BPMs, in the matrix's order. Give one of frame_pv (a waveform that starts with
# a frame counter), orbit_pv (a waveform) and bpm_pvs (a list).
{pvs("bpm_pv", bpms, f'frame_pv = "{ring}Frame-Mon"')}
# The {response.correctors} correctors: kick_pv (a waveform) or corrector_pvs (a list).
{pvs("corrector_pv", correctors, f'kick_pv = "{ring}Kick-SP"')}
# With readback_pv or readback_pvs, a corrector that does not follow trips the loop.
{pvs("readback_pv", correctors, no_readback or f'readback_pv = "{ring}Kick-RB"')}
# If the PVs are not in {orbit_unit} and {kick_unit}, name their units:
# orbit_unit = "um"
# kick_unit = "urad"
# Hard limits, in {kick_unit} and {orbit_unit}. THESE ARE GUESSES: put in your magnets' own.
max_kick = {kick:g}
max_step = {kick / _STEPS_TO_THE_LIMIT:g}
max_reference = {response.millimetre:g}
# A BPM that reads more than this counts as faulty.
max_orbit = {_LARGEST_ORBIT_MM * response.millimetre:g}
"""


def _listed(option: str, pattern: str, plane: str, names: tuple[str, ...]) -> str:
    """Only the known fields are replaced, because some sites have braces in their PV names."""
    if "{name}" in pattern and not all(names):
        raise SettingError(option, "has {name}, but the design has no device names: use {index}")

    def expand(index: int, name: str) -> str:
        fields = {"name": name, "index": index, "number": index + 1}
        fields |= {"plane": plane, "PLANE": plane.upper()}
        return _FIELDS.sub(lambda field: field[0].format(**fields), pattern)

    pvs = [checks.pv_name(option, expand(*device), field=True) for device in enumerate(names)]
    if len(set(pvs)) < len(pvs):
        raise SettingError(option, "gives two devices the same PV: use {name}, {index} or {number}")
    lines = textwrap.wrap(", ".join(map(_quoted, pvs)) + ",", 96, break_on_hyphens=False)
    return f"{option}s = [\n" + "".join(f"    {line}\n" for line in lines) + "]"


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)
