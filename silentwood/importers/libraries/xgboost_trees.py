"""The trees of an XGBoost document. Its numbers are float32, however many digits they are written with."""

import operator
from collections.abc import Iterator
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from silentwood.importers.assembly import NativeTree, damaged

_NODE_FIELDS = ("left_children", "right_children", "split_indices", "default_left")
_CATEGORY_FIELDS = ("categories", "categories_nodes", "categories_segments", "categories_sizes")


def parse_trees(model: Any, weights: list[float], outputs: int) -> Iterator[NativeTree]:
    """A tree for each weight."""
    for document, output, weight in zip(model["trees"], _integers(model["tree_info"]), weights, strict=False):
        tree = _tree(document, outputs)
        yield replace(tree, values=tree.values * float(weight), output=output)


def _tree(tree: Any, outputs: int) -> NativeTree:
    left, right, features, defaults = (_integers(tree[name]) for name in _NODE_FIELDS)
    kinds = _integers(tree.get("split_type", [0] * len(left)))
    conditions = _singles(tree["split_conditions"])
    width = max(1, int(tree["tree_param"].get("size_leaf_vector", 1)))
    lengths = {len(conditions), *map(len, (left, right, features, defaults, kinds))}
    if lengths != {int(tree["tree_param"]["num_nodes"])} or width not in (1, outputs):
        raise damaged("a tree is not of the size that it declares")
    if not set(kinds) <= {0, 1}:
        raise damaged("a tree has a kind of split that is not known")
    sets = _category_sets(tree, {node for node, kind in enumerate(kinds) if kind and left[node] >= 0})
    values = conditions[:, None] if width == 1 else _vector_leaves(tree, left, right, width)
    lefts, rights, tested = np.array([left, right, features], dtype=np.int64)
    return NativeTree(lefts, rights, tested, conditions, np.array(defaults, dtype=bool), values, sets)


def _integers(values: Any) -> list[int]:
    integers = list(map(operator.index, values))
    if integers and not -1 <= min(integers) <= max(integers) < 1 << 31:
        raise damaged("an index is out of range")
    return integers


def _singles(values: Any) -> NDArray[np.float64]:
    return np.array(list(map(float, values)), dtype=np.float32).astype(np.float64)


def _vector_leaves(tree: Any, left: list[int], right: list[int], width: int) -> NDArray[np.float64]:
    """Since 3.2 a leaf's right child is its row in a table of leaves. Before, each node had a row."""
    if not tree.get("leaf_weights"):
        return _singles(tree["base_weights"]).reshape(-1, width)
    table = _singles(tree["leaf_weights"]).reshape(-1, width)
    rows = np.where(np.array(left) < 0, right, 0)
    if not 0 <= rows.min() <= rows.max() < len(table):
        raise damaged("a tree has more leaves than leaf weights")
    return table[rows]


def _category_sets(tree: Any, splits: set[int]) -> dict[int, frozenset[int]]:
    """For each of the categorical `splits`, the categories that go right."""
    members, nodes, starts, sizes = (_integers(tree.get(name, [])) for name in _CATEGORY_FIELDS)
    ends = list(accumulate(sizes, initial=0))
    in_order = nodes == sorted(set(nodes)) and ends == sorted(ends) == [*starts, len(members)]
    if not in_order or len(nodes) != len(sizes) or not splits <= set(nodes):
        raise damaged("a tree's category sets do not match its splits")
    spans = zip(nodes, pairwise(ends), strict=True)
    return {node: frozenset(members[start:end]) for node, (start, end) in spans if node in splits}
