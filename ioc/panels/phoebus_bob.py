"""A screen as a display file for Phoebus."""

from collections.abc import Mapping
from xml.etree.ElementTree import Element, SubElement

from ioc.panels import widgets as w
from ioc.panels.widgets import add, document

_VERSIONS = {"action_button": "3.0.0", "stripchart": "2.1.0", "xyplot": "3.0.0"}
# Phoebus stores an enum as its position.
_STRING_FORMAT = 6
_TOP = 0
_MIDDLE = 1
_LINE = 1
_CIRCLES = 2
_MARKS = {"ring": _CIRCLES, "cross": 4, "triangle": 5, "diamond": 3}


def phoebus_bob(screen: w.Screen) -> bytes:
    """Return the screen's .bob file."""
    root = Element("display", version="2.0.0")
    _set(root, name=screen.title, width=screen.width, height=screen.height)
    _set(root, background_color=w.BACKGROUND)
    for widget in screen.widgets:
        _add_widget(root, widget)
    return document(root)


def _add_widget(parent: Element, widget: w.Widget) -> None:
    def made(kind: str, **properties: object) -> Element:
        element = SubElement(parent, "widget", type=kind, version=_VERSIONS.get(kind, "2.0.0"))
        _set(element, name=f"{kind} {len(parent)}", **widget.box._asdict(), **properties)
        return element

    match widget:
        case w.Label(text=text, pixels=pixels, bold=bold, colour=colour):
            label = made("label", text=w.inert(text), vertical_alignment=_MIDDLE, wrap_words=False)
            _set(label, foreground_color=colour)
            _font(label, pixels, bold)
        case w.Reading(pv=pv, pixels=pixels):
            alignment = _TOP if widget.from_the_top else _MIDDLE
            update = made("textupdate", **_connected(widget), vertical_alignment=alignment)
            _set(update, background_color=w.FIELD, border_alarm_sensitive=True)
            _font(update, pixels, pixels > w.FONT_PIXELS)
            if widget.words:
                _set(update, format=_STRING_FORMAT, show_units=False, wrap_words=True)
            if widget.optional:
                _rules(update, f"ca://{pv}", visible={"pv0 != pv0": False})
        case w.Lines():
            lines = made("textupdate", **_connected(widget), vertical_alignment=_TOP)
            _set(lines, background_color=w.FIELD, format=_STRING_FORMAT, show_units=False)
            _set(lines, wrap_words=True)
            _font(lines, w.LINES_PIXELS, family=w.LINES_FONT)
        case w.Entry():
            _font(made("textentry", **_connected(widget)))
        case w.Choice():
            _font(made("combo", **_connected(widget)))
        case w.Button(text=text, value=value, question=question):
            button = made("action_button", **_connected(widget), text=text)
            _set(button, border_alarm_sensitive=False, transparent=not text)
            if widget.stops:
                _set(button, foreground_color=w.RED)
            action = SubElement(SubElement(button, "actions"), "action", type="write_pv")
            _set(action, pv_name="$(pv_name)", value=value, description=text)
            _font(button, min(w.FONT_PIXELS, widget.box.height // 2))
            if question:
                _set(button, show_confirm_dialog=True, confirm_message=question)
            if widget.question_pv:
                _text_rule(button, "confirm_message", f"ca://{widget.question_pv}")
        case w.Launcher(hint=hint, command=command):
            button = made("action_button", text="", tooltip=hint, transparent=True)
            action = SubElement(SubElement(button, "actions"), "action", type="command")
            _set(action, command=command, description=hint)
        case w.Lamp(pv=pv):
            lamp = made("led", pv_name=f"ca://{pv}", on_color=w.GREEN, off_color=w.GREY)
            alarms = {f"pvSev0 == {severity}": colour for severity, colour in w.ALARMS.items()}
            _rules(lamp, f"ca://{pv}", on_color=alarms, off_color=alarms)
        case w.Plot(seconds=seconds):
            plot = made("stripchart" if seconds else "xyplot", background_color=w.FIELD)
            _plot(plot, widget)
        case w.Tabs(pages=pages, first=first):
            look = {"background_color": w.BACKGROUND, "tab_height": w.TAB_HEIGHT - 6}
            tabs = SubElement(made("tabs", active_tab=first, **look), "tabs")
            for title, content in pages.items():
                tab = SubElement(tabs, "tab")
                _set(tab, name=title)
                children = SubElement(tab, "children")
                for child in content:
                    _add_widget(children, child)


def _connected(widget: w.Reading | w.Lines | w.Entry | w.Choice | w.Button) -> dict[str, object]:
    return {"pv_name": f"ca://{widget.pv}", "tooltip": f"{widget.hint}\n$(pv_name)"}


def _plot(element: Element, plot: w.Plot) -> None:
    _set(element, show_toolbar=False, show_legend=False)
    if any(curve.mark for curve in plot.curves):
        _set(element, title=" ")  # Infinite values land on the top edge, which this hides.
    if plot.seconds:
        _set(element, start=f"{plot.seconds} seconds")
    else:
        _axis(SubElement(element, "x_axis"), plot.x_span)
    axis = SubElement(SubElement(element, "y_axes"), "y_axis")
    _axis(axis, plot.y_span)
    _set(axis, log_scale=plot.log, show_grid=True)
    traces = SubElement(element, "traces")
    for curve in plot.curves:
        trace = SubElement(traces, "trace")
        _set(trace, name="", **({"x_pv": f"ca://{curve.x_pv}"} if curve.x_pv else {}))
        _set(trace, y_pv=f"ca://{curve.pv}", axis=0, color=curve.colour, line_width=1)
        # Without a line, it draws no points either. NaN breaks the line between marks.
        _set(trace, trace_type=_LINE, point_type=_MARKS.get(curve.mark, _CIRCLES * curve.points))
        _set(trace, point_size=14 if curve.mark else 4)


def _axis(element: Element, span: w.Span | None) -> None:
    _set(element, title="", autoscale=not span)
    if span:
        _set(element, minimum=span[0], maximum=span[1])


def _rules(element: Element, pv: str, **properties: Mapping[str, object]) -> None:
    """Each property takes the value of the first condition that holds."""
    rules = SubElement(element, "rules")
    for name, cases in properties.items():
        rule = SubElement(rules, "rule", name=name, prop_id=name, out_exp="false")
        for condition, value in cases.items():
            _set(SubElement(rule, "exp", bool_exp=condition), value=value)
        _set(rule, pv_name=pv)


def _text_rule(element: Element, name: str, pv: str) -> None:
    """Let a property follow the text of a PV."""
    rules = SubElement(element, "rules")
    rule = SubElement(rules, "rule", name=name, prop_id=name, out_exp="true")
    _set(SubElement(rule, "exp", bool_exp="true"), expression="pvStr0")
    _set(rule, pv_name=pv)


def _font(
    element: Element,
    pixels: int = w.FONT_PIXELS,
    bold: bool = False,
    family: str = "Liberation Sans",
) -> None:
    style = "BOLD" if bold else "REGULAR"
    holder = SubElement(element, "font")
    SubElement(holder, "font", family=family, style=style, size=f"{pixels:.1f}")


def _set(element: Element, **properties: object) -> None:
    for name, value in properties.items():
        if isinstance(value, tuple):
            parts = dict(zip(("red", "green", "blue"), map(str, value), strict=True))
            SubElement(SubElement(element, name), "color", parts)
        else:
            add(element, name, value)
