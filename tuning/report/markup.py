"""HTML as a tree of elements. Strings only ever become text, so no name can become markup."""

from collections.abc import Iterable, Mapping, Sequence
from xml.etree.ElementTree import Element, tostring

from symfb import __version__
from symfb.cli.output import one_line
from tuning.report.style import STYLE

Content = Element | str

# The browser itself then refuses any script and any request.
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


def tag(name: str, /, *children: Content, **attributes: str) -> Element:
    """`class_` and `aria_label` stand for `class` and `aria-label`."""
    element = Element(
        name,
        {key.strip("_").replace("_", "-"): one_line(value) for key, value in attributes.items()},
    )
    for child in children:
        if isinstance(child, Element):
            element.append(child)
        elif len(element):
            element[-1].tail = (element[-1].tail or "") + one_line(child)
        else:
            element.text = (element.text or "") + one_line(child)
    return element


def grid(cells: Iterable[Element], columns: int = 3) -> Element:
    return tag("div", *cells, class_="grid", style=f"--columns: {columns}")


def figure(picture: Element, *caption: Content) -> Element:
    heading = tag("figcaption", *caption)
    if picture.tag == "svg":
        picture.attrib |= {"role": "img", "aria-label": " ".join(heading.itertext())}
    return tag("figure", heading, picture)


def table(head: Sequence[Content], rows: Iterable[Sequence[Content]]) -> Element:
    """Each row starts with its heading. A row of one cell heads a group of rows."""
    body = tag("tbody")
    for first, *cells in rows:
        span = {"scope": "row"} if cells else {"colspan": str(len(head))}
        body.append(tag("tr", tag("th", first, **span), *(tag("td", cell) for cell in cells)))
    top = [tag("thead", tag("tr", *(tag("th", cell, scope="col") for cell in head)))]
    return tag("div", tag("table", *(top if head else []), body), class_="scroll")


def page(title: str, sections: Mapping[str, Iterable[Element]]) -> bytes:
    anchors = {heading: heading.lower().replace(" ", "-") for heading in sections}
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("link", rel="icon", href="data:,"),  # Or browsers ask the server for one.
        tag("title", title),
        tag("style", STYLE),
    )
    body = tag(
        "body",
        tag("h1", title),
        tag("nav", *(tag("a", heading, href=f"#{anchor}") for heading, anchor in anchors.items())),
        *(
            tag("section", tag("h2", heading), *parts, id=anchors[heading])
            for heading, parts in sections.items()
        ),
        tag("footer", f"Written by symfb {__version__}."),
    )
    for number, picture in enumerate(body.iter("svg")):
        _own_identifiers(picture, f"plot{number}-")
    text = tostring(tag("html", head, body, lang="en"), encoding="unicode", method="html")
    return f"<!DOCTYPE html>\n{text}\n".encode()


def _own_identifiers(picture: Element, prefix: str) -> None:
    """All plots share the page's identifiers, and Matplotlib gives each the same ones."""
    for element in picture.iter():
        for key, start in (("id", ""), ("href", "#"), ("clip-path", "url(#")):
            if (value := element.get(key)) and value.startswith(start):
                element.set(key, start + prefix + value.removeprefix(start))
