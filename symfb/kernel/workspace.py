"""The one aligned array that holds a step's coefficients, scratch space and state."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from symfb.arrays import Floats, Indices
from symfb.kernel.program import Header, Run, Span

_CACHE_LINE = 8  # in float64 numbers


class Workspace:
    """Hands out offsets first, and makes the array once all are known."""

    def __init__(self) -> None:
        self._size = 0
        self._constants: list[tuple[int, NDArray[Any]]] = []
        self.reserve(len(Header))

    def reserve(self, length: int) -> int:
        start = self._size
        self._size += -(-length // _CACHE_LINE) * _CACHE_LINE
        return start

    def store(self, values: NDArray[Any]) -> int:
        """Reserve room for float64, complex128 or int64 constants."""
        words = np.ascontiguousarray(values).reshape(-1).view(np.uint64)
        start = self.reserve(len(words))
        self._constants.append((start, words))
        return start

    def allocate(self) -> Floats:
        spare = np.zeros(self._size + _CACHE_LINE)
        skip = -(spare.ctypes.data // spare.itemsize) % _CACHE_LINE
        memory = spare[skip : skip + self._size]
        for start, words in self._constants:
            memory[start : start + len(words)].view(np.uint64)[:] = words
        return memory


@dataclass(frozen=True)
class Layout:
    """How one kind of kernel gets from the readings to K y.

    `bpm_slots` and `corrector_slots` give each device's place within `readings` and
    `corrections`. `calls` makes the Python functions that the runs call, given the memory.
    """

    readings: Span
    bpm_slots: Indices
    runs: tuple[Run, ...]
    corrections: Span
    corrector_slots: Indices
    calls: dict[Header, Callable[[Floats], Callable[[], None]]] = field(default_factory=dict)
