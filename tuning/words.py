"""Numbers and settings as a reader wants them."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from symfb.arrays import rms
from symfb.gain import Gain
from symfb.loop import Loop
from symfb.stage import Stage

_LONGEST_UNIT = 16


def rounded(value: float) -> str:
    """Three significant digits, and no exponent for everyday sizes."""
    return f"{value:.0f}" if 999 < abs(value) < 1e6 else f"{value:z.3g}"


def rounded_up(value: float) -> float:
    """The next number that has two significant digits."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{math.ceil(value / unit) * unit:.2g}")


def duration(seconds: float) -> str:
    return f"{rounded(seconds * 1000)} ms" if seconds < 1 else f"{rounded(seconds)} s"


def margin(value: float, unit: str) -> str:
    return f"{value:.1f} {unit}" if math.isfinite(value) else "unlimited"


def where(hz: float) -> str:
    if math.isnan(hz):
        return "in the recorded motion"
    return f"near {rounded(float(f'{hz:.2g}'))} Hz" if hz else "at 0 Hz"


def level_text(db: float, hz: float) -> str:
    """A figure in dB, with its frequency unless it is nothing."""
    return f"{db:z.2f} dB" + (f", {where(hz)}" if abs(db) >= 0.005 else "")


def peak_text(db: float) -> str:
    return f"{db:z.1f} dB" if math.isfinite(db) else "unstable"


def delay_text(seconds: float, loop: Loop) -> str:
    if not math.isfinite(seconds):
        return "unlimited"
    return f"{duration(seconds)}, or {rounded(seconds * loop.sample_hz)} frames"


def saving_text(own: int, dense: int) -> str:
    return f"{own} (dense has {dense}: {dense / own:.1f} times)"


def noise_text(stage: Stage, noise: float) -> str:
    """An error of the matrix's entries, in their unit and as a share of their rms."""
    if not math.isfinite(noise):
        return "unlimited"
    response = stage.response
    used = np.ix_(stage.gain.bpms.used, stage.gain.correctors.used)
    share = 100 * noise / rms(response.matrix[used])
    size = f"{noise:.2g} {ratio_unit(response.orbit_unit, response.kick_unit)}".strip()
    return f"{size} ({rounded(float(f'{share:.2g}'))}% of the entries' rms)"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def ratio_unit(*units: str) -> str:
    """One unit, or one per another. It is empty if any is unknown, or too long for an axis."""
    return "/".join(units) if all(0 < len(text) <= _LONGEST_UNIT for text in units) else ""


def with_unit(label: str, *units: str) -> str:
    return f"{label}, {unit}" if (unit := ratio_unit(*units)) else label


def hertz(frequencies: Iterable[float]) -> str:
    return f"{', '.join(f'{hz:g}' for hz in frequencies)} Hz"


def lines_text(lines: Iterable[dict[str, float]]) -> str:
    """What each of the figure `lines` says, in one clause."""
    text = "{hz:g} Hz falls by {rejection_db:z.1f} dB, {added_db:z.1f} dB more than with no notch"
    return "; ".join(map(text.format_map, lines))


def ring_text(stage: Stage) -> str:
    response = stage.response
    plane = f", plane {response.plane}" if response.plane else ""
    size = f"{counted(response.bpms, 'BPM')}, {counted(response.correctors, 'corrector')}"
    averaged = ", with its noise averaged" if stage.measured is not None else ""
    return f"{response.source or 'a matrix'}{plane}{averaged}: {size}"


def loop_text(stage: Stage) -> str:
    loop = stage.loop
    return (
        f"{loop.sample_hz:g} Hz, delay {loop.delay:.4g}, bandwidth {loop.bandwidth_hz:g} Hz, "
        f"actuator {loop.actuator_hz:.6g} Hz"
        + ("" if stage.is_rf else f", regularisation {stage.regularisation:g}")
        + (f", washout {loop.washout_hz:g} Hz" if loop.washout_hz else "")
        + (f", leak {loop.leak:g}" if loop.leak != Loop.leak else "")
        + (f", {counted(stage.modes, 'mode')}" if stage.modes else "")
        + (f", shaped by {counted(len(loop.shape), 'section')}" if loop.shape else "")
        + (f", rejecting {hertz(loop.reject_hz)}" if loop.reject_hz else "")
    )


def correctors_text(stage: Stage) -> str:
    """How the correctors differ from the loop's common actuator, if they do."""
    parts = []
    if stage.dynamics:
        parts.append(f"as in {stage.dynamics.source or 'the responses that were given'}")
    if equaliser := stage.equaliser:
        if equaliser.sections:
            parts.append(f"equalised by {counted(len(equaliser.sections), 'section')} each")
        if held := np.count_nonzero(equaliser.padding):
            parts.append(f"{held} held back by up to {counted(equaliser.padding.max(), 'frame')}")
    return ", ".join(parts)


def structure_text(gain: Gain) -> str:
    if gain.irregular is None:
        return ""
    bpms, correctors = gain.bpms, gain.correctors
    return (
        f"{len(bpms.regular)} BPMs and {len(correctors.regular)} correctors in cells, "
        f"{len(bpms.border)} and {len(correctors.border)} on the border, "
        f"and a rest of rank {gain.rank}"
    )


def _number(value: float, form: str) -> str:
    return format(value, form) if math.isfinite(value) else "-"


_STAGE_ROWS: dict[str, Callable[[Any], object]] = {
    "Stage": lambda one: one.name,
    "Actuators": lambda one: one.actuators,
    "Sample rate, Hz": lambda one: f"{one.sample_hz:g}",
    "Actuator, Hz": lambda one: f"{one.actuator_hz:g}",
    "Delay, own frames": lambda one: f"{one.delay:.4g}",
    "Bandwidth, Hz": lambda one: f"{one.bandwidth_hz:g}",
    "Washout, Hz": lambda one: _number(one.washout_hz or math.nan, "g"),
    "Method": lambda one: one.method,
    "Symmetry": lambda one: one.symmetry,
    "Coefficients": lambda one: one.coefficients,
    "In cross terms": lambda one: one.cross_coefficients,
    "Phase margin, degrees": lambda one: _number(one.phase_margin_deg, ".0f"),
    "Loss against dense, dB": lambda one: _number(one.loss_db, "z.2f"),
    "Sensitivity peak, dB": lambda one: _number(one.peak_db, "z.2f"),
}


def stage_rows(stages: Sequence[Any]) -> list[list[str]]:
    """The figure `stages` as a table, with a column for each stage."""
    return [[name, *(str(cell(one)) for one in stages)] for name, cell in _STAGE_ROWS.items()]
