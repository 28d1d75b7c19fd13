"""A forest's trees with each node moved from the feature that it was trained on to another."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from silentwood.forest.model import LEAF, Forest, Tree
from silentwood.importers.routing import Cuts

# A cut that every order key is above. It is how a test says that a missing value goes right.
ALWAYS = -1


def side(test: Cuts, key: int) -> int:
    """1 if an order key goes right, and else 0."""
    return sum(cut < key for cut in test) % 2


def with_nodes_moved(
    forest: Forest, features: Sequence[int], tests: Mapping[tuple[int, Cuts], Cuts]
) -> tuple[Tree, ...]:
    """`features` has each feature's new index, and `tests` the new cuts for each feature and its old ones.

    A node's children are swapped if a missing value would now go right.
    """
    # The spare last entry is where LEAF, as an index, finds itself.
    renumbered = np.array([*features, LEAF], dtype=np.int32)
    moved = {node: (True, test[1:]) if ALWAYS in test[:1] else (False, test) for node, test in tests.items()}
    moved[LEAF, ()] = (False, ())
    trees = []
    for tree in forest.trees:
        nodes = zip(tree.feature.tolist(), tree.cuts, strict=True)
        swaps, cuts = zip(*map(moved.__getitem__, nodes), strict=True)
        left, right = np.where(swaps, tree.right, tree.left), np.where(swaps, tree.left, tree.right)
        trees.append(replace(tree, feature=renumbered[tree.feature], left=left, right=right, cuts=cuts))
    return tuple(trees)
