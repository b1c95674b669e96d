"""The nested, length-prefixed elements of a MAT v5 file, read as a stream."""

import struct
import zlib
from collections.abc import Callable, Iterator
from typing import BinaryIO

_COMPRESSED = 15
_CHUNK = 2**16


class Element:
    """A typed stretch of bytes. No read can leave it, whatever its children declare."""

    def __init__(self, kind: int, size: int, source: Callable[[int], bytes], order: str) -> None:
        self.kind, self.left, self.order = kind, size, order
        self._source = source

    def read(self, size: int | None = None) -> bytes:
        size = self.left if size is None else size
        if size > self.left:
            raise ValueError("an element is longer than what holds it")
        self.left -= size
        data = self._source(size)
        if len(data) < size:
            raise ValueError("the data ends early")
        return data

    def children(self) -> Iterator["Element"]:
        """What a caller leaves unread of one child is skipped before the next."""
        while self.left:
            (kind,) = struct.unpack(f"{self.order}I", self.read(4))
            if kind >> 16:  # A small element keeps its size and data within the tag.
                kind, size = kind & 0xFFFF, kind >> 16
                padding = 4 - size
            else:
                (size,) = struct.unpack(f"{self.order}I", self.read(4))
                padding = 0 if kind == _COMPRESSED else -size % 8
            if size > self.left or padding < 0:
                raise ValueError("an element is longer than what holds it")
            child = Element(kind, size, self.read, self.order)
            if kind == _COMPRESSED:
                yield from child._inflated()
            else:
                yield child
            child.skip()
            self.read(min(padding, self.left))

    def skip(self) -> None:
        while self.left:
            self.read(min(self.left, _CHUNK))

    def _inflated(self) -> Iterator["Element"]:
        inflater = zlib.decompressobj()

        def inflate(size: int) -> bytes:
            data = bytearray()
            while len(data) < size and not inflater.eof:
                packed = inflater.unconsumed_tail or self.read(min(self.left, _CHUNK))
                piece = inflater.decompress(packed, size - len(data))
                if not (piece or packed):
                    raise ValueError("compressed data ends early")
                data += piece
            return bytes(data)

        kind, size = struct.unpack(f"{self.order}II", inflate(8))
        yield (content := Element(kind, size, inflate, self.order))
        content.skip()
        inflate(8)  # The checksum is verified only at the very end.
        if not inflater.eof:
            raise ValueError("compressed data is longer than it declares")


def variables(file: BinaryIO) -> Iterator[Element]:
    size = file.seek(0, 2)
    file.seek(126)
    order = "<" if file.read(2) == b"IM" else ">"
    return Element(0, size - 128, file.read, order).children()
