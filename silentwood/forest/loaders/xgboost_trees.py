"""The trees of an XGBoost document, parsed by Treelite. Its native code sees only what has been checked."""

import json
import operator
import re
from collections.abc import Callable, Iterator
from itertools import accumulate
from typing import Any

import numpy as np

from silentwood.errors import ModelError
from silentwood.forest.loaders.assembly import NativeTree, damaged, reachable
from silentwood.forest.loaders.routing import Split
from silentwood.forest.schema import Schema

_CATEGORICAL_TEST = 2
_NODE_FIELDS = ("left_children", "right_children", "split_indices", "default_left")
_CATEGORY_FIELDS = ("categories", "categories_nodes", "categories_segments", "categories_sizes")


def parse_trees(model: Any, weights: list[float], schema: Schema) -> Iterator[NativeTree]:
    """A tree for each weight.

    Treelite gets the trees alone. It refuses vocabularies, whole floats written as integers, new objectives
    and dart with vector leaves.
    """
    if not weights:
        return
    trees = [_checked(tree, schema.outputs) for tree in model["trees"][: len(weights)]]
    outputs = _integers(model["tree_info"][: len(weights)])
    if not set(outputs) <= set(range(schema.outputs)):
        raise damaged("a tree adds to an output that does not exist")
    widths = {int(tree["tree_param"]["size_leaf_vector"]) for tree in trees}
    if len(widths) > 1:
        raise ModelError("a model that mixes vector leaves with single leaves is not supported")
    sizes = {"base_score": 0, "num_class": 0, "num_feature": schema.columns, "num_target": schema.outputs}
    learner = {
        "gradient_booster": {"name": "gbtree", "model": {"tree_info": outputs, "trees": trees}},
        "learner_model_param": {name: str(size) for name, size in sizes.items()},
        "objective": {"name": "reg:squarederror"},
    }
    parsed = _parsed(json.dumps({"learner": learner, "version": [3, 2, 0]}))
    for index, (output, weight) in enumerate(zip(outputs, weights, strict=True)):
        yield _native(parsed.get_tree_accessor(index).get_field, max(widths), float(weight), output)


def _parsed(text: str) -> Any:
    import treelite

    try:
        return treelite.frontend.from_xgboost_json(text)
    except treelite.TreeliteError as error:
        cause = re.sub(r"^\[.*?\] \S+ ", "", str(error).strip().partition("\n")[0])
        raise damaged(f"Treelite cannot read it ({cause:.120})") from None


def _native(field: Callable[[str], Any], width: int, weight: float, output: int) -> NativeTree:
    left = field("cleft")
    defaults = field("default_left").astype(bool).tolist()
    splits = list(map(Split, field("split_index").tolist(), field("threshold").tolist(), defaults))
    if len(categorical := np.flatnonzero(field("node_type") == _CATEGORICAL_TEST)):
        members, starts, ends = (field(f"category_list{part}").tolist() for part in ("", "_begin", "_end"))
        for node in categorical:
            categories = frozenset(members[starts[node] : ends[node]])
            splits[node] = splits[node]._replace(threshold=0.0, categories=categories)
    values = np.zeros((len(left), width))
    values[left < 0] = (
        field("leaf_vector").reshape(-1, width) if width > 1 else field("leaf_value")[left < 0, None]
    )
    return NativeTree(left.tolist(), field("cright").tolist(), splits, values * weight, output)


def _checked(tree: Any, outputs: int) -> dict[str, Any]:
    """The tree with every length and index in range, and whole floats spelled as floats."""
    fields = {name: _integers(tree[name]) for name in _NODE_FIELDS}
    left = fields["left_children"]
    fields["split_type"] = _integers(tree.get("split_type", [0] * len(left)))
    conditions = list(map(float, tree["split_conditions"]))
    width = max(1, int(tree["tree_param"].get("size_leaf_vector", 1)))
    lengths = {*map(len, fields.values()), len(conditions), int(tree["tree_param"]["num_nodes"])}
    if len(lengths) > 1 or width not in (1, outputs):
        raise damaged("a tree is not of the size that it declares")
    reachable(left, fields["right_children"])
    # Statistics of training play no part in a prediction, but Treelite wants them.
    blank = [0.0] * len(left)
    return {
        "tree_param": {"num_nodes": str(len(left)), "size_leaf_vector": str(width)},
        "split_conditions": conditions,
        "parents": left,
        **dict.fromkeys(("loss_changes", "sum_hessian", "base_weights"), blank),
        **fields,
        **_category_sets(tree, fields),
        **(_vector_leaves(tree, fields, width) if width > 1 else {}),
    }


def _integers(values: Any) -> list[int]:
    integers = list(map(operator.index, values))
    if integers and not -1 <= min(integers) <= max(integers) < 1 << 31:
        raise damaged("an index is out of range")
    return integers


def _vector_leaves(tree: Any, fields: dict[str, list[int]], width: int) -> dict[str, Any]:
    """Since 3.2 a leaf's right child is its row in a table of leaves. Before, each node had a row."""
    left, right = np.array(fields["left_children"]), np.array(fields["right_children"])
    table = np.array(tree.get("leaf_weights") or tree["base_weights"], dtype=float).reshape(-1, width)
    leaves = left < 0
    if len(table) < leaves.sum():
        raise damaged("a tree has more leaves than leaf weights")
    weights = table[right[leaves] if tree.get("leaf_weights") else leaves]
    right[leaves] = np.arange(len(weights))
    return {
        "right_children": right.tolist(),
        "leaf_weights": weights.ravel().tolist(),
        "base_weights": [0.0] * (len(left) * width),
    }


def _category_sets(tree: Any, fields: dict[str, list[int]]) -> dict[str, list[int]]:
    sets = {name: _integers(tree.get(name, [])) for name in _CATEGORY_FIELDS}
    members, nodes, starts, sizes = sets.values()
    splits = {
        node for node, kind in enumerate(fields["split_type"]) if kind and fields["left_children"][node] >= 0
    }
    ends = list(accumulate(sizes, initial=0))
    in_order = nodes == sorted(set(nodes)) and ends == sorted(ends) == [*starts, len(members)]
    if not in_order or len(nodes) != len(sizes) or not splits <= set(nodes) or max(fields["split_type"]) > 1:
        raise damaged("a tree's category sets do not match its splits")
    return sets
