"""Plots over frequency, of a design beside the dense one with the same settings."""

from collections.abc import Sequence
from typing import Literal

from matplotlib.axes import Axes

from tuning.report.charts import DENSE, FREQUENCY, chart, legend, log_scale
from tuning.report.study import Study
from tuning.report.words import with_unit

_SENSITIVITY = "Closed over open loop, dB"


def sensitivity(study: Study) -> Axes:
    axes, own, dense = chart(FREQUENCY, _SENSITIVITY, log_x=True), study.curves, study.dense_curves
    axes.plot(study.hz, own.worst_db, color=study.colour, linewidth=2.2, label="worst direction")
    axes.plot(study.hz, own.kicks_db, color=study.colour, linewidth=1.2, label="random kicks")
    axes.plot(study.hz, dense.worst_db, "--", color=DENSE, linewidth=1, label="dense, each")
    axes.plot(study.hz, dense.kicks_db, "--", color=DENSE, linewidth=1)
    axes.legend(loc="lower right")
    return axes


def excess(study: Study) -> Axes:
    axes = chart(FREQUENCY, "Worse than dense, dB", log_x=True)
    own, dense = study.curves, study.dense_curves
    worst, kicks = own.worst_db - dense.worst_db, own.kicks_db - dense.kicks_db
    axes.plot(study.hz, worst, color=study.colour, linewidth=2.2, label="worst direction")
    axes.plot(study.hz, kicks, color=study.colour, linewidth=1.2, label="random kicks")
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


def together(studies: Sequence[Study], curve: Literal["worst_db", "kicks_db"]) -> Axes:
    axes = chart(FREQUENCY, _SENSITIVITY, log_x=True)
    for index, study in enumerate(studies):
        width = 2.6 - 1.6 * index / len(studies)  # So that equal curves all show.
        values = getattr(study.curves, curve)
        axes.plot(study.hz, values, color=study.colour, linewidth=width, label=study.letter)
    axes.legend(loc="lower right")
    return axes
