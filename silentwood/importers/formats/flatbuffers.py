"""FlatBuffers, read with every offset checked. The format's own readers believe a file.

A table has numbered fields. It points to a list of where each one is, with 0 for one that has its default.
A field is a number, or the distance to a table or to a vector, which starts with its length.
"""

import struct
from typing import Any

import numpy as np
from numpy.typing import NDArray

_MOST_TABLES = 1 << 20


class FlatBuffer:
    """Many fields may point to one vector, so no more is read in all than a few times the buffer's size."""

    def __init__(self, data: memoryview) -> None:
        self._data, self._allowance = data, 4 * len(data)

    def root(self) -> "FlatTable":
        return FlatTable(self, self.follow(0))

    def follow(self, at: int) -> int:
        return at + int(self.number(at, "I"))

    def number(self, at: int, kind: str) -> Any:
        return struct.unpack("<" + kind, self._bytes(at, struct.calcsize(kind)))[0]

    def vector(self, at: int, kind: Any) -> NDArray[Any]:
        data = self._bytes(at + 4, self.number(at, "I") * np.dtype(kind).itemsize)
        self._allowance -= len(data)
        if self._allowance < 0:
            raise ValueError("its parts overlap")
        return np.frombuffer(data, kind)

    def _bytes(self, at: int, size: int) -> memoryview:
        if not 0 <= at <= len(self._data) - size:
            raise ValueError("a part lies beyond its end")
        return self._data[at : at + size]


class FlatTable:
    def __init__(self, buffer: FlatBuffer, at: int) -> None:
        self._buffer, self._at = buffer, at
        self._places = at - buffer.number(at, "i")

    def number(self, field: int, kind: str, default: Any = 0) -> Any:
        """`kind` is a letter of the `struct` module."""
        return self._buffer.number(at, kind) if (at := self._place(field)) else default

    def vector(self, field: int, kind: Any) -> NDArray[Any]:
        at = self._place(field)
        return self._buffer.vector(self._buffer.follow(at), kind) if at else np.empty(0, kind)

    def text(self, field: int) -> str:
        return self.vector(field, "u1").tobytes().decode()

    def table(self, field: int) -> "FlatTable":
        if not (at := self._place(field)):
            raise ValueError("it lacks a part")
        return FlatTable(self._buffer, self._buffer.follow(at))

    def tables(self, field: int) -> list["FlatTable"]:
        if (count := len(self.vector(field, "<u4"))) > _MOST_TABLES:
            raise ValueError("it lists too many parts")
        first = self._buffer.follow(self._place(field)) + 4
        return [FlatTable(self._buffer, self._buffer.follow(first + 4 * index)) for index in range(count)]

    def _place(self, field: int) -> int:
        entry = 4 + 2 * field
        listed = entry < self._buffer.number(self._places, "H")
        offset: int = listed and self._buffer.number(self._places + entry, "H")
        return offset and self._at + offset
