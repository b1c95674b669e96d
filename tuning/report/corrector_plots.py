"""Plots of each corrector's fit, and of what the loop asks of its supply."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes

from symfb.arrays import Complexes, Floats
from tuning.analysis.array import DEVIATIONS
from tuning.report.charts import ALARM, DENSE, FREQUENCY, chart, legend
from tuning.report.study import Study
from tuning.words import with_unit

_FREQUENCIES = 48
_MOST_CURVES = 64


def gains(study: Study) -> Axes:
    return _responses(study, "Gain, dB", lambda values: 20 * np.log10(np.abs(values) + 1e-3))


def phases(study: Study) -> Axes:
    label = "Phase without the common delay, degrees"
    return _responses(study, label, lambda values: np.degrees(np.unwrap(np.angle(values), axis=0)))


def misfits(study: Study) -> Axes:
    return _by_corrector(study, "Misfit, % of the target response", 100 * study.array.misfits)


def boosts(study: Study) -> Axes:
    return _by_corrector(study, "Largest swing over the static kick", study.array.boosts)


def steps(study: Study) -> Axes:
    stage = study.stage
    label = with_unit("Rms step for 1 µm of noise", stage.response.kick_unit)
    axes = _by_corrector(study, label, study.array.noise_steps)
    if limit := stage.request.most_step(stage.loop.sample_hz):
        axes.axhline(limit / DEVIATIONS, color=ALARM, linestyle=":", label=f"limit ÷ {DEVIATIONS}")
        legend(axes)
    return axes


def _responses(study: Study, label: str, part: Callable[[Complexes], Floats]) -> Axes:
    """Of a large array, the correctors that fit worst are drawn."""
    stage, loop = study.stage, study.stage.loop
    real = stage.real_dynamics
    hz = np.geomspace(loop.bandwidth_hz / 30, 0.45 * loop.sample_hz, _FREQUENCIES)
    hz = np.union1d(hz, real.hz[(hz[0] < real.hz) & (real.hz < hz[-1])])[:, None]
    used = stage.gain.correctors.used
    shown = used[np.argsort(-study.array.misfits[used], kind="stable")[:_MOST_CURVES]]
    delay = replace(loop.actuator, delay=loop.delay + 1).delay_response(hz)
    axes = chart(FREQUENCY, label, log_x=True)
    for name, values, colour, width in (
        ("real", real(hz), study.colour, 1.6),
        ("model", stage.actuator(hz), DENSE, 0.4),
    ):
        columns = np.broadcast_to(values / delay, (len(hz), stage.response.correctors))[:, shown]
        lines = axes.plot(hz, part(columns), color=colour, linewidth=width, alpha=0.6)
        lines[0].set_label(name)
    axes.legend(loc="lower left")
    return axes


def _by_corrector(study: Study, label: str, values: Floats) -> Axes:
    axes = chart("Corrector, from 0", label)
    used = np.sort(study.stage.gain.correctors.used)
    axes.plot(used, values[used], ".", color=study.colour)
    axes.set_ylim(0, 1.1 * values.max() or 1)
    axes.locator_params("x", integer=True, min_n_ticks=1)
    return axes
