"""A forest as sets of paths, of which exactly one in each set is true for any row.

A path keeps one condition for each feature that it tests, so a redundant test vanishes and a contradictory
path is dropped. Its count of failed conditions is an affine function of comparisons `order key > cut`.
Equal paths are equal values, which is the paper's path clustering.
"""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np

from silentwood.circuits.scores import to_fixed
from silentwood.errors import ModelError
from silentwood.fhe.interfaces import Values
from silentwood.forest.model import LEAF, Forest, Tree


class Comparison(NamedTuple):
    feature: int
    cut: int


class Condition(NamedTuple):
    """Holds for order key 0 if `starts_true`, and changes above each cut."""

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

    def parted(self, test: tuple[int, ...]) -> tuple["Condition", "Condition"]:
        """What is left of it on either side of a node with these cuts."""
        feature, starts_true, cuts = self
        if len(test) != 1:
            return self.both(Condition(feature, True, test)), self.both(Condition(feature, False, test))
        at = bisect_left(cuts, test[0])
        below, above = cuts[:at], cuts[at:]
        if starts_true != at % 2:
            below, above = below + test, above[1:] if above[:1] == test else test + above
        return Condition(feature, starts_true, below), Condition(feature, False, above)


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
    """Paths that cover every row once: the ends of a binary tree, whose `nodes` are in preorder.

    For each node, `sizes` counts the paths under it and `lengths` its conditions. `leaves` is in fixed
    point, as (paths, outputs).
    """

    nodes: list[Path]
    sizes: Values
    lengths: Values
    leaves: Values

    @property
    def paths(self) -> list[Path]:
        return list(compress(self.nodes, (self.sizes == 1).tolist()))

    @property
    def false_paths(self) -> int:
        return len(self.leaves) - 1

    def split(self, room: int) -> "tuple[PathSet, PathSet] | None":
        """The largest subtree with at most `room` false paths, if there is one, and the rest.

        The subtree gains a zero leaf for each way of missing its prefix, and a zero leaf takes its place.
        So each has exactly one true path, and their leaves sum to this tree's.
        """
        fitting = np.where(self.sizes + self.lengths <= room + 1, self.sizes, 0)
        root = int(fitting.argmax())
        size, prefix = int(fitting[root]), self.nodes[root]
        if size < 2:
            return None
        end, first = root + 2 * size - 1, int((self.sizes[:root] == 1).sum())
        zeros = np.zeros((len(prefix) + 1, self.leaves.shape[1]), dtype=np.int64)

        spine, spine_sizes = [], []
        for index, condition in enumerate(prefix):
            spine += [prefix[:index], (*prefix[:index], condition.negated())]
            spine_sizes += [size + len(prefix) - index, 1]
        part = PathSet(
            spine + self.nodes[root:end],
            np.r_[np.array(spine_sizes, dtype=np.int64), self.sizes[root:end]],
            np.r_[np.arange(1, len(spine) + 1) // 2, self.lengths[root:end]],
            np.r_[zeros[1:], self.leaves[first : first + size]],
        )

        before = self.sizes[: root + 1]
        holds_root = np.arange(root + 1) + 2 * before - 1 > root
        rest = PathSet(
            self.nodes[: root + 1] + self.nodes[end:],
            np.r_[before - holds_root * (size - 1), self.sizes[end:]],
            np.r_[self.lengths[: root + 1], self.lengths[end:]],
            np.r_[self.leaves[:first], zeros[:1], self.leaves[first + size :]],
        )
        return part, rest

    def pieces(self, room: int) -> Iterator["PathSet"]:
        """Sets of at most `room` false paths each, whose leaves sum to this tree's."""
        rest = self
        while rest.false_paths > room:
            if (parts := rest.split(room)) is None:
                raise ModelError("one path of the model tests more features than a block holds")
            part, rest = parts
            yield part
        yield rest


@dataclass(frozen=True, eq=False)
class PathForest:
    """Scores are `base` plus the leaf of the true path in each of `trees`.

    `paths` counts the forest's reachable paths, and `shared_paths` those that repeat an earlier one.
    """

    trees: list[PathSet]
    base: Values
    paths: int
    shared_paths: int


def _reachable(tree: Tree, top: int) -> tuple[list[Path], list[int]]:
    """The paths and the numbers, in preorder, of the leaves that rows reach and the nodes that part rows."""
    features, lefts, rights = tree.feature.tolist(), tree.left.tolist(), tree.right.tolist()
    paths, numbers = [], []
    pending: list[tuple[int, Path]] = [(0, ())]
    while pending:
        node, path = pending.pop()
        if (feature := features[node]) != LEAF:
            test = tree.cuts[node]
            if test and test[-1] >= top:
                test = test[: bisect_left(test, top)]
            at = bisect_left(path, (feature,))
            head, tail = path[:at], path[at:]
            if tail and tail[0].feature == feature:
                (left, right), tail = tail[0].parted(test), tail[1:]
            else:
                left, right = Condition(feature, True, test), Condition(feature, False, test)
            if not (left.cuts and right.cuts):
                pending.append((rights[node] if right.cuts else lefts[node], path))
                continue
            pending += ((rights[node], (*head, right, *tail)), (lefts[node], (*head, left, *tail)))
        paths.append(path)
        numbers.append(node)
    return paths, numbers


def _sizes(ends: list[bool]) -> Values:
    """The leaves under each node of a preorder."""
    sizes, open_ = [], list[int]()
    for end in reversed(ends):
        open_.append(1 if end else open_.pop() + open_.pop())
        sizes.append(open_[-1])
    return np.array(sizes[::-1], dtype=np.int64)


def _path_set(tree: Tree, forest: Forest, scale_bits: int) -> PathSet:
    nodes, numbers = _reachable(tree, (1 << forest.schema.bits) - 1)
    ends = tree.feature[numbers] == LEAF
    fixed = to_fixed(tree.values[numbers][ends], scale_bits)
    leaves = np.zeros((len(fixed), forest.schema.outputs), dtype=np.int64)
    leaves[:, tree.output : tree.output + fixed.shape[1]] = fixed
    return PathSet(nodes, _sizes(ends.tolist()), np.fromiter(map(len, nodes), np.int64), leaves)


def path_forest(forest: Forest, scale_bits: int, *, merge: bool = True) -> PathForest:
    """Compile a forest to path sets.

    With `merge`, equal path sets become one and a constant tree joins the base. Leaves are rounded before
    anything is summed, so equal votes stay equal.
    """
    base = to_fixed(forest.base, scale_bits)
    merged: dict[object, PathSet] = {}
    distinct: set[Path] = set()
    reachable = 0
    for tree in forest.trees:
        new = _path_set(tree, forest, scale_bits)
        paths = frozenset(new.paths)
        reachable += len(paths)
        distinct |= paths
        if merge and (new.leaves == new.leaves[0]).all():
            base += new.leaves[0]
        elif (kept := merged.setdefault(paths if merge else object(), new)) is not new:
            rows = {path: row for row, path in enumerate(new.paths)}
            kept.leaves[:] += new.leaves[[rows[path] for path in kept.paths]]
    return PathForest(list(merged.values()), base, reachable, reachable - len(distinct))
