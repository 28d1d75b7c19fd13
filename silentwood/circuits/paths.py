"""A forest as sets of paths, of which exactly one in each set is true for any row.

A path keeps one condition for each feature that it tests, so a redundant test vanishes and a contradictory
path is dropped. Its count of failed conditions is an affine function of comparisons `key > cut`.
Equal paths are equal values, which is the paper's path clustering.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from silentwood.circuits.scores import to_fixed
from silentwood.fhe.interfaces import Values
from silentwood.forest.model import LEAF, Forest, Tree


class Comparison(NamedTuple):
    feature: int
    cut: int


class Condition(NamedTuple):
    """Holds for key 0 if `starts_true`, and changes above each cut."""

    feature: int
    starts_true: bool
    cuts: tuple[int, ...]

    def negated(self) -> "Condition":
        return Condition(self.feature, not self.starts_true, self.cuts)

    def both(self, other: "Condition") -> "Condition":
        mine, theirs = self.starts_true, other.starts_true
        own, others = set(self.cuts), set(other.cuts)
        cuts = []
        for cut in sorted(own | others):
            before = mine and theirs
            mine, theirs = mine ^ (cut in own), theirs ^ (cut in others)
            if before != (mine and theirs):
                cuts.append(cut)
        return Condition(self.feature, self.starts_true and other.starts_true, tuple(cuts))


# Conditions in order of feature.
Path = tuple[Condition, ...]


def failures(path: Path) -> tuple[int, list[tuple[Comparison, int]]]:
    """The path's count of failed conditions, as a constant and signed comparisons."""
    terms = [
        (Comparison(feature, cut), 1 if starts_true == (index % 2 == 0) else -1)
        for feature, starts_true, cuts in path
        for index, cut in enumerate(cuts)
    ]
    return sum(not condition.starts_true for condition in path), terms


@dataclass(frozen=True, eq=False)
class PathSet:
    """Paths that cover every row once, with their fixed-point leaves as (paths, outputs)."""

    paths: tuple[Path, ...]
    leaves: Values

    @cached_property
    def comparisons(self) -> frozenset[Comparison]:
        conditions = {condition for path in self.paths for condition in path}
        return frozenset(Comparison(feature, cut) for feature, _, cuts in conditions for cut in cuts)


@dataclass(frozen=True, eq=False)
class PathForest:
    """Scores are `base` plus the leaf of the true path in each of `trees`.

    `paths` counts the forest's reachable paths, and `shared_paths` those that repeat an earlier one.
    """

    trees: list[PathSet]
    base: Values
    paths: int
    shared_paths: int


def _narrowed(path: Path, condition: Condition) -> Path | None:
    """The path with one more condition, or None if no row could then take it."""
    others = [old for old in path if old.feature != condition.feature]
    for old in path:
        if old.feature == condition.feature:
            condition = old.both(condition)
    if not condition.cuts:
        return tuple(others) if condition.starts_true else None
    return tuple(sorted([*others, condition]))


def _branches(tree: Tree, node: int, path: Path, top_key: int) -> Iterator[tuple[int, Path]]:
    left = Condition(
        int(tree.feature[node]), True, tuple(int(cut) for cut in tree.cuts[node] if cut < top_key)
    )
    for child, condition in ((tree.left[node], left), (tree.right[node], left.negated())):
        if (longer := _narrowed(path, condition)) is not None:
            yield int(child), longer


def _weights(tree: Tree) -> dict[int, int]:
    """For each node, the leaves or the cuts under it, whichever is more."""
    order = [0]
    for node in order:
        if tree.feature[node] != LEAF:
            order += [int(tree.left[node]), int(tree.right[node])]
    weights: dict[int, int] = {}
    for node in reversed(order):
        below = 0 if tree.feature[node] == LEAF else weights[tree.left[node]] + weights[tree.right[node]]
        weights[node] = below + max(0, len(tree.cuts[node]) - 2) if below else 1
    return weights


def _pieces(tree: Tree, limit: int, top_key: int) -> Iterator[tuple[Path, dict[Path, int]]]:
    """Subtrees of at most `limit` leaves: the prefix of each, and the leaf at the end of each path."""
    weights = _weights(tree)
    roots: list[tuple[int, Path]] = [(0, ())]
    while roots:
        root, prefix = roots.pop()
        if weights[root] > limit:
            roots += _branches(tree, root, prefix, top_key)
            continue
        leaves = {}
        pending = [(root, prefix)]
        while pending:
            node, path = pending.pop()
            if tree.feature[node] == LEAF:
                leaves[path] = node
            else:
                pending += _branches(tree, node, path, top_key)
        yield prefix, leaves


def path_forest(forest: Forest, scale_bits: int, limit: int, *, merge: bool = True) -> PathForest:
    """Compile a forest to path sets.

    A tree of over `limit` leaves splits into subtrees, each completed by a zero leaf for each way of
    missing its prefix. With `merge`, equal path sets become one and a constant tree joins the base.
    Leaves are rounded before anything is summed, so equal votes stay equal.
    """
    outputs = forest.schema.outputs
    base = to_fixed(forest.base, scale_bits)
    merged: dict[object, PathSet] = {}
    distinct: set[Path] = set()
    reachable = 0
    for tree in forest.trees:
        for prefix, leaves in _pieces(tree, limit, (1 << forest.schema.bits) - 1):
            reachable += len(leaves)
            distinct.update(leaves)
            misses = [(*prefix[:index], condition.negated()) for index, condition in enumerate(prefix)]
            paths = tuple(sorted([*leaves, *misses]))
            values = np.zeros((len(paths), outputs), dtype=np.int64)
            rows = [row for row, path in enumerate(paths) if path in leaves]
            fixed = to_fixed(tree.values[[leaves[paths[row]] for row in rows]], scale_bits)
            values[rows, tree.output : tree.output + fixed.shape[1]] = fixed
            if merge and (values == values[0]).all():
                base += values[0]
            elif (
                kept := merged.setdefault(paths if merge else object(), PathSet(paths, values))
            ).leaves is not values:
                kept.leaves[:] += values
    return PathForest(list(merged.values()), base, reachable, reachable - len(distinct))
