"""The one form of a forest, and its reference predictor.

A node holds ascending cuts on the order keys of one feature, and sends a row right when its key is above
an odd number of them. A threshold, a missing-value default and a set of categories are all said that way.
Key 0 is above no cut, so left is always the side of a missing value.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from silentwood.forest.order_keys import OrderKeys
from silentwood.forest.schema import Schema

LEAF = -1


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

    def leaves(self, order_keys: OrderKeys) -> NDArray[np.intp]:
        """The node at which each row ends."""
        reached = np.zeros(len(order_keys), dtype=np.intp)
        pending = [(0, np.arange(len(order_keys)))]
        while pending:
            node, rows = pending.pop()
            if self.feature[node] == LEAF:
                reached[rows] = node
            elif len(rows):
                # Left to itself, NumPy would compare signed cuts with uint64 order keys as floats.
                cuts = np.array(self.cuts[node], dtype=np.uint64)
                right = cuts.searchsorted(order_keys[rows, self.feature[node]].astype(np.uint64)) % 2 == 1
                pending += [(self.left[node], rows[~right]), (self.right[node], rows[right])]
        return reached


@dataclass(frozen=True, eq=False, repr=False)
class Forest:
    """Scores are `base` plus one leaf of every tree. `notes` tell the owner how the model was read.

    A model that compares in float64 has `wide`: the same trees over 64-bit order keys, which are exact.
    """

    schema: Schema
    trees: tuple[Tree, ...]
    base: NDArray[np.float64]
    notes: tuple[str, ...] = ()
    wide: "Forest | None" = None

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

    def scores(self, keys: OrderKeys) -> NDArray[np.float64]:
        """Scores in the clear, as (rows, outputs)."""
        scores = np.tile(self.base, (len(keys), 1))
        for tree in self.trees:
            scores[:, tree.output : tree.output + tree.values.shape[1]] += tree.values[tree.leaves(keys)]
        return scores
