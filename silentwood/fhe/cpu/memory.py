"""Aligned arrays of residues, recycled, because the first touch of a new page costs more than its NTT."""

from collections import defaultdict

import numpy as np
from numpy.typing import NDArray

from silentwood.fhe.cpu.vector import LINE, WORD

# Memory that is kept for reuse. A buffer of over a sixteenth of this is simply freed.
_SPARE_BYTES = 192 << 20

_Storage = tuple[NDArray[np.float64], int]


class _Spares:
    """It takes no lock, since a collection may free a buffer at any point. So the limit is approximate."""

    def __init__(self) -> None:
        self._by_words: defaultdict[int, list[_Storage]] = defaultdict(list)
        self._bytes = 0

    def take(self, words: int) -> _Storage:
        try:
            storage = self._by_words[words].pop()
        except IndexError:
            padded = np.empty(words + LINE // WORD)
            skip = -padded.ctypes.data % LINE // WORD
            return padded[skip : skip + words], padded.ctypes.data + skip * WORD
        self._bytes -= words * WORD
        return storage

    def give(self, storage: _Storage) -> None:
        size = storage[0].nbytes
        if size > _SPARE_BYTES // 16:
            return
        if self._bytes + size > _SPARE_BYTES:
            self._by_words.clear()
            self._bytes = 0
        self._bytes += size
        self._by_words[len(storage[0])].append(storage)


class Buffer:
    """Uninitialised float64 words. `array` and `address` are good only while the buffer lives."""

    __slots__ = ("_storage", "address", "shape")
    _spares = _Spares()

    def __init__(self, polynomials: int, moduli: int, degree: int) -> None:
        self.shape = (polynomials, moduli, degree)
        self._storage = self._spares.take(polynomials * moduli * degree)
        self.address = self._storage[1]

    @property
    def array(self) -> NDArray[np.float64]:
        return self._storage[0].reshape(self.shape)

    def __del__(self) -> None:
        if hasattr(self, "_storage"):
            self._spares.give(self._storage)
