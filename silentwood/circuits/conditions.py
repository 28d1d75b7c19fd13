"""What a path asks of one feature: a *condition*, which holds or not for order key 0, and changes above cuts.

A forest's comparisons are numbered in order of feature and cut. A condition is a *term* for each of its cuts:
twice the comparison's number, plus 1 if the condition stops holding there. So `3 < key <= 8` starts to hold
above 3 and stops above 8, and its failures are `1 - (key > 3) + (key > 8)`. To negate a condition is to flip
the lowest bit of its terms.

A forest has millions of conditions, so many are kept end to end in one array, with the *width* of each.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from silentwood.fhe.interfaces import Values

IntArray = NDArray[np.integer[Any]]
# The terms of its conditions, in ascending order.
Path = tuple[int, ...]

_TERM_BITS = 32
# Where a key goes at a node. One that fails the condition goes nowhere, which is 0.
_LEFT, _RIGHT = 1, 2


class Comparison(NamedTuple):
    feature: int
    cut: int


def ranges(starts: IntArray, widths: IntArray) -> Values:
    """So many indices from each start, end to end."""
    indices = np.repeat(starts + widths - np.cumsum(widths, dtype=np.int64), widths)
    indices += np.arange(len(indices))
    return indices


def owned(numbers: IntArray, owners: Values, widths: IntArray | int = 1) -> Values:
    """So many numbers for each owner, which goes in their high bits. Ascending runs then make one."""
    marked = np.repeat(owners << _TERM_BITS, widths)
    marked |= numbers
    return marked


def parted(
    terms: IntArray, widths: IntArray, tests: IntArray, test_widths: IntArray
) -> tuple[Values, Values]:
    """What is left of each condition on either side of a node, whose `tests` are numbers of comparisons.

    Gives the terms and the widths of all the left sides, and then of all the right ones. A side with no terms
    is the same for every key. It then holds only if it is a left side, and the right one has none either.
    """
    count, starts = len(widths), np.cumsum(widths) - widths
    holds_at_0 = (widths == 0) | np.append(terms, 0)[starts] & 1
    # Walk up the cuts of both. Here the lowest bit tells a node's cut from a condition's.
    both = owned(terms & ~1, np.arange(count), widths), owned(tests << 1 | 1, np.arange(count), test_widths)
    steps = np.sort(np.concatenate(both), kind="stable")
    tested = np.cumsum(steps & 1)
    at = np.flatnonzero(np.diff(steps >> 1, append=-1))
    steps, tested = steps[at], tested[at]
    owners = steps >> _TERM_BITS
    holds = ((holds_at_0 + starts)[owners] + at + 1 - tested) & 1
    above = holds << ((tested - (np.cumsum(test_widths) - test_widths)[owners]) & 1)
    below = np.where(np.diff(owners, prepend=-1), holds_at_0[owners], np.roll(above, 1))
    found, counts = [], []
    for side in _LEFT, _RIGHT:
        held = below == side
        changes = np.flatnonzero(held != (above == side))
        found.append(steps[changes] & (1 << _TERM_BITS) - 2 | held[changes])
        counts.append(np.bincount(owners[changes], minlength=count))
    return np.concatenate(found), np.concatenate(counts)


@dataclass(frozen=True, eq=False)
class Conditions:
    """What one forest's terms mean: the feature and the cut of each comparison."""

    features: Values
    cuts: NDArray[np.uint64]

    def failures(self, path: Path) -> tuple[int, list[tuple[Comparison, int]]]:
        """The path's count of failed conditions, as a constant and signed comparisons."""
        terms = [
            (Comparison(self.features.item(term >> 1), self.cuts.item(term >> 1)), 1 if term & 1 else -1)
            for term in path
        ]
        first_signs = {comparison.feature: sign for comparison, sign in reversed(terms)}
        return sum(sign < 0 for sign in first_signs.values()), terms
