"""What a design stores, part by part."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from symfb.gain import Gain
from tuning.report.charts import COLOURS, DENSE, FAINT, chart
from tuning.report.study import Study


def parts(gain: Gain) -> dict[str, int]:
    """These add up to the gain's coefficients."""
    rest = gain.rest
    sides = (gain.bpms, gain.correctors)
    return {
        "blocks": gain.values.size,
        "border": rest.border_columns.size + rest.border_rows.size,
        "low rank": rest.left.size + rest.right.size,
        "weights": sum(side.weights.size for side in sides if side.weights is not None),
    }


def bars(studies: Sequence[Study]) -> Axes:
    axes = chart("Stored coefficients, % of a dense gain's", "Design")
    letters = [study.letter for study in studies]
    left = np.zeros(len(studies))
    counts = [parts(study.design.gain) for study in studies]
    dense = np.array([study.summary.dense_coefficients for study in studies])
    axes.barh(letters, 100, 0.6, color=FAINT, alpha=0.4)
    for part, colour in zip(counts[0], (DENSE, *COLOURS[4:]), strict=False):
        shares = 100 * np.array([count[part] for count in counts]) / dense
        if shares.any():
            axes.barh(letters, shares, 0.6, left, color=colour, label=part)
        left = left + shares
    for row, study in enumerate(studies):
        axes.text(left[row] + 1.5, row, f"{study.summary.coefficients:,}", va="center")
    axes.set(xlim=(0, 1.22 * max(100, left.max())), ylim=(len(studies) - 0.4, -1))
    axes.set_xticks(range(0, 101, 25))
    axes.grid(visible=False, axis="y")
    axes.legend(loc="upper left", ncols=4)
    return axes
