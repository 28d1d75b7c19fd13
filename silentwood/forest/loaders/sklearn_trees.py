"""The node arrays of scikit-learn's two kinds of tree, and the rule that both route by."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from silentwood.errors import ModelError
from silentwood.forest.loaders.assembly import NativeTree, bitset_members, damaged
from silentwood.forest.loaders.routing import Split
from silentwood.forest.loaders.skops import Saved

# A tree's kinds of split, from scikit-learn 1.10 on.
_NUMERIC, _BITSET, _HASHED = 0, 1, 2
_FIELDS = {
    *("left_child", "right_child", "feature", "threshold", "missing_go_to_left", "left_cat_bitset"),
    *("split_kind", "impurity", "n_node_samples", "weighted_n_node_samples"),
}
_BINNED_FIELDS = {
    *("left", "right", "is_leaf", "value", "feature_idx", "num_threshold", "missing_go_to_left"),
    *("is_categorical", "bitset_idx", "count", "gain", "depth", "bin_threshold"),
}


def goes_left(split: Split, value: float) -> bool:
    """A categorical split lists the codes that do not go with a missing value, as every other value does."""
    if math.isnan(value):
        return split.default_left
    if split.categories is None:
        return value <= split.threshold
    return split.default_left != (0 <= value < math.inf and int(value) in split.categories)


def decision_tree(estimator: Any, vocabularies: Mapping[int, Sequence[Any]]) -> NativeTree:
    """With a row of targets, or of the classes' weights, for each node."""
    tree = estimator.tree_
    saved = isinstance(tree, Saved)
    # A live tree's arrays are unchecked views of `node_count` nodes.
    if not 0 < tree.node_count <= (len(tree.nodes) if saved else tree.capacity):
        raise damaged("a tree is not of the size that it declares")
    state = tree.state if saved else tree.__getstate__()
    nodes = state["nodes"]
    _check_fields(nodes, _FIELDS, saved)
    if nodes["left_child"].min() < -1:
        raise damaged("a node's child does not exist")
    inner = nodes[nodes["left_child"] >= 0]
    # Before 1.3 a tree took no missing value.
    defaults = _field(inner, "missing_go_to_left").astype(bool).tolist()
    splits = list(map(Split, inner["feature"].tolist(), inner["threshold"].tolist(), defaults))
    for index in np.flatnonzero(_field(inner, "split_kind") != _NUMERIC).tolist():
        count = len(vocabularies.get(splits[index].feature, ()))
        left = _left_codes(int(inner["split_kind"][index]), inner["left_cat_bitset"][index], count)
        splits[index] = _categorical(splits[index], left, frozenset(range(count)))
    values = state["values"].reshape(len(nodes), -1)
    return NativeTree(nodes["left_child"].tolist(), nodes["right_child"].tolist(), splits, values)


def binned_tree(
    predictor: Any, columns: Sequence[int], known: Mapping[int, frozenset[int]], output: int
) -> NativeTree:
    """`columns` gives the model's column for each feature of the tree, and `known` such a feature's codes."""
    nodes = predictor.nodes
    _check_fields(nodes, _BINNED_FIELDS, isinstance(predictor, Saved))
    if predictor.raw_left_cat_bitsets.shape[1:] != (8,):
        raise damaged("a tree's category sets are cut short")
    names = ["feature_idx", "num_threshold", "missing_go_to_left", "is_categorical", "bitset_idx"]
    splits = []
    for feature, threshold, default, categorical, index in nodes[nodes["is_leaf"] == 0][names].tolist():
        if not 0 <= feature < len(columns):
            raise damaged("a node tests a feature that does not exist")
        split = Split(columns[feature], threshold, bool(default))
        if categorical:
            split = _categorical(split, bitset_members(predictor.raw_left_cat_bitsets[index]), known[feature])
        splits.append(split)
    left = np.where(nodes["is_leaf"], -1, nodes["left"].astype(np.int64))
    return NativeTree(left.tolist(), nodes["right"].tolist(), splits, nodes["value"][:, None], output)


def _check_fields(nodes: NDArray[Any], known: set[str], saved: bool) -> None:
    """A live model's own predictions will show whether a new field matters. A file's may not be at hand."""
    if saved and (unknown := sorted(set(nodes.dtype.names or ()) - known)):
        raise ModelError(
            f"its trees have a field {unknown[0]!r:.40} that this version of SilentWood does not know; "
            "upgrade SilentWood, or give the fitted object, which can be checked"
        )


def _field(nodes: NDArray[Any], name: str) -> NDArray[Any]:
    return nodes[name] if name in (nodes.dtype.names or ()) else np.zeros(len(nodes), np.uint8)


def _categorical(split: Split, left: frozenset[int], known: frozenset[int]) -> Split:
    return split._replace(threshold=0.0, categories=known - left if split.default_left else left)


def _left_codes(kind: int, words: NDArray[np.uint32], count: int) -> frozenset[int]:
    if kind == _BITSET:
        return bitset_members(words)
    if kind != _HASHED:
        raise ModelError(f"its trees have a kind of split, {kind}, that SilentWood does not know")
    # An extra tree keeps a seed, and sends a code left if the lowbias32 hash of the two is odd.
    mixed = np.arange(count, dtype=np.uint32) ^ np.uint32(words[0])
    for shift, factor in [(16, 0x7FEB352D), (15, 0x846CA68B), (16, 1)]:
        mixed = (mixed ^ mixed >> np.uint32(shift)) * np.uint32(factor)
    return frozenset(np.flatnonzero(mixed & np.uint32(1)).tolist())
