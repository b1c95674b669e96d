"""What an array's loop bears of the errors that every real ring has.

Those are a frame more or less of delay, and correctors that differ from one another. R is
ill-conditioned, so the second costs far more than an error that all correctors share.
"""

import math
from dataclasses import replace

import numpy as np

from symfb.arrays import Floats
from symfb.filters import Dynamics, Filter
from symfb.loop import Loop
from symfb.stability import certify, certify_modes
from symfb.stage import Stage
from tuning.analysis.frequency_response import FrequencyResponse
from tuning.analysis.linalg import is_huge
from tuning.analysis.performance import HALF_POWER, peak
from tuning.analysis.sensitivity import DenseSensitivity, Sensitivity, sensitivity_of
from tuning.analysis.sweep import Highest, Sweep

SCATTER = 0.1  # rms, of the correctors' corner frequencies
SCATTER_IF_KNOWN = 0.03  # once each corrector has a model of its own
FRAGILE_DB = 12.0, 20.0  # the limits for the sensitivity's peak with either error
FRAGILE = "it is unstable if the real delay is"
UNSTABLE = Highest(math.inf, 0.0)

_FREQUENCIES = 24
_SMALL_GAIN = 0.7  # It must stay below 1 between the frequencies too.
_FAR_BELOW = 30  # Errors of dynamics do not show this far below the loop's corners.


def wrong_delays(loop: Loop) -> list[float]:
    """Return the real delays that the loop should bear."""
    return [delay for delay in (max(loop.delay - 1, 0), loop.delay + 1) if delay != loop.delay]


def peak_with_wrong_delay(
    sensitivity: Sensitivity | DenseSensitivity, loop: Loop, limit: float | None = None
) -> Highest:
    """Return the higher peak of those with `wrong_delays`. `limit` is as in `Sweep.highest`."""
    eigenvalues = np.asarray(sensitivity.eigenvalues, np.complex128)
    if loop.leak == 0:  # The zeros of devices that are set aside are no part of the loop.
        eigenvalues = eigenvalues[eigenvalues != 0]
    delays = wrong_delays(loop)
    if not all(certify_modes(eigenvalues, loop, delay).stable for delay in delays):
        return UNSTABLE
    return max(peak(sensitivity, loop, limit, real_delay=delay) for delay in delays)


def scatter_of(stage: Stage) -> float:
    """Return the rms error that the loop should bear in its correctors' corner frequencies."""
    models = np.unique(stage.actuator(np.array([stage.loop.bandwidth_hz])))
    return SCATTER_IF_KNOWN if len(models) > max(stage.response.correctors / 2, 1) else SCATTER


def scattered(stage: Stage) -> Dynamics:
    """Return the stage's correctors, with one fixed draw of errors in their corner frequencies."""
    real, loop = stage.real_dynamics, stage.loop
    errors = np.random.default_rng(0).standard_normal(stage.response.correctors)
    factors = np.exp(scatter_of(stage) * errors / np.sqrt(np.mean(errors**2)))
    if not real.fit.sections:
        return replace(real, fit=replace(real.fit, pole=real.fit.pole**factors))
    # Behind sections, the corner is where a corrector's response has fallen to half the power.
    hz = np.geomspace(loop.bandwidth_hz / _FAR_BELOW, 0.45 * loop.sample_hz, _FREQUENCIES)
    hz = np.union1d(hz, real.hz)[:, None]
    is_down = np.abs(replace(real.fit, delay=0)(hz)) < HALF_POWER
    corners = np.where(is_down.any(axis=0), hz[is_down.argmax(axis=0), 0], loop.sample_hz)
    lag = Filter(loop.sample_hz, np.exp(-math.tau * corners / loop.sample_hz))
    misfit = real(hz) / real.fit(hz) * replace(lag, pole=lag.pole**factors)(hz) / lag(hz)
    return replace(real, hz=hz[:, 0], misfit=misfit)


def peak_on(stage: Stage, dynamics: Dynamics) -> Highest:
    """Return the peak on other correctors, at the frequencies where they make a difference."""
    is_sure = is_huge(stage.response.matrix) and _has_small_gain(stage, dynamics)
    real = replace(stage, dynamics=dynamics)
    if not (is_sure or certify([real]).stable):
        return UNSTABLE
    loop = stage.loop
    lowest = min(loop.bandwidth_hz, loop.actuator_hz, *loop.reject_hz) / _FAR_BELOW
    response = FrequencyResponse.of([real])
    hz = response.frequencies(stage.eigenvalues)
    return response.peak(hz[hz >= min(lowest, hz[-1])])


def _has_small_gain(stage: Stage, dynamics: Dynamics) -> bool:
    """Whether these correctors differ from the model by too little to unsettle a stable loop."""
    own = sensitivity_of(stage.in_use(stage.response.matrix), stage.gain.matrix())
    hz = np.union1d(Sweep(stage.loop, own.eigenvalues).hz, dynamics.hz)[:-1]
    errors = np.abs(dynamics(hz[:, None]) / stage.actuator(hz[:, None]) - 1).max(axis=1)
    open_loops = stage.loop.open_loop(hz)
    gains = own.tops(open_loops, "fields", scales=np.abs(open_loops) * errors)
    return bool(gains.max() < _SMALL_GAIN and certify_modes(stage.eigenvalues, stage.loop).stable)


def likely_peak_on(stage: Stage, dynamics: Dynamics | None) -> Highest:
    """Return a quick lower bound on that peak, for searches. It does not test stability."""
    loop = stage.loop
    corner = min(loop.bandwidth_hz, loop.sample_hz / (4 * (loop.delay + 1)))
    hz = np.geomspace(corner / 3, min(15 * corner, 0.45 * loop.sample_hz), 12)
    values = FrequencyResponse.of([replace(stage, dynamics=dynamics)]).tops(hz)
    return Highest(float(values.max()), float(hz[values.argmax()]))


def misfits(stage: Stage) -> Floats:
    """Return for each corrector the most by which its error changes the target response."""
    real = stage.real_dynamics
    hz = np.union1d(Sweep(stage.loop).hz, real.hz)[:, None]
    target, model = (replace(one, delay=0)(hz) for one in (stage.loop.target, stage.actuator))
    errors = np.abs(target * (real(hz) - stage.actuator(hz)) / model).max(axis=0)
    return np.asarray(errors * (stage.gain.correctors.factors > 0))
