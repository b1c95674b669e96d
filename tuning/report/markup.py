"""HTML as a tree of elements. Strings only ever become text, so no name can become markup."""

from collections.abc import Iterable, Mapping, Sequence
from xml.etree.ElementTree import Element, tostring

from symfb import __version__
from symfb.cli.output import one_line

STYLE = """
* { box-sizing: border-box }
body { margin: 0 auto; max-width: 1440px; padding: 24px 24px 48px; background: #fff; color: #1c2430;
  font: 15px/1.5 system-ui, sans-serif; overflow-wrap: anywhere; print-color-adjust: exact }
h1 { font-size: 26px; margin: 0 0 6px }
h2 { font-size: 20px; margin: 36px 0 10px; padding-bottom: 4px; border-bottom: 1px solid #d5dae1 }
h3 { font-size: 16px; margin: 0 0 6px }
h2, h3 { break-after: avoid }
p { margin: 8px 0; max-width: 62em }
ul { margin: 6px 0; padding-left: 20px }
nav { display: flex; flex-wrap: wrap; gap: 2px 18px; font-size: 14px }
a { color: #0b5cad; text-decoration: none }
a:hover { text-decoration: underline }
footer, small { color: #586373; font-size: 13px; font-weight: normal }
footer { margin-top: 40px }
small { display: block }
.lead { font-size: 17px }
.grid { display: grid; gap: 16px 20px; margin: 14px 0;
  grid-template-columns: repeat(var(--columns), minmax(0, 1fr)) }
figure { margin: 0; max-width: 500px; break-inside: avoid }
figcaption { font-size: 14px; font-weight: 600 }
svg { display: block; width: 100%; height: auto; stroke-linejoin: round; stroke-linecap: butt }
.absent { margin: 8px 0; padding: 12px; background: #f4f6f8; color: #586373; font-size: 14px }
.badge { display: inline-block; min-width: 1.5em; margin-right: .45em; border-radius: 4px;
  color: #fff; font-weight: 700; text-align: center }
.card { padding: 12px 16px; border: 1px solid #d5dae1; border-top: 4px solid var(--grade, #d5dae1);
  border-radius: 6px; break-inside: avoid }
.good { --grade: #17753a } .caution { --grade: #9a6400 } .poor { --grade: #b3261e }
.grade { color: var(--grade); font-weight: 700 }
.scroll { overflow-x: auto; margin: 12px 0 }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums }
th, td { padding: 4px 28px 4px 8px; border-bottom: 1px solid #e6e9ee; min-width: 7em;
  text-align: left; vertical-align: top; font-weight: normal }
th:first-child { min-width: 12em; max-width: 34em }
thead th, th[colspan] { font-weight: 700; background: #f4f6f8 }
@media screen and (max-width: 800px) { .grid { grid-template-columns: minmax(0, 1fr) } }
@media print { nav { display: none } body { padding: 0; font-size: 12px } }
"""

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
    anchors = {heading: heading.lower().strip("?").replace(" ", "-") for heading in sections}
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
