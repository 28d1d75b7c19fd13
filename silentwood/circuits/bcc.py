"""Blind code conversion: the client recodes values that the server cannot, and learns nothing from them.

The server holds one value for each path, zero on the one true path of each tree. It scatters them over a
block, multiplies each by a fresh non-zero random, and pads the block to a published distribution. Whatever
the model and the row, the client then sees the same number of zeros at uniform positions among uniform
non-zero values. It sends them back through the conversion table.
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
    """The frequency distribution of a block: exactly `zeros` of its `slots` are zero."""

    slots: int
    zeros: int

    def holds(self, trees: int, paths: int) -> bool:
        return trees <= self.zeros and paths - trees <= self.slots - self.zeros

    def shuffle(self, trees: int, paths: int, modulus: int) -> Shuffle:
        """A fresh shuffle. `modulus` is prime, so a factor never makes a zero."""
        if not self.holds(trees, paths):
            raise ValueError(f"{paths} paths of {trees} trees do not fit {self}")
        order = randomness.permutation(self.slots)
        randoms = randomness.non_zero(modulus, self.slots)
        dummies = slice(paths + self.zeros - trees, None)
        padding = np.zeros(self.slots, dtype=np.int64)
        padding[order[dummies]] = randoms[dummies]
        return Shuffle(order[:paths], randoms[:paths], padding)
