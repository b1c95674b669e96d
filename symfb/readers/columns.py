"""Formats that declare their columns: elegant's SDDS, MAD-X's TFS, and pandas's JSON."""

import io
import math
import re
import tempfile
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any, BinaryIO

import numpy as np

from symfb import tables, units
from symfb.errors import InputError
from symfb.files import decode_text
from symfb.readers import names
from symfb.readers.cells import refuse_cut
from symfb.readers.labelled import Label, Labelled, chosen_tables, names_of, row_labels
from symfb.readers.options import Options

_MOST_PAGES = 1000
_QUOTED = r'"(?:[^"\\]|\\.)*+"'
_COMMAND = re.compile(rf'![^\n]*|&(\w+)((?:{_QUOTED}|![^\n]*|[^"&]|&(?!end))*+)&end'.encode(), re.S)
_FIELD = re.compile(rf'![^\n]*|\b(\w+)\s*=\s*({_QUOTED}|[^\s,"]*)', re.DOTALL)
_WORD = re.compile(rf"!.*|({_QUOTED}|(?:[^\s!\\]|\\.)++)")
_NEEDED = {"text", "contents", "name", "type", "units", "fixed_value", "dimensions"}
_NEEDED |= {"mode", "endian", "no_row_counts", "column_major_order", "additional_header_lines"}
TFS_HEADER = re.compile(r"(?:[ \t]*+(?:[@#].*+)?\n)*+[ \t]*+\*\s.*+\n[ \t]*+\$\s")
_MADX_TABLES = re.compile(
    r"(?i)(ptc_)?(twiss|survey|track|summ|aperture|e?field|error|sector|orbit|monitor|corr)"
    r"(?!.*(resp|orm))"
)
_MADX_UNITS = {"DX": "m", "DY": "m"}

_Page = tuple[dict[str, str], list[Any]]  # Its parameters, and its columns.


def _table(
    columns: Mapping[str, Sequence[Any]],
    stated: Mapping[str, object],
    column_units: Mapping[str, str] | None = None,
    comments: Sequence[str] = (),
) -> Labelled:
    """Return the columns of numbers as a matrix. Those of text label its rows.

    Args:
        columns: Each column's values, by its name.
        stated: The file's parameters. Those that describe the matrix become its title.
        column_units: The units that the file declares.
        comments: Those in the file's header, which join the title.
    """
    texts = [name for name, cells in columns.items() if all(isinstance(c, str) for c in cells)]
    texts.sort(key=lambda name: not re.fullmatch("(?i)(bpm|element)?_?name|bpm", name))
    numbers = [name for name in columns if name not in texts]
    if all(map(names.is_place, numbers)):
        raise InputError("has no rows, or no column of numbers for a corrector")
    for name in numbers:
        for cell in (cell for cell in columns[name] if isinstance(cell, str | list | dict)):
            raise InputError(f"column {name[:50]} has {str(cell)[:30]!r} where a number belongs")
    return Labelled(
        np.array([columns[name] for name in numbers], float).T,
        rows=row_labels([columns[name] for name in texts], 1),
        columns=[Label(name, (column_units or {}).get(name, "")) for name in numbers],
        title="\n".join([names.title_from(stated), *comments]),
        corner=texts[0] if texts else "",
    )


def read_sdds(file: BinaryIO) -> list[Labelled]:
    """Return the table on each page of an SDDS file."""
    import pysdds

    header, comments, data = _sdds_parts(file.read())
    layout = pysdds.read(_Stream(header), header_only=True)
    if layout.mode == "ascii":
        pages = _ascii_pages(layout, decode_text(io.BytesIO(data), len(data)))
    else:
        pages = _binary_pages(header + data)
    description = layout.description.nm.values() if layout.description else []
    # What follows these words is the user's names of files and beamlines.
    title = "\n".join(re.split(" for beamline |--input", text)[0] for text in description)
    column_units = {column.name: column.nm.get("units", "") for column in layout.columns}
    found = []
    for parameters, columns in islice(pages, _MOST_PAGES + 1):
        is_response = "CorrectionMatrixType" in parameters or "response" in title.lower()
        if "SVNVersion" in parameters and not is_response:
            kind = title.partition("\n")[0]
            raise InputError(f"is no response matrix, but elegant's {kind[:60]!r}")
        named = dict(zip(layout.column_names, columns, strict=True))
        found.append(_table(named, {"title": title, **parameters}, column_units, comments))
    if not found:
        raise ValueError("it has no page of data")
    if len(found) > _MOST_PAGES:
        raise InputError(f"has more than {_MOST_PAGES} pages: keep one with sddsconvert")
    return found


def from_pages(pages: list[Labelled], options: Options) -> list[Labelled]:
    """Return the only page of an SDDS file, or a page for each plane."""
    options.allow_only("SDDS", "variable", "transpose")
    planes = {str(n): names.plane_in_title(page.title) for n, page in enumerate(pages, 1)}
    found = []
    for number, plane in chosen_tables(planes, options, "pages"):
        page = replace(pages[int(number) - 1], plane=plane)
        if plane != "y" and any(label.unit.endswith("/K0L") for label in page.columns):
            page = page.noted("The columns are per K0L, whose sign in x is opposite to a kick's.")
        if "-plane trajectory" in page.title:
            page = page.noted("This is the response of one pass, not of the closed orbit.")
        found.append(page)
    return found


def _sdds_parts(content: bytes) -> tuple[bytes, list[str], bytes]:
    """Return the header in the one spelling that pysdds takes, its comments, and the data."""
    lines = ["SDDS5"]
    comments = []
    for found in _COMMAND.finditer(content):
        kind = (found[1] or b"").decode()
        if re.match(rb"!#.*big-endian", found[0]):
            lines.append("!# big-endian")
        if re.match(rb"![^&]+$", found[0]):  # With & it is a command that was switched off.
            comments.append(decode_text(io.BytesIO(found[0])).strip())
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
            data = re.sub(rb"\A[^\r\n]*(\r?\n|\r)?", b"", content[found.end() :])
            return "\n".join([*lines, ""]).encode(), comments, data
    raise ValueError("the SDDS header has no end")


def _binary_pages(content: bytes) -> Iterator[_Page]:
    import pysdds

    try:
        whole = pysdds.read(_Stream(content), arrays=[])
    except MemoryError as error:  # It takes a page's memory before it looks for the rows.
        if math.prod(getattr(error, "shape", ())) > len(content):
            raise ValueError("a page declares more rows than the file holds") from error
        raise
    for page in range(whole.n_pages):
        stated = {one.name: str(one.data[page]) for one in whole.parameters}
        yield stated, [one.data[page] for one in whole.columns]


def _ascii_pages(layout: Any, text: str) -> Iterator[_Page]:
    """pysdds would take 1,5 for 1, drop a row's surplus values, and refuse wrapped rows."""
    lines = deque(
        [re.sub(r'^"|(?<!\\)"$|\\(?=["\\!])', "", word) for word in _WORD.findall(line) if word]
        for line in text.split("\n")[int(layout.data.additional_header_lines) :]
        if not line.lstrip().startswith("!")
    )
    if not text[-1:].isspace() and (ends := [line[-1] for line in lines if line]):
        refuse_cut(ends[-3:], ".", 2)

    def line() -> list[str]:
        if not lines:
            raise ValueError("the data ends early")
        return lines.popleft()

    def words(count: int) -> list[str]:
        found: list[str] = []
        while len(found) < count:
            found += line()
        if len(found) > count:
            raise ValueError("a row has more or fewer values than there are columns")
        return found

    def value(word: str, kind: str) -> str | float:
        found = word if kind in ("string", "character") else tables.number(word)
        if found is None:
            raise InputError(f"{word[:30]!r} is not a number")
        return found

    width = len(layout.columns)
    while any(lines):
        stated = {
            one.name: one.nm["fixed_value"] if "fixed_value" in one.nm else " ".join(line())
            for one in layout.parameters
        }
        for array in layout.arrays:
            words(math.prod(map(int, words(array.dimensions))))
        if layout.data.no_row_counts:
            cells = words(width)
            while lines and lines[0]:
                cells += words(width)
            if lines:
                line()  # A blank line ends the page.
        else:
            cells = words(int(words(1)[0]) * width)
        columns = enumerate(layout.columns)
        yield stated, [[value(word, one.type) for word in cells[i::width]] for i, one in columns]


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


def from_tfs(text: str, options: Options) -> list[Labelled]:
    """Return the table in the text of a TFS file."""
    import tfs

    options.allow_only("TFS", "transpose")
    # pandas would fill a short row with NaN, and shift a long one.
    rows = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip()[:1] not in "@#"]
    counts = [len(re.findall(rf"{_QUOTED}|\S+", line.lstrip(" \t*$"))) for _, line in rows]
    for (number, _), count in zip(rows, counts, strict=True):
        if count != counts[0]:
            raise InputError(f"line {number} has {count} values for {counts[0]} columns")
    if not text[-1].isspace():
        refuse_cut([line.split()[-1] for _, line in rows[2:][-8:]] or [""], ".", 2)
    with tempfile.NamedTemporaryFile("w", encoding="utf-8") as copy:  # It opens only UTF-8 files.
        copy.write(text)
        copy.flush()
        frame = tfs.read(copy.name)
    stated = frame.headers
    kind = str(stated.get("TYPE", ""))
    if _MADX_TABLES.match(kind):
        raise InputError(f"is no response, but a table of MAD-X whose TYPE is {kind[:30]}")
    if frame.index.dtype.kind == "O":
        frame = frame.reset_index()
    columns = {str(name): frame[name].tolist() for name in frame.columns}
    comments = re.findall(r"(?m)^[ \t]*#(.*)", text[: text.index(rows[0][1])])
    return [_table(columns, stated, _MADX_UNITS, comments)]


def from_pandas(document: Any, options: Options) -> list[Labelled]:
    """Return the table in JSON that `to_json` of pandas wrote, or nothing for any other JSON."""
    if isinstance(document, dict) and document.keys() == {"schema", "data"}:
        document = document["data"]
    first = document.get("0") if isinstance(document, dict) else None
    if first and _is_series(first) and len({isinstance(cell, str) for cell in first.values()}) > 1:
        document = list(document.values())  # A name beside numbers makes it a row.
    index: list[Any] = []
    notes = []
    if isinstance(document, list):  # Its orient is "records" or "table".
        columns = {key: [record.get(key) for record in document] for key in document[0]}
    elif {"data"} < document.keys() <= {"data", "columns", "index", "name"}:  # "split"
        index = document.get("index", [])
        if "columns" in document:
            cells = zip(*document["data"], strict=True)
            columns = dict(zip(map(_joined, document["columns"]), map(list, cells), strict=True))
            if len(columns) < len(document["columns"]):
                raise InputError("has two columns of the same name")
        elif np.ndim(document["data"]) == 1:
            columns = {_joined(document.get("name") or ""): document["data"]}
        else:
            return []
    elif _is_series(document) and options.dispersion:
        index = list(document)
        columns = {"": list(document.values())}
    elif document and all(map(_is_series, document.values())):  # "columns" or "index"
        index = list(next(iter(document.values())))
        if any(column.keys() != set(index) for column in document.values()):
            return []
        columns = {_joined(name): [one[key] for key in index] for name, one in document.items()}
        notes.append("Took the outer keys for the columns, as pandas saves them by default.")
    else:
        return []
    options.allow_only("a table of pandas", "transpose")
    for name, column in columns.items():  # Numbers may have been saved as text.
        numbers = [tables.number(cell) if isinstance(cell, str) else cell for cell in column]
        if numbers.count(None) == column.count(None) and not names.is_place(name):
            columns[name] = numbers
    if index and not _is_range(list(map(_joined, index))):
        columns = {"index": list(map(_joined, index)), **columns}
    table = _table(columns, {}).noted(*notes)
    if _is_range(names_of(table.columns)):
        table = replace(table, columns=())
    return [table]


def _is_series(value: Any) -> bool:
    cells = value.values() if isinstance(value, dict) else []
    return len(cells) > 1 and not any(isinstance(cell, dict | list) for cell in cells)


def _joined(label: Any) -> str:
    """Return the levels of a MultiIndex as one heading. A last level of units stays a unit."""
    if isinstance(label, str) and re.fullmatch(r"\('[^']*'(, '[^']*')+\)", label):
        label = label.split("'")[1::2]  # As a key, pandas prints the tuple.
    if not isinstance(label, list):
        return str(label)
    levels = list(map(str, label))
    if len(levels) > 1 and "/" in levels[-1] and units.is_unit(levels[-1]):
        levels[-1] = f"[{levels[-1]}]"
    return " ".join(levels)


def _is_range(labels: Sequence[str]) -> bool:
    """Return whether these are the numbers that pandas gives where there are no names."""
    return list(labels) == list(map(str, range(len(labels))))
