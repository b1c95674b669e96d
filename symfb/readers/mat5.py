"""MAT v5, which MATLAB's `-v6` and `-v7` write too.

`scipy.io.loadmat` is not used: one damaged byte in an uncompressed file can crash or hang it, and
it takes the memory that a file declares before anyone can object.
"""

import math
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from symfb.arrays import MAX_DEVICES
from symfb.readers import tree
from symfb.readers.mat5_elements import Element, variables

_MATRIX = 14
_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8"}
_NUMBERS |= {13: "u8", 16: "u1", 17: "u2", 18: "u4"}  # The last three are UTF-8, -16 and -32.
_CELL, _STRUCT, _CHAR, _SPARSE, _NUMERIC, _OPAQUE = 1, 2, 4, 5, range(6, 16), 17
_COMPLEX_FLAG = 0x800


class _Array(NamedTuple):
    name: str
    matlab_class: int
    is_complex: bool
    shape: tuple[int, ...]
    parts: Iterator[Element]


def read(file: BinaryIO) -> tree.Struct:
    """The whole file is walked, so that it is refused wherever it was cut."""
    budget = tree.Budget()
    return {
        array.name: _value(array, budget, 0)
        for array in map(_open, variables(file))
        if array.name and array.name not in tree.UNREAD
    }


def _open(element: Element) -> _Array:
    if element.kind != _MATRIX:
        raise ValueError(f"an element of type {element.kind} stands where an array belongs")
    parts = element.children()
    if not element.left:
        return _Array("", 0, False, (0, 0), parts)
    flags = int(_label(parts)[0])
    shape = () if flags & 0xFF == _OPAQUE else tuple(map(int, _label(parts)[:32]))
    if min(shape, default=0) < 0:
        raise ValueError("an array has a negative size")
    name = _label(parts).tobytes().decode("latin-1")
    return _Array(name, flags & 0xFF, bool(flags & _COMPLEX_FLAG), shape, parts)


def _value(array: _Array, budget: tree.Budget, depth: int) -> object:
    count = math.prod(array.shape)
    if not count or depth > tree.MOST_DEPTH:
        return None

    def child() -> object:
        return _value(_open(_next(array.parts)), budget, depth + 1)

    if array.matlab_class == _CELL:
        budget.count(count)
        return tree.objects([child() for _ in range(count)], array.shape)
    if array.matlab_class == _STRUCT:
        fields = _fields(array)
        budget.count(count * (len(fields) + 1))
        records = [{field: child() for field in fields} for _ in range(count)]
        if next(array.parts, None):
            raise ValueError("a struct is longer than it declares")
        return records[0] if count == 1 else tree.objects(records, array.shape)
    if array.matlab_class == _CHAR:
        return _text(array) if 4 * count <= tree.SMALL_BYTES and budget.affords(4 * count) else None
    if array.matlab_class == _SPARSE:
        return tree.refused(array.shape, "the matrix is sparse: save full(R)")
    return _matrix(array, budget) if array.matlab_class in _NUMERIC else None


def _fields(array: _Array) -> list[str]:
    width = int(_label(array.parts)[0])
    names = _label(array.parts).tobytes()
    if names and (width < 1 or len(names) % width):
        raise ValueError("a struct's field names are broken")
    return [
        names[start : start + width].partition(b"\0")[0].decode("latin-1")
        for start in range(0, len(names), width or 1)
    ]


def _text(array: _Array) -> object:
    letters = _label(array.parts)
    if letters.itemsize == 1:
        text = letters.tobytes().decode(errors="replace")
    else:
        text = letters.astype("<u4").tobytes().decode("utf-32-le", errors="replace")
    rows = array.shape[0]
    return text if rows == 1 else np.array([text[row::rows] for row in range(rows)])


def _matrix(array: _Array, budget: tree.Budget) -> object:
    size = 8 * math.prod(array.shape)
    if array.is_complex:
        return tree.refused(array.shape, "the matrix must hold real numbers, not complex ones")
    if max(array.shape) > MAX_DEVICES or size > 8 * MAX_DEVICES**2 or not budget.affords(size):
        return tree.refused(array.shape, "holds too much else: save the response alone")
    return _numbers(_next(array.parts), size).reshape(array.shape, order="F")


def _label(parts: Iterator[Element]) -> NDArray[Any]:
    return _numbers(_next(parts), tree.SMALL_BYTES)


def _numbers(element: Element, most_bytes: int) -> NDArray[Any]:
    if element.kind not in _NUMBERS or element.left > most_bytes:
        raise ValueError(f"unexpected element of type {element.kind} and {element.left} bytes")
    return np.frombuffer(element.read(), element.order + _NUMBERS[element.kind])


def _next(parts: Iterator[Element]) -> Element:
    if (element := next(parts, None)) is None:
        raise ValueError("an array is incomplete")
    return element
