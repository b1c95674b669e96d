"""A screen as a display file for Phoebus."""

from xml.etree.ElementTree import Element, SubElement

from ioc.panels import widgets as w
from ioc.panels.xml_text import add, document

_VERSIONS = {"action_button": "3.0.0", "stripchart": "2.1.0", "xyplot": "3.0.0"}
# Phoebus stores an enum as its position.
_STRING_FORMAT, _MIDDLE, _LINE, _CIRCLES = 6, 1, 1, 2


def phoebus_bob(screen: w.Screen) -> bytes:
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
        case w.Label(text=text, pixels=pixels, bold=bold):
            label = made("label", text=w.inert(text), vertical_alignment=_MIDDLE, wrap_words=False)
            _font(label, pixels, bold)
        case w.Reading(pv=pv, pixels=pixels):
            update = made("textupdate", **_connected(widget), vertical_alignment=_MIDDLE)
            _set(update, background_color=w.FIELD, border_alarm_sensitive=True)
            _font(update, pixels, pixels > w.FONT_PIXELS)
            if widget.words:
                _set(update, format=_STRING_FORMAT, show_units=False, wrap_words=True)
            if widget.optional:
                _hide_while_nan(update, f"ca://{pv}")
        case w.Entry():
            _font(made("textentry", **_connected(widget)))
        case w.Choice():
            _font(made("combo", **_connected(widget)))
        case w.Button(text=text, value=value, question=question):
            button = made("action_button", **_connected(widget), text=text)
            _set(button, border_alarm_sensitive=False)
            action = SubElement(SubElement(button, "actions"), "action", type="write_pv")
            _set(action, pv_name="$(pv_name)", value=value, description=text)
            _font(button, min(w.FONT_PIXELS, widget.box.height // 2))
            if question:
                _set(button, show_confirm_dialog=True, confirm_message=question)
        case w.Lamp(pv=pv):
            made("led", pv_name=f"ca://{pv}", on_color=w.GREEN, off_color=w.GREY)
        case w.Plot(seconds=seconds):
            plot = made("stripchart" if seconds else "xyplot", background_color=w.FIELD)
            _plot(plot, widget)
        case w.Tabs(pages=pages):
            tabs = SubElement(
                made("tabs", background_color=w.BACKGROUND, tab_height=w.TAB_HEIGHT - 6), "tabs"
            )
            for title, content in pages.items():
                tab = SubElement(tabs, "tab")
                _set(tab, name=title)
                children = SubElement(tab, "children")
                for child in content:
                    _add_widget(children, child)


def _connected(widget: w.Reading | w.Entry | w.Choice | w.Button) -> dict[str, object]:
    return {"pv_name": f"ca://{widget.pv}", "tooltip": f"{widget.hint}\n$(pv_name)"}


def _plot(element: Element, plot: w.Plot) -> None:
    _set(element, show_toolbar=False, show_legend=False)
    if plot.seconds:
        _set(element, start=f"{plot.seconds} seconds")
    else:
        _set(SubElement(element, "x_axis"), title="", autoscale=True)
    axis = SubElement(SubElement(element, "y_axes"), "y_axis")
    _set(axis, title="", autoscale=True, show_grid=True)
    traces = SubElement(element, "traces")
    for curve in plot.curves:
        trace = SubElement(traces, "trace")
        _set(trace, name="", y_pv=f"ca://{curve.pv}", axis=0, trace_type=_LINE, color=curve.colour)
        _set(trace, line_width=1, point_type=_CIRCLES if curve.points else 0, point_size=4)


def _hide_while_nan(element: Element, pv: str) -> None:
    rules = SubElement(element, "rules")
    rule = SubElement(rules, "rule", name="known", prop_id="visible", out_exp="false")
    _set(SubElement(rule, "exp", bool_exp="pv0 != pv0"), value=False)
    _set(rule, pv_name=pv)


def _font(element: Element, pixels: int = w.FONT_PIXELS, bold: bool = False) -> None:
    style = "BOLD" if bold else "REGULAR"
    holder = SubElement(element, "font")
    SubElement(holder, "font", family="Liberation Sans", style=style, size=f"{pixels:.1f}")


def _set(element: Element, **properties: object) -> None:
    for name, value in properties.items():
        if isinstance(value, tuple):
            parts = dict(zip(("red", "green", "blue"), map(str, value), strict=True))
            SubElement(SubElement(element, name), "color", parts)
        else:
            add(element, name, value)
