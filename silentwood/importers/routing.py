"""From a library's rule for a split to cuts on order keys.

Cuts are canonical: each is the highest order key, among those that an input can have, of a run that goes
the same way. So equal tests share their cuts, and no cut is spent on order keys that never occur.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from silentwood.forest.order_keys import ABSENT, MISSING, order_keys, value_type
from silentwood.forest.schema import Label

Reals = NDArray[np.float64]
Positions = NDArray[np.int64]
Sides = NDArray[np.bool_]
Cuts = tuple[int, ...]


class Split(NamedTuple):
    """A node's test as its library stores it, or those of many nodes as arrays of one column.

    `mode` is LightGBM's kind of missing value.
    """

    threshold: Any
    default_left: Any
    mode: Any = 0
    categories: frozenset[int] | None = None

    def by_default(self, missing: Sides, left: Sides | bool) -> Sides:
        """The default side where a value is `missing`, and elsewhere `left`."""
        sides: Sides = np.where(missing, self.default_left, left)
        return sides

    def lists(self, values: Reals) -> Sides:
        """Whether each value, cut to a whole number, is among the categories."""
        return np.isin(np.trunc(values), list(self.categories or ()))


@dataclass(frozen=True)
class Rule:
    """How a library routes.

    `goes_left` is its own decision on floats of `bits` bits, with NaN for a missing value. It may change
    only at the split's threshold, at the ends of its categories, and at `edges`. `sparse_zeros` says that an
    entry absent from a sparse matrix is 0, and `unseen_missing` that an unseen category is a missing value.
    """

    goes_left: Callable[[Split, Reals], Sides]
    edges: tuple[float, ...] = ()
    sparse_zeros: bool = True
    unseen_missing: bool = True
    bits: int = 32


def route(split: Split, vocabulary: tuple[Label, ...] | None, rule: Rule) -> tuple[list[Cuts], Sides]:
    """Each split's cuts, and whether a missing value takes the library's left branch.

    Splits with categories, or on a feature with a vocabulary, come one at a time.
    """
    values = ends = _run_ends(split, rule)
    absent = 0.0 if rule.sparse_zeros else math.nan
    if vocabulary is not None:
        count = len(vocabulary)
        unseen = math.nan if rule.unseen_missing else count
        codes = np.unique(np.floor(np.append(ends, count - 1)))
        codes = codes[(codes >= 0) & (codes < count)]
        ends, values = np.append(codes, count)[None], np.append(codes, unseen)[None]
        if rule.sparse_zeros:
            absent = vocabulary.index(0) if 0 in vocabulary else unseen
    sides = rule.goes_left(split, _after([math.nan, absent], values))
    changes = sides[:, :-1] != sides[:, 1:]
    cuts = _after([MISSING, ABSENT], order_keys(ends, rule.bits))[:, :-1][changes].tolist()
    bounds = pairwise([0, *changes.sum(axis=1).cumsum().tolist()])
    return [tuple(cuts[start:end]) for start, end in bounds], sides[:, 0]


def _after(first: Any, rows: NDArray[Any]) -> NDArray[Any]:
    """Every row with `first` put before it."""
    return np.hstack([np.full((len(rows), len(first)), first, dtype=rows.dtype), rows])


def _run_ends(split: Split, rule: Rule) -> Reals:
    """For each split, ascending values among which is the last of every run that goes one way."""
    edges = np.reshape(split.threshold, (-1, 1)).astype(np.float64)
    if split.categories is not None:
        edges = np.array([[-1, *split.categories, *(category + 1 for category in split.categories)]], float)
    edges = _after([math.inf, *rule.edges], edges)
    nearest = np.where(np.isnan(edges), np.inf, edges).astype(value_type(rule.bits))
    # Whether the test is < or <=, and whichever way the edge rounds, one of the two ends its run.
    return np.sort(np.hstack([nearest, np.nextafter(nearest, -np.inf)])).astype(np.float64)
