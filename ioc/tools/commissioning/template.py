"""A starting configuration, for designs or for a device list."""

import json
import os
import re
import textwrap
from collections.abc import Container
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ioc.config import listed
from ioc.config.device_list import PlaneDevices
from ioc.config.keys import VERSION
from ioc.config.load import check_timing
from ioc.devices import correctors_of, largest_entry
from ioc.storage.folder import write_response
from ioc.tools.commissioning.site import Site
from symfb import checks
from symfb.cli.output import one_line
from symfb.design import Design
from symfb.embedded import RF_HZ
from symfb.errors import InputError, SettingError, about
from symfb.files import writing
from symfb.hosting.network import host_and_port
from symfb.loop import Loop
from symfb.response import Response
from symfb.stage import Stage

_ORBIT_AT_THE_LIMIT_MM = 10.0
_LARGEST_ORBIT_MM = 5.0
_STEPS_TO_THE_LIMIT = 20
_RF_STEP_MM = 0.002  # of orbit
_USUAL_HZ_PER_MM = 300.0
_SETPOINT_HINT = """\
# Libera frames do not confirm the kicks, so the loop cannot close without this:
# setpoint_pv = "..."
"""
_FIELDS = re.compile(r"\{(name|plane|PLANE|(?:index|number)(?::0\d)?)\}")


class Patterns(NamedTuple):
    """The patterns of the devices' own PVs. Where one is None, a waveform is used."""

    bpm_pv: str | None = None
    corrector_pv: str | None = None
    readback_pv: str | None = None


class Common(NamedTuple):
    """What every starting configuration has. Without `current_pv`, it has no [beam]."""

    output: str
    prefix: str
    clock: str
    current_pv: str | None
    min_current: float
    site: Site


class Machine(NamedTuple):
    """A device list's file and devices, and the ring's circumference if it is known."""

    path: str
    devices: dict[str, PlaneDevices]
    circumference: float | None


def load_designs(paths: list[str]) -> dict[str, tuple[str, Design]]:
    """Return each path with its design, by plane. One with no plane takes the first free one."""
    designs = [(path, Design.load(path)) for path in paths]
    taken = [design.response.plane for _, design in designs if design.response.plane]
    if len(designs) > len(checks.PLANES) or len(set(taken)) < len(taken):
        raise InputError("give one design for each plane, and no more")
    free = (plane for plane in checks.PLANES if plane not in taken)
    loop = designs[0][1].loop
    by_plane = {}
    for path, design in designs:
        plane = design.response.plane or next(free)
        with about(path):
            check_timing(design, plane, loop.sample_hz, loop.delay)
        by_plane[plane] = path, design
    return by_plane


def write_patterned_config(
    common: Common, designs: dict[str, tuple[str, Design]], loop: Loop, patterns: Patterns
) -> list[str]:
    """Write a configuration whose PVs follow patterns, and return its planes."""
    sections = {
        plane: _section(plane, design, _relative(common.output, path), patterns, common.site)
        for plane, (path, design) in designs.items()
    }
    head = "# The ring's PVs below are those of symfb sim, unless a pattern was given.\n"
    common = common._replace(current_pv=common.current_pv or "RING:Current-Mon")
    return _write(common, head, loop, sections)


def _write(common: Common, head: str, loop: Loop, sections: dict[str, str]) -> list[str]:
    """Write the file, with these sections by plane, and return the planes."""
    if common.site.rf_pv and "x" not in sections:
        raise SettingError("rf_pv", "needs the horizontal plane")
    beam = (
        f'[beam]\ncurrent_pv = "{common.current_pv or "..."}"\nmin_current = {common.min_current!r}'
    )
    if not common.current_pv:
        beam = textwrap.indent(f"Without this, a beam loss may go unnoticed.\n{beam}", "# ")
    clock = 'clock = "own"\n' if common.clock == "own" else ""
    site = common.site
    access_file = site.access_file and _relative(common.output, site.access_file)
    head = _keys(resume=site.resume, server=site.server, access_file=access_file) + head
    if signals := _keys(permit_pvs=site.permit_pv, pause_pvs=site.pause_pv):
        beam += f"\n\n[site]\n{signals.rstrip()}"
    text = f"""\
# docs/reference/configuration.md describes every key. Try this file with: symfb config check FILE
version = {VERSION}
# Nothing is written to the ring until this is false. Check the limits first.
read_only = true
{head}
[link]
# What the link really has. The designs are made for these values.
sample_hz = {loop.sample_hz!r}
delay = {loop.delay}
{clock}
{beam}
"""
    for index, plane in enumerate(sorted(sections)):
        text += f'\n[{plane}]\nprefix = "{common.prefix}{plane.upper()}:"\n'
        text += _datagram_keys(site, index) + sections[plane]
    with writing(common.output) as file:
        file.write(text.encode())
    return sorted(sections)


def _relative(output: str, path: str) -> str:
    """Return a path as the configuration `output` must give it."""
    return os.path.relpath(Path(path).resolve(), Path(output).resolve().parent)


def _units(response: Response) -> str:
    names = (
        one_line(unit) or "the matrix's unit" for unit in (response.orbit_unit, response.kick_unit)
    )
    return " and ".join(names)


def _other_limits(response: Response, max_kick: float) -> str:
    return f"""\
max_step = {max_kick / _STEPS_TO_THE_LIMIT:g}
max_reference = {response.millimetre:g}
# A BPM that reads more than this counts as faulty.
max_orbit = {_LARGEST_ORBIT_MM * response.millimetre:g}
"""


def rf_section(
    plane: str, design: Design | None, site: Site | None = None, *, by_pv: bool = True
) -> str:
    """Return the section of the RF, if the design has that stage or the site names its PV."""
    rf = design and design.rf
    if not (site and site.rf_pv and plane == "x"):
        if not rf:
            return ""
        site = Site(rf_pv="RING:Rf-SP" if by_pv else None, rf_readback_pv="RING:Rf-RB", rf_hz=RF_HZ)
    orbit_hz = rf.response.millimetre / largest_entry(rf) if rf else _USUAL_HZ_PER_MM
    reach = float(f"{_ORBIT_AT_THE_LIMIT_MM * orbit_hz:.1g}")
    usual_hz = site.rf_hz or 0.0
    return f"""
[{plane}.rf]
{_keys(pv=site.rf_pv, readback_pv=site.rf_readback_pv, unit=site.rf_unit or "Hz")}\
# In hertz. THESE ARE GUESSES: put in your own.
min_hz = {usual_hz - reach:.11g}
max_hz = {usual_hz + reach:.11g}
max_step_hz = {_RF_STEP_MM * orbit_hz:.1g}
# If the generator rounds what is written, give its resolution:
# tolerance_hz = 0.1
"""


def _keys(**values: object) -> str:
    """Return a line for each key that has a value."""
    return "".join(f"{key} = {_quoted(value)}\n" for key, value in values.items() if value)


def _datagram_keys(site: Site, index: int) -> str:
    """Return the keys of the plane with this index. A Libera frame has both planes."""

    def address(key: str, offset: int) -> str | None:
        if not (given := getattr(site, key)):
            return None
        host, port = host_and_port(key, given)
        return f"{host}:{port + offset}"

    is_plain = site.frame_format in (None, "plain")
    needs_setpoints = site.kick_udp and not is_plain
    return _keys(
        frame_udp=address("frame_udp", index * is_plain),
        kick_udp=address("kick_udp", index),
        frame_format=site.frame_format,
        frame_source=site.frame_source,
    ) + _SETPOINT_HINT * bool(needs_setpoints)


def _section(plane: str, design: Design, path: str, patterns: Patterns, site: Site) -> str:
    response = design.response
    ring = f"RING:{plane.upper()}:"
    bpms = f'frame_pv = "{ring}Frame-Mon"'
    if patterns.bpm_pv:
        bpms = _listed(
            "bpm_pv", patterns.bpm_pv, plane, response.bpm_names or ("",) * response.bpms
        )
    slow = design.slowest_array
    has_fast = len(design.arrays) > 1
    stem = ring + "Fast" * has_fast
    first, kick = _array(plane, design.stages[0], 0, patterns, stem, by_pv=not site.kick_udp)
    bpms = f"""\
# The {response.bpms} BPMs, in the matrix's order. Give one of frame_pv (a waveform that starts with
# a frame counter), orbit_pv (a waveform) and bpm_pvs (a list).
{bpms}
"""
    text = f"""\
design = {_quoted(path)}
{"" if site.frame_udp else bpms}\
# If the BPMs are not in the matrix's unit, name theirs:
# orbit_unit = "um"
{first}{_other_limits(response, kick)}"""
    if has_fast:
        below, kick = _array(plane, slow, response.correctors, patterns, ring)
        text += f"\n[{plane}.slow]\n{below}max_step = {kick / _STEPS_TO_THE_LIMIT:g}\n"
    return text + rf_section(plane, design, site)


def _array(
    plane: str, stage: Stage, first: int, patterns: Patterns, stem: str, *, by_pv: bool = True
) -> tuple[str, float]:
    """Return one array's keys, and its `max_kick`."""
    response = stage.response
    names = response.corrector_names or ("",) * response.correctors

    def pvs(option: str, otherwise: str) -> str:
        pattern = getattr(patterns, option)
        return otherwise if pattern is None else _listed(option, pattern, plane, names, first)

    kick = float(f"{_ORBIT_AT_THE_LIMIT_MM * response.millimetre / largest_entry(stage):.1g}")
    no_readback = "# readback_pvs = [...]" if patterns.corrector_pv else ""
    setpoints = f"""\
# The {response.correctors} correctors: kick_pv (a waveform) or corrector_pvs (a list).
{pvs("corrector_pv", f'kick_pv = "{stem}Kick-SP"')}
"""
    text = f"""{setpoints * by_pv}\
# With readback_pv or readback_pvs, a corrector that does not follow is found.
{pvs("readback_pv", no_readback or f'readback_pv = "{stem}Kick-RB"')}
# kick_unit = "urad"
# Hard limits, in {_units(response)}. THESE ARE GUESSES: put in your magnets' own.
max_kick = {kick:g}
"""
    return text, kick


def _listed(option: str, pattern: str, plane: str, names: tuple[str, ...], first: int = 0) -> str:
    """Expand a pattern to a list of PVs. Other braces stay: some sites have them in PV names."""
    if "{name}" in pattern and not all(names):
        raise SettingError(option, "has {name}, but the design has no device names: use {index}")

    def expand(index: int, name: str) -> str:
        fields = {"name": name, "index": index, "number": index + 1}
        fields |= {"plane": plane, "PLANE": plane.upper()}
        return _FIELDS.sub(lambda field: field[0].format(**fields), pattern)

    pvs = [
        checks.pv_name(option, expand(*device), field=True) for device in enumerate(names, first)
    ]
    if len(set(pvs)) < len(pvs):
        raise SettingError(option, "gives two devices the same PV: use {name}, {index} or {number}")
    lines = textwrap.wrap(", ".join(map(_quoted, pvs)) + ",", 96, break_on_hyphens=False)
    return f"{option}s = [\n" + "".join(f"    {line}\n" for line in lines) + "]"


def _quoted(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)


def tuned(
    responses: dict[str, Response], loop: Loop, corners: dict[str, list[float]], output: str
) -> dict[str, tuple[str, Design]]:
    """Tune each plane, and write its matrix and design beside `output`. No file is replaced."""
    from tuning import tune

    stem = str(Path(output).with_suffix(""))
    files = {plane: (f"{stem}-{plane}-response.npz", f"{stem}-{plane}.npz") for plane in responses}
    for path in filter(os.path.lexists, sum(files.values(), ())):
        raise InputError(f"{path}: it exists already: remove it, or choose another output")
    # All are tuned before any is written, so that a failure leaves nothing in the way.
    designs = {
        plane: tune(response, loop=loop, actuator_hz=corners.get(plane))
        for plane, response in responses.items()
    }
    for plane, (response_path, design_path) in files.items():
        write_response(Path(response_path), responses[plane])
        designs[plane].save(design_path)
    return {plane: (files[plane][1], design) for plane, design in designs.items()}


def write_listed_config(
    common: Common,
    machine: Machine,
    designs: dict[str, tuple[str, Design]],
    loop: Loop,
    listed_corners: Container[str],
) -> list[str]:
    """Write a configuration for a device list, and return its planes.

    The planes in `listed_corners` take their corner frequencies from the list, and not from `loop`.
    """
    for plane in designs.keys() - machine.devices.keys():
        raise InputError(f"{machine.path} has no device in the {plane} plane of a design")
    length = machine.circumference
    head = f"""\
# The ring's PVs, units and limits are in the device list.
devices = {_quoted(_relative(common.output, machine.path))}
# In metres. A bump across the ring's start needs it.
{f"circumference = {length!r}" if length else "# circumference = ..."}
"""
    with about(machine.path):
        sections = {
            plane: _listed_section(
                common, plane, devices, designs.get(plane), loop, plane in listed_corners
            )
            for plane, devices in machine.devices.items()
        }
    return _write(common, head, loop, sections)


def _listed_section(
    common: Common,
    plane: str,
    devices: PlaneDevices,
    made: tuple[str, Design] | None,
    loop: Loop,
    has_corners: bool,
) -> str:
    if made:
        response = correctors_of(made[1])
        devices = listed.in_the_order_of(response, devices)
        design = f"design = {_quoted(_relative(common.output, made[0]))}"
    else:
        response = devices.blank_response(plane)
        corner = "" if has_corners else f"actuator_hz = {loop.actuator_hz!r}\n"
        design = f"""\
# There is no design yet. The IOC measures the response, and tunes for these.
{corner}bandwidth_hz = {loop.bandwidth_hz!r}"""
    keys = listed.corrector_keys(devices.correctors, response)
    kick = float(np.subtract(keys["max_kick"], keys["min_kick"]).min() / 2)
    return f"""{design}
# Hard limits, in {_units(response)}, beside the list's own.
# THESE ARE GUESSES: put in your own.
{_other_limits(response, kick)}{rf_section(plane, made[1] if made else None, common.site)}"""
