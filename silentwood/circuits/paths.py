"""A forest as sets of paths, of which exactly one in each set is true for any row.

A path keeps one condition for each feature that it tests, so a redundant test vanishes and a contradictory
path is dropped. Its count of failed conditions is an affine function of comparisons `order key > cut`.
Equal paths are equal values, which is the paper's path clustering.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from silentwood.circuits.conditions import Conditions, IntArray, Path, ranges
from silentwood.circuits.descent import LENGTH, NEGATED, SIZE, START, WIDTH, Reached, reached
from silentwood.circuits.scores import to_fixed
from silentwood.errors import ModelError
from silentwood.fhe.interfaces import Values
from silentwood.forest.model import Forest


@dataclass(frozen=True, eq=False)
class PathSet:
    """Paths that cover every row once: the ends of a binary tree, whose `nodes` are in preorder.

    `descent.py` describes the table of nodes and its pool. `leaves` is in fixed point, as (paths, outputs).
    """

    conditions: Conditions
    pool: IntArray
    nodes: IntArray
    leaves: Values

    @property
    def paths(self) -> list[Path]:
        terms, widths = terms_of([self])
        listed = terms.tolist()
        return [tuple(listed[start:end]) for start, end in pairwise((0, *widths.cumsum().tolist()))]

    @property
    def false_paths(self) -> int:
        return len(self.leaves) - 1

    def split(self, room: int) -> "tuple[PathSet, PathSet] | None":
        """The largest subtree with at most `room` false paths, if there is one, and the rest.

        The subtree gains a zero leaf for each way of missing its prefix, and a zero leaf takes its place.
        So each has exactly one true path, and their leaves sum to this tree's.
        """
        nodes, sizes = self.nodes, self.nodes[SIZE]
        fitting = sizes * (sizes + nodes[LENGTH] <= room + 1)
        root = int(fitting.argmax())
        if (size := int(fitting[root])) < 2:
            return None
        end, first = root + 2 * size - 1, int(np.count_nonzero(sizes[:root] == 1))
        _, length, start, width, _ = nodes[:, root].tolist()
        zeros = np.zeros((length + 1, self.leaves.shape[1]), dtype=np.int64)

        # For each condition of the prefix: a node with those before it, and a leaf that also fails it.
        features = self.conditions.features[self.pool[start : start + width] >> 1]
        bounds = [0, *(np.flatnonzero(features[1:] != features[:-1]) + 1).tolist(), width][: length + 1]
        spine: list[int] = []
        for index, (low, high) in enumerate(pairwise(bounds)):
            spine += size + length - index, index, start, low, 0
            spine += 1, index + 1, start, high, high - low
        part = PathSet(
            self.conditions,
            self.pool,
            np.concatenate((np.array(spine, nodes.dtype).reshape(-1, len(nodes)).T, nodes[:, root:end]), 1),
            np.concatenate((zeros[1:], self.leaves[first : first + size])),
        )

        left = np.concatenate((nodes[:, : root + 1], nodes[:, end:]), 1)
        holds_root = 2 * sizes[: root + 1] > np.arange(root + 1, 0, -1, dtype=nodes.dtype)
        left[SIZE, np.flatnonzero(holds_root)] -= size - 1
        leaves = np.concatenate((self.leaves[:first], zeros[:1], self.leaves[first + size :]))
        return part, PathSet(self.conditions, self.pool, left, leaves)

    def pieces(self, room: int) -> Iterator["PathSet"]:
        """Sets of at most `room` false paths each, whose leaves sum to this tree's."""
        rest = self
        while rest.false_paths > room:
            if (parts := rest.split(room)) is None:
                raise ModelError("one path of the model tests more features than a block holds")
            part, rest = parts
            yield part
        yield rest


def terms_of(trees: Sequence[PathSet]) -> tuple[IntArray, IntArray]:
    """The terms of all the trees' paths, end to end, and the width of each path."""
    nodes = np.concatenate([tree.nodes for tree in trees], axis=1)
    ends = nodes.compress(nodes[SIZE] == 1, axis=1)
    places, stops = ranges(ends[START], ends[WIDTH]), np.cumsum(ends[WIDTH])
    bounds = pairwise((0, *stops[np.cumsum([len(tree.leaves) for tree in trees]) - 1].tolist()))
    terms = np.concatenate(
        [tree.pool.take(places[start:end]) for tree, (start, end) in zip(trees, bounds, strict=True)]
    )
    terms[ranges(stops - ends[NEGATED], ends[NEGATED])] ^= 1
    return terms, ends[WIDTH]


@dataclass(frozen=True, eq=False)
class PathForest:
    """Scores are `base` plus the leaf of the true path in each of `trees`.

    `paths` counts the forest's reachable paths, and `shared_paths` those that repeat an earlier one.
    """

    trees: list[PathSet]
    base: Values
    paths: int
    shared_paths: int


def _spelt(tree: PathSet, chosen: NDArray[np.bool_]) -> list[bytes]:
    """Some of its paths, in a form that is small and quick to hash."""
    starts, widths = tree.nodes[[START, WIDTH]].compress(tree.nodes[SIZE] == 1, axis=1)[:, chosen]
    data, ends = tree.pool.take(ranges(starts, widths)).tobytes(), np.cumsum(widths) * tree.pool.itemsize
    return [data[start:end] for start, end in pairwise((0, *ends.tolist()))]


def _repeated(trees: Sequence[Reached]) -> list[NDArray[np.bool_]]:
    """For each tree, the paths whose checksum occurs twice. Only they can equal another."""
    checksums = np.concatenate([np.zeros(0, np.int64), *(tree.checksums for tree in trees)])
    _, ranks, counts = np.unique(checksums, return_inverse=True, return_counts=True)
    return np.split(counts[ranks] > 1, np.cumsum([len(tree.ends) for tree in trees], dtype=np.int64))[:-1]


def path_forest(forest: Forest, scale_bits: int, *, merge: bool = True) -> PathForest:
    """Compile a forest to path sets.

    With `merge`, equal path sets become one and a constant tree joins the base. Leaves are rounded before
    anything is summed, so equal votes stay equal.
    """
    base = to_fixed(forest.base, scale_bits)
    merged: dict[object, PathSet] = {}
    distinct: set[bytes] = set()
    suspects, every = 0, list(reached(forest))
    for tree, found, repeated in zip(forest.trees, every, _repeated(every), strict=True):
        leaves = np.zeros((len(found.ends), forest.schema.outputs), dtype=np.int64)
        outputs = slice(tree.output, tree.output + tree.values.shape[1])
        leaves[:, outputs] = to_fixed(tree.values[found.ends], scale_bits)
        new = PathSet(found.conditions, found.pool, found.nodes, leaves)
        paths = frozenset(spelt := _spelt(new, repeated))
        suspects += len(paths)
        distinct |= paths
        if merge and (leaves == leaves[0]).all():
            base += leaves[0]
        elif (kept := merged.setdefault(paths if merge and repeated.all() else object(), new)) is not new:
            rows = {path: row for row, path in enumerate(spelt)}
            kept.leaves[:] += leaves[[rows[path] for path in _spelt(kept, repeated)]]
    reachable = sum(len(found.ends) for found in every)
    return PathForest(list(merged.values()), base, reachable, suspects - len(distinct))
