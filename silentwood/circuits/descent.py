"""The path to every node that a row can reach, found for many trees at once, one depth at a time.

A child's path is its parent's, with the condition on the node's feature narrowed to the child's side. A side
that no key can take has no child, and an only child takes its parent's place. The paths of all depths lie end
to end in one *pool* of terms, so a node needs only to say where its own are.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from silentwood.circuits.conditions import Conditions, IntArray, owned, parted, ranges
from silentwood.fhe.interfaces import Values
from silentwood.forest.model import LEAF, Forest, Tree

# The rows of a table of nodes. A node has SIZE paths under it, and LENGTH conditions above. Those are the
# WIDTH terms from START in the pool, of which the last NEGATED are to be flipped.
SIZE, LENGTH, START, WIDTH, NEGATED = range(5)

# Trees descend together up to about this many nodes and cuts, which bounds the working memory.
_AT_ONCE = 1 << 19


class Reached(NamedTuple):
    """A tree's nodes that part rows or end them, in preorder.

    For each of the latter, `ends` has its number in the tree, and `checksums` one that equal paths share.
    """

    conditions: Conditions
    pool: IntArray
    nodes: IntArray
    ends: Values
    checksums: Values


class _Depth(NamedTuple):
    """Arrays over the nodes at one depth, of which the first `lefts` are left children."""

    numbers: Values
    parents: Values
    lefts: int
    lengths: Values
    widths: Values
    checksums: Values
    terms: IntArray


def _checksums(terms: IntArray, widths: Values) -> Values:
    """The sum of the squares of each run of terms, which may wrap."""
    totals, ends = np.append(0, np.cumsum(np.square(terms, dtype=np.int64))), np.cumsum(widths)
    sums: Values = totals[ends] - totals[ends - widths]
    return sums


class _Trees:
    """Several trees' nodes, numbered on from tree to tree. `tests` has each one's comparisons, end to end."""

    def __init__(self, trees: Sequence[Tree], tests: Sequence[IntArray], conditions: Conditions) -> None:
        counts = [len(tree.feature) for tree in trees]
        self.roots = np.cumsum(counts) - counts
        self._features = np.concatenate([tree.feature for tree in trees])
        self._children = np.hstack([(tree.left, tree.right) for tree in trees]) + self.roots.repeat(counts)
        self._tests = np.concatenate(tests)
        self._widths = np.concatenate([tree.flat_cuts.widths for tree in trees]).astype(np.int64)
        self._starts = np.cumsum(self._widths) - self._widths
        self._first_terms = 2 * conditions.features.searchsorted(np.arange(self._features.max() + 2))

    def below(self, depth: _Depth) -> _Depth | None:
        inner = np.flatnonzero(self._features[depth.numbers] != LEAF)
        if not (count := len(inner)):
            return None
        numbers, ends = depth.numbers[inner], np.cumsum(depth.widths)[inner]
        # Each path is its terms before the node's feature, those from `low` to `high` on it, and the rest.
        marked = owned(depth.terms, np.arange(len(depth.widths)), depth.widths)
        low, high = (
            marked.searchsorted(owned(self._first_terms[self._features[numbers] + further], inner))
            for further in (0, 1)
        )
        test_widths = self._widths[numbers]
        tests = self._tests[ranges(self._starts[numbers], test_widths)]
        if not (possible := tests >= 0).all():
            test_widths = np.bincount(np.arange(count).repeat(test_widths)[possible], minlength=count)
            tests = tests[possible]
        own = depth.terms[ranges(low, high - low)]
        sides, widths = parted(own, high - low, tests, test_widths)
        others = depth.checksums[inner] - _checksums(own, high - low)
        checksums = np.tile(others, 2) + _checksums(sides, widths)

        taken = widths > 0
        taken[:count] |= ~taken[count:]
        chosen = np.flatnonzero(taken)
        side, of = np.divmod(chosen, count)
        parents, low, high, ends = inner[of], low[of], high[of], ends[of]
        starts = ends - depth.widths[parents]
        new, widths = len(depth.terms) + (np.cumsum(widths) - widths)[chosen], widths[chosen]
        parts = np.column_stack((starts, new, high)), np.column_stack((low - starts, widths, ends - high))
        terms = np.concatenate((depth.terms, sides.astype(depth.terms.dtype)))
        return _Depth(
            self._children[side, numbers[of]],
            parents,
            int(taken[:count].sum()),
            depth.lengths[parents] + ((low == high) & (widths > 0)),
            depth.widths[parents] + widths - (high - low),
            checksums[chosen],
            terms.take(ranges(parts[0].ravel(), parts[1].ravel())),
        )


def _sizes(depths: Sequence[_Depth]) -> list[Values]:
    """The paths under each node of each depth."""
    sizes = [np.ones_like(depths[-1].numbers)]
    for lower, upper in pairwise(reversed(depths)):
        sizes.append(np.bincount(lower.parents, sizes[-1], len(upper.numbers)).astype(np.int64).clip(1))
    return sizes[::-1]


def _descend(trees: _Trees, conditions: Conditions) -> Iterator[Reached]:
    zeros, no_terms = (
        np.zeros_like(trees.roots),
        np.zeros(0, np.min_scalar_type(-2 * len(conditions.cuts) - 1)),
    )
    depths = [_Depth(trees.roots, zeros, 0, zeros, zeros, zeros, no_terms)]
    while depth := trees.below(depths[-1]):
        depths.append(depth)
    sizes, pool = _sizes(depths), np.concatenate([depth.terms for depth in depths])
    bounds = np.append(0, np.cumsum(2 * sizes[0] - 1))
    nodes: IntArray = np.zeros((NEGATED + 1, bounds[-1]), np.int32 if len(pool) < 1 << 31 else np.int64)
    (numbers, checksums), places, start = np.zeros((2, bounds[-1]), np.int64), bounds[:-1], 0
    for index, (depth, size) in enumerate(zip(depths, sizes, strict=True)):
        if index:
            # A left child comes just after its parent, and a right one after its sibling's nodes too.
            ahead = 2 * (sizes[index - 1][depth.parents] - size)
            ahead[: depth.lefts] = ahead[: depth.lefts] > 0
            places = places[depth.parents] + ahead
        starts = start + np.cumsum(depth.widths) - depth.widths
        nodes[:NEGATED, places] = size, depth.lengths, starts, depth.widths
        numbers[places], checksums[places] = depth.numbers, depth.checksums
        start += len(depth.terms)
    for root, (first, end) in zip(trees.roots, pairwise(bounds), strict=True):
        ends = first + np.flatnonzero(nodes[SIZE, first:end] == 1)
        yield Reached(conditions, pool, nodes[:, first:end], numbers[ends] - root, checksums[ends])


def _numbered(forest: Forest) -> tuple[Conditions, list[IntArray]]:
    """The forest's comparisons, and the number of each cut of each tree, or -1 if no key is above it."""
    features = np.concatenate([tree.feature.repeat(tree.flat_cuts.widths) for tree in forest.trees])
    cuts, ranks = np.unique(np.concatenate([t.flat_cuts.cuts for t in forest.trees]), return_inverse=True)
    pairs, numbers = np.unique(features.astype(np.int64) * len(cuts) + ranks, return_inverse=True)
    numbers[(cuts >= np.uint64((1 << forest.schema.bits) - 1))[ranks]] = -1
    features, ranks = np.divmod(pairs, max(1, len(cuts)))
    ends = np.cumsum([len(tree.flat_cuts.cuts) for tree in forest.trees])
    return Conditions(features, cuts[ranks]), np.split(numbers.astype(np.int32), ends[:-1])


def reached(forest: Forest) -> Iterator[Reached]:
    """For each tree in turn."""
    if not forest.trees:
        return
    conditions, tests = _numbered(forest)
    runs = np.cumsum([len(tree.feature) + len(tree.flat_cuts.cuts) for tree in forest.trees]) // _AT_ONCE
    for first, end in pairwise((*np.unique(runs, return_index=True)[1], len(runs))):
        yield from _descend(_Trees(forest.trees[first:end], tests[first:end], conditions), conditions)
