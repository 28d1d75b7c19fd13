"""The loops over rows, compiled.

`values` is (rows, features), `reached` is (trees, rows) and holds each row's leaf, and `scores` is
(outputs, rows). Every kernel leaves `scores` equal to the base plus the values of the leaves in `reached`.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from numba import njit
from numpy.typing import NDArray

from silentwood.caching import cached
from silentwood.forest.model import LEAF
from silentwood.training.clustering.ensemble import NUMERIC, Nodes

Singles = NDArray[np.float32]
Numbering = NDArray[np.int32]
Reals = NDArray[np.float64]
Loop = TypeVar("Loop", bound=Callable[..., Any])


def _compiled(function: Loop, inline: str = "never") -> Loop:
    return cast(Loop, cached(njit(inline=inline)(function)))


def _inlined(function: Loop) -> Loop:
    return _compiled(function, "always")


@_inlined
def _descend(nodes: Nodes, node: int, values: Singles, row: int) -> int:
    while nodes.feature[node] != LEAF:
        value = values[row, nodes.feature[node]]
        if np.isnan(value):
            left = nodes.missing_left[node]
        elif nodes.subset[node] == NUMERIC:
            left = value < nodes.threshold[node]
        else:
            left = not (0 <= value < nodes.members.shape[1] and nodes.members[nodes.subset[node], int(value)])
        node = node + 1 if left else nodes.end[node + 1]
    return node


@_compiled
def route(nodes: Nodes, values: Singles, reached: Numbering, scores: Reals) -> None:
    """Send every row down every tree. `scores` comes in holding the base."""
    for tree in range(len(nodes.roots)):
        for row in range(len(values)):
            leaf = _descend(nodes, nodes.roots[tree], values, row)
            reached[tree, row] = leaf
            scores[nodes.output[leaf], row] += nodes.value[leaf]


@_compiled
def reroute(
    nodes: Nodes,
    moved: Numbering,
    spans: NDArray[np.intp],
    order: Numbering,
    values: Singles,
    reached: Numbering,
    scores: Reals,
    log: Numbering,
) -> int:
    """Follow the new thresholds of the `moved` nodes, which are in preorder.

    Only the rows `order[spans[0, i]:spans[1, i]]` lie between node i's old and new thresholds, and only
    those that pass through it descend again. Each change is logged as (row, old leaf, new leaf); returns
    how many there were.
    """
    count = 0
    for index, node in enumerate(moved):
        leaves = reached[nodes.tree[node]]
        end = nodes.end[node]
        for row in order[spans[0, index] : spans[1, index]]:
            old = leaves[row]
            if node < old < end:
                new = _descend(nodes, node, values, row)
                if new != old:
                    leaves[row] = new
                    scores[nodes.output[old], row] -= nodes.value[old]
                    scores[nodes.output[new], row] += nodes.value[new]
                    log[count, 0], log[count, 1], log[count, 2] = row, old, new
                    count += 1
    return count


@_compiled
def undo(nodes: Nodes, log: Numbering, reached: Numbering) -> None:
    """Put the logged rows back in their old leaves. The caller restores the scores."""
    for index in range(len(log) - 1, -1, -1):
        old = log[index, 1]
        reached[nodes.tree[old], log[index, 0]] = old


@_compiled
def newton_step(
    nodes: Nodes,
    log: Numbering,
    reached: Numbering,
    scores: Reals,
    gradient: Reals,
    hessian: Reals,
    rate: float,
    penalty: float,
) -> None:
    """Move each leaf that gained or lost a training row by `-rate * G / (H + penalty)`.

    The training rows come first, and are those that `gradient` covers. Trees go in turn, each seeing the
    gradient that the last one left (to first order): stepping all at once would correct one error many
    times over.
    """
    trained = gradient.shape[1]
    touched = np.zeros(len(nodes.value), dtype=np.bool_)
    trees = np.zeros(len(nodes.roots), dtype=np.bool_)
    for index in range(len(log)):
        if log[index, 0] < trained:
            touched[log[index, 1]] = touched[log[index, 2]] = trees[nodes.tree[log[index, 1]]] = True
    slope, curve = np.zeros(len(touched)), np.zeros(len(touched))
    rows = np.empty(reached.shape[1], dtype=np.uint32)
    for tree in np.flatnonzero(trees):
        root = nodes.roots[tree]
        leaves, output = reached[tree].view(np.uint32), nodes.output[root]
        first, second, score = gradient[output], hessian[output], scores[output]
        count = 0
        for row in range(len(leaves)):
            rows[count] = row
            count += touched[leaves[row]]
        training = rows[: np.searchsorted(rows[:count], trained)]
        for row in training:
            slope[leaves[row]] += first[row]
            curve[leaves[row]] += second[row]
        for leaf in range(root, nodes.end[root]):
            if curve[leaf] > 0:
                slope[leaf] *= -rate / (curve[leaf] + penalty)
                nodes.value[leaf] += slope[leaf]
            else:
                slope[leaf] = 0
        for row in training:
            first[row] += second[row] * slope[leaves[row]]
        for row in rows[:count]:
            score[row] += slope[leaves[row]]
