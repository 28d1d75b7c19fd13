"""A boosted model as flat arrays that clustering edits, and that map back to the model's own nodes.

Nodes are in preorder, tree after tree: a node's left child follows it, and its subtree is `node:end[node]`.
Only `threshold` and `value` ever change, so the topology cannot.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from silentwood.forest.model import LEAF

NUMERIC = -1
Loss = Literal["logistic", "softmax", "squared", "poisson"]


class Nodes(NamedTuple):
    """A row goes left below `threshold`, or, at a categorical split, unless `members[subset, code]`.

    A leaf adds `value` to score `output`. `origin` is the node's number in the native tree.
    """

    tree: NDArray[np.int32]
    origin: NDArray[np.int32]
    feature: NDArray[np.int32]
    end: NDArray[np.int32]
    threshold: NDArray[np.float32]
    missing_left: NDArray[np.bool_]
    subset: NDArray[np.int32]
    output: NDArray[np.int32]
    value: NDArray[np.float64]
    gain: NDArray[np.float64]
    roots: NDArray[np.int32]
    members: NDArray[np.bool_]


@dataclass(frozen=True)
class NumberedTree:
    """One tree in its library's numbering, with the root at 0 and -1 as the children of a leaf."""

    left: Sequence[int]
    right: Sequence[int]
    feature: NDArray[np.generic]
    threshold: NDArray[np.generic]
    missing_left: NDArray[np.generic]
    output: NDArray[np.generic]
    value: NDArray[np.generic]
    gain: NDArray[np.generic]
    categories: Mapping[int, Sequence[int]] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Ensemble:
    """The nodes, and the loss they were fitted to. Leaves that are `votes` have no value to adjust."""

    nodes: Nodes
    base: NDArray[np.float64]
    loss: Loss
    positive_weight: float = 1.0
    votes: bool = False

    def numeric_splits(self) -> NDArray[np.intp]:
        """The nodes whose thresholds can move."""
        nodes = self.nodes
        return np.flatnonzero(
            (nodes.feature != LEAF) & (nodes.subset == NUMERIC) & np.isfinite(nodes.threshold)
        )

    def splits(self) -> int:
        """How many nodes are not leaves."""
        return int(np.count_nonzero(self.nodes.feature != LEAF))

    def clusters(self) -> int:
        """How many different questions the splits ask: (feature, threshold) or (feature, categories)."""
        nodes = self.nodes
        questions = np.column_stack([nodes.feature, nodes.subset, nodes.threshold])
        return len(np.unique(questions[nodes.feature != LEAF], axis=0))


def flatten(trees: Iterable[NumberedTree]) -> Nodes:
    """Renumber in preorder, which also leaves out nodes that pruning cut off."""
    subsets: dict[frozenset[int], int] = {}
    parts: list[tuple[NDArray[np.generic], ...]] = []
    roots = [0]
    for number, tree in enumerate(trees):
        order, sizes = _preorder(tree)
        leaf = sizes == 1
        known = {node: subsets.setdefault(frozenset(c), len(subsets)) for node, c in tree.categories.items()}
        subset = np.array([known.get(node, NUMERIC) for node in order], dtype=np.int32)
        parts.append((
            np.full(len(order), number, dtype=np.int32),
            np.array(order, dtype=np.int32),
            np.where(leaf, LEAF, tree.feature[order]).astype(np.int32),
            (roots[-1] + np.arange(len(order)) + sizes).astype(np.int32),
            np.where(leaf | (subset != NUMERIC), 0, tree.threshold[order]).astype(np.float32),
            tree.missing_left[order].astype(np.bool_),
            subset,
            tree.output[order].astype(np.int32),
            np.where(leaf, tree.value[order], 0).astype(np.float64),
            tree.gain[order].astype(np.float64),
        ))  # fmt: skip
        roots.append(roots[-1] + len(order))
    members = np.zeros((len(subsets), max((max(s, default=0) for s in subsets), default=0) + 1), dtype=bool)
    for codes, row in subsets.items():
        members[row, list(codes)] = True
    return Nodes._make(
        [*map(np.concatenate, zip(*parts, strict=True)), np.array(roots[:-1], np.int32), members]
    )


def _preorder(tree: NumberedTree) -> tuple[list[int], NDArray[np.int64]]:
    """The reachable nodes, and the size of the subtree at each."""
    order, pending = [], [0]
    while pending:
        order.append(node := pending.pop())
        if tree.left[node] >= 0:
            pending += [tree.right[node], tree.left[node]]
    sizes: dict[int, int] = {}
    for node in reversed(order):
        sizes[node] = 1 + sizes.get(tree.left[node], 0) + sizes.get(tree.right[node], 0)
    return order, np.array([sizes[node] for node in order], dtype=np.int64)
