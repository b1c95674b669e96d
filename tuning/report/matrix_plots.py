"""Plots of the matrix, its asymmetry and its structure. A string says why there is none."""

from itertools import product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from symfb.arrays import Floats
from symfb.symmetry import Symmetry
from tuning.analysis.gains import dense_modes, inverted
from tuning.report.charts import (
    ALARM,
    DENSE,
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
    ring, gain = study.design.response, study.design.gain
    used = np.outer(gain.bpms.factors, gain.correctors.factors) > 0
    matrix = np.where(used, ring.matrix, np.nan)
    return signed_image(matrix, _CORRECTOR, _BPM, "R", ring.orbit_unit, ring.kick_unit)


def asymmetry(study: Study) -> Axes | str:
    if not study.has_symmetry:
        return _NO_SYMMETRY
    share = study.asymmetry / np.abs(study.pair[0]).max()
    return signed_image(100 * share, _CORRECTOR, _BPM, "% of the largest entry of R")


def device_asymmetry(study: Study) -> Axes | str:
    if not study.has_symmetry:
        return _NO_SYMMETRY
    axes = chart("Device, from 0", "Distance from its images, %", tall=True)
    axes.plot(study.device_asymmetry(0), ".-", color=study.colour, linewidth=0.7, label="BPMs")
    axes.plot(study.device_asymmetry(1), ".-", color=DENSE, linewidth=0.7, label="correctors")
    axes.set_ylim(bottom=0)
    _count_along(axes)
    return axes


def response_blocks(study: Study) -> Axes | str:
    if not study.has_symmetry:
        return _NO_SYMMETRY
    return _blocks(study.design.symmetry, study.slots, "Corrector mode", "BPM mode")


def gain_blocks(study: Study) -> Axes | str:
    if not study.has_symmetry:
        return _NO_SYMMETRY
    gain = study.design.gain
    slots = gain.symmetric_part().copy()
    slots[np.ix_(gain.correctors.filled, gain.bpms.filled)] += gain.rest.left @ gain.rest.right
    return _blocks(gain.symmetry.transposed(), slots, "BPM mode", "Corrector mode")


def gain(study: Study) -> Axes:
    ring, own = study.design.response, study.design.gain
    used = np.outer(own.correctors.factors, own.bpms.factors) > 0
    matrix = np.where(used, own.matrix(), np.nan)
    return signed_image(matrix, _BPM, _CORRECTOR, "K", ring.kick_unit, ring.orbit_unit)


def singular_values(study: Study) -> Axes:
    ring = study.design.response
    matrix = study.pair[0]
    axes = chart("Mode, from 0", with_unit("Singular value", ring.orbit_unit, ring.kick_unit))
    sigma = dense_modes(matrix)[0]
    axes.plot(sigma, ".-", color=study.colour, label="R")
    if study.has_symmetry:
        filled = np.ix_(study.design.gain.bpms.filled, study.design.gain.correctors.filled)
        nearest = dense_modes(study.design.symmetry.project(study.slots)[filled])[0]
        axes.plot(nearest, "--", color=DENSE, label="its symmetric part")
    if (cut := study.design.regularisation * sigma[0]) > 0:
        axes.axhline(cut, color=ALARM, linestyle=":", label="regularisation")
    log_scale(axes, "y")
    _count_along(axes)
    return axes


def mode_gains(study: Study) -> Axes:
    matrix, own = study.pair
    left, sigma, right = np.linalg.svd(matrix, full_matrices=False)
    dense = sigma * inverted(sigma, matrix.shape, study.design.regularisation, study.design.modes)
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
