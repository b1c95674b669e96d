"""Matplotlib charts and pictures of matrices, in one look, which become SVG inside a page."""

import io
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal
from xml.etree.ElementTree import Element, fromstring

import numpy as np
from matplotlib import colormaps, style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from symfb.arrays import Floats
from symfb.cli.output import one_line
from tuning.words import with_unit

# Okabe and Ito's colours for colour-blind readers, darkened where white letters stand on them.
COLOURS = ("#0072b2", "#d55e00", "#008a63", "#b4558b", "#a87400", "#3d8fc0", "#5d3a9b", "#6b6b00")
DENSE, ALARM, FAINT = "#39414d", "#b3261e", "#c9ced6"
FREQUENCY = "Frequency, Hz"

_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_LOOK = {
    "axes.axisbelow": True,
    "axes.edgecolor": "#8b94a1",
    "axes.formatter.limits": (-3, 4),
    "axes.grid": True,
    "axes.xmargin": 0.02,
    "font.sans-serif": ["DejaVu Sans"],
    "font.size": 9,
    "grid.color": "#e6e9ee",
    "legend.edgecolor": "none",
    "legend.fontsize": 8,
    "lines.linewidth": 1.4,
    "lines.markersize": 3.5,
    "svg.fonttype": "none",
    "svg.hashsalt": "symfb",
    "text.parse_math": False,  # A $ in a name or a unit is only a $.
}

MOST_PIXELS = 256
_LEVELS = 65  # The eye tells no more apart, and the file is half the size.
_FLOOR_DB = -80.0


@contextmanager
def drawing() -> Iterator[None]:
    """Draw inside this. It sets the user's own Matplotlib settings aside, and puts them back."""
    with style.context(["default", _LOOK]), warnings.catch_warnings():
        # The browser draws the text, with its own fonts.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def chart(x_label: str, y_label: str, *, log_x: bool = False, tall: bool = False) -> Axes:
    height = 4.0 if tall else 3.3
    axes = Figure(figsize=(4.8, height)).add_axes((0.16, 0.5 / height, 0.81, 1 - 0.72 / height))
    axes.set(xlabel=one_line(x_label), ylabel=one_line(y_label))
    axes.locator_params(nbins=7, steps=[1, 2, 5, 10])  # Short labels leave room for the name.
    if log_x:
        log_scale(axes, "x")
    return axes


def log_scale(axes: Axes, side: Literal["x", "y"]) -> None:
    axes.set(**{f"{side}scale": "log"})
    axis = axes.xaxis if side == "x" else axes.yaxis
    axis.set_major_locator(LogLocator(numticks=9))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(lambda value, _: power_of_ten(value)))


def power_of_ten(value: float) -> str:
    exponent = round(math.log10(value))
    return f"{value:g}" if -3 <= exponent <= 4 else f"10{str(exponent).translate(_RAISED)}"


def legend(axes: Axes) -> None:
    axes.legend(loc="best")


def svg(axes: Axes) -> Element:
    figure = axes.figure
    text = io.StringIO()
    assert isinstance(figure, Figure)
    if axes.get_yscale() == "log":  # Only whole decades have labels, so show at least two.
        low, high = axes.get_ylim()
        if high < 100 * low:
            axes.set_ylim(10 ** math.floor(math.log10(low)), 10 ** math.ceil(math.log10(high)))
    nothing = dict.fromkeys(("Creator", "Date", "Format", "Type"))
    figure.savefig(text, format="svg", metadata=nothing)
    picture = fromstring(text.getvalue())
    for element in list(picture.iter()):
        # HTML knows SVG's names without their namespaces.
        element.tag = _local(element.tag)
        element.tail = None
        element.attrib = {
            _local(key): " ".join(value.split()) for key, value in element.attrib.items()
        }
        if element.tag != "text":
            element.text = None
        if element.tag == "g":
            element.attrib.pop("id", None)
        # Its style sheet would apply to the whole page.
        element[:] = [child for child in element if _local(child.tag) != "style"]
    return picture


def _local(name: str) -> str:
    return name.rpartition("}")[2]


def thinned(matrix: Floats) -> tuple[Floats, tuple[int, int]]:
    """Each block of entries becomes its largest in magnitude, so one bad entry still shows."""
    down, across = (math.ceil(side / MOST_PIXELS) for side in matrix.shape)
    spare = (0, -matrix.shape[0] % down), (0, -matrix.shape[1] % across)
    padded = np.pad(matrix, spare, constant_values=np.nan)
    rows = padded.shape[0] // down
    columns = padded.shape[1] // across
    blocks = padded.reshape(rows, down, columns, across).swapaxes(1, 2).reshape(rows, columns, -1)
    largest = np.nan_to_num(np.abs(blocks), nan=-1).argmax(axis=2, keepdims=True)
    return np.take_along_axis(blocks, largest, axis=2)[..., 0], (down, across)


def signed_image(matrix: Floats, x_label: str, y_label: str, name: str, *unit: str) -> Axes:
    """Blue through white to red. NaN is grey."""
    largest = float(np.nanmax(np.abs(matrix), initial=0)) or 1.0
    scale = 1.0 if 1e-2 <= largest < 1e4 else 10.0 ** (3 * math.floor(math.log10(largest) / 3))
    label = name if scale == 1 else f"{name} ÷ {power_of_ten(scale)}"
    axes = chart(x_label, y_label, tall=True)
    reach = largest / scale
    pixels, block = thinned(matrix / scale)
    label = with_unit(label, *unit) if unit else label
    _show(axes, pixels, block, matrix.shape, "RdBu_r", (-reach, reach), label)
    return axes


def magnitude_image(matrix: Floats, x_label: str, y_label: str) -> Axes:
    axes = chart(x_label, y_label, tall=True)
    pixels, block = thinned(matrix)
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
