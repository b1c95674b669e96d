"""The pages of an SDDS file, in ASCII or binary. Arrays are passed over."""

import math
import re
import struct
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from symfb.arrays import Floats, check_matrix_shape
from symfb.errors import InputError
from symfb.readers.sdds_header import Definition, Header, unquoted
from symfb.readers.text_numbers import number, refuse_cut

_CODES = {"double": "d", "float": "f", "long64": "q", "ulong64": "Q", "long": "i", "ulong": "I"}
_CODES |= {"short": "h", "ushort": "H", "character": "c"}
_LONG_COUNT = -(2**31)  # Stands for a count of 64 bits, which follows.
_TOKEN = re.compile(r'"(?:[^"\\]|\\.)*+"|(?:[^\s!\\]|\\.)++|!.*')


class Page(NamedTuple):
    """`numbers` has the numeric columns, and `texts` the others by name."""

    parameters: dict[str, str]
    numbers: Floats
    texts: dict[str, list[str]]


def is_numeric(definition: Definition) -> bool:
    return definition["type"] not in ("string", "character")


def pages(file: BinaryIO, header: Header) -> Iterator[Page]:
    _check_rows(header, 1)
    mode = header.data.get("mode", "binary").lower()
    source = _Ascii(file, header) if mode == "ascii" else _Binary(file, header)
    while not source.ended():
        yield source.page()


def _check_rows(header: Header, rows: int) -> None:
    columns = [column for column in header.columns if is_numeric(column) and column["name"] != "s"]
    if not columns:
        raise InputError("has no column of numbers for a corrector")
    if rows:
        check_matrix_shape((rows, len(columns)))


def _page(header: Header, parameters: dict[str, str], columns: list[Any]) -> Page:
    pairs = list(zip(header.columns, columns, strict=True))
    numbers = np.array([values for column, values in pairs if is_numeric(column)], float).T
    texts = {column["name"]: list(values) for column, values in pairs if column["type"] == "string"}
    return Page(parameters, numbers, texts)


class _Binary:
    def __init__(self, file: BinaryIO, header: Header) -> None:
        self._file, self._header = file, header
        start = file.tell()
        self._left = file.seek(0, 2) - start
        file.seek(start)

    def ended(self) -> bool:
        return not self._left

    def page(self) -> Page:
        header = self._header
        (rows,) = self._values("long", 1)
        if rows == _LONG_COUNT:
            (rows,) = self._values("long64", 1)
        _check_rows(header, rows)
        parameters = {
            one["name"]: one["fixed_value"] if "fixed_value" in one else str(self._one(one))
            for one in header.parameters
        }
        for array in header.arrays:
            self._values(
                array["type"], math.prod(self._values("long", int(array.get("dimensions", 1))))
            )
        if header.number("column_major_order"):
            columns = [self._values(column["type"], rows) for column in header.columns]
        else:
            table = [[self._one(column) for column in header.columns] for _ in range(rows)]
            columns = [[row[index] for row in table] for index in range(len(header.columns))]
        return _page(header, parameters, columns)

    def _one(self, definition: Definition) -> Any:
        return self._values(definition["type"], 1)[0]

    def _values(self, kind: str, count: int) -> Any:
        if kind == "string":
            sizes = (self._values("long", 1)[0] for _ in range(count))
            return [self._read(size).decode(errors="replace") for size in sizes]
        if kind not in _CODES:
            raise InputError(f"has values of the SDDS type {kind}: convert them to double")
        order, code = self._header.order, _CODES[kind]
        data = self._read(count * struct.calcsize(order + code))
        return struct.unpack(f"{order}{count}{code}", data)

    def _read(self, size: int) -> bytes:
        if not 0 <= size <= self._left:
            raise ValueError("the data ends early")
        self._left -= size
        return self._file.read(size)


class _Ascii:
    def __init__(self, file: BinaryIO, header: Header) -> None:
        self._header = header
        text = file.read().decode(errors="replace")
        lines = text.splitlines()[header.number("additional_header_lines") :]
        self._lines = [line for line in reversed(lines) if not line.lstrip().startswith("!")]
        if self._lines and not text[-1].isspace():
            ends = (line.split()[-1] for line in self._lines[2::-1] if line.strip())
            refuse_cut(list(ends), ".", 2)

    def ended(self) -> bool:
        return not any(line.strip() for line in reversed(self._lines))

    def page(self) -> Page:
        header, width = self._header, len(self._header.columns)
        parameters = {
            one["name"]: one["fixed_value"] if "fixed_value" in one else unquoted(self._line())
            for one in header.parameters
        }
        for array in header.arrays:
            self._tokens(math.prod(map(int, self._tokens(int(array.get("dimensions", 1))))))
        table: list[list[str]] = []
        if header.number("no_row_counts"):
            while not table or (self._lines and self._lines[-1].strip()):
                table.append(self._tokens(width))
                _check_rows(header, len(table))
            del self._lines[-1:]
        else:
            rows = int(self._tokens(1)[0])
            _check_rows(header, rows)
            tokens = self._tokens(rows * width)
            table = [tokens[start : start + width] for start in range(0, len(tokens), width)]
        columns = [
            [(_number if is_numeric(column) else unquoted)(row[index]) for row in table]
            for index, column in enumerate(header.columns)
        ]
        return _page(header, parameters, columns)

    def _line(self) -> str:
        if not self._lines:
            raise ValueError("the data ends early")
        return self._lines.pop().strip()

    def _tokens(self, count: int) -> list[str]:
        tokens: list[str] = []
        while len(tokens) < count:
            tokens += [token for token in _TOKEN.findall(self._line()) if token[0] != "!"]
        if len(tokens) != count:
            raise ValueError("a row has the wrong number of values")
        return tokens


def _number(token: str) -> float:
    if (value := number(unquoted(token))) is None:
        raise ValueError(f"{token[:30]!r} is not a number")
    return value
