"""A sparse matrix applied to a periodic ciphertext, by its diagonals, with baby and giant steps.

Both rows of the input have the period, and every entry of the matrix joins a column to a cell that is a
multiple of the *stride* away. So `period / stride` rotations bring every cell to every column that may want
it. They are the sums of a baby and a giant offset, each built along axes whose steps can be made from keys.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from silentwood.circuits.packed.layout import EVEN_STEP, ODD_STEP
from silentwood.fhe.interfaces import Values, Weights

# A step and how many multiples of it, from 0. Earlier axes vary fastest.
Axes = tuple[tuple[int, int], ...]

# From this step on, up to 8 times it, each power of two has a key.
_LONG_STEP = 128


def count(axes: Axes) -> int:
    return math.prod(multiples for _, multiples in axes)


def offsets(axes: Axes) -> Values:
    found = np.zeros(1, dtype=np.int64)
    for step, multiples in axes:
        found = (step * np.arange(multiples)[:, np.newaxis] + found).reshape(-1)
    return found


@dataclass(frozen=True)
class Diagonals:
    """Plaintexts in a grid of (giants, babies). A cell is `row * period + column`."""

    period: int
    stride: int
    babies: Axes
    giants: Axes

    @classmethod
    def of(cls, period: int, stride: int) -> "Diagonals":
        even, long = max(stride, EVEN_STEP), min(period, _LONG_STEP)
        axes = ((ODD_STEP * stride, even // stride), (even, long // even))
        first, *middle = axes[stride >= EVEN_STEP :]
        # Babies take enough of the last axis to be about the square root of the diagonals.
        root = 1 << (period // stride).bit_length() // 2
        shared = max(1, min(root // first[1], period // long))
        return cls(
            period, stride, (first, (long, shared)), (*middle, (long * shared, period // long // shared))
        )

    @cached_property
    def _by_distance(self) -> tuple[Values, Values]:
        """For each distance from a column to a cell, in strides: its plaintext, and its giant offset."""
        giants, babies = offsets(self.giants), offsets(self.babies)
        plaintexts = np.argsort((giants[:, np.newaxis] + babies).reshape(-1) % self.period)
        return plaintexts, giants[plaintexts // len(babies)]

    def weights(self, columns: Values, cells: Values, values: Values, width: int) -> Weights:
        """The grid that adds each value times its cell to its column, once the two rows are summed."""
        plaintexts, giants = self._by_distance
        distances = ((cells - columns) & (self.period - 1)) // self.stride
        slots = (cells >= self.period) * width + ((columns + giants[distances]) & (width - 1))
        return Weights.from_entries(
            count(self.giants), count(self.babies), plaintexts[distances], slots, values
        )

    def fullest(self) -> Weights:
        """A grid with no empty plaintext. No shuffle takes more work, or makes more noise."""
        every = np.arange(self.period // self.stride)
        return Weights.from_entries(count(self.giants), count(self.babies), every, every, np.ones_like(every))
