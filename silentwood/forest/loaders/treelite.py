"""Trees parsed by Treelite. Its native code trusts the sizes in a file, so callers check them first."""

import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from silentwood.forest.loaders.assembly import NativeTree, damaged
from silentwood.forest.loaders.routing import Split

_CATEGORICAL_TEST = 2


def parse_xgboost(text: str) -> Any:
    import treelite

    try:
        with warnings.catch_warnings(action="ignore"):
            return treelite.frontend.from_xgboost_json(text)
    except treelite.TreeliteError as error:
        cause = re.sub(r"^\[.*?\] \S+ ", "", str(error).strip().partition("\n")[0])
        raise damaged(f"Treelite cannot read it ({cause:.120})") from None


def native_trees(model: Any, count: int) -> Iterator[NativeTree]:
    """The first `count` trees."""
    header = model.get_header_accessor()
    # A model has several targets or several classes, and -1 says that a tree adds to them all.
    outputs = np.maximum(header.get_field("target_id"), header.get_field("class_id")).tolist()
    width = int(header.get_field("leaf_vector_shape").prod())
    for index in range(count):
        field = model.get_tree_accessor(index).get_field
        left = field("cleft")
        features, thresholds = field("split_index").tolist(), field("threshold").tolist()
        splits = list(map(Split, features, thresholds, field("default_left").astype(bool).tolist()))
        for node in np.flatnonzero(field("node_type") == _CATEGORICAL_TEST):
            members = field("category_list")[
                field("category_list_begin")[node] : field("category_list_end")[node]
            ]
            splits[node] = splits[node]._replace(threshold=0.0, categories=frozenset(members.tolist()))
        values = np.zeros((len(left), width))
        if width == 1:
            values[:, 0] = field("leaf_value")
        else:
            values[left < 0] = field("leaf_vector").reshape(-1, width)
        yield NativeTree(left.tolist(), field("cright").tolist(), splits, values, outputs[index])
