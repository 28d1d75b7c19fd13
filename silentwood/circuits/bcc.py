"""Blind code conversion: the client recodes values that the server cannot, and learns nothing from them.

The server holds one value for each path, zero on the one true path of each tree. It scatters them over a
block, multiplies each by a fresh non-zero random, and pads the block to a published distribution. Whatever
the model and the row, the client then sees in each segment the same number of zeros, at uniform positions
among uniform non-zero values. It sends them back through the conversion table.
"""

from dataclasses import dataclass

import numpy as np

from silentwood.fhe import randomness
from silentwood.fhe.interfaces import Values


@dataclass(frozen=True)
class ConversionTable:
    """Listed values map to their codes, and all others to `default`, with no branch on a value."""

    codes: tuple[tuple[int, int], ...]
    default: int

    def apply(self, values: Values) -> Values:
        converted = np.full(len(values), self.default, dtype=np.int64)
        for value, code in self.codes:
            converted += (values == value) * (code - self.default)
        return converted


TRUE_PATHS = ConversionTable(codes=((0, 1),), default=0)


@dataclass(frozen=True, eq=False)
class Shuffle:
    """One block's secret for one query.

    Path `i` goes to slot `positions[i]`, times `factors[i]`. `padding` holds the dummies, and is zero
    at those positions.
    """

    positions: Values
    factors: Values
    padding: Values


@dataclass(frozen=True)
class Distribution:
    """The frequency distribution of a block: exactly `zeros` of its `slots` are zero.

    A *segment* is the slots with one residue modulo `segments`. Each has an equal share of the zeros, and
    holds whole trees. Counts of trees and of paths are given for each segment.
    """

    slots: int
    zeros: int
    segments: int = 1

    @property
    def tree_room(self) -> int:
        """The trees that a segment holds."""
        return self.zeros // self.segments

    @property
    def path_room(self) -> int:
        """The false paths that a segment holds."""
        return (self.slots - self.zeros) // self.segments

    def holds(self, trees: int | Values, paths: int | Values) -> bool:
        return bool(np.all(trees <= self.tree_room) and np.all(paths - trees <= self.path_room))

    def shuffle(self, trees: int | Values, paths: int | Values, modulus: int) -> Shuffle:
        """A fresh shuffle of paths in order of segment. `modulus` is prime, so no factor makes a zero."""
        if not self.holds(trees, paths):
            raise ValueError(f"{paths} paths of {trees} trees do not fit {self}")
        # The orders in which one uniform permutation lists each segment's slots are uniform and independent.
        order = randomness.permutation(self.slots)
        order = order[np.argsort((order % self.segments).astype(np.uint8), kind="stable")]
        randoms = randomness.non_zero(modulus, self.slots)
        ranks = np.arange(self.slots // self.segments)
        real = np.flatnonzero(ranks < np.reshape(paths, (self.segments, 1)))
        dummies = np.flatnonzero(ranks >= np.reshape(paths - trees + self.tree_room, (self.segments, 1)))
        padding = np.zeros(self.slots, dtype=np.int64)
        padding[order[dummies]] = randoms[dummies]
        return Shuffle(order[real], randoms[real], padding)
