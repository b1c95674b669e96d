"""XML as both formats want it."""

from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement


def add(parent: Element, tag: str, value: object) -> None:
    SubElement(parent, tag).text = str(value).lower() if isinstance(value, bool) else str(value)


def document(root: Element) -> bytes:
    ElementTree.indent(root, " ")
    return bytes(ElementTree.tostring(root, "UTF-8", xml_declaration=True)) + b"\n"
