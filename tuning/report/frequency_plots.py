"""Plots over frequency, of a design beside the dense one with the same settings."""

from collections.abc import Sequence
from typing import Any, Literal

from matplotlib.axes import Axes

from tuning.report.charts import DENSE, FREQUENCY, chart, legend, log_scale
from tuning.report.study import Study
from tuning.words import with_unit

Curve = Literal["worst_db", "correctable_db", "kicks_db"]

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
    ring = study.design.response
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
