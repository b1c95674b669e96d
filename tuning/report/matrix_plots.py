"""Plots of the matrix, the gain and their structure. A string says why there is none."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from symfb.arrays import Floats
from symfb.gain import Gain
from symfb.symmetry import Symmetry
from tuning.analysis.gains import dense_modes, inverted
from tuning.report.charts import (
    ALARM,
    COLOURS,
    DENSE,
    FAINT,
    chart,
    legend,
    log_scale,
    magnitude_image,
    signed_image,
)
from tuning.report.study import Study
from tuning.words import with_unit

_NO_SYMMETRY = "None: this design assumes no symmetry."
_MOST_OUTLINES = 64
_BPM = "BPM, from 0"
_CORRECTOR = "Corrector, from 0"


def response(study: Study) -> Axes:
    ring, gain = study.stage.response, study.stage.gain
    used = np.outer(gain.bpms.factors, gain.correctors.factors) > 0
    matrix = np.where(used, ring.matrix, np.nan)
    return signed_image(matrix, _CORRECTOR, _BPM, "R", ring.orbit_unit, ring.kick_unit)


def asymmetry(study: Study) -> Axes | str:
    if not study.array.has_symmetry:
        return _NO_SYMMETRY
    share = study.asymmetry / np.abs(study.array.pair[0]).max()
    return signed_image(100 * share, _CORRECTOR, _BPM, "% of the largest entry of R")


def device_asymmetry(study: Study) -> Axes | str:
    if not study.array.has_symmetry:
        return _NO_SYMMETRY
    axes = chart("Device, from 0", "Distance from its images, %", tall=True)
    axes.plot(study.device_asymmetry(0), ".-", color=study.colour, linewidth=0.7, label="BPMs")
    axes.plot(study.device_asymmetry(1), ".-", color=DENSE, linewidth=0.7, label="correctors")
    axes.set_ylim(bottom=0)
    _count_along(axes)
    return axes


def response_blocks(study: Study) -> Axes | str:
    if not study.array.has_symmetry:
        return _NO_SYMMETRY
    return _blocks(study.stage.gain.symmetry, study.array.slots, "Corrector mode", "BPM mode")


def gain_blocks(study: Study) -> Axes | str:
    if not study.array.has_symmetry:
        return _NO_SYMMETRY
    gain = study.stage.gain
    slots = gain.symmetric_part().copy()
    slots[np.ix_(gain.correctors.filled, gain.bpms.filled)] += gain.rest.left @ gain.rest.right
    return _blocks(gain.symmetry.transposed(), slots, "BPM mode", "Corrector mode")


def gain(study: Study) -> Axes:
    ring, own = study.stage.response, study.stage.gain
    used = np.outer(own.correctors.factors, own.bpms.factors) > 0
    matrix = np.where(used, own.matrix(), np.nan)
    return signed_image(matrix, _BPM, _CORRECTOR, "K", ring.kick_unit, ring.orbit_unit)


def singular_values(study: Study) -> Axes:
    ring = study.stage.response
    matrix = study.array.pair[0]
    axes = chart("Mode, from 0", with_unit("Singular value", ring.orbit_unit, ring.kick_unit))
    sigma = dense_modes(matrix)[0]
    axes.plot(sigma, ".-", color=study.colour, label="R")
    if study.array.has_symmetry:
        filled = np.ix_(study.stage.gain.bpms.filled, study.stage.gain.correctors.filled)
        nearest = dense_modes(study.stage.gain.symmetry.project(study.array.slots)[filled])[0]
        axes.plot(nearest, "--", color=DENSE, label="its symmetric part")
    if (cut := study.stage.regularisation * sigma[0]) > 0:
        axes.axhline(cut, color=ALARM, linestyle=":", label="regularisation")
    log_scale(axes, "y")
    _count_along(axes)
    return axes


def mode_gains(study: Study) -> Axes:
    matrix, own = study.array.pair
    left, sigma, right = np.linalg.svd(matrix, full_matrices=False)
    dense = sigma * inverted(sigma, matrix.shape, study.stage.regularisation, study.stage.modes)
    gains = sigma * np.sum(right @ own * left.T, axis=1)
    axes = chart("Mode, from 0", "Loop gain: 1 gives the full bandwidth")
    axes.plot(gains[dense > 0], ".", color=study.colour, label="design")
    axes.plot(dense[dense > 0], "--", color=DENSE, label="dense")
    axes.update_datalim([(0, 0), (0, 1.05)])
    _count_along(axes)
    return axes


def _count_along(axes: Axes) -> None:
    axes.locator_params("x", integer=True, min_n_ticks=1)
    legend(axes)


def _blocks(symmetry: Symmetry, matrix: Floats, x_label: str, y_label: str) -> Axes:
    axes = magnitude_image(symmetry.transform(matrix), x_label, y_label)
    outlines = []
    for mode, _, _ in symmetry.blocks if len(symmetry.blocks) <= _MOST_OUTLINES else ():
        # A complex block mixes its cosines and sines. A mirror keeps them apart.
        parts = [(0, 1)] if mode.kind == "complex" else [(p, p) for p in range(mode.parts)]
        for first, last in parts:
            down, across = (
                (side.columns(mode, first).start - 0.5, side.columns(mode, last).stop - 0.5)
                for side in (symmetry.bpms, symmetry.correctors)
            )
            corners = list(product(across, down))
            outlines.append([corners[index] for index in (0, 1, 3, 2)])
    frames = PolyCollection(outlines, facecolors="none", edgecolors=ALARM, linewidths=0.8)
    axes.add_collection(frames, autolim=False)
    return axes


def cost_parts(gain: Gain) -> dict[str, int]:
    """These add up to the gain's coefficients."""
    rest = gain.rest
    sides = (gain.bpms, gain.correctors)
    return {
        "blocks": gain.values.size,
        "border": rest.border_columns.size + rest.border_rows.size,
        "low-rank rest": rest.left.size + rest.right.size,
        "weights": sum(side.weights.size for side in sides if side.weights is not None),
    }


def cost_bars(studies: Sequence[Study]) -> Axes:
    axes = chart("Stored coefficients, % of a dense gain's", "Design")
    letters = [study.letter for study in studies]
    left = np.zeros(len(studies))
    counts = [cost_parts(study.stage.gain) for study in studies]
    dense = np.array([study.array.dense_coefficients for study in studies])
    axes.barh(letters, 100, 0.6, color=FAINT, alpha=0.4)
    for part, colour in zip(counts[0], (DENSE, *COLOURS[4:]), strict=False):
        shares = 100 * np.array([count[part] for count in counts]) / dense
        if shares.any():
            axes.barh(letters, shares, 0.6, left, color=colour, label=part)
        left = left + shares
    for row, study in enumerate(studies):
        axes.text(left[row] + 1.5, row, f"{study.array.coefficients:,}", va="center")
    axes.set(xlim=(0, 1.22 * max(100, left.max())), ylim=(len(studies) - 0.4, -1))
    axes.set_xticks(range(0, 101, 25))
    axes.grid(visible=False, axis="y")
    axes.legend(loc="upper left", ncols=4)
    return axes
