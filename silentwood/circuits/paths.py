"""A forest as sets of paths, of which exactly one in each set is true for any row.

A path keeps one condition for each feature that it tests, so a redundant test vanishes and a contradictory
path is dropped. Its count of failed conditions is an affine function of comparisons `order key > cut`.
Equal paths are equal values, which is the paper's path clustering.
"""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from silentwood.circuits.conditions import FEATURE_SHIFT, Conditions, Path, always
from silentwood.circuits.scores import to_fixed
from silentwood.errors import ModelError
from silentwood.fhe.interfaces import Values
from silentwood.forest.model import LEAF, Forest, Tree


@dataclass(frozen=True, eq=False)
class PathSet:
    """Paths that cover every row once: the ends of a binary tree, whose `nodes` are in preorder.

    For each node, `sizes` counts the paths under it and `lengths` its conditions. `leaves` is in fixed
    point, as (paths, outputs).
    """

    conditions: Conditions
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
            spine += [prefix[:index], (*prefix[:index], condition ^ 1)]
            spine_sizes += [size + len(prefix) - index, 1]
        part = PathSet(
            self.conditions,
            spine + self.nodes[root:end],
            np.concatenate((np.array(spine_sizes, dtype=np.int64), self.sizes[root:end])),
            np.concatenate((np.arange(1, len(spine) + 1) // 2, self.lengths[root:end])),
            np.concatenate((zeros[1:], self.leaves[first : first + size])),
        )

        before = self.sizes[: root + 1]
        holds_root = np.arange(root + 1) + 2 * before - 1 > root
        rest = PathSet(
            self.conditions,
            self.nodes[: root + 1] + self.nodes[end:],
            np.concatenate((before - holds_root * (size - 1), self.sizes[end:])),
            np.concatenate((self.lengths[: root + 1], self.lengths[end:])),
            np.concatenate((self.leaves[:first], zeros[:1], self.leaves[first + size :])),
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


def _reachable(tree: Tree, top: int, conditions: Conditions) -> tuple[list[Path], list[int]]:
    """The paths and the numbers, in preorder, of the leaves that rows reach and the nodes that part rows."""
    features, lefts, rights = tree.feature.tolist(), tree.left.tolist(), tree.right.tolist()
    cuts, untested = tree.cuts, {feature: always(feature) for feature in set(features)}
    paths, numbers = [], []
    pending: list[tuple[int, Path]] = [(0, ())]
    while pending:
        node, path = pending.pop()
        held = list(path)
        while (feature := features[node]) != LEAF:
            test = cuts[node]
            if test and test[-1] >= top:
                test = test[: bisect_left(test, top)]
            at = bisect_left(held, number := untested[feature])
            known = at < len(held) and held[at] >> FEATURE_SHIFT == feature
            left, right = conditions[held[at] if known else number, test]
            if left and right:
                paths.append(path)
                numbers.append(node)
                held[at : at + known] = (right,)
                pending.append((rights[node], tuple(held)))
                held[at] = left
                path = tuple(held)
            node = rights[node] if right and not left else lefts[node]
        paths.append(path)
        numbers.append(node)
    return paths, numbers


def _sizes(ends: NDArray[np.bool_]) -> Values:
    """The leaves under each node of a preorder. A subtree ends where its leaves first outnumber the rest."""
    count, places = len(ends), np.arange(len(ends))
    balance = np.cumsum(2 * ends - 1)
    marks = np.sort(balance * count + places)
    start = (balance + 2 * ~ends) * count + places
    sizes: Values = (marks[marks.searchsorted(start)] - start) // 2 + 1
    return sizes


def _path_set(tree: Tree, forest: Forest, scale_bits: int, conditions: Conditions) -> PathSet:
    nodes, numbers = _reachable(tree, (1 << forest.schema.bits) - 1, conditions)
    ends = tree.feature[numbers] == LEAF
    fixed = to_fixed(tree.values[numbers][ends], scale_bits)
    leaves = np.zeros((len(fixed), forest.schema.outputs), dtype=np.int64)
    leaves[:, tree.output : tree.output + fixed.shape[1]] = fixed
    return PathSet(conditions, nodes, _sizes(ends), np.fromiter(map(len, nodes), np.int64), leaves)


def path_forest(forest: Forest, scale_bits: int, *, merge: bool = True) -> PathForest:
    """Compile a forest to path sets.

    With `merge`, equal path sets become one and a constant tree joins the base. Leaves are rounded before
    anything is summed, so equal votes stay equal.
    """
    base = to_fixed(forest.base, scale_bits)
    merged: dict[object, PathSet] = {}
    distinct: set[Path] = set()
    reachable, conditions = 0, Conditions()
    for tree in forest.trees:
        new = _path_set(tree, forest, scale_bits, conditions)
        paths = frozenset(new.paths)
        reachable += len(paths)
        distinct |= paths
        if merge and (new.leaves == new.leaves[0]).all():
            base += new.leaves[0]
        elif (kept := merged.setdefault(paths if merge else object(), new)) is not new:
            rows = {path: row for row, path in enumerate(new.paths)}
            kept.leaves[:] += new.leaves[[rows[path] for path in kept.paths]]
    return PathForest(list(merged.values()), base, reachable, reachable - len(distinct))
