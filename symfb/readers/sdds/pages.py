"""The pages of an SDDS file, by pysdds."""

import io
import math
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any, BinaryIO, NamedTuple

import pysdds

from symfb.errors import InputError
from symfb.files import decode_text
from symfb.readers.sdds import text_pages

_MOST_PAGES = 1000
_QUOTED = r'"(?:[^"\\]|\\.)*+"'
_COMMAND = re.compile(rf'![^\n]*|&(\w+)((?:{_QUOTED}|![^\n]*|[^"&]|&(?!end))*+)&end'.encode(), re.S)
_FIELD = re.compile(rf'![^\n]*|\b(\w+)\s*=\s*({_QUOTED}|[^\s,"]*)', re.DOTALL)
_NEEDED = {"text", "contents", "name", "type", "units", "fixed_value", "dimensions"}
_NEEDED |= {"mode", "endian", "no_row_counts", "column_major_order", "additional_header_lines"}


class Page(NamedTuple):
    """`units` has the columns of numbers, and `columns` those and the texts."""

    description: str
    parameters: dict[str, str]
    units: dict[str, str]
    columns: dict[str, Any]


def read(file: BinaryIO) -> list[Page]:
    header, data = _parted(file.read())
    layout = pysdds.read(_Stream(header), header_only=True)
    found = (
        text_pages.read(layout, decode_text(io.BytesIO(data), len(data) + 1))
        if layout.mode == "ascii"
        else _binary_pages(header + data)
    )
    description = " ".join(layout.description.nm.values()) if layout.description else ""
    units = {
        one.name: one.nm.get("units", "")
        for one in layout.columns
        if one.type not in ("string", "character")
    }
    if not units.keys() - {"s"}:
        raise InputError("has no column of numbers for a corrector")
    pages = [
        Page(description, stated, units, dict(zip(layout.column_names, columns, strict=True)))
        for stated, columns in islice(found, _MOST_PAGES + 1)
    ]
    if not pages:
        raise ValueError("it has no page of data")
    if len(pages) > _MOST_PAGES:
        raise InputError(f"has more than {_MOST_PAGES} pages: keep one with sddsconvert")
    return pages


def _parted(content: bytes) -> tuple[bytes, bytes]:
    """The header and the data. SDDS allows many spellings of a header, and pysdds takes one."""
    lines = ["SDDS5"]
    for found in _COMMAND.finditer(content):
        kind = (found[1] or b"").decode()
        if re.match(rb"!#.*big-endian", found[0]):
            lines.append("!# big-endian")
        if kind == "include":
            raise InputError("includes another file: merge them with sddsconvert")
        if kind not in ("description", "parameter", "array", "column", "data"):
            continue
        fields = dict(_FIELD.findall(decode_text(io.BytesIO(found[2]))))
        if kind == "data":
            fields["mode"] = fields.get("mode", "binary").lower()
        needed = "".join(f"{key}={value}, " for key, value in fields.items() if key in _NEEDED)
        lines.append(f"&{kind} {' '.join(needed.splitlines())}&end")
        if kind == "data":
            return "\n".join([*lines, ""]).encode(), content[found.end() :].partition(b"\n")[2]
    raise ValueError("the SDDS header has no end")


def _binary_pages(content: bytes) -> Iterator[tuple[dict[str, str], list[Any]]]:
    try:
        whole = pysdds.read(_Stream(content), arrays=[])
    except MemoryError as error:  # It takes a page's memory before it looks for the rows.
        if math.prod(getattr(error, "shape", ())) > len(content):
            raise ValueError("a page declares more rows than the file holds") from error
        raise
    for page in range(whole.n_pages):
        stated = {one.name: str(one.data[page]) for one in whole.parameters if one.type == "string"}
        yield stated, [one.data[page] for one in whole.columns]


class _Letters(bytes):
    """pysdds asks for ASCII, and would refuse a whole file for the µ of µm."""

    def decode(self, encoding: str = "", errors: str = "") -> str:
        return decode_text(io.BytesIO(self))


class _Stream(io.BufferedReader):
    def __init__(self, content: bytes) -> None:
        super().__init__(io.BytesIO(content))

    def readline(self, size: int | None = -1) -> bytes:
        return _Letters(super().readline(size))

    def read(self, size: int | None = -1) -> bytes:
        data = super().read(size)
        if len(data) != size:
            raise ValueError("the data ends early")
        return _Letters(data)
