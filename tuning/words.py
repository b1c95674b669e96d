"""Numbers and settings as a reader wants them."""

import math
from collections.abc import Iterable

import numpy as np

from symfb.arrays import rms
from symfb.design import Design
from symfb.loop import Loop
from symfb.stage import Stage

_LONGEST_UNIT = 16


def rounded(value: float) -> str:
    """Three significant digits, and no exponent for everyday sizes."""
    return f"{value:.0f}" if 999 < abs(value) < 1e6 else f"{value:z.3g}"


def duration(seconds: float) -> str:
    return f"{rounded(seconds * 1000)} ms" if seconds < 1 else f"{rounded(seconds)} s"


def margin(value: float, unit: str) -> str:
    return f"{value:.1f} {unit}" if math.isfinite(value) else "unlimited"


def where(hz: float) -> str:
    return f"near {rounded(float(f'{hz:.2g}'))} Hz" if hz else "at 0 Hz"


def loss_text(db: float, hz: float) -> str:
    """A figure in dB, with its frequency unless it is nothing."""
    return f"{db:z.2f} dB" + (f", {where(hz)}" if abs(db) >= 0.005 else "")


def noise_text(design: Design, noise: float) -> str:
    """An error of the matrix's entries, in their unit and as a share of their rms."""
    if not math.isfinite(noise):
        return "unlimited"
    response = design.response
    used = np.ix_(design.gain.bpms.used, design.gain.correctors.used)
    share = 100 * noise / rms(response.matrix[used])
    size = with_unit(f"{noise:.2g}", response.orbit_unit, response.kick_unit).replace(", ", " ", 1)
    return f"{size} ({rounded(float(f'{share:.2g}'))}% of the entries' rms)"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def with_unit(label: str, unit: str, per: str | None = None) -> str:
    """Unknown units are left out, and so are those that would not fit along an axis."""
    units = [unit] if per is None else [unit, per]
    known = all(0 < len(text) <= _LONGEST_UNIT for text in units)
    return f"{label}, {'/'.join(units)}" if known else label


def hertz(frequencies: Iterable[float]) -> str:
    return f"{', '.join(f'{hz:g}' for hz in frequencies)} Hz"


def lines_text(lines: Iterable[dict[str, float]]) -> str:
    """What each of `Summary.lines` says, in one clause."""
    text = "{hz:g} Hz falls by {rejection_db:z.1f} dB, {added_db:z.1f} dB more than with no notch"
    return "; ".join(map(text.format_map, lines))


def ring_text(design: Design) -> str:
    response = design.response
    plane = f", plane {response.plane}" if response.plane else ""
    size = f"{counted(response.bpms, 'BPM')}, {counted(response.correctors, 'corrector')}"
    averaged = ", with its noise averaged" if design.stages[0].measured is not None else ""
    return f"{response.source or 'a matrix'}{plane}{averaged}: {size}"


def loop_text(design: Stage) -> str:
    loop = design.loop
    return (
        f"{loop.sample_hz:g} Hz, delay {loop.delay}, bandwidth {loop.bandwidth_hz:g} Hz, "
        f"actuator {loop.actuator_hz:g} Hz"
        + ("" if design.is_rf else f", regularisation {design.regularisation:g}")
        + (f", washout {loop.washout_hz:g} Hz" if loop.washout_hz else "")
        + (f", leak {loop.leak:g}" if loop.leak != Loop.leak else "")
        + (f", {counted(design.modes, 'mode')}" if design.modes else "")
        + (f", rejecting {hertz(loop.reject_hz)}" if loop.reject_hz else "")
    )
