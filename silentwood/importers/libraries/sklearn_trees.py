"""The node arrays of scikit-learn's two kinds of tree, and the rule that both route by."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from silentwood.errors import ModelError
from silentwood.importers.assembly import NativeTree, bitset_members, damaged, none_and_nan
from silentwood.importers.routing import Positions, Reals, Sides, Split
from silentwood.importers.stand_ins import StandIn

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


def goes_left(split: Split, values: Reals) -> Sides:
    """A categorical split lists the codes that do not go with a missing value, as every other value does."""
    if split.categories is None:
        return split.by_default(np.isnan(values), values <= split.threshold)
    if split.mode:
        # A missing value is None, which has that code less 1. A row with that code is of an unseen category.
        none = split.mode - 1
        values = np.where(np.isnan(values), none, np.where(values == none, np.nan, values))
    return split.by_default(~((values >= 0) & split.lists(values)), not split.default_left)


def with_none_missing(tree: NativeTree, codes: Mapping[int, int], both: Mapping[int, str]) -> NativeTree:
    """`codes` are those of None, by column. `both` has the names of the columns that held NaN as well."""
    mode = np.zeros_like(tree.left)
    for node, listed in tree.categories.items():
        if (column := int(tree.feature[node])) in codes:
            if column in both and codes[column] in listed:
                raise none_and_nan(both[column], "held")
            mode[node] = codes[column] + 1
    return replace(tree, mode=mode)


def decision_tree(estimator: Any, vocabularies: Mapping[int, Sequence[Any]]) -> NativeTree:
    """With a row of targets, or of the classes' weights, for each node."""
    tree = estimator.tree_
    nodes = tree.nodes
    if not 0 < tree.node_count <= len(nodes):
        raise damaged("a tree is not of the size that it declares")
    _check_fields(tree, _FIELDS)
    left, right, feature = (nodes[name].astype(np.int64) for name in ("left_child", "right_child", "feature"))
    if left.min() < -1:
        raise damaged("a node's child does not exist")
    # Before 1.3 a tree took no missing value.
    defaults, kinds = _field(nodes, "missing_go_to_left").astype(bool), _field(nodes, "split_kind")
    sets = {}
    for node in np.flatnonzero((kinds != _NUMERIC) & (left >= 0)).tolist():
        count = sum(each == each for each in vocabularies.get(feature[node], ()))
        codes = _left_codes(int(kinds[node]), nodes["left_cat_bitset"][node], count)
        sets[node] = frozenset(range(count)) - codes if defaults[node] else codes
    values = tree.values.reshape(len(nodes), -1)
    return NativeTree(left, right, feature, nodes["threshold"], defaults, values, sets)


def binned_tree(
    predictor: Any, columns: Positions, known: Mapping[int, frozenset[int]], output: int
) -> NativeTree:
    """`columns` gives the model's column for each feature of the tree, and `known` such a feature's codes."""
    nodes = predictor.nodes
    _check_fields(predictor, _BINNED_FIELDS)
    if predictor.raw_left_cat_bitsets.shape[1:] != (8,):
        raise damaged("a tree's category sets are cut short")
    left = np.where(nodes["is_leaf"], -1, nodes["left"].astype(np.int64))
    feature = np.where(left >= 0, nodes["feature_idx"], 0)
    if not 0 <= feature.min() <= feature.max() < len(columns):
        raise damaged("a node tests a feature that does not exist")
    defaults = nodes["missing_go_to_left"].astype(bool)
    sets = {}
    for node in np.flatnonzero(nodes["is_categorical"].astype(bool) & (left >= 0)).tolist():
        codes = bitset_members(predictor.raw_left_cat_bitsets[nodes["bitset_idx"][node]])
        others = known[feature[node]] - codes
        sets[node] = others if defaults[node] else codes
    right, values = nodes["right"].astype(np.int64), nodes["value"][:, None]
    return NativeTree(
        left, right, columns[feature], nodes["num_threshold"], defaults, values, sets, None, output
    )


def _check_fields(tree: StandIn, known: set[str]) -> None:
    """A live model's own predictions will show whether a new field matters. A file's may not be at hand."""
    if tree.live is None and (unknown := sorted(set(tree.nodes.dtype.names or ()) - known)):
        raise ModelError(
            f"its trees have a field {unknown[0]!r:.40} that this version of SilentWood does not know; "
            "upgrade SilentWood, or give the fitted object, which can be checked"
        )


def _field(nodes: NDArray[Any], name: str) -> NDArray[Any]:
    return nodes[name] if name in (nodes.dtype.names or ()) else np.zeros(len(nodes), np.uint8)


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
