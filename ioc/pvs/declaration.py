"""How a PV is declared: what it shows, what a write does, and where it stands on the screen."""

from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any, Literal, NamedTuple

from ioc.config import PlaneConfig
from ioc.controls import Controls
from ioc.limits import Limits
from ioc.operation.effects import sentence
from ioc.plane import Plane
from symfb import checks
from symfb.design import Design
from symfb.errors import InputError
from symfb.response import Response

Kind = Literal[
    "float",
    "int",
    "enum",
    "string",
    "text",
    "floats",
    "strings",
    "bpms",
    "correctors",
    "bpm flags",
    "corrector flags",
]
Unit = Literal[
    "orbit",
    "angle",
    "kick",
    "Hz",
    "dB",
    "deg",
    "s",
    "ms",
    "us",
    "%",
    "frames",
    "beam",
    "",
    "um",
    "um/rtHz",
    "m",
    "min",
]

LONGEST_TEXT = 16_000  # Older clients read no longer array by default.

_QUESTION_LENGTH = 512
_ROW_LENGTH = 200
_OF_ONE_FRAME = ("Orbit-", "OrbitUm", "OrbitError", "OrbitRms")


class Severity(IntEnum):
    """An alarm's severity, with EPICS's numbers."""

    NONE = 0
    MINOR = 1
    MAJOR = 2
    INVALID = 3

    def when(self, condition: object) -> "Severity":
        """Return this severity if the condition holds, and otherwise no alarm."""
        return self if condition else Severity.NONE


@dataclass(frozen=True, eq=False)
class Pv:
    """One PV of each plane.

    Args:
        name: What follows the plane's prefix.
        description: At most 39 characters. It is also the label on the screen.
        value: What the PV shows, or None to leave it as it is.
        unit: "orbit", "angle" and "kick" stand for the matrix's units.
        write: What a client's write does. It raises `InputError` to refuse.
        states: An enum's labels.
        states_of: It gives labels that depend on the configuration.
        severity: Its alarm.
        length: The most that "floats", "strings" or "text" holds, given the plane's matrix. The
            value may be shorter. Each of "strings" is cut at 39 characters. A "text" whose value
            is a tuple has a line for each entry.
        most: The hard limit of a write.
        moves: A write can move magnets, at once or through a running loop. Screens ask first, and
            no request file lists it.
        note: What the manual adds to the description.
        unknown: What the screen shows while the PV is NaN.
        guidance: What to do about its alarm. A PV that has some is in the alarm configuration.
        button: A command's label.
        question: What the screen asks before it writes: fixed text, or a PV made by `asking`.
        fields: Record fields, beside or in the place of those that follow from the unit. HIHI and
            LOLO raise a MAJOR alarm, and HIGH and LOW a MINOR one.
    """

    name: str
    description: str
    kind: Kind
    value: Callable[[Plane], object]
    unit: Unit = ""
    _: KW_ONLY
    write: Callable[[Controls, Any], Awaitable[object]] | None = None
    states: tuple[str, ...] = ()
    states_of: Callable[[PlaneConfig], tuple[str, ...]] | None = None
    severity: Callable[[Plane], Severity] = lambda plane: Severity.NONE
    length: Callable[[Response], int] | None = None
    most: Callable[[Limits], float] | None = None
    moves: bool = False
    note: str = ""
    unknown: str = ""
    guidance: str = ""
    button: str = ""
    question: "str | Pv" = ""
    fields: Callable[[PlaneConfig], Mapping[str, float | str]] = lambda config: {}

    @property
    def writable(self) -> bool:
        return self.write is not None

    @cached_property
    def has_the_bpms_time(self) -> bool:
        """Whether it shows one frame's orbit, and so carries that frame's time stamp."""
        return self.name.startswith(_OF_ONE_FRAME)


def command(
    name: str,
    description: str,
    button: str,
    act: Callable[[Controls], Awaitable[object]],
    **options: Any,
) -> Pv:
    """Declare a PV that calls `act` when 1 is written. `options` are those of `Pv`."""

    async def on_one(controls: Controls, value: float) -> None:
        if value not in (0, 1):
            raise InputError(f"it acts on 1, not {value:g}")
        if value:
            await act(controls)

    return Pv(name, description, "int", lambda plane: 0, write=on_one, button=button, **options)


def asking(stem: str, question: str, effect: Callable[[Plane], str]) -> Pv:
    """Declare the text of a dialog, whose second line says what the write would do now."""
    return Pv(
        f"{stem}Question-Mon",
        "What the panel asks first",
        "text",
        # Qt looks for markup only in the first line, which therefore has no device's name.
        lambda plane: (f"{plane.title} plane: {question}", sentence(effect(plane))),
        length=lambda response: _QUESTION_LENGTH,
        note=f"*{question}* The second line says what the write would do.",
    )


def setting(
    name: str, description: str, kind: Kind, field: str, unit: Unit = "", **options: Any
) -> Pv:
    """Declare a PV that shows and sets a `field` of the supervisor's `Settings`."""
    options["write"] = lambda controls, value: controls.set(field, value)
    return Pv(name, description, kind, lambda p: getattr(p.status.settings, field), unit, **options)


def design_setting(
    name: str, description: str, kind: Kind, field: str, unit: Unit = "", **options: Any
) -> Pv:
    """Declare a PV for a `field` of `DesignSettings`. A write makes a new design."""
    options["write"] = lambda controls, value: controls.change(field, value)
    return Pv(name, description, kind, lambda p: getattr(p.retuner.wanted, field), unit, **options)


# Heights of rows, in pixels
LIST_LINE = 20
SHORT_LINE = 22
LINE = 24
BUTTONS = 30
TWO_LINES = 36
THREE_LINES = 50

# Widths of cells, in pixels
LABEL = 300
FIELD = 170
BUTTON = 147

Span = tuple[float, float]


class Shown(NamedTuple):
    """A PV in another widget than its kind's own.

    A `button` with this `text` writes `value`, and with a `question` it asks first.
    """

    pv: Pv
    widget: Literal["lamp", "large", "reading", "button", "lines"]
    text: str = ""
    value: int = 1
    question: str | Pv = ""


class PlaneName:
    """A cell that has the name of the plane."""


class Pick(NamedTuple):
    """An entry of a list. It shows `pv`, and a click on it writes `value` to `picker`."""

    pv: Pv
    picker: Pv
    value: int


class OpensPostMortem(NamedTuple):
    """An entry of a list. It shows `pv`, and a click opens the post-mortem so far `back`."""

    pv: Pv
    back: int


Cell = str | Pv | Shown | PlaneName | Pick | OpensPostMortem


class Row:
    """Cells side by side, each with its width. Those of width 0 share the rest."""

    def __init__(self, *cells: tuple[int, Cell], height: int = LINE, bold: bool = False) -> None:
        self.cells = cells
        self.height = height
        self.bold = bold


class Names(NamedTuple):
    """A button for each of the configuration's `names`, which writes that name to `pv`."""

    pv: Pv
    names: Callable[[PlaneConfig], Sequence[str]]


class Curve(NamedTuple):
    """One PV in a plot.

    Attributes:
        points: Whether each value has a dot.
        name: For the legend.
        mark: A symbol at each value, in the place of the line.
        stage: The curve is left out for a design that lacks this stage.
        x: Its own places, if they are not the plot's.
    """

    pv: Pv
    colour: Literal["blue", "grey", "orange", "red", "green", "faint"]
    points: bool = True
    name: str = ""
    mark: Literal["", "cross", "ring", "triangle", "diamond"] = ""
    stage: str = ""
    x: Pv | None = None


class Scale(NamedTuple):
    """The spans of a plot's axes. An axis without one follows the data."""

    y: Span | None = None
    x: Span | None = None
    title: str = ""


class Places(NamedTuple):
    """An axis along the ring. `pv` has the places of that side's devices on it."""

    side: Literal["bpms", "correctors"]
    pv: Pv


class Plot:
    """Waveforms against `x` or their index, or with `seconds`, a scalar's history.

    The title may have `{orbit}` and `{kick}` for units. Several `scales` become tabs, of which
    `first_scale` is on top. A page's plots share what room is left in the ratio of their heights.
    """

    def __init__(
        self,
        title: str,
        height: int,
        *curves: Curve,
        seconds: int = 0,
        x: Pv | Places | None = None,
        scales: Callable[[Design], Sequence[Scale]] = lambda design: [Scale()],
        first_scale: int = 0,
        log: bool = False,
    ) -> None:
        self.title = title
        self.height = height
        self.curves = curves
        self.seconds = seconds
        self.x = x
        self.scales = scales
        self.first_scale = first_scale
        self.log = log


class Switches(NamedTuple):
    """A `table` of the worst devices on that side of the matrix, and a switch for each."""

    side: Literal["bpms", "correctors"]
    table: Pv


class Only:
    """Parts that the screen has only for a plane whose configuration meets a `condition`."""

    def __init__(self, condition: Callable[[PlaneConfig], object], *parts: "Part") -> None:
        self.condition = condition
        self.parts = parts


Part = str | Row | Plot | Switches | Names | Only


class Page:
    """One tab of the screen. Text among its `parts` is a heading. PVs `for_scripts` are hidden.

    A page that has no part for any plane is left out.
    """

    def __init__(self, title: str, *parts: Part, for_scripts: tuple[Pv, ...] = ()) -> None:
        self.title = title
        self.parts = parts
        self._for_scripts = for_scripts

    def parts_for(self, config: PlaneConfig) -> list[Part]:
        return list(_flattened(self.parts, config))

    @property
    def pvs(self) -> Iterator[Pv]:
        for part in _flattened(self.parts, None):
            if isinstance(part, Row):
                yield from _pvs_in([cell for _, cell in part.cells])
            elif isinstance(part, Plot):
                yield from _pvs_in([*part.curves, part.x])
            else:
                yield from _pvs_in([part])
        yield from self._for_scripts


def _flattened(parts: Sequence[Part], config: PlaneConfig | None) -> Iterator[Part]:
    """Yield the parts for a configuration, or with None, all that any has."""
    for part in parts:
        if not isinstance(part, Only):
            yield part
        elif config is None or part.condition(config):
            yield from _flattened(part.parts, config)


def _pvs_in(things: Iterable[object]) -> Iterator[Pv]:
    """Yield each PV with its dialog's, and the PVs among the fields of each named tuple."""
    for thing in things:
        if isinstance(thing, Pv):
            yield thing
            yield from _pvs_in([thing.question])
        elif isinstance(thing, tuple):
            yield from _pvs_in(thing)


def list_to_pick_from(
    stem: str,
    noun: str,
    count: int,
    entries: Callable[[Plane], Mapping[str, str]],
    choose: Callable[[Controls, str], Awaitable[object]],
) -> list[Pick]:
    """Declare the first `count` of some `entries`, which are words by name. A click chooses one."""

    async def pick(controls: Controls, row: float) -> None:
        names = list(entries(controls.plane))
        if (index := checks.whole("the row", row, 0, count - 1)) < len(names):
            await choose(controls, names[index])

    picker = Pv(f"{stem}Pick-Cmd", f"Pick the {noun} of a row", "int", lambda p: 0, write=pick)
    rows = list_rows(stem, noun, count, lambda plane: list(entries(plane).values()))
    return [Pick(row, picker, index) for index, row in enumerate(rows)]


def list_rows(stem: str, noun: str, count: int, lines: Callable[[Plane], list[str]]) -> list[Pv]:
    """Declare a PV for each of the first `count` lines. The last says how many more there are."""

    def row(index: int) -> Pv:
        def value(plane: Plane) -> str:
            found = lines(plane)
            more = len(found) - count if index == count - 1 else 0
            return "".join(found[index : index + 1]) + f" (and {more} more)" * (more > 0)

        name = f"{stem}Row{index}-Mon"
        return Pv(name, f"The {noun}s, row {index}", "text", value, length=lambda _: _ROW_LENGTH)

    return [row(index) for index in range(count)]


def labelled(pv: Pv, height: int = LINE) -> Row:
    """Return a row with a PV's description and the PV."""
    fields = [(FIELD, pv), (0, "")] if pv.writable else [(0, pv)]
    return Row((LABEL, pv.description), *fields, height=height)


def fixed_scale(low: float, high: float, x: Span | None = None) -> Callable[[Design], list[Scale]]:
    """Return a plot's `scales` with one fixed span."""
    return lambda design: [Scale((low, high), x)]
