"""What a screen is made of, whichever program shows it. Boxes are in pixels, within the page."""

from dataclasses import dataclass
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from symfb.cli.output import one_line

Colour = tuple[int, int, int]
Span = tuple[float, float]

BACKGROUND: Colour = (236, 239, 242)
FIELD: Colour = (250, 251, 252)
INK: Colour = (28, 33, 40)
BLUE: Colour = (31, 102, 179)
RED: Colour = (200, 35, 35)
GREEN: Colour = (30, 160, 70)
GREY: Colour = (165, 171, 178)
SLATE: Colour = (96, 104, 115)
FAINT: Colour = (205, 210, 216)
ORANGE: Colour = (217, 120, 20)

ALARMS: dict[int, Colour] = {1: (255, 214, 0), 2: (214, 32, 32), 3: (201, 40, 201)}  # by severity

FONT_PIXELS = 13
LINES_FONT = "Liberation Mono"
LINES_PIXELS = 12
TAB_HEIGHT = 28


class Box(NamedTuple):
    x: int
    y: int
    width: int
    height: int

    @property
    def right(self) -> int:
        return self.x + self.width

    @property
    def bottom(self) -> int:
        return self.y + self.height


@dataclass(frozen=True)
class Label:
    box: Box
    text: str
    pixels: int = FONT_PIXELS
    bold: bool = False
    colour: Colour = INK


@dataclass(frozen=True)
class Reading:
    """A PV's value, in its alarm's colour. With `optional`, it is hidden while the PV is NaN."""

    box: Box
    pv: str
    hint: str
    words: bool = False
    optional: bool = False
    pixels: int = FONT_PIXELS

    @property
    def from_the_top(self) -> bool:
        """Whether it is tall, and so holds text that must lose its end and not its start."""
        return self.box.height > 2.5 * self.pixels and self.words


@dataclass(frozen=True)
class Lines:
    """Text of many lines, in a monospaced font."""

    box: Box
    pv: str
    hint: str


@dataclass(frozen=True)
class Entry:
    """A field to type a value in."""

    box: Box
    pv: str
    hint: str


@dataclass(frozen=True)
class Choice:
    """A menu of an enum's states."""

    box: Box
    pv: str
    hint: str


@dataclass(frozen=True)
class Button:
    """A button that writes `value`. With a `question`, it asks first.

    The text of `question_pv`, if there is one, takes the question's place. Without `text`, it is
    transparent, and lies over an entry of a list. One that `stops` something stands out, and is
    kept alive by each update of that PV.
    """

    box: Box
    pv: str
    hint: str
    text: str
    value: int | str = 1
    question: str = ""
    question_pv: str = ""
    stops: str = ""


@dataclass(frozen=True)
class Launcher:
    """A transparent button that starts a program."""

    box: Box
    hint: str
    command: str


@dataclass(frozen=True)
class Lamp:
    """Green for 1 and grey for 0, unless the PV has an alarm."""

    box: Box
    pv: str


class Curve(NamedTuple):
    pv: str
    colour: Colour
    points: bool = True
    mark: str = ""
    x_pv: str = ""


@dataclass(frozen=True)
class Plot:
    """Waveforms against their `x_pv` or their index, or with `seconds`, a scalar's recent history.

    An axis without a span follows the data.
    """

    box: Box
    curves: tuple[Curve, ...]
    seconds: int = 0
    x_span: Span | None = None
    y_span: Span | None = None
    log: bool = False


@dataclass(frozen=True)
class Tabs:
    box: Box
    pages: dict[str, list["Widget"]]
    first: int = 0


Widget = Label | Reading | Lines | Entry | Choice | Button | Launcher | Lamp | Plot | Tabs


class Screen(NamedTuple):
    title: str
    width: int
    height: int
    least_width: int
    least_height: int
    widgets: list[Widget]


def inert(text: str) -> str:
    """Return text in which neither program expands a macro: an invisible mark follows each $."""
    return one_line(text).replace("$", "$\N{WORD JOINER}")


def add(parent: Element, tag: str, value: object) -> None:
    """Add an XML element that holds this value."""
    SubElement(parent, tag).text = str(value).lower() if isinstance(value, bool) else str(value)


def document(root: Element) -> bytes:
    """Return the file of an XML tree."""
    ElementTree.indent(root, " ")
    return bytes(ElementTree.tostring(root, "UTF-8", xml_declaration=True)) + b"\n"
