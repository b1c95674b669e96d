"""Matplotlib axes of one size and look, which become SVG inside the page."""

import io
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal
from xml.etree.ElementTree import Element, fromstring

from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from symfb.cli.output import one_line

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
    figure, text = axes.figure, io.StringIO()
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
        element.tag, element.tail = _local(element.tag), None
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
