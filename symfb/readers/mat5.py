"""MML files in MAT v5, which MATLAB's `-v6` and `-v7` write too.

`scipy.io.loadmat` is not used: one damaged byte in an uncompressed file can crash or hang it, and
it takes the memory that a file declares before anyone can object.
"""

import math
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from symfb.arrays import check_matrix_shape
from symfb.errors import InputError
from symfb.readers import mml
from symfb.readers.mat5_elements import Element, variables

_MATRIX = 14
_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8"}
_NUMBERS |= {13: "u8", 16: "u1", 17: "u2", 18: "u4"}  # The last three are UTF-8, -16 and -32.
_STRUCT, _CHAR, _NUMERIC, _OPAQUE = 2, 4, range(6, 16), 17
_COMPLEX_FLAG = 0x800
_MOST_LABEL_BYTES = 2**20


class _Array(NamedTuple):
    name: str
    matlab_class: int
    is_complex: bool
    shape: tuple[int, ...]
    parts: Iterator[Element]


def read_diagonal(file: BinaryIO) -> list[mml.Struct]:
    """The whole file is walked, so that it is refused wherever it was cut."""
    names, records = [], None
    for element in variables(file):
        array = _open(element)
        names.append(array.name)
        if array.name == mml.VARIABLE:
            mml.check_layout(array.matlab_class == _STRUCT, array.shape)
            records = _records(array)
    if records is None:
        raise mml.no_rmat(names)
    return [records[0], records[-1]]


def _open(element: Element) -> _Array:
    if element.kind != _MATRIX:
        raise ValueError(f"an element of type {element.kind} stands where an array belongs")
    parts = element.children()
    if not element.left:
        return _Array("", 0, False, (0, 0), parts)
    flags = int(_label(parts)[0])
    shape = () if flags & 0xFF == _OPAQUE else tuple(_label(parts).tolist())
    name = _label(parts).tobytes().decode("latin-1")
    return _Array(name, flags & 0xFF, bool(flags & _COMPLEX_FLAG), shape, parts)


def _records(array: _Array) -> list[mml.Struct]:
    width = int(_label(array.parts)[0])
    names = np.frombuffer(_label(array.parts).tobytes(), f"S{width}")
    fields = [name.partition(b"\0")[0].decode("latin-1") for name in names]
    records: list[mml.Struct] = [{} for _ in range(math.prod(array.shape))]
    for record in records:
        for field in fields:
            element = _next(array.parts)
            if field in mml.FIELDS:
                record[field] = _value(_open(element))
    return records


def _value(array: _Array) -> object:
    count = math.prod(array.shape)
    if array.matlab_class == _STRUCT and count == 1:
        return _records(array)[0]
    if array.matlab_class == _CHAR and count:
        letters = _label(array.parts)
        if letters.itemsize == 1:
            return letters.tobytes().decode(errors="replace")
        return letters.astype("<u4").tobytes().decode("utf-32-le", errors="replace")
    if array.matlab_class in _NUMERIC and count:
        check_matrix_shape(array.shape)
        if array.is_complex:
            raise InputError(f"{mml.VARIABLE} must hold real numbers, not complex ones")
        return _numbers(_next(array.parts), 8 * count).reshape(array.shape, order="F")
    return None


def _label(parts: Iterator[Element]) -> NDArray[Any]:
    return _numbers(_next(parts), _MOST_LABEL_BYTES)


def _numbers(element: Element, most_bytes: int) -> NDArray[Any]:
    if element.kind not in _NUMBERS or element.left > most_bytes:
        raise ValueError(f"unexpected element of type {element.kind} and {element.left} bytes")
    return np.frombuffer(element.read(), element.order + _NUMBERS[element.kind])


def _next(parts: Iterator[Element]) -> Element:
    if (element := next(parts, None)) is None:
        raise ValueError("an array is incomplete")
    return element
