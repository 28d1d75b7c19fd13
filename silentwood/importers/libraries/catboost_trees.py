"""CatBoost's two shapes of tree, as arrays over nodes."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from silentwood.importers.assembly import NativeTree, damaged
from silentwood.importers.routing import Positions, Reals


class Condition(NamedTuple):
    """A row goes right if its value is above `border`, or else is among any `categories`."""

    column: int
    border: float
    missing_left: bool
    categories: frozenset[int] | None = None


def native_trees(document: Any, conditions: Sequence[Condition], width: int) -> Iterator[NativeTree]:
    """Each leaf holds `width` numbers."""
    # A leaf has the number -1, and finds the spare last one.
    table = [*conditions, Condition(0, 0.0, True)]
    columns, borders, defaults = (np.array([each[part] for each in table]) for part in range(3))
    coded = np.array([each.categories is not None for each in table])
    oblivious = "oblivious_trees" in document
    for tree in document["oblivious_trees" if oblivious else "trees"]:
        tests, leaves = _oblivious(tree, width) if oblivious else _nested(tree, width)
        inner = tests >= 0
        if tests.max() >= len(conditions) or (~inner).sum() != len(leaves):
            raise damaged("a split names a test that does not exist")
        # Nodes come level by level, so the children of the nth split are nodes 2n + 1 and 2n + 2.
        left = np.where(inner, 2 * inner.cumsum() - 1, -1)
        values = np.zeros((len(tests), width))
        values[~inner] = leaves
        sets = {node: table[tests[node]].categories for node in np.flatnonzero(coded[tests]).tolist()}
        yield NativeTree(left, left + inner, columns[tests], borders[tests], defaults[tests], values, sets)


def _oblivious(tree: Any, width: int) -> tuple[Positions, Reals]:
    """Every node of a level has one test. The first gives a leaf's lowest bit, so the last is the root's."""
    tests = [split["split_index"] for split in tree["splits"] or ()][::-1]
    if len(tree["leaf_values"]) != width << len(tests):
        raise damaged("a tree's leaves are cut short")
    numbers = np.repeat(np.array([*tests, -1], dtype=np.int64), 1 << np.arange(len(tests) + 1))
    return numbers, np.array(tree["leaf_values"], dtype=np.float64).reshape(-1, width)


def _nested(tree: Any, width: int) -> tuple[Positions, Reals]:
    nodes, tests, leaves = [tree], [], []
    for node in nodes:
        if "value" in node:
            tests.append(-1)
            leaves.append(node["value"])
        else:
            tests.append(node["split"]["split_index"])
            nodes += [node["left"], node["right"]]
    return np.array(tests, dtype=np.int64), np.array(leaves, dtype=np.float64).reshape(-1, width)
