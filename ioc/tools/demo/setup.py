"""The demo's designs and configuration. One `Loop` sets both the ring and the feedback."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ioc.config.keys import VERSION
from ioc.devices import stage_names
from ioc.tools.commissioning.template import rf_section
from symfb.beam import SourcePoint
from symfb.checks import PLANES
from symfb.design import Design
from symfb.embedded import CIRCUMFERENCE, embedded_positions, embedded_response
from symfb.files import writing
from symfb.hosting.network import LOOPBACK
from symfb.loop import Loop
from symfb.response import Response
from symfb.stage import Stage
from tuning.tuner import tune

# A kick is back within a frame at this rate, so the link adds nothing to the ring's own delay.
LOOP = Loop(sample_hz=200, actuator_hz=50, bandwidth_hz=10, delay=1)
PAPERS_LOOP = Loop(sample_hz=10_000, actuator_hz=700, bandwidth_hz=200, delay=8)

_SLOW_BANDWIDTH_RATIO = 5  # the fast correctors' bandwidth over the slow ones'
_RF_BANDWIDTH_HZ = 0.3  # High, so that nobody has to wait for it.
# How the ring of --commission differs from its design
_OTHER_OPTICS, _OTHER_GAINS, _OTHER_CORNERS = 0.04, 0.03, 0.2
_WEAK_GAIN = 0.6
_LATER_FRAMES = 0.6
_LARGEST_ORBIT_MM = 5.0
_EMBEDDED_RING = f"circumference = {CIRCUMFERENCE}\nsectors = 4\n"
_STRAIGHTS = {"ID1": (87, 0), "ID2": (21, 22), "ID3": (43, 44), "ID4": (65, 66)}
_BEAM = {"x": (150.0, 20.0), "y": (25.0, 6.0)}  # its size in µm and its divergence in µrad


def prefix(plane: str) -> str:
    return f"SYMFB:{plane.upper()}:"


def ring_options(loop: Loop, udp: int | None = None) -> list[str]:
    """Return the options of `symfb sim` for this loop.

    With `udp`, datagrams take four ports from there on: x's and y's frames, and then their kicks.
    """
    options = [f"--sample-hz={loop.sample_hz}", f"--actuator-hz={loop.actuator_hz}"]
    return [*options, f"--delay={loop.delay}", *_addresses(udp)]


def design_planes(
    ring: dict[str, Response], loop: Loop, *, rf: bool = False, fast: bool = False
) -> dict[str, Design]:
    """Tune each plane. `rf` adds an RF stage to x, and `fast` the embedded fast correctors."""
    slow_loop = replace(loop, bandwidth_hz=loop.bandwidth_hz / _SLOW_BANDWIDTH_RATIO)
    designs = {}
    for plane, response in ring.items():
        stage: dict[str, Any] = {}
        if rf and plane == "x":
            stage = {"rf": "column", "rf_bandwidth_hz": _RF_BANDWIDTH_HZ}
        designs[plane] = tune(response, loop=slow_loop if fast else loop, **stage)
        if fast:
            array = embedded_response(plane, array="fast")
            designs[plane] = tune(array, loop=loop, over=designs[plane])
    return designs


def other_ring_options(designs: dict[str, Design], folder: Path, udp: int | None) -> list[str]:
    """Return options of `symfb sim` for a ring whose optics and correctors are not as designed."""
    options = _addresses(udp)
    for plane, design in designs.items():
        random, loop = np.random.default_rng(0), design.loop
        matrix = np.nan_to_num(design.response.matrix)
        bpms, correctors = matrix.shape
        # A gradient error kicks in proportion to the orbit at its place.
        orbits = matrix[np.arange(correctors) * bpms // correctors]
        optics = matrix * random.standard_normal(correctors) @ orbits
        matrix = matrix + _OTHER_OPTICS * optics * np.linalg.norm(matrix) / np.linalg.norm(optics)
        gains = random.normal(1, _OTHER_GAINS, (correctors,))
        gains[correctors // 3] = _WEAK_GAIN
        corners = loop.actuator_hz * np.exp(_OTHER_CORNERS * random.standard_normal(correctors))
        real = replace(design.response, matrix=matrix * gains, plane=plane, rf=None)
        later = replace(loop, delay=loop.delay + _LATER_FRAMES)
        tune(real, "dense", loop=later, actuator_hz=corners.tolist()).save(
            folder / f"ring-{plane}.npz"
        )
        options.append(f"--design={folder / f'ring-{plane}.npz'}")
    return options


def _addresses(udp: int | None) -> list[str]:
    return [f"--frames-to={LOOPBACK}:{udp}", f"--kicks-at={LOOPBACK}:{udp + 2}"] if udp else []


def with_beamlines(design: Design, plane: str) -> Design:
    """Give a design of the embedded ring a source point in the middle of each straight."""
    positions = embedded_positions("bpms")
    sources = []
    for name, (first, last) in _STRAIGHTS.items():
        length = (positions[last] - positions[first]) % CIRCUMFERENCE
        sources.append(SourcePoint(name, first, last, length / 2, length, *_BEAM[plane]))
    return design.replacing(sources=tuple(sources))


def write_config(
    designs: dict[str, Design], folder: Path, udp: int | None = None, *, embedded: bool = False
) -> Path:
    """Write the designs and a configuration for the simulated ring, and return the latter's path.

    Args:
        designs: By plane.
        folder: It takes all the files.
        udp: The first of the datagrams' ports, as for `ring_options`, or None to use PVs.
        embedded: Whether it is the embedded ring, whose devices' positions are known.
    """
    loop = next(iter(designs.values())).loop
    text = f"version = {VERSION}\n" + _EMBEDDED_RING * embedded
    text += f"\n[link]\nsample_hz = {loop.sample_hz:g}\ndelay = {loop.delay}\n"
    text += '\n[beam]\ncurrent_pv = "RING:Current-Mon"\nmin_current = 10.0\n'
    for plane, design in designs.items():
        design.save(folder / f"{plane}.npz")
        ring = f"RING:{plane.upper()}:"
        source = f'frame_pv = "RING:{plane.upper()}:Frame-Mon"'
        if udp:
            frames, kicks = (f"{LOOPBACK}:{udp + at + PLANES.index(plane)}" for at in (0, 2))
            source = f'frame_udp = "{frames}"\nkick_udp = "{kicks}"'
        text += f"""
[{plane}]
prefix = "{prefix(plane)}"
design = "{plane}.npz"
{source}
# Wide, for experiments. On a real ring, leave this out or make it small.
max_reference = {1e3 * design.response.millimetre:.6g}
"""
        text += _positions(design) + _straights() if embedded else ""
        if len(design.arrays) > 1:
            text += f"{_array(design.stages[0], ring + 'Fast', by_pv=not udp)}\n[{plane}.slow]\n"
        text += _array(design.slowest_array, ring, by_pv=not udp)
        text += rf_section(plane, design, by_pv=not udp)
    path = folder / "feedback.toml"
    with writing(path) as file:
        file.write(text.encode())
    return path


def _straights() -> str:
    entries = ", ".join(f"{name} = {list(ends)}" for name, ends in _STRAIGHTS.items())
    return f"straights = {{{entries}}}\n"


def _positions(design: Design) -> str:
    arrays = [name for name in stage_names(design) if name != "rf"]
    return "".join(
        f"{key}_positions = {np.hstack(list(map(embedded_positions, kinds))).round(2).tolist()}\n"
        for key, kinds in (("bpm", ["bpms"]), ("corrector", arrays))
    )


def _array(stage: Stage, stem: str, *, by_pv: bool) -> str:
    max_kick = _max_kick(stage)
    kick_pv = f'kick_pv = "{stem}Kick-SP"\n' * by_pv
    return f"""\
{kick_pv}readback_pv = "{stem}Kick-RB"
max_kick = {max_kick:.6g}
max_step = {max_kick / 20:.6g}
follow_tolerance = {max_kick / 2000:.6g}
"""


def _max_kick(stage: Stage) -> float:
    """Return a round limit with room for any orbit that one would try, in the matrix's unit."""
    gain = np.linalg.norm(stage.gain.matrix(), 2)
    needed = float(_LARGEST_ORBIT_MM * stage.response.millimetre * gain)
    decade = 10.0 ** math.floor(math.log10(needed))
    return math.ceil(needed / decade) * decade
