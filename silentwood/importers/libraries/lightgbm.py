"""LightGBM models, from their text. LightGBM itself is never imported."""

import re
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from silentwood.errors import ModelError
from silentwood.forest.model import Forest
from silentwood.forest.schema import CLASSIFIER_LINKS, Label, Schema
from silentwood.importers.assembly import (
    NativeTree,
    assemble,
    bitset_members,
    check_counts,
    damaged,
    features_of,
    labels_of,
)
from silentwood.importers.libraries.lightgbm_categories import vocabularies
from silentwood.importers.options import Reading
from silentwood.importers.routing import Reals, Rule, Sides, Split
from silentwood.importers.stand_ins import StandIn

_OBJECTIVES = {
    "identity": "regression regression_l1 huber fair quantile mape lambdarank rank_xendcg custom",
    "sigmoid": "binary multiclassova cross_entropy xentropy",
    "softmax": "multiclass",
    "exp": "poisson gamma tweedie",
    "softplus": "cross_entropy_lambda xentlambda",
}
_LINKS = {objective: link for link, objectives in _OBJECTIVES.items() for objective in objectives.split()}
# LightGBM reads anything this small as 0.
_TINY = float(np.float32(1e-35))
# The bits of a decision type, and the kinds of missing value above them. Kind 0 compares NaN as 0.
_CATEGORICAL, _DEFAULT_LEFT = 1, 2
_ZERO_IS_MISSING, _NAN_IS_MISSING = 1, 2


def parts_of(model: StandIn, reading: Reading) -> tuple[str, tuple[Label, ...] | None, int]:
    """An object's text, labels and best iteration, for `from_text`. A Booster too stops at its best."""
    wrapped = "Booster" not in model.kinds("lightgbm")
    booster: Any = getattr(model, "_Booster", None) if wrapped else model
    if booster is None:
        raise ModelError(f"the {model.name} is not fitted; call fit first")
    labels = getattr(model, "_classes", None)
    labels = None if not wrapped else labels_of(() if labels is None else labels)
    best = 0 if reading.all_trees else max(booster.best_iteration or 0, 0)
    # Before 4.0 the attribute had no underscore.
    return booster.state.get("_handle") or booster.handle, labels, int(best)


def from_text(text: str, reading: Reading, labels: tuple[Label, ...] | None = None, best: int = 0) -> Forest:
    """`labels` are a wrapper's classes, which a regressor leaves empty. It stops at any `best` iteration."""
    reading.refuse_xgboost_options()
    text = tidied(text)
    header, *sections = map(_fields, re.split(r"^Tree=\d+$", text.partition("\nend of trees")[0], flags=re.M))
    declared = len(header["tree_sizes"].split()) if "tree_sizes" in header else len(sections)
    complete = header.get("version", "v2") == "v2" or "\nend of parameters" in text
    if not complete or declared != len(sections) or any("shrinkage" not in tree for tree in sections):
        raise damaged("it is cut short")
    if best:
        del sections[best * int(header.get("num_tree_per_iteration", header["num_class"])) :]
    schema = _schema(header, len(sections), labels)
    names = [feature.name for feature in schema.features]
    seen = reading.categories(schema) if reading.categories else None
    found, notes = vocabularies(text, names, header["feature_infos"].split(), seen)
    schema = replace(schema, features=features_of(schema.columns, names, found))
    trees = (_tree(section, index % schema.outputs) for index, section in enumerate(sections))
    return assemble(schema, trees, 0.0, Rule(_goes_left, edges=(-_TINY, _TINY), bits=64), notes)


def tidied(text: str) -> str:
    """With the line endings that LightGBM writes."""
    return "\n".join(line.strip() for line in re.split("\r\n?|\n", text))


def _fields(section: str) -> dict[str, str]:
    return {name: value for name, _, value in (line.partition("=") for line in section.split("\n"))}


def _schema(header: dict[str, str], trees: int, labels: tuple[Label, ...] | None) -> Schema:
    columns = int(header["max_feature_idx"]) + 1
    outputs = int(header.get("num_tree_per_iteration", header["num_class"]))
    check_counts(columns, outputs)
    objective, *options = header.get("objective", "custom").split()
    if objective not in _LINKS:
        raise ModelError(f"the LightGBM objective {objective!r:.40} is not supported")
    link = "signed_square" if "sqrt" in options else _LINKS[objective]
    scale = next((float(option[8:]) for option in options if option.startswith("sigmoid:")), 1.0)
    if "average_output" in header:
        # A random forest's raw score is the sum of its trees, and only the link takes their mean.
        scale /= max(1, trees // outputs)
    classes: tuple[Label, ...] | None = None
    if labels and objective != "custom":
        if link not in CLASSIFIER_LINKS:
            raise ModelError(f"a classifier with objective {objective} is not supported")
        classes = labels
    elif objective.startswith("multiclass") or (objective == "binary" and labels is None):
        classes = tuple(range(max(outputs, 2)))
    names = header["feature_names"].split(" ")
    named = names != [f"Column_{column}" for column in range(columns)]
    features = features_of(columns, names, {})
    return Schema(features, columns, named, outputs, link, scale, classes, rounds_integers=True)


def _tree(fields: dict[str, str], output: int) -> NativeTree:
    if fields.get("is_linear", "0") != "0":
        raise ModelError("LightGBM's linear trees are not supported; train with linear_tree=False")
    leaves = [float(value) for value in fields["leaf_value"].split()]
    inner = int(fields["num_leaves"]) - 1
    names = ("left_child", "right_child", "split_feature", "decision_type", "threshold")
    arrays = [fields.get(name, "").split() for name in names]
    if len(leaves) != inner + 1 or {len(array) for array in arrays} != {inner}:
        raise damaged("a tree's arrays differ in length")
    # Leaf n is written as ~n, and here follows the inner nodes.
    left, right, features, kinds = (np.array(list(map(int, array)), dtype=np.int64) for array in arrays[:4])
    left, right = (np.where(child >= 0, child, inner + ~child) for child in (left, right))
    thresholds = np.array(list(map(float, arrays[4])))
    sets = _category_sets(fields)
    categories = {}
    for node in np.flatnonzero(kinds & _CATEGORICAL).tolist():
        if thresholds[node] not in sets:
            raise damaged("a categorical split has no categories of its own")
        categories[node] = sets.pop(thresholds[node])
    left, right, features, kinds, thresholds = (
        np.append(array, [-1] * len(leaves)) for array in (left, right, features, kinds, thresholds)
    )
    values = np.array([0.0] * inner + leaves)[:, None]
    defaults, modes = kinds & _DEFAULT_LEFT > 0, kinds >> 2 & 3
    return NativeTree(left, right, features, thresholds, defaults, values, categories, modes, output)


def _category_sets(fields: dict[str, str]) -> dict[float, frozenset[int]]:
    """By the number that a categorical split has in place of a threshold."""
    words = np.array([int(word) for word in fields.get("cat_threshold", "").split()], dtype="<u4")
    bounds = [int(bound) for bound in fields.get("cat_boundaries", "0").split()]
    if bounds != sorted(bounds) or (bounds[0], bounds[-1]) != (0, len(words)):
        raise damaged("a tree's category sets are cut short")
    return dict(enumerate(bitset_members(words[start:end]) for start, end in pairwise(bounds)))


def _goes_left(split: Split, values: Reals) -> Sides:
    if split.categories is not None:
        # Truncation takes everything between -1 and 1 to category 0.
        return split.lists(values)
    zero = ~(np.abs(values) > _TINY)
    missing = np.where(
        split.mode == _NAN_IS_MISSING, np.isnan(values), zero & (split.mode == _ZERO_IS_MISSING)
    )
    return split.by_default(missing, np.where(zero, 0, values) <= split.threshold)
