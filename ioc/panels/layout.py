"""The operator's screen, from the PVs' pages: a column for each plane.

Boxes are for the window's first size. PyDM stretches them with the window, and Phoebus zooms.
"""

import json
import math
from collections.abc import Sequence
from pathlib import Path

from ioc.config import Config
from ioc.devices import correctors_of, stage_names, used
from ioc.panels import widgets as w
from ioc.panels.phoebus_bob import phoebus_bob
from ioc.panels.pydm_ui import pydm_ui
from ioc.panels.widgets import Box, Widget
from ioc.plane import PLANE_TITLES
from ioc.pvs import BOTH, EXPERTS_TABS, HEAD, OPERATORS_TABS, SIDES, Pv, Side
from ioc.pvs.declaration import (
    LINE,
    LIST_LINE,
    Cell,
    Curve,
    Names,
    OpensPostMortem,
    Page,
    Part,
    Pick,
    Places,
    PlaneName,
    Plot,
    Row,
    Shown,
    Switches,
)
from symfb.files import write_files

# Sizes in pixels
_WIDTH = 660
_LONE_WIDTH = 1020  # A lone plane needs room for all the tabs.
_GAP = 6
_MARGIN = 10
_BETWEEN = 24
_PAGE_HEIGHT = 700
_LEAST_WIDTH = 0.92  # The window may shrink to these shares of its first size.
_LEAST_HEIGHT = 0.8
_BOTH_HEIGHT = 26
_LEAST_NAME_BUTTON = 52
_HEADING = 18
_ABOVE_A_HEADING = 10
_LARGE_PIXELS = 17
_BOTH_BUTTON = 120
_DEVICE_ROWS = 22
_DEVICE_COLUMNS = 4
_DEVICE_ROW = 19
_SWITCH = 80
_MOST_POINTS = 120  # More would hide the marks.
_KEYS = {
    "": "\N{BOX DRAWINGS HEAVY HORIZONTAL}",
    "cross": "×",
    "ring": "○",
    "triangle": "▽",
    "diamond": "◇",
}
_LETTER = 7  # about a letter's width in a legend
_COLOURS = {"blue": w.BLUE, "grey": w.SLATE, "orange": w.ORANGE, "red": w.RED}
_COLOURS |= {"green": w.GREEN, "faint": w.FAINT}
_STOPS = {("LoopState-Sel", 0), ("OpenBoth-Cmd", 1), ("MeasureAbort-Cmd", 1)}


def screen(config: Config) -> w.Screen:
    """Lay out the screen for a configuration."""
    count = len(config.planes)
    each = _WIDTH if count > 1 else _LONE_WIDTH

    def side_by_side(page: Page, x: int, y: int, bottom: int) -> list[Widget]:
        columns = [
            _Column(config, name, Box(x + index * (each + _BETWEEN), y, each, bottom - y), page)
            for index, name in enumerate(config.planes)
        ]
        return [widget for column in columns for widget in column.widgets]

    def pages(tabs: Sequence[Page], x: int, height: int) -> dict[str, list[Widget]]:
        made = {page.title: side_by_side(page, x, _GAP, height) for page in tabs}
        return {title: widgets for title, widgets in made.items() if widgets}

    both = _for_both(config) if count > 1 else []
    heads = both + side_by_side(HEAD, _MARGIN, _GAP + (_BOTH_HEIGHT + _GAP) * bool(both), 0)
    width = count * (each + _BETWEEN) - _BETWEEN + 2 * _MARGIN
    top = max(widget.box.bottom for widget in heads) + _GAP
    inner = pages(EXPERTS_TABS, _MARGIN - 6, _PAGE_HEIGHT - w.TAB_HEIGHT - _GAP)
    experts: list[Widget] = [w.Tabs(Box(0, 2, width - 8, _PAGE_HEIGHT - 2), inner)]
    outer = pages(OPERATORS_TABS, _MARGIN - 4, _PAGE_HEIGHT) | {"Expert": experts}
    tabs = w.Tabs(Box(2, top, width - 4, _PAGE_HEIGHT + w.TAB_HEIGHT), outer)
    height = tabs.box.bottom + 2
    least = round(_LEAST_WIDTH * width), round(_LEAST_HEIGHT * height)
    return w.Screen("symfb orbit feedback", width, height, *least, [*heads, tabs])


def _for_both(config: Config) -> list[Widget]:
    """Return the buttons for both planes. They write to the first, which shows any refusal."""
    prefixes = [plane.prefix for plane in config.planes.values()]
    left = _MARGIN + _WIDTH + (_BETWEEN + _GAP - len(BOTH) * (_BOTH_BUTTON + _GAP)) // 2
    title = f"Orbit feedback {' and '.join(prefixes)}"
    widgets: list[Widget] = [
        w.Label(Box(_MARGIN, _GAP, left - 2 * _MARGIN, _BOTH_HEIGHT), title, colour=w.SLATE)
    ]
    for index, pv in enumerate(BOTH):
        box = Box(left + index * (_BOTH_BUTTON + _GAP), _GAP, _BOTH_BUTTON, _BOTH_HEIGHT)
        widgets.append(_button(box, prefixes[0], Shown(pv, "button", pv.button, 1, pv.question)))
    return widgets


def _button(box: Box, prefix: str, shown: Shown, title: str = "") -> w.Button:
    """Return a button. `title` names its plane in a fixed question."""
    pv, _, text, value, question = shown
    question_pv = ""
    if isinstance(question, Pv):
        question_pv = prefix + question.name
        question = "Go ahead? What that would do is not known."
    if question and title:
        question = f"{title} plane: {question}"
    stops = f"{prefix}Uptime-Mon" * ((pv.name, value) in _STOPS)
    return w.Button(
        box, prefix + pv.name, pv.description, text, value, question, question_pv, stops
    )


class _Column:
    """One plane's part of a page, which fills `room` from the top."""

    def __init__(self, config: Config, name: str, room: Box, page: Page) -> None:
        self._state_folder = config.state.absolute()
        self._plane_name = name
        self._name = PLANE_TITLES[name]
        self._plane = config.planes[name]
        self._x = room.x
        self._width = room.width
        self._bottom = room.bottom
        parts = page.parts_for(self._plane)
        self._fill(parts, room.y, 1)
        if plots := [one for one in parts if isinstance(one, Plot)]:
            # Fill it again, with the plots stretched over the room that was left.
            spare = self._bottom - self._y
            self._fill(parts, room.y, max(1 + spare / sum(plot.height for plot in plots), 0.2))

    def _fill(self, parts: list[Part], y: int, stretch: float) -> None:
        self._y = y
        self.widgets = list[Widget]()
        for index, part in enumerate(parts):
            if isinstance(part, str):
                self._y += _ABOVE_A_HEADING * bool(index)
                self._heading(part)
            elif isinstance(part, Row):
                self._row(part)
            elif isinstance(part, Switches):
                self._devices(part)
            elif isinstance(part, Names):
                self._names(part)
            elif isinstance(part, Plot):
                self._plot(part, int(stretch * part.height))

    def _next_box(self, height: int) -> Box:
        box = Box(self._x, self._y, self._width, height)
        self._y += height + _GAP - 2
        return box

    def _heading(self, text: str, spared: int = 0) -> Box:
        plane = self._plane
        response = self._plane.design.response
        units = {"orbit": response.orbit_unit, "kick": response.kick_unit}
        words = {key: f" in {unit}" if unit else "" for key, unit in units.items()}
        text = text.format(**words, prefix=plane.prefix, max_orbit=plane.limits.orbit)
        box = self._next_box(_HEADING)._replace(width=self._width - spared)
        self.widgets.append(w.Label(box, text, bold=True))
        return box

    def _row(self, row: Row) -> None:
        box = self._next_box(row.height)
        if row.height == LIST_LINE:  # The entries of a list stand close together.
            self._y -= _GAP - 3
        widths = [width for width, _ in row.cells]
        rest = self._width + _GAP - sum(width + _GAP for width in widths)
        for width, cell in row.cells:
            box = box._replace(width=width or rest // widths.count(0))
            self.widgets += self._cell(box, cell, bold=row.bold)
            box = box._replace(x=box.right + _GAP)

    def _names(self, part: Names) -> None:
        names = part.names(self._plane)
        width = max(_LETTER * max(map(len, names), default=0) + 16, _LEAST_NAME_BUTTON)
        columns = self._width // (width + 2)
        pv = self._plane.prefix + part.pv.name
        for index, name in enumerate(names):
            if not index % columns:
                row = self._next_box(LINE)
            box = Box(row.x + index % columns * (width + 2), row.y, width, row.height)
            self.widgets.append(w.Button(box, pv, "Choose this straight", name, name))

    def _cell(self, box: Box, cell: Cell, *, bold: bool = False) -> list[Widget]:
        prefix = self._plane.prefix
        if isinstance(cell, str):
            return [w.Label(box, cell, bold=bold)]
        if isinstance(cell, PlaneName):
            return [w.Label(box, self._name, pixels=_LARGE_PIXELS, bold=True)]
        if isinstance(cell, Pick):
            button = _button(box, prefix, Shown(cell.picker, "button", "", cell.value))
            return [*self._cell(box, cell.pv), button]
        if isinstance(cell, OpensPostMortem):
            folder = json.dumps(str(self._state_folder), ensure_ascii=False)
            options = f"--plane {self._plane_name} --back {cell.back} --temporary --open"
            launcher = w.Launcher(box, "Open it", f"symfb post-mortem {folder} {options}")
            return [*self._cell(box, cell.pv), launcher]
        pv, shown = (cell.pv, cell) if isinstance(cell, Shown) else (cell, None)
        name = prefix + pv.name
        hint = pv.description
        if shown and shown.widget == "lamp":
            return [w.Lamp(box, name)]
        if shown and shown.widget == "lines":
            return [w.Lines(box, name, hint)]
        if shown and shown.widget == "button":
            return [_button(box, prefix, shown, self._name)]
        if pv.button:
            return [
                _button(box, prefix, Shown(pv, "button", pv.button, 1, pv.question), self._name)
            ]
        if pv.writable and not shown:
            return [(w.Choice if pv.kind == "enum" else w.Entry)(box, name, hint)]
        pixels = _LARGE_PIXELS if shown and shown.widget == "large" else w.FONT_PIXELS
        reading = w.Reading(box, name, hint, pv.kind == "text", bool(pv.unknown), pixels)
        return [w.Label(box, f" {pv.unknown}"), reading] if pv.unknown else [reading]

    def _asking(self, question: str) -> str:
        return question and f"{self._name} plane: {question}"

    def _curves(self, plot: Plot) -> list[Curve]:
        return [one for one in plot.curves if one.stage in ("", *stage_names(self._plane.design))]

    def _plot(self, plot: Plot, height: int) -> None:
        prefix = self._plane.prefix
        x_pv, x_span, axis = self._x_axis(plot)
        self._title_and_legend(plot.title + axis, self._curves(plot))
        few = not isinstance(plot.x, Places) or self._count(plot.x) <= _MOST_POINTS
        curves = tuple(
            w.Curve(
                prefix + one.pv.name,
                _COLOURS[one.colour],
                one.points and few,
                one.mark,
                prefix + one.x.name if one.x else x_pv,
            )
            for one in self._curves(plot)
        )
        box = self._next_box(height)
        scales = plot.scales(self._plane.design)
        inner = Box(0, 0, box.width - 4, box.height - w.TAB_HEIGHT) if len(scales) > 1 else box
        pages: dict[str, list[Widget]] = {
            one.title: [w.Plot(inner, curves, plot.seconds, one.x or x_span, one.y, plot.log)]
            for one in scales
        }
        self.widgets += [w.Tabs(box, pages, plot.first_scale)] if len(scales) > 1 else pages[""]

    def _count(self, places: Places) -> int:
        return len(used(self._plane.design, places.side))

    def _x_axis(self, plot: Plot) -> tuple[str, w.Span | None, str]:
        """Return the axis's PV, span and words."""
        plane = self._plane
        if not isinstance(plot.x, Places):
            return plane.prefix + plot.x.name if plot.x else "", None, ""
        _, edges, words = plane.layout.axis(plot.x.side, self._count(plot.x))
        if words == "by corrector" and len(plane.design.arrays) > 1:
            words = f"slow from no. {plane.design.slowest_span.start}"
        margin = (edges[-1] - edges[0]) / 100
        span = float(edges[0] - margin), float(edges[-1] + margin)
        return plane.prefix + plot.x.pv.name, span, f", {words}"

    def _title_and_legend(self, title: str, curves: list[Curve]) -> None:
        named = [one for one in curves if one.name and len(curves) > 1]
        keys = [f"{_KEYS[one.mark]} {one.name}" for one in named]
        widths = [_LETTER * len(key) + 12 for key in keys]
        box = self._heading(title, sum(widths))
        for key, curve, width in zip(keys, named, widths, strict=True):
            box = box._replace(x=box.x + box.width, width=width)
            self.widgets.append(w.Label(box, key, 12, colour=_COLOURS[curve.colour]))

    def _devices(self, part: Switches) -> None:
        box = self._next_box(self._bottom - self._y - 2)
        name = self._plane.prefix + part.table.name
        table = w.Lines(
            Box(0, 0, box.width - 4, box.height - w.TAB_HEIGHT), name, part.table.description
        )
        switches = self._switches(next(side for side in SIDES if side.field == part.side))
        self.widgets.append(w.Tabs(box, {"The worst first": [table], **switches}))

    def _switches(self, side: Side) -> dict[str, list[Widget]]:
        """Return the pages of the devices' switches.

        They are buttons, because PyDM leaves a check box as clicked when the write is refused.
        """
        names = side.names(correctors_of(self._plane.design))
        needed = _SWITCH + _LETTER * (len(str(len(names))) + 1 + max(map(len, names)))
        columns = min(max(self._width // needed, 2), _DEVICE_COLUMNS)
        on_a_page = _DEVICE_ROWS * columns
        height = _DEVICE_ROW - 1
        width = (self._width - _GAP) // columns
        pages = dict[str, list[Widget]]()
        rows = min(_DEVICE_ROWS, math.ceil(len(names) / columns))
        for index, name in enumerate(names):
            first = index - index % on_a_page
            across, down = divmod(index - first, rows)
            x, y = 4 + across * width, 3 + down * _DEVICE_ROW
            pv = self._plane.prefix + side.switch(index)
            hint = f"{side.noun} {index}"
            # Qt looks for markup only in a question's first line.
            on, off = (
                self._asking(f"{verb} {hint}?\n{w.inert(name)}".strip())
                for verb in ("Steer with", "Leave out")
            )
            pages.setdefault(f"{first}-{min(first + on_a_page, len(names)) - 1}", []).extend(
                [
                    w.Lamp(Box(x, y, height, height), pv),
                    w.Button(Box(x + 21, y, 27, height), pv, hint, "on", 1, on),
                    w.Button(Box(x + 49, y, 27, height), pv, hint, "off", 0, off),
                    w.Label(
                        Box(x + _SWITCH, y, width - _SWITCH - 2, height),
                        f"{index} {name}".strip(),
                        11,
                    ),
                ]
            )
        return pages


def write_panels(config: Config, folder: Path, stem: str) -> dict[str, Path]:
    """Write `stem`.ui and `stem`.bob, and return their paths by the program that opens each."""
    made = screen(config)
    paths = write_files(folder, {f"{stem}.ui": pydm_ui(made), f"{stem}.bob": phoebus_bob(made)})
    return dict(zip(("pydm", "phoebus"), paths, strict=True))
