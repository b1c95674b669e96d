"""Flat memory that Python and compiled code share, and the structures that Linux fills in it."""

import ctypes
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

_CACHE_LINE = 64
_PTHREAD_PRIO_INHERIT = 1


def record(
    reals: str = "", words: str = "", flags: str = "", **parts: np.dtype[np.void]
) -> np.dtype[np.void]:
    """Lay out a record. Each text lists the names of fields, and may have comments after a `#`.

    Args:
        reals: Fields of type float64.
        words: Fields of type int64.
        flags: Fields of type bool.
        parts: Records that are nested in this one, by their names.
    """
    fields: list[tuple[str, DTypeLike]] = []
    for text, kind in ((reals, "f8"), (words, "i8"), (flags, "?")):
        for line in text.splitlines():
            fields += [(name, kind) for name in line.partition("#")[0].split()]
    return np.dtype([*fields, *parts.items()], align=True)


def fill(one: NDArray[np.void], **values: float) -> None:
    """Set some fields of a record."""
    for name, value in values.items():
        one[name] = value


# Linux's mmsghdr, with its iovec and its cmsghdr apart. A 32-bit field has a word to itself.
MESSAGE = record(words="name name_size vector vectors control control_size flags size")
MESSAGES = 16  # that one call of recvmmsg takes
STAMP_BYTES = 32
ADDRESS_BYTES = 16
SO_TIMESTAMPNS = 35


class Memory:
    """Makes arrays, and keeps them alive while compiled code has their addresses."""

    def __init__(self) -> None:
        self._kept: list[NDArray[Any]] = []

    def zeros(self, shape: int | tuple[int, ...], kind: DTypeLike = np.float64) -> NDArray[Any]:
        """An array that starts on a cache line."""
        size = int(np.prod(shape)) * np.dtype(kind).itemsize
        block = np.zeros(size + _CACHE_LINE, np.uint8)
        self._kept.append(block)
        return block[-block.ctypes.data % _CACHE_LINE :][:size].view(kind).reshape(shape)

    def holding(self, values: ArrayLike, kind: DTypeLike = np.float64) -> int:
        """The address of a copy of these values."""
        copy = self.zeros(np.shape(values), kind)
        copy[...] = values
        return copy.ctypes.data

    def messages(self, size: int) -> int:
        """The address of recvmmsg's messages, with room for `size` bytes, a sender and a time."""
        messages = self.zeros(MESSAGES, MESSAGE)
        for message in messages:
            data = self.zeros(size, np.uint8)
            message["vector"] = self.holding([data.ctypes.data, size], np.int64)
            message["name"] = self.zeros(ADDRESS_BYTES, np.uint8).ctypes.data
            message["control"] = self.zeros(STAMP_BYTES, np.uint8).ctypes.data
        fill(messages, vectors=1, name_size=ADDRESS_BYTES, control_size=STAMP_BYTES)
        return messages.ctypes.data

    def mutex(self) -> int:
        """The address of a mutex whose holder inherits the priority of a thread that waits."""
        libc = ctypes.CDLL(None)
        mutex, attributes = (ctypes.c_void_p(self.holding([0] * 8)) for _ in range(2))
        libc.pthread_mutexattr_init(attributes)
        libc.pthread_mutexattr_setprotocol(attributes, _PTHREAD_PRIO_INHERIT)
        libc.pthread_mutex_init(mutex, attributes)
        return mutex.value or 0
