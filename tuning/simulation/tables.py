"""A simulation's figures as rows of text, for the terminal and for the page.

`um` is how to spell the micrometre, since a terminal may know only ASCII."""

import math
from collections.abc import Callable

import numpy as np

from symfb.cli.output import table
from tuning.simulation.results import LoopResults, Simulation, Step
from tuning.words import counted, duration, hertz, level_text, loop_text, ring_text, rounded

STEPS = {
    "random_kicks": "random kicks",
    "one_corrector": "one corrector",
    "weakest_mode": "the weakest mode",
    "slowest_mode": "the slowest mode",
}
TONES = {"random_kicks": "Random kicks", "worst_direction": "Worst direction"}
HAND_DOWNS = {"static_error": "a static error", "circumference": "a circumference change"}

Rows = list[list[str]]


def describe(simulation: Simulation) -> str:
    parts = [table(setup(simulation), "<<")]
    tones = (attenuation(simulation, kind) for kind in TONES)
    for rows in filter(None, (figures(simulation), hand_downs(simulation), *tones)):
        parts.append(table(rows, "<" + ">" * (len(rows[0]) - 1)))
    return "\n\n".join([*parts, conclusion(simulation)])


def setup(simulation: Simulation, um: str = "um") -> Rows:
    design, settings = simulation.design, simulation.settings
    motion = "the recording"
    if not simulation.recorded:
        motion = f"{settings.ground_um:g} {um} of ground motion"
        if settings.vibration_hz and settings.vibration_um:
            lines = hertz(settings.vibration_hz)
            motion += f"; {settings.vibration_um:g} {um} of vibration at {lines}"
    index = int(settings.step_corrector or 0)
    names = design.response.corrector_names
    corrector = f"{index}, {names[index]}" if names else str(index)
    unit = "" if design.response.orbit_unit else "; the orbit's unit is taken as mm"
    return [
        ["Ring", ring_text(design.stages[0]) + unit],
        ["Loop", loop_text(design.stages[0])],
        ["Design", f"{design.method}, symmetry {design.symmetry.name}"],
        *(
            [f"Over {name}", f"{counted(one.response.correctors, 'actuator')}; {loop_text(one)}"]
            for name, one in zip(design.actuators.stage_names[1:], design.stages[1:], strict=True)
        ),
        ["Record", f"{simulation.seconds:g} s, {simulation.frames} frames, seed {settings.seed}"],
        ["Disturbance", f"{motion}; {settings.noise_um:g} {um} of BPM noise"],
        ["Steps", f"{settings.step_um:g} {um}; the one corrector is {corrector}"],
        [
            "Slowest mode",
            f"time constant {duration(simulation.slowest_mode_seconds)}; its step runs for "
            f"{duration(simulation.slow_step_seconds)}",
        ],
    ]


def figures(simulation: Simulation, um: str = "um") -> Rows:
    def row(label: str, opened: str, cell: Callable[[LoopResults], str]) -> list[str]:
        return [label, opened, *map(cell, simulation.loops.values())]

    opened = rounded(simulation.open_motion.rms_um)
    unit = simulation.design.response.kick_unit
    unit = f", {unit}" if unit else ""
    rows = [
        ["", "open", *simulation.loops],
        row(f"Beam motion, {um} rms", opened, lambda loop: rounded(loop.motion.rms_um)),
        row(f"Predicted, {um} rms", "", lambda loop: rounded(loop.predicted_motion.rms_um)),
        row(f"Kicks, rms{unit}", "", lambda loop: rounded(loop.kick_rms)),
        row(f"Largest kick{unit}", "", lambda loop: rounded(loop.kick_peak)),
        row(f"Largest change in a frame{unit}", "", lambda loop: rounded(loop.step_peak)),
        row("Coefficients", "", lambda loop: str(loop.coefficients)),
    ]
    for kind, words in STEPS.items():
        cells = [_settling(loop.steps[kind]) for loop in simulation.loops.values()]
        rows.append([f"Step of {words}, down to 10%", "never", *cells])
    return rows


def hand_downs(simulation: Simulation) -> Rows:
    """Empty, unless the design has stages."""
    rows = [
        [
            f"{duration(one.seconds[-1])} after {HAND_DOWNS[kind]}",
            *("-" if np.isnan(share[-1]) else f"{share[-1]:.2%}" for share in one.shares.values()),
        ]
        for kind, one in simulation.hand_downs.items()
    ]
    head = ["Kicks held, of those alone", *simulation.design.actuators.stage_names]
    return [head, *rows] if rows else []


def attenuation(simulation: Simulation, kind: str) -> Rows:
    """The tones nearest to 1, 2 and 5 in each decade, the rejected lines, and the peak."""
    own = simulation.loops["design"].attenuation[kind]
    decades = np.arange(np.floor(np.log10(own.hz[0])), np.log10(own.hz[-1]))
    round_hz = np.append(np.outer(10**decades, [1, 2, 5]), simulation.design.loop.reject_hz)
    nearest = np.abs(np.log(own.hz / round_hz[:, None])).argmin(axis=1)
    rows = [[f"{TONES[kind]}, dB"]]
    for name in simulation.loops:
        rows[0] += [name, "predicted"]
    for tone in sorted({*nearest, own.measured_db.argmax()}):
        rows.append([f"{rounded(own.hz[tone])} Hz"])
        for loop in simulation.loops.values():
            curves = loop.attenuation[kind].measured_db, loop.attenuation[kind].predicted_db
            rows[-1] += [f"{curve[tone]:z.2f}" for curve in curves]
    return rows


def conclusion(simulation: Simulation, um: str = "um") -> str:
    loops = simulation.loops
    opened = simulation.open_motion.rms_um
    closed = loops["design"].motion.rms_um
    dense = f" (dense: {rounded(loops['dense'].motion.rms_um)} {um})" if "dense" in loops else ""
    peak = level_text(simulation.peak.db, simulation.peak.hz)
    gap = max(loop.disagreement_db for loop in loops.values())
    return (
        f"The feedback {'raises' if closed > opened else 'takes'} the beam motion from "
        f"{rounded(opened)} to {rounded(closed)} {um} rms{dense}.\n"
        f"Its measured attenuation is within {math.ceil(gap * 1000) / 1000:.3f} dB of the "
        "predicted sensitivity.\n"
        f"Over all frequencies, the sensitivity's peak is {peak}."
    )


def _settling(step: Step) -> str:
    if math.isfinite(step.settling_seconds):
        return duration(step.settling_seconds)
    return f"{step.orbit_um[-1] / step.orbit_um[0]:.0%} left"
