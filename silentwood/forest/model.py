"""The one form of a forest, and its reference predictor.

A node holds ascending cuts on the order keys of one feature, and sends a row right when its key is above
an odd number of them. A threshold, a missing-value default and a set of categories are all said that way.
Key 0 is above no cut, so left is always the side of a missing value.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from silentwood.forest.order_keys import OrderKeys
from silentwood.forest.schema import Schema

LEAF = -1


class FlatCuts(NamedTuple):
    """How many cuts each node of a tree has, and all of them end to end."""

    widths: NDArray[np.int32]
    cuts: NDArray[np.uint64]


@dataclass(frozen=True, eq=False)
class Tree:
    """Arrays over nodes, with the root at 0. `feature` indexes `Schema.features`, or is `LEAF`.

    A leaf adds its row of `values`, with any tree weight already applied, to the scores from `output` on.
    """

    feature: NDArray[np.int32]
    left: NDArray[np.int32]
    right: NDArray[np.int32]
    cuts: Sequence[tuple[int, ...]]
    values: NDArray[np.float64]
    output: int = 0

    @cached_property
    def flat_cuts(self) -> FlatCuts:
        widths = np.fromiter(map(len, self.cuts), np.int32, len(self.cuts))
        return FlatCuts(widths, np.fromiter(chain.from_iterable(self.cuts), np.uint64, int(widths.sum())))

    def leaves(self, order_keys: OrderKeys) -> NDArray[np.intp]:
        """The node at which each row ends."""
        # Everything becomes a rank among the tree's cuts, and a node's cuts a stretch of one sorted list.
        counts, cuts = self.flat_cuts
        distinct, ranks = np.unique(cuts, return_inverse=True)
        stride = len(distinct) + 1
        listed = np.repeat(np.arange(len(counts)), counts) * stride + ranks
        starts = np.cumsum(counts) - counts
        reached = np.zeros(len(order_keys), dtype=np.intp)
        rows = np.arange(len(order_keys))
        while len(rows := rows[self.feature[reached[rows]] != LEAF]):
            nodes = reached[rows]
            rank = distinct.searchsorted(order_keys[rows, self.feature[nodes]].astype(np.uint64))
            below = listed.searchsorted(nodes * stride + rank) - starts[nodes]
            reached[rows] = np.where(below % 2, self.right[nodes], self.left[nodes])
        return reached


@dataclass(frozen=True, eq=False, repr=False)
class Forest:
    """Scores are `base` plus one leaf of every tree. `notes` tell the owner how the model was read.

    A model that compares in float64 has `wide`: the same trees over 64-bit order keys, which are exact.

    A model that decides has `edges`, which are secret, and whole numbers for leaves. Its band is the number
    of edges that its one score is above. For a winner the one edge is the greatest lead that counts as a tie.
    """

    schema: Schema
    trees: tuple[Tree, ...]
    base: NDArray[np.float64]
    notes: tuple[str, ...] = ()
    wide: "Forest | None" = None
    edges: tuple[int, ...] = ()

    def __repr__(self) -> str:
        return f"<Forest of {len(self.trees)} trees on {len(self.schema.features)} features>"

    def tests(self) -> dict[int, set[tuple[int, ...]]]:
        """The distinct cuts of the nodes on each feature that is tested."""
        pairs: set[tuple[int, tuple[int, ...]]] = set()
        for tree in self.trees:
            pairs.update(zip(tree.feature.tolist(), tree.cuts, strict=True))
        tests: dict[int, set[tuple[int, ...]]] = {}
        for index, cuts in pairs:
            if index != LEAF:
                tests.setdefault(index, set()).add(cuts)
        return tests

    def cuts(self) -> dict[int, NDArray[np.uint64]]:
        """The distinct cuts on each feature that is tested, in ascending order."""
        if not self.trees:
            return {}
        tested = np.flatnonzero(
            np.bincount(np.concatenate([t.feature[t.feature != LEAF] for t in self.trees]))
        )
        features = np.concatenate([tree.feature.repeat(tree.flat_cuts.widths) for tree in self.trees])
        cuts = np.concatenate([tree.flat_cuts.cuts for tree in self.trees])[np.argsort(features)]
        runs = np.split(cuts, np.sort(features).searchsorted(tested[1:]))
        return dict(zip(tested.tolist(), map(np.unique, runs), strict=False))

    def scores(self, keys: OrderKeys) -> NDArray[np.float64]:
        """What a client gets, as (rows, outputs): the scores, or if the model decides its label's index."""
        scores = np.tile(self.base, (len(keys), 1))
        for tree in self.trees:
            scores[:, tree.output : tree.output + tree.values.shape[1]] += tree.values[tree.leaves(keys)]
        if self.schema.link == "band":
            return np.searchsorted(self.edges, scores).astype(np.float64)
        if self.schema.link == "winner":
            tied = scores >= scores.max(axis=1, keepdims=True) - self.edges[0]
            return np.asarray(tied.argmax(axis=1, keepdims=True), dtype=np.float64)
        return scores
