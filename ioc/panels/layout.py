"""The operator's screen, from the PVs' pages: a column for each plane."""

import math
from pathlib import Path

from ioc.config import Config, PlaneConfig
from ioc.devices import correctors_of, stage_names, used
from ioc.panels import widgets as w
from ioc.panels.phoebus_bob import phoebus_bob
from ioc.panels.pydm_ui import pydm_ui
from ioc.panels.widgets import Box, Widget
from ioc.plane import PLANE_TITLES
from ioc.pvs import BOTH, HEAD, SIDES, TABS, Pv, Side
from ioc.pvs.declaration import BUTTONS, Curve, Page, Places, PlaneName, Plot, Row, Shown, Switches
from symfb.files import write_files

# Sizes in pixels
_WIDTH = 660
_LONE_WIDTH = 1020  # A lone plane needs room for all the tabs.
_GAP = 6
_MARGIN = 10
_BETWEEN = 24
_PAGE_HEIGHT = 640
_HEADING = 18
_ABOVE_A_HEADING = 10
_LARGE_PIXELS = 17
_BOTH_BUTTON = 120
_DEVICE_ROWS = 30
_DEVICE_COLUMNS = 3
_DEVICE_ROW = 19
_SWITCH = 80
_MOST_POINTS = 120  # More would hide the marks.
_KEYS = {"": "\N{BOX DRAWINGS HEAVY HORIZONTAL}", "cross": "×", "ring": "○", "triangle": "▽"}
_LETTER = 7  # about a letter's width in a legend
_COLOURS = {"blue": w.BLUE, "grey": w.SLATE, "orange": w.ORANGE, "red": w.RED}


def screen(config: Config) -> w.Screen:
    """Lay out the screen for a configuration."""
    each = _WIDTH if len(config.planes) > 1 else _LONE_WIDTH

    def side_by_side(page: Page, x: int, y: int = _GAP) -> list[Widget]:
        columns = [
            _Column(PLANE_TITLES[name], plane, Box(x + index * (each + _BETWEEN), y, each, 0), page)
            for index, (name, plane) in enumerate(config.planes.items())
        ]
        return [widget for column in columns for widget in column.widgets]

    both = _for_both(config) if len(config.planes) > 1 else []
    heads = both + side_by_side(HEAD, _MARGIN, _GAP + (BUTTONS + _GAP) * bool(both))
    width = len(config.planes) * (each + _BETWEEN) - _BETWEEN + 2 * _MARGIN
    top = max(widget.box.y + widget.box.height for widget in heads) + _MARGIN
    pages = {page.title: side_by_side(page, _MARGIN - 4) for page in TABS}
    tabs = w.Tabs(Box(2, top, width - 4, _PAGE_HEIGHT + w.TAB_HEIGHT), pages)
    return w.Screen("symfb orbit feedback", width, top + tabs.box.height + 2, [*heads, tabs])


def _for_both(config: Config) -> list[Widget]:
    """Return the buttons for both planes. They write to the first, which shows any refusal."""
    prefixes = [plane.prefix for plane in config.planes.values()]
    left = _MARGIN + _WIDTH + (_BETWEEN + _GAP - len(BOTH) * (_BOTH_BUTTON + _GAP)) // 2
    title = f"Orbit feedback {' and '.join(prefixes)}"
    widgets: list[Widget] = [
        w.Label(Box(_MARGIN, _GAP, left - 2 * _MARGIN, BUTTONS), title, colour=w.SLATE)
    ]
    for index, pv in enumerate(BOTH):
        box = Box(left + index * (_BOTH_BUTTON + _GAP), _GAP, _BOTH_BUTTON, BUTTONS)
        name = prefixes[0] + pv.name
        widgets.append(
            w.Button(box, name, pv.description, pv.button, 1, *_dialog(pv.question, prefixes[0]))
        )
    return widgets


def _dialog(question: str | Pv, prefix: str) -> tuple[str, str]:
    """Return a button's fixed question, and the PV that has a better one."""
    if isinstance(question, str):
        return question, ""
    return "Go ahead? How far the beam would move is not known.", prefix + question.name


class _Column:
    """One plane's part of a page, filled from the top."""

    def __init__(self, name: str, plane: PlaneConfig, top: Box, page: Page) -> None:
        self._name = name
        self._plane = plane
        self._x = top.x
        self._width = top.width
        self._fill(page, top.y, 1)
        plots = [one for one in page.parts if isinstance(one, Plot) and self._curves(one)]
        if plots:  # Fill it again, with the plots stretched over the room that was left.
            spare = _PAGE_HEIGHT - self._y
            self._fill(page, top.y, 1 + spare / sum(plot.height for plot in plots))

    def _fill(self, page: Page, y: int, stretch: float) -> None:
        self._y = y
        self.widgets = list[Widget]()
        for index, part in enumerate(page.parts):
            if isinstance(part, str):
                self._y += _ABOVE_A_HEADING * bool(index)
                self._heading(part)
            elif isinstance(part, Row):
                self._row(part)
            elif isinstance(part, Switches):
                self._devices(part)
            elif self._curves(part):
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
        rest = self._width + _GAP - sum(width + _GAP for width, _ in row.cells)
        for width, cell in row.cells:
            box = box._replace(width=width or rest)
            self.widgets += self._cell(box, cell)
            box = box._replace(x=box.x + box.width + _GAP)

    def _cell(self, box: Box, cell: str | Pv | Shown | PlaneName) -> list[Widget]:
        if isinstance(cell, str):
            return [w.Label(box, cell)]
        if isinstance(cell, PlaneName):
            return [w.Label(box, self._name, pixels=19, bold=True)]
        pv, shown = (cell.pv, cell) if isinstance(cell, Shown) else (cell, None)
        name = self._plane.prefix + pv.name
        hint = pv.description
        if shown and shown.widget == "lamp":
            square = box._replace(x=box.x + (box.width - box.height) // 2, width=box.height)
            return [w.Lamp(square, name)]
        if shown and shown.widget == "lines":
            return [w.Lines(box, name, hint)]
        if shown and shown.widget == "button":
            return [
                w.Button(box, name, hint, shown.text, shown.value, *self._dialog(shown.question))
            ]
        if pv.button:
            return [w.Button(box, name, hint, pv.button, 1, *self._dialog(pv.question))]
        if pv.writable and not shown:
            return [(w.Choice if pv.kind == "enum" else w.Entry)(box, name, hint)]
        pixels = _LARGE_PIXELS if shown and shown.widget == "large" else w.FONT_PIXELS
        reading = w.Reading(box, name, hint, pv.kind == "text", bool(pv.unknown), pixels)
        return [w.Label(box, f" {pv.unknown}"), reading] if pv.unknown else [reading]

    def _dialog(self, question: str | Pv) -> tuple[str, str]:
        text, pv = _dialog(question, self._plane.prefix)
        return self._asking(text), pv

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
            w.Curve(prefix + one.pv.name, _COLOURS[one.colour], one.points and few, one.mark)
            for one in self._curves(plot)
        )
        box = self._next_box(height)
        scales = plot.scales(self._plane.design)
        inner = Box(0, 0, box.width - 4, box.height - w.TAB_HEIGHT) if len(scales) > 1 else box
        pages: dict[str, list[Widget]] = {
            one.title: [w.Plot(inner, curves, plot.seconds, x_pv, one.x or x_span, one.y, plot.log)]
            for one in scales
        }
        self.widgets += [w.Tabs(box, pages, plot.first_scale)] if len(scales) > 1 else pages[""]

    def _count(self, places: Places) -> int:
        return len(used(self._plane.design, places.side))

    def _x_axis(self, plot: Plot) -> tuple[str, w.Span | None, str]:
        """Return the axis's PV, span and words. Devices out of the beam's order go by index."""
        plane = self._plane
        if not isinstance(plot.x, Places):
            return plane.prefix + plot.x.name if plot.x else "", None, ""
        bpms = plot.x.side == "bpms"
        places = plane.layout.places(plot.x.side)
        if len(set(places)) > 1 and list(places) == sorted(places):
            low, high = min(0, places[0]), max(places[-1], plane.layout.circumference or 0)
            margin = (high - low) / 100
            span = low - margin, high + margin
            return plane.prefix + plot.x.pv.name, span, ", along the ring in m"
        count = self._count(plot.x)
        words = ", by BPM" if bpms else ", by corrector"
        if not bpms and len(plane.design.arrays) > 1:
            words = f", slow from no. {plane.design.slowest_span.start}"
        return "", (-0.5 - count / 100, count * 1.01 - 0.5), words

    def _title_and_legend(self, title: str, curves: list[Curve]) -> None:
        named = [one for one in curves if one.name and len(curves) > 1]
        keys = {f"{_KEYS[one.mark]} {one.name}": one.colour for one in named}
        widths = [_LETTER * len(key) + 12 for key in keys]
        box = self._heading(title, sum(widths))
        for (key, colour), width in zip(keys.items(), widths, strict=True):
            box = box._replace(x=box.x + box.width, width=width)
            self.widgets.append(w.Label(box, key, 12, colour=_COLOURS[colour]))

    def _devices(self, part: Switches) -> None:
        box = self._next_box(_PAGE_HEIGHT - self._y - 2)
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
