"""One plane's column of a page, filled row by row from the PV declarations."""

from collections.abc import Callable

from ioc.panels.widgets import (
    FONT_PIXELS,
    Box,
    Button,
    Choice,
    Curve,
    Entry,
    Label,
    Plot,
    Reading,
    Widget,
)
from ioc.pvs import PVS

WIDTH, GAP, ROW = 660, 6, 24

Cell = Callable[[Box], list[Widget]]


class Column:
    def __init__(self, prefix: str, x: int, y: int) -> None:
        self.prefix, self.x, self.y = prefix, x, y
        self.widgets: list[Widget] = []

    def row(self, *cells: tuple[int, Cell | str], height: int = ROW) -> None:
        """Each cell has its width, or 0 to take what is left. Text stands for a label."""
        x, rest = self.x, WIDTH + GAP - sum(width + GAP for width, _ in cells)
        for width, cell in cells:
            box = Box(x, self.y, width or rest, height)
            self.widgets += [Label(box, cell)] if isinstance(cell, str) else cell(box)
            x += box.width + GAP
        self.y += height + GAP - 2

    def heading(self, text: str, space: int = 10) -> None:
        self.y += space
        self.row((0, lambda box: [Label(box, text, bold=True)]), height=18)

    def setting(self, name: str, readback: str = "") -> None:
        beside = self.reading(readback) if readback else ""
        self.row((300, PVS[name].description), (170, self.control(name)), (0, beside))

    def value(self, name: str, lines: int = 1) -> None:
        self.row(
            (300, PVS[name].description), (0, self.reading(name)), height=ROW + 14 * (lines - 1)
        )

    def plot(self, title: str, height: int, *curves: Curve, seconds: int = 0) -> None:
        self.heading(title, space=0)
        named = tuple(curve._replace(pv=self.prefix + PVS[curve.pv].name) for curve in curves)
        self.row((0, lambda box: [Plot(box, named, seconds)]), height=height)

    def reading(self, name: str, pixels: int = FONT_PIXELS, otherwise: str = "") -> Cell:
        """`otherwise` shows while the PV is NaN."""
        pv = PVS[name]
        return lambda box: [
            *([Label(box, f" {otherwise}")] if otherwise else []),
            Reading(
                box, self.prefix + name, pv.description, pv.kind == "text", bool(otherwise), pixels
            ),
        ]

    def control(self, name: str) -> Cell:
        kind = Choice if PVS[name].kind == "enum" else Entry
        return lambda box: [kind(box, self.prefix + name, PVS[name].description)]

    def button(self, name: str, text: str, value: int = 1, question: str = "") -> Cell:
        return lambda box: [
            Button(box, self.prefix + name, PVS[name].description, text, value, question)
        ]
