"""Choose the common actuator, and the cheapest equaliser that makes all correctors act like it."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from symfb.arrays import Floats
from symfb.errors import InputError
from symfb.filters import MAX_SECTIONS, Equaliser, Section
from symfb.gain import Gain
from symfb.loop import Loop
from symfb.stage import Stage
from tuning.actuators import Actuators, Corners, Sweeps, read_corners, read_sweeps
from tuning.analysis.gains import dense_gain
from tuning.analysis.tolerances import likely_peak_on, misfits
from tuning.selection import Selection
from tuning.synthesis.plan import Correctors

_ENOUGH = 10 ** (1 / 20)  # times the peak with a perfect equaliser
_WORTH_A_SECTION = 10 ** (0.5 / 20)
_MOST_MISFIT = 0.1
_LATE = 0.85  # It is easier on a supply to be slowed than to be hurried.
_EXACT = 1e-3
_WHOLE = 0.04  # frames from a whole delay that count as none


def correctors_of(
    selection: Selection,
    loop: Loop,
    regularisation: float,
    actuators: Actuators | None,
    corners: Corners | None,
) -> Correctors:
    """Return what a stage needs for these frequency responses, or else these corner frequencies."""
    like = selection.response
    used = np.flatnonzero(selection.matrix.any(axis=0))
    if actuators is not None:
        return _with_sweeps(
            loop, read_sweeps(actuators, like, used, loop), selection, regularisation
        )
    return (
        Correctors(loop)
        if corners is None
        else with_corners(loop, read_corners(corners, like, used))
    )


def with_corners(loop: Loop, corners: Floats) -> Correctors:
    """Return the exact equaliser for lags with these corner frequencies."""
    loop = replace(loop, actuator_hz=float(np.median(corners)))
    common, poles = loop.actuator_pole, np.exp(-math.tau * corners / loop.sample_hz)
    if np.abs(poles - common).max() < _EXACT * (1 - common):
        return Correctors(loop)
    # Each section has a zero at the common pole, a pole at its own, and an idle pair at 0.
    gap_gain = (1 - poles) / (1 - common) - 1
    section = Section(1 - poles, 2 - poles, gap_gain, -gap_gain)
    return Correctors(loop, Equaliser((section,), np.zeros(len(corners), int)))


def _with_sweeps(
    loop: Loop, sweeps: Sweeps, selection: Selection, regularisation: float
) -> Correctors:
    """Return the equaliser with the fewest sections that leaves the dense loop nearly ideal."""
    gain = selection.place(Gain.from_matrix(dense_gain(selection.matrix, regularisation)))
    best = None
    best_peak = math.inf
    for candidate in _candidates(sweeps, loop):
        stage = Stage(selection.response, gain, candidate.loop, equaliser=candidate.equaliser)
        peak = likely_peak_on(stage, candidate.dynamics).value
        misfit = misfits(replace(stage, dynamics=candidate.dynamics)).max()
        if misfit < _EXACT:
            return candidate._replace(dynamics=None)
        if misfit <= _MOST_MISFIT and peak <= _ENOUGH * likely_peak_on(stage, None).value:
            return candidate
        peak *= 1 + max(misfit - _MOST_MISFIT, 0)  # A loop that is slower than asked peaks less.
        if peak * _WORTH_A_SECTION < best_peak:
            best = candidate
            best_peak = peak
    assert best
    return best


def _candidates(sweeps: Sweeps, loop: Loop) -> Iterator[Correctors]:
    """Yield equalisers with more and more sections."""
    from tuning.identification import CORNER, DELAY, Fitter  # It imports much of SciPy.

    fitter = Fitter(sweeps, loop)
    for sections in range(MAX_SECTIONS + 1):
        if sections < 2:
            model = fitter.free(sections)
            late = _LATE if sections else 0.5
            corner_hz = float(f"{math.exp(np.quantile(model[:, CORNER], late)):.4g}")
            delays = np.maximum(model[:, DELAY], 0)
            # Sections can make up for a fraction of a frame, and padding for whole ones.
            delay = float(np.quantile(delays[delays > delays.max() - 1], late))
            delay = round(delay) if abs(delay - round(delay)) < _WHOLE else round(delay, 2)
            padding = np.clip(np.floor(delay - delays + 0.1), 0, math.floor(delay)).astype(int)
        else:
            model = fitter.extended(model)
        model = fitter.sharing(model, corner_hz, delay - padding)
        fit = fitter.filter(model)
        common = replace(loop, actuator_hz=corner_hz, delay=delay)
        with suppress(InputError):  # Rounding can cost two like biquads their stable inverse.
            equaliser = Equaliser(fit.sections, padding[sweeps.column_of])
            is_needed = sections or padding.any()
            yield Correctors(common, equaliser if is_needed else None, fitter.dynamics(fit))
