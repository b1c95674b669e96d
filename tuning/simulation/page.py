"""A simulation as one HTML page."""

from collections.abc import Iterator
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from matplotlib.axes import Axes

from symfb.arrays import Floats
from tuning.report import markup
from tuning.report.charts import COLOURS, DENSE, FREQUENCY, chart, drawing, legend, log_scale, svg
from tuning.report.markup import tag
from tuning.simulation import tables
from tuning.simulation.results import SETTLED, Motion, Simulation
from tuning.words import with_unit

# The design's curves often lie right under those of dense, so they are wider.
_LINES: dict[str, dict[str, Any]] = {
    "open": {"color": COLOURS[1]},
    "design": {"color": COLOURS[5], "linewidth": 2.4},
    "dense": {"color": DENSE, "linewidth": 1, "linestyle": "--"},
}
_POINTS: dict[str, dict[str, Any]] = {
    "design": {"color": COLOURS[0], "marker": "o", "markersize": 6, "fillstyle": "none"},
    "dense": {"color": DENSE, "marker": "."},
}
_ATTENUATION = "Closed over open loop, dB"
_MOST_POINTS = 45
_NOTHING = 1e-18  # of the largest power: only rounding is left in such a band


def simulation_page(simulation: Simulation, name: str) -> bytes:
    with drawing():
        sections = {
            "Result": [
                tag("p", tables.conclusion(simulation, "µm"), class_="lead"),
                *(tag("p", text) for text in simulation.notes),
                markup.table([], tables.setup(simulation, "µm")),
                _table(tables.figures(simulation, "µm")),
            ],
            "Beam motion": [
                tag(
                    "p",
                    "The beam itself at the BPMs in use, without their noise. Every loop meets the "
                    "same disturbance.",
                ),
                markup.grid(_motion(simulation)),
            ],
            "Attenuation": [
                tag(
                    "p",
                    "Points are measured on the running controller, and lines are predicted from "
                    "the sensitivity. Below 0 dB the feedback helps. Sines shake the beam in the "
                    "shape of one draw of random kicks, and then in the shape that the loop "
                    "rejects least. With more BPMs than correctors, some orbits cannot be "
                    "corrected, so the worst direction stays at 0 dB or above.",
                ),
                markup.grid(_attenuation(simulation)),
                markup.grid(
                    (_table(tables.attenuation(simulation, kind)) for kind in tables.TONES), 2
                ),
            ],
            "Steps": [
                tag(
                    "p",
                    "The orbit jumps in the first frame. Random kicks are at all correctors, and "
                    "one corrector stands for a local error, such as an insertion device's. The "
                    "weakest mode needs the largest kicks, and regularisation slows it on purpose. "
                    "The slowest mode is that of the design's closed loop, and has its own record.",
                ),
                markup.grid(_steps(simulation), len(tables.STEPS)),
            ],
        }
        if simulation.hand_downs:
            sections["Hand-down"] = [
                tag(
                    "p",
                    "The fastest stage answers first, and then hands the error down. Each stage's "
                    "kicks are shown as a share of what it would hold in the end if it were alone. "
                    "The static error is that of random kicks, with offsets of the BPMs.",
                ),
                _table(tables.hand_downs(simulation)),
                markup.grid(_hand_downs(simulation)),
            ]
    return markup.page(f"Simulation of {name or 'an orbit feedback'}", sections)


def _table(rows: tables.Rows) -> Element:
    head, *body = rows
    return markup.table(head, body)


def _line(axes: Axes, x: Floats, y: Floats, name: str) -> None:
    axes.plot(x, y, label=name, **_LINES[name])


def _points(axes: Axes, x: Floats, y: Floats, name: str) -> None:
    axes.plot(x, y, linestyle="none", **_POINTS[name])


def _figure(axes: Axes, title: str) -> Element:
    legend(axes)
    return markup.figure(svg(axes), title)


def _present(motion: Motion) -> Floats:
    return np.where(motion.power > _NOTHING * motion.power.max(), motion.density, np.nan)


def _motion(simulation: Simulation) -> Iterator[Element]:
    motions = {"open": simulation.open_motion} | {
        name: loop.motion for name, loop in simulation.loops.items()
    }
    spectrum = chart(FREQUENCY, "Power density, µm²/Hz", log_x=True)
    upward = chart(FREQUENCY, "Motion below this frequency, µm rms", log_x=True)
    downward = chart(FREQUENCY, "Motion above this frequency, µm rms", log_x=True)
    for name, motion in motions.items():
        _line(spectrum, motion.bands.hz, _present(motion), name)
        _line(upward, motion.bands.top_hz, motion.integrated_um, name)
        _line(downward, motion.bands.hz, np.sqrt(np.cumsum(motion.power[::-1])[::-1]), name)
    if any(motion.rms_um for motion in motions.values()):
        log_scale(spectrum, "y")
    yield _figure(spectrum, "Spectrum")
    yield _figure(upward, "Integrated beam motion")
    yield _figure(downward, "Integrated from the top down")


def _attenuation(simulation: Simulation) -> Iterator[Element]:
    for kind, words in tables.TONES.items():
        sines = chart(FREQUENCY, _ATTENUATION, log_x=True)
        for name, loop in simulation.loops.items():
            tones = loop.attenuation[kind]
            _line(sines, tones.hz, tones.predicted_db, name)
            _points(sines, tones.hz, tones.measured_db, name)
        yield _figure(sines, words)

    beam = chart(FREQUENCY, _ATTENUATION, log_x=True)
    opened = _present(simulation.open_motion)
    hz = simulation.open_motion.bands.hz
    for name, loop in simulation.loops.items():
        _line(beam, hz, 10 * np.log10(_present(loop.predicted_motion) / opened), name)
        measured = 10 * np.log10(_present(loop.motion) / opened)
        # Every few bands will do, unless only vibration lines are there.
        shown = np.flatnonzero(~np.isnan(measured))
        shown = shown[:: 1 + len(shown) // _MOST_POINTS]
        _points(beam, hz[shown], measured[shown], name)
    yield _figure(beam, "This run's beam motion")


def _hand_downs(simulation: Simulation) -> Iterator[Element]:
    for kind, one in simulation.hand_downs.items():
        axes = chart("Time, s", "Kicks held, % of those alone", log_x=True)
        for (name, share), colour in zip(one.shares.items(), COLOURS, strict=False):
            axes.plot(one.seconds, 100 * share, color=colour, label=name)
        yield _figure(axes, f"After {tables.HAND_DOWNS[kind]}")


def _steps(simulation: Simulation) -> Iterator[Element]:
    size = simulation.settings.step_um
    frame = 1 / simulation.design.loop.sample_hz
    kick_label = with_unit("Largest kick", simulation.design.response.kick_unit)
    efforts = []
    for kind, words in tables.STEPS.items():
        orbit = chart("Time, s", "Orbit, µm rms", log_x=True)
        kicks = chart("Time, s", kick_label, log_x=True)
        _line(
            orbit,
            np.array([frame, simulation.loops["design"].steps[kind].seconds[-1]]),
            np.full(2, size),
            "open",
        )
        for name, loop in simulation.loops.items():
            step = loop.steps[kind]
            _line(orbit, step.seconds[1:], step.orbit_um[1:], name)
            _line(kicks, step.seconds[1:], step.kick[1:], name)
        orbit.axhline(SETTLED * size, color=DENSE, linestyle=":", linewidth=0.8)
        orbit.set_ylim(bottom=0)
        kicks.set_ylim(bottom=0)
        yield _figure(orbit, f"Step of {words}")
        efforts.append(_figure(kicks, f"Kicks against {words}"))
    yield from efforts
