"""Universal Binary JSON, as XGBoost writes it. No length is believed beyond the bytes that are there."""

import struct
from typing import Any

import numpy as np

_NUMBERS = {b"i": ">b", b"U": ">B", b"I": ">h", b"l": ">i", b"L": ">q", b"d": ">f", b"D": ">d"}
_CONSTANTS = {b"Z": None, b"T": True, b"F": False}


def loads(data: bytes) -> Any:
    """What `json.loads` would give for the same document. Raises ValueError or RecursionError."""
    return _Reader(data).value()


class _Reader:
    def __init__(self, data: bytes) -> None:
        self._data = data
        self._at = 0

    def value(self) -> Any:
        marker = self._take(1)
        if marker in _NUMBERS:
            layout = _NUMBERS[marker]
            return struct.unpack(layout, self._take(struct.calcsize(layout)))[0]
        if marker in _CONSTANTS:
            return _CONSTANTS[marker]
        if marker == b"S":
            return self._string()
        if marker == b"[":
            return self._array()
        if marker == b"{":
            members = {}
            while not self._accept(b"}"):
                name = self._string()
                members[name] = self.value()
            return members
        raise ValueError(f"unknown marker at byte {self._at - 1}")

    def _array(self) -> Any:
        if self._accept(b"$"):
            layout = _NUMBERS.get(self._take(1))
            if layout is None or not self._accept(b"#"):
                raise ValueError(f"malformed array at byte {self._at}")
            return np.frombuffer(self._take(self._length() * struct.calcsize(layout)), layout).tolist()
        if self._accept(b"#"):
            return [self.value() for _ in range(self._length())]
        items = []
        while not self._accept(b"]"):
            items.append(self.value())
        return items

    def _string(self) -> str:
        return self._take(self._length()).decode()

    def _length(self) -> int:
        length = self.value()
        if not isinstance(length, int) or length < 0:
            raise ValueError(f"malformed length at byte {self._at}")
        return length

    def _accept(self, marker: bytes) -> bool:
        found = self._data.startswith(marker, self._at)
        self._at += found
        return found

    def _take(self, count: int) -> bytes:
        if count > len(self._data) - self._at:
            raise ValueError("it ends too soon")
        self._at += count
        return self._data[self._at - count : self._at]
