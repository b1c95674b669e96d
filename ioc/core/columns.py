"""A table of devices that is stored field by field, so that the core can work on vectors."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from symfb.native.memory import record

Words = NDArray[np.int64]

_STAGGER = 264  # words, so that the columns do not all start in the same set of the cache


class Fields:
    """The `shared` ones are also the supervisor's, and the `private` ones the core's alone.

    Each takes a word for each device, even a flag. The columns are a fixed distance apart, whatever
    the ring, because LLVM can then prove that they do not overlap.
    """

    def __init__(self, most: int, shared: dict[str, str], private: dict[str, str]) -> None:
        parts = [
            record(*(one.get(kind, "") for kind in ("reals", "words", "flags")))
            for one in (shared, private)
        ]
        self.kinds = {name: part[name] for part in parts for name in part.names or ()}
        self.rows = {name: row for row, name in enumerate(self.kinds)}
        self.shared, self.pitch = len(parts[0].names or ()), most + _STAGGER
        self.dtype = np.dtype(
            {
                "names": list(self.kinds),
                "formats": ["f8" if kind == np.float64 else "i8" for kind in self.kinds.values()],
                "offsets": [8 * self.pitch * row for row in self.rows.values()],
            }
        )


class Columns:
    """`table["name"]` is that field of all devices."""

    def __init__(self, fields: Fields, words: Words) -> None:
        self._fields, self.words = fields, words

    def __len__(self) -> int:
        return int(self.words.shape[1])

    def __getitem__(self, name: str) -> NDArray[Any]:
        kind = self._fields.kinds[name]
        column: NDArray[Any] = self.words[self._fields.rows[name]].view(kind)
        return column[:: 8 // kind.itemsize]

    def __setitem__(self, name: str, values: ArrayLike) -> None:
        self[name][:] = values
