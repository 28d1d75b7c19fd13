"""Arrays of residues, on huge pages where the system has them.

The first touch of a new page costs more than its share of an NTT, so working memory is recycled through a
pool, which levels off at what the busiest moment needed of each size. Keys and prepared plaintexts have
mappings of their own, which go back to the system as soon as they are dropped.

A sum reads many arrays at the same offset. If all began at multiples of 4 kB, they would compete for one set
of the first-level cache, so each begins a few cache lines further on than the last.
"""

import itertools
import mmap
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from silentwood.fhe.backends.rns.cpu.vector import WORD

_HUGE_PAGE = 2 << 20
_SLAB_WORDS = 2 * _HUGE_PAGE // WORD
_MOST_IN_SLAB = 32
_STAGGER, _PAGE = 9 * 64, 4096
_staggered = itertools.count()

_Storage = tuple[NDArray[np.float64], int]
# Spare storage by size. No lock guards it, since a collection may free a buffer at any point.
Pool = dict[int, list[_Storage]]


def _mapped(count: int, words: int) -> list[_Storage]:
    """Some arrays in one new mapping, from the start of a huge page."""
    size = count * words * WORD
    mapping = mmap.mmap(-1, size + count * _STAGGER + _PAGE + _HUGE_PAGE, access=mmap.ACCESS_COPY)
    whole = np.frombuffer(mapping)
    skip = -whole.ctypes.data % _HUGE_PAGE
    with suppress(AttributeError, OSError):
        mapping.madvise(mmap.MADV_HUGEPAGE, skip, size)
    first, stride = (skip + next(_staggered) * _STAGGER % _PAGE) // WORD, words + _STAGGER // WORD
    return [
        (row, row.ctypes.data) for row in whole[first:][: count * stride].reshape(count, stride)[:, :words]
    ]


class Buffer:
    """Uninitialised float64 words. `array` and `address` are good only while the buffer lives."""

    __slots__ = ("_home", "_storage", "address", "shape")

    def __init__(self, polynomials: int, moduli: int, degree: int, pool: Pool | None = None) -> None:
        words = polynomials * moduli * degree
        self._home: list[_Storage] | None = None
        spares = [] if pool is None else pool.setdefault(words, [])
        try:
            self._storage = spares.pop()
        except IndexError:
            count = 1 if pool is None else min(_MOST_IN_SLAB, -(-_SLAB_WORDS // words))
            self._storage, *rest = _mapped(count, words)
            spares += rest
        self._home = spares
        self.address = self._storage[1]
        self.shape = (polynomials, moduli, degree)

    @property
    def array(self) -> NDArray[np.float64]:
        return self._storage[0].reshape(self.shape)

    def __del__(self) -> None:
        if self._home is not None:
            self._home.append(self._storage)
