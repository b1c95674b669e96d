"""Matrices as pictures."""

import math

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from symfb.arrays import Floats
from symfb.cli.output import one_line
from tuning.report.charts import FAINT, chart, power_of_ten
from tuning.report.words import with_unit

MOST_PIXELS = 256
_LEVELS = 65  # The eye tells no more apart, and the file is half the size.
_FLOOR_DB = -80.0


def thinned(matrix: Floats) -> tuple[Floats, tuple[int, int]]:
    """Each block of entries becomes its largest in magnitude, so one bad entry still shows."""
    down, across = (math.ceil(side / MOST_PIXELS) for side in matrix.shape)
    spare = (0, -matrix.shape[0] % down), (0, -matrix.shape[1] % across)
    padded = np.pad(matrix, spare, constant_values=np.nan)
    rows, columns = padded.shape[0] // down, padded.shape[1] // across
    blocks = padded.reshape(rows, down, columns, across).swapaxes(1, 2).reshape(rows, columns, -1)
    largest = np.nan_to_num(np.abs(blocks), nan=-1).argmax(axis=2, keepdims=True)
    return np.take_along_axis(blocks, largest, axis=2)[..., 0], (down, across)


def signed_image(matrix: Floats, x_label: str, y_label: str, name: str, *unit: str) -> Axes:
    """Blue through white to red. NaN is grey."""
    largest = float(np.nanmax(np.abs(matrix), initial=0)) or 1.0
    scale = 1.0 if 1e-2 <= largest < 1e4 else 10.0 ** (3 * math.floor(math.log10(largest) / 3))
    label = name if scale == 1 else f"{name} ÷ {power_of_ten(scale)}"
    axes, reach = chart(x_label, y_label, tall=True), largest / scale
    pixels, block = thinned(matrix / scale)
    label = with_unit(label, *unit) if unit else label
    _show(axes, pixels, block, matrix.shape, "RdBu_r", (-reach, reach), label)
    return axes


def magnitude_image(matrix: Floats, x_label: str, y_label: str) -> Axes:
    axes, (pixels, block) = chart(x_label, y_label, tall=True), thinned(matrix)
    relative = np.abs(pixels) / (np.abs(pixels).max() or 1)
    decibels = 20 * np.log10(np.maximum(relative, 10 ** (_FLOOR_DB / 20)))
    _show(axes, decibels, block, matrix.shape, "YlGnBu", (_FLOOR_DB, 0), "dB of the largest entry")
    return axes


def _show(
    axes: Axes,
    pixels: Floats,
    block: tuple[int, int],
    shape: tuple[int, ...],
    colours: str,
    limits: tuple[float, float],
    label: str,
) -> None:
    height, width = np.multiply(pixels.shape, block) - 0.5
    image = axes.imshow(
        pixels,
        cmap=colormaps[colours].resampled(_LEVELS).with_extremes(bad=FAINT),
        clim=limits,
        extent=(-0.5, width, height, -0.5),
        aspect="auto",
        interpolation="none",
    )
    axes.set(xlim=(-0.5, shape[1] - 0.5), ylim=(shape[0] - 0.5, -0.5))
    axes.set_position((0.12, 0.125, 0.68, 0.82))
    axes.grid(visible=False)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))
    axes.figure.colorbar(image, axes.inset_axes((1.03, 0, 0.04, 1)), label=one_line(label))
