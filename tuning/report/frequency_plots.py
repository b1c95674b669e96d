"""Plots over frequency, of a design beside the dense one with the same settings."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes

from tuning.analysis.design import Analysis
from tuning.analysis.frequency_response import hold
from tuning.report.charts import ALARM, COLOURS, DENSE, FREQUENCY, chart, legend, log_scale
from tuning.report.study import Study
from tuning.words import with_unit

Curve = Literal["worst_db", "correctable_db", "kicks_db"]

_BELOW_THE_SLOWEST = 1e-2  # of the lowest corner: where the plots of stages begin
_SENSITIVITY = "Closed over open loop, dB"
_LINES: dict[Curve, dict[str, Any]] = {
    "worst_db": {"label": "worst direction", "linewidth": 2.4},
    "correctable_db": {"label": "worst correctable", "linewidth": 3.6, "alpha": 0.35},
    "kicks_db": {"label": "random kicks", "linewidth": 1.2},
}


def sensitivity(study: Study) -> Axes:
    axes = chart(FREQUENCY, _SENSITIVITY, log_x=True)
    for curve in _shown(study):
        axes.plot(study.hz, getattr(study.curves, curve), color=study.colour, **_LINES[curve])
        (line,) = axes.plot(study.hz, getattr(study.dense_curves, curve), "--", c=DENSE, lw=0.9)
    line.set_label("dense, each")
    if study.stage.dynamics:
        real = study.array.frequency_response
        hz = np.union1d(real.hz[real.hz >= study.hz[0]], study.array.plane_peak.hz or study.hz[0])
        worst_db = 20 * np.log10([real.worst(one, is_rough=True) for one in hz])
        axes.plot(hz, worst_db, color=ALARM, linewidth=1, label="worst, real correctors")
    axes.legend(loc="lower right")
    return axes


def excess(study: Study) -> Axes:
    axes = chart(FREQUENCY, "Worse than dense, dB", log_x=True)
    for curve in _shown(study):
        worse = getattr(study.curves, curve) - getattr(study.dense_curves, curve)
        axes.plot(study.hz, worse, color=study.colour, **_LINES[curve])
    axes.axhline(0, color=DENSE, linestyle="--", linewidth=1)
    low, high = axes.get_ylim()
    axes.set_ylim(min(low, -0.1), max(high, 0.1))  # Rounding errors are not to fill the plot.
    legend(axes)
    return axes


def robustness(study: Study) -> Axes:
    ring = study.stage.response
    label = with_unit("Bearable error in R g", ring.orbit_unit, ring.kick_unit)
    axes = chart(FREQUENCY, label, log_x=True)
    axes.plot(study.hz, study.curves.robustness, color=study.colour, label="design")
    axes.plot(study.hz, study.dense_curves.robustness, "--", color=DENSE, label="dense")
    log_scale(axes, "y")
    legend(axes)
    return axes


def together(studies: Sequence[Study], curve: Curve) -> Axes:
    axes = chart(FREQUENCY, _SENSITIVITY, log_x=True)
    for index, study in enumerate(studies):
        width = 2.6 - 1.6 * index / len(studies)  # So that equal curves all show.
        values = getattr(study.curves, curve)
        axes.plot(study.hz, values, color=study.colour, linewidth=width, label=study.letter)
    axes.legend(loc="lower right")
    return axes


def _shown(study: Study) -> list[Curve]:
    return [name for name in _LINES if name != "correctable_db" or study.has_uncorrectable_orbits]


def _stage_chart(whole: Analysis, label: str, lowest: float = 0.0) -> tuple[Axes, slice]:
    design = whole.design
    hz = whole.frequency_response.hz
    corners = [one.loop.washout_hz or one.loop.bandwidth_hz for one in design.stages]
    lowest = lowest or min(_BELOW_THE_SLOWEST * min(corners), whole.peak.hz or hz[-1])
    return chart(FREQUENCY, label, log_x=True), slice(int(hz.searchsorted(lowest)), None)


def stages_sensitivity(whole: Analysis) -> Axes:
    axes, shown = _stage_chart(whole, "Closed over open loop, dB")
    hz = whole.frequency_response.hz[shown]
    for at, (label, width) in enumerate((("worst direction", 2.4), ("random kicks", 1.2))):
        axes.plot(hz, whole.curves[at][shown], color=COLOURS[0], linewidth=width, label=label)
        (line,) = axes.plot(hz, whole.dense_curves[at][shown], "--", color=DENSE, linewidth=0.9)
    line.set_label("dense first array alone")
    axes.legend(loc="lower right")
    return axes


def stages_excess(whole: Analysis) -> Axes:
    axes, shown = _stage_chart(whole, "Worse than dense alone, dB", whole.cost_above_hz / 10)
    for at, (label, width) in enumerate((("worst direction", 2.4), ("random kicks", 1.2))):
        worse = (whole.curves[at] - whole.dense_curves[at])[shown]
        axes.plot(
            whole.frequency_response.hz[shown],
            worse,
            color=COLOURS[0],
            linewidth=width,
            label=label,
        )
    axes.axhline(0, color=DENSE, linestyle="--", linewidth=1)
    legend(axes)
    return axes


def stage_shares(whole: Analysis) -> Axes:
    axes, shown = _stage_chart(whole, "Orbit made, over the disturbance")
    names = whole.design.actuators.stage_names
    for name, share, colour in zip(names, whole.curves.shares, COLOURS, strict=False):
        axes.plot(whole.frequency_response.hz[shown], share[shown], color=colour, label=name)
    if (rf := whole.design.rf) and not rf.is_unmeasured:
        label = "rf, for the circumference"
        hz = whole.frequency_response.hz[shown]
        gain = (
            rf.loop.open_loop(hz) * whole.alone[-1].stage.eigenvalues[0]
        )  # It sees no other stage.
        share = np.abs(hold(rf.loop, whole.design.loop.sample_hz, hz) * gain / (1 + gain))
        axes.plot(hz, share, ":", color=COLOURS[len(names) - 1], label=label)
    axes.set_ylim(top=1.35 * axes.get_ylim()[1])  # Room for the legend.
    axes.legend(loc="upper left", ncols=2)
    return axes
