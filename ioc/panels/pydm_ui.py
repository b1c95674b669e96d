"""A screen as a Qt Designer file for PyDM, and PyDM showing it.

`python -m ioc.panels.pydm_ui FILE.ui [--exit-on-eof]` shows one.
"""

import itertools
import json
import math
import os
import subprocess
import sys
import sysconfig
import warnings
from importlib.util import find_spec
from xml.etree.ElementTree import Element, SubElement

from ioc.panels import widgets as w
from ioc.panels.widgets import SLATE, add, document
from symfb.errors import InputError
from symfb.hosting.process import exit_on_eof

_CUSTOM = {
    "PyDMLabel": ("QLabel", "label"),
    "PyDMLineEdit": ("QLineEdit", "line_edit"),
    "PyDMEnumComboBox": ("QComboBox", "enum_combo_box"),
    "PyDMPushButton": ("QPushButton", "pushbutton"),
    "PyDMShellCommand": ("QPushButton", "shell_command"),
    "PyDMByteIndicator": ("QWidget", "byte"),
    "PyDMWaveformPlot": ("QGraphicsView", "waveformplot"),
    "PyDMTimePlot": ("QGraphicsView", "timeplot"),
}
_ALARMS = {
    1: "background: #ffe14d; color: black",
    2: "background: #d62020; color: white",
    3: "background: #c928c9; color: white",
    4: "background: white; color: #808080; border: 1px dashed #808080",
}
_QT_OWN = (
    "geometry",
    "text",
    "toolTip",
    "styleSheet",
    "wordWrap",
    "focusPolicy",
    "alignment",
    "visible",
)
_LAMPS = {0: (w.GREEN, w.GREY), 4: (w.FIELD, w.FIELD)} | {n: (c, c) for n, c in w.ALARMS.items()}
_SYMBOLS = {"cross": "x", "ring": "o", "triangle": "t", "diamond": "d"}
# PyDM draws only a symbol's outline, so several make a bold one.
_SIZES = {"": (3,), "cross": (30, 24, 18, 12), "ring": (14, 12), "triangle": (14, 11)}
_SIZES["diamond"] = (14, 11, 8, 5, 2)
_LIST_ENTRY = 20  # Text in a taller box wraps, and its row then grows.
_STOP = "QPushButton { font-weight: bold; color: #b01c1c; }"
_TRANSPARENT = (
    "QPushButton { background: transparent; border: none; }"
    "QPushButton:hover { border: 1px solid #1f66b3; }"
)


class _Enum(str):
    pass


class _Flags(str):
    pass


def _hex(colour: w.Colour) -> str:
    return "#{:02x}{:02x}{:02x}".format(*colour)


_STYLE = "\n".join(
    [
        f"QWidget {{ font-size: {w.FONT_PIXELS}px; color: {_hex(w.INK)}; }}",
        f"#Form, QStackedWidget > QWidget {{ background: {_hex(w.BACKGROUND)}; }}",
        f"PyDMLabel {{ background: {_hex(w.FIELD)}; border: 1px solid #d3d8de; padding: 0 3px; }}",
        *(f'PyDMLabel[alarmSeverity="{n}"] {{ {style}; }}' for n, style in _ALARMS.items()),
        *(
            f'PyDMByteIndicator[alarmSeverity="{n}"] {{ border: none; '
            f"qproperty-onColor: {_hex(on)}; qproperty-offColor: {_hex(off)}; }}"
            for n, (on, off) in _LAMPS.items()
        ),
        "PyDMPushButton:disabled, PyDMLineEdit:disabled { color: #a0a0a0; }",
        "QTabBar { font-size: 12px; }",
    ]
)


def pydm_ui(screen: w.Screen) -> bytes:
    """Return the screen's .ui file."""
    root = Element("ui", version="4.0")
    add(root, "class", "Form")
    form = SubElement(root, "widget", {"class": "QWidget", "name": "Form"})
    _set(form, geometry=w.Box(0, 0, screen.width, screen.height), windowTitle=screen.title)
    _set(form, styleSheet=_STYLE)
    size = SubElement(SubElement(form, "property", name="minimumSize"), "size")
    _add_parts(size, ("width", "height"), (screen.least_width, screen.least_height))
    writer = _Writer(form)
    writer.fill(form, screen.widgets, screen.width)
    customs = SubElement(root, "customwidgets")
    for name, (base, module) in _CUSTOM.items():
        custom = SubElement(customs, "customwidget")
        for tag, text in (("class", name), ("extends", base), ("header", f"pydm.widgets.{module}")):
            add(custom, tag, text)
    root.append(writer.connections)
    return document(root)


class _Writer:
    """Adds widgets to a form. It uses only PyDM's own classes, so any console can open the file.

    Attributes:
        connections: Qt's, from signals to slots.
    """

    def __init__(self, form: Element) -> None:
        self.connections = Element("connections")
        self._form = form
        self._numbers = itertools.count()

    def fill(self, parent: Element, widgets: list[w.Widget], width: int) -> None:
        """Put widgets in a grid with a line at each of their edges, so that they stretch."""
        boxes = [widget.box for widget in widgets]
        xs = sorted({0, width, *(x for box in boxes for x in (box.x, box.right))})
        ys = sorted({0, *(y for box in boxes for y in (box.y, box.bottom))})
        grid = SubElement(
            parent, "layout", self._named("QGridLayout") | _stretches(widgets, xs, ys)
        )
        _set(grid, spacing=0, leftMargin=0, topMargin=0, rightMargin=0, bottomMargin=0)
        for widget, box in zip(widgets, boxes, strict=True):
            row, column = ys.index(box.y), xs.index(box.x)
            spans = {"rowspan": ys.index(box.bottom) - row, "colspan": xs.index(box.right) - column}
            cell = {key: str(at) for key, at in ({"row": row, "column": column} | spans).items()}
            kind, properties = _described(widget)
            element = SubElement(SubElement(grid, "item", cell), "widget", self._named(kind))
            policy = SubElement(element, "property", name="sizePolicy")
            policy = SubElement(policy, "sizepolicy", hsizetype="Ignored", vsizetype="Ignored")
            _add_parts(policy, ("horstretch", "verstretch"), (0, 0))
            _set(element, **properties)
            if isinstance(widget, w.Button):
                self._wire(element, widget)
            for title, content in widget.pages.items() if isinstance(widget, w.Tabs) else ():
                page = SubElement(element, "widget", self._named("QWidget"))
                add(SubElement(page, "attribute", name="title"), "string", title)
                self.fill(page, content, box.width - 4)

    def _wire(self, element: Element, button: w.Button) -> None:
        if button.question_pv:
            source = self._hidden_entry(button.question_pv)
            self._connect(source, "textChanged(QString)", element, "setConfirmMessage(QString)")
        if button.stops:
            # A race in PyDM can leave a connected button disabled. Each update enables it again.
            relay = self._hidden("QPushButton")
            self._connect(
                self._hidden_entry(button.stops), "textChanged(QString)", relay, "click()"
            )
            self._connect(relay, "clicked(bool)", element, "setDisabled(bool)")

    def _hidden_entry(self, pv: str) -> Element:
        """Add a field that nobody sees. Unlike a label, it has a signal with its PV's text."""
        entry = self._hidden("PyDMLineEdit")
        _set(entry, channel=f"ca://{pv}", displayFormat=_Enum("PyDMLineEdit::String"))
        return entry

    def _hidden(self, kind: str) -> Element:
        element = SubElement(self._form, "widget", self._named(kind))
        _set(element, visible=False)
        return element

    def _connect(self, sender: Element, signal: str, receiver: Element, slot: str) -> None:
        tags = "sender", "signal", "receiver", "slot"
        parts = sender.get("name"), signal, receiver.get("name"), slot
        _add_parts(SubElement(self.connections, "connection"), tags, parts)

    def _named(self, kind: str) -> dict[str, str]:
        return {"class": kind, "name": f"w{next(self._numbers)}"}


def _stretches(widgets: list[w.Widget], xs: list[int], ys: list[int]) -> dict[str, str]:
    """All columns stretch. A row does if it has only plots, tables and tabs, or else a last one."""
    least, stretch = [], []
    for top, bottom in itertools.pairwise(ys):
        here = [widget for widget in widgets if widget.box.y <= top < widget.box.bottom]
        grows = bool(here) and all(isinstance(one, w.Plot | w.Lines | w.Tabs) for one in here)
        least.append((bottom - top) // (3 if grows else 1))
        stretch.append((bottom - top) * grows)
    numbers = {
        "columnstretch": [right - left for left, right in itertools.pairwise(xs)],
        "rowstretch": [*stretch, int(not any(stretch))],
        "rowminimumheight": [*least, 2],
    }
    return {name: ",".join(map(str, values)) for name, values in numbers.items()}


def _described(widget: w.Widget) -> tuple[str, dict[str, object]]:
    match widget:
        case w.Label(text=text, pixels=pixels, bold=bold, colour=colour):
            plain = {"textFormat": _Enum("Qt::PlainText"), "text": w.inert(text)}
            return "QLabel", plain | _font(pixels, bold, colour)
        case w.Reading(pixels=pixels):
            return "PyDMLabel", _reading(widget) | _font(pixels, pixels > w.FONT_PIXELS)
        case w.Lines():
            font = f'font-family: "{w.LINES_FONT}", monospace; font-size: {w.LINES_PIXELS}px;'
            look = {"styleSheet": f"{font} padding: 4px;"}
            return "PyDMLabel", _reading(w.Reading(widget.box, widget.pv, widget.hint, True)) | look
        case w.Entry():
            return "PyDMLineEdit", _connected(widget) | {"showUnits": True}
        case w.Choice():
            return "PyDMEnumComboBox", _connected(widget)
        case w.Button(text=text, value=value, question=question):
            asking = {"showConfirmDialog": True, "confirmMessage": question} if question else {}
            own = {"text": text, "pressValue": str(value), "focusPolicy": _Enum("Qt::NoFocus")}
            style = _STOP if widget.stops else "" if text else _TRANSPARENT
            return "PyDMPushButton", _connected(widget) | own | asking | {"styleSheet": style}
        case w.Launcher(hint=hint, command=command):
            bare = {"text": "", "showIcon": False, "styleSheet": _TRANSPARENT, "toolTip": hint}
            return "PyDMShellCommand", bare | {
                "commands": [command],
                "allowMultipleExecutions": True,
            }
        case w.Lamp(pv=pv):
            lamp = {"showLabels": False, "circles": True, "onColor": w.GREEN, "offColor": w.GREY}
            return "PyDMByteIndicator", {"channel": f"ca://{pv}", **lamp}
        case w.Plot():
            return "PyDMTimePlot" if widget.seconds else "PyDMWaveformPlot", _plot(widget)
        case w.Tabs(first=first):
            return "QTabWidget", {"currentIndex": first}


def _connected(widget: w.Reading | w.Entry | w.Choice | w.Button) -> dict[str, object]:
    return {"channel": f"ca://{widget.pv}", "toolTip": widget.hint, "alarmSensitiveBorder": False}


def _reading(widget: w.Reading) -> dict[str, object]:
    properties = _connected(widget) | {"alarmSensitiveContent": True, "text": ""}
    if widget.from_the_top:
        properties["alignment"] = _Flags("Qt::AlignTop")
    if widget.words:
        return properties | {
            "displayFormat": _Enum("PyDMLabel::String"),
            "wordWrap": widget.box.height > _LIST_ENTRY,
        }
    if widget.optional:
        channels = [{"channel": f"ca://{widget.pv}", "trigger": True}]
        rule = {"name": "known", "property": "Visible", "expression": "ch[0] == ch[0]"}
        properties["rules"] = json.dumps([rule | {"channels": channels}])
    return properties | {"showUnits": True}


def _plot(plot: w.Plot) -> dict[str, object]:
    # A logarithmic axis takes its range as exponents.
    low, high = (math.log10(end) if plot.log else end for end in plot.y_span or (1, 10))
    axis = {"name": "y", "orientation": "left", "autoRange": not plot.y_span, "logMode": plot.log}
    properties: dict[str, object] = {
        "backgroundColor": w.FIELD,
        "yAxes": [json.dumps(axis | {"minRange": low, "maxRange": high, "label": " "})],
        "axisColor": w.INK,
        "maxRedrawRate": 3,
        "curves": [
            json.dumps(_curve(plot, one, size)) for one in plot.curves for size in _SIZES[one.mark]
        ],
    }
    if plot.x_span:  # after the axes
        start, end = map(float, plot.x_span)
        properties |= {"autoRangeX": False, "maxXRange": end, "minXRange": start}
    if plot.seconds:
        properties |= {"timeSpan": float(plot.seconds), "bufferSize": 12 * plot.seconds}
    return properties


def _curve(plot: w.Plot, curve: w.Curve, size: int) -> dict[str, object]:
    channel = f"ca://{curve.pv}"
    x = f"ca://{curve.x_pv}" if curve.x_pv else None
    return {
        "name": " ",
        **({"channel": channel} if plot.seconds else {"y_channel": channel, "x_channel": x}),
        "color": _hex(curve.colour),
        "lineWidth": 1,
        "lineStyle": 0 if curve.mark else 1,
        "yAxisName": "y",
        "symbol": _SYMBOLS.get(curve.mark, "o" if curve.points else None),
        "symbolSize": size,
    }


def _font(pixels: int, bold: bool, colour: w.Colour = w.INK) -> dict[str, object]:
    style = f"font-size: {pixels}px;" * (pixels != w.FONT_PIXELS) + " font-weight: bold;" * bold
    style += f" color: {_hex(colour)};" * (colour != w.INK)
    return {"styleSheet": style.strip()} if style else {}


def _set(element: Element, **properties: object) -> None:
    for name, value in properties.items():
        holder = SubElement(element, "property", name=name)
        if element.get("class") in _CUSTOM and name not in _QT_OWN:
            holder.set("stdset", "0")
        if isinstance(value, w.Box):
            _add_parts(SubElement(holder, "rect"), w.Box._fields, value)
        elif isinstance(value, tuple):
            _add_parts(SubElement(holder, "color"), ("red", "green", "blue"), value)
        elif isinstance(value, list):
            # Qt would set text that may be translated last, and new axes undo the x range.
            strings = SubElement(holder, "stringlist", notr="true")
            _add_parts(strings, ("string",) * len(value), tuple(value))
        else:
            tags = {_Enum: "enum", _Flags: "set", str: "string", bool: "bool", int: "number"}
            add(holder, tags.get(type(value), "double"), value)


def _add_parts(element: Element, tags: tuple[str, ...], values: tuple[object, ...]) -> None:
    for tag, value in zip(tags, values, strict=True):
        add(element, tag, value)


MODULE = "ioc.panels.pydm_ui"


def check_can_show() -> None:
    """Refuse if PyDM cannot run here. Qt aborts on failure, so another process tries it."""
    if not find_spec("pydm"):
        raise InputError("a panel needs PyDM and Qt: pip install pydm PySide6-Essentials")
    if not any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"))):
        raise InputError("a panel needs a screen, but DISPLAY is not set")
    trial = "from qtpy.QtWidgets import QApplication; QApplication([])"
    done = subprocess.run([sys.executable, "-P", "-c", trial], capture_output=True, check=False)
    if done.returncode:
        lines = done.stderr.decode(errors="replace").strip().splitlines() or ["it gave no reason"]
        raise InputError(f"Qt does not start: {lines[-1 if 'Traceback' in lines[0] else 0]}")


def prepare() -> None:
    """Set up this process for PyDM."""
    import pyqtgraph
    from epics import ca
    from pydm.data_plugins.epics_plugins.pyepics_plugin_component import Connection

    add_listener = Connection.add_listener

    def add_listener_and_look_again(connection: Connection, channel: object) -> None:
        """PyDM takes a PV that connects during this call for disconnected, and does so for good."""
        add_listener(connection, channel)
        if not connection.connected and ca.isConnected(connection.pv.chid):
            connection.send_connection_state(conn=True)

    Connection.add_listener = add_listener_and_look_again
    warnings.filterwarnings("ignore", "All-NaN", module="pyqtgraph")  # a plot that is still empty
    pyqtgraph.setConfigOption("foreground", SLATE)  # A screen's file cannot darken the ticks.
    # PyDM looks for Qt's compiler on the PATH, which lacks an environment that is not activated.
    os.environ["PATH"] = os.pathsep.join([sysconfig.get_path("scripts"), *os.get_exec_path()])


def show(path: str) -> None:
    """Show a .ui file in PyDM. The process ends when the window is closed."""
    prepare()
    sys.argv = ["pydm", "--hide-nav-bar", "--hide-menu-bar", "--hide-status-bar", path]
    from pydm_launcher.main import main

    main()


if __name__ == "__main__":
    if "--exit-on-eof" in sys.argv:
        exit_on_eof(grace_seconds=0)
    show(sys.argv[1])
