"""XGBoost models, from the document that `save_model` writes. XGBoost itself is never imported."""

import json
import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from silentwood.errors import ModelError
from silentwood.forest.links import EXPECTILE_GAP
from silentwood.forest.loaders import ubjson
from silentwood.forest.loaders.assembly import (
    assemble,
    check_counts,
    damaged,
    features_of,
    labels_of,
)
from silentwood.forest.loaders.routing import Rule, Split
from silentwood.forest.loaders.xgboost_trees import parse_trees
from silentwood.forest.model import Forest
from silentwood.forest.schema import CLASSIFIER_LINKS, Label, Schema

_OBJECTIVES = {
    "identity": "reg:squarederror reg:linear reg:squaredlogerror reg:pseudohubererror reg:absoluteerror "
    "reg:quantileerror binary:logitraw rank:pairwise rank:ndcg rank:map",
    "sigmoid": "binary:logistic reg:logistic",
    "exp": "count:poisson reg:gamma reg:tweedie survival:cox survival:aft",
    "softmax": "multi:softprob multi:softmax",
    "hinge": "binary:hinge",
    "expectiles": "reg:expectileerror",
}
_LINKS = {objective: link for link, objectives in _OBJECTIVES.items() for objective in objectives.split()}
# XGBoost sends a category from here up, like a negative one, the way of those outside the set.
_CATEGORY_LIMIT = 1 << 24
# The type codes of unsigned categories, which UBJSON holds as signed numbers.
_UNSIGNED_BITS = {10: 8, 12: 16, 14: 32, 16: 64}


def from_object(model: Any, all_trees: bool, missing: float | None) -> Forest:
    """A Booster uses every tree, and a scikit-learn wrapper stops at its best iteration."""
    if not hasattr(model, "get_booster"):
        return from_document(ubjson.loads(bytes(model.save_raw("ubj"))), True, missing)
    if not model.__sklearn_is_fitted__():
        raise ModelError(f"the {type(model).__name__} is not fitted; call fit first")
    document = ubjson.loads(bytes(model.get_booster().save_raw("ubj")))
    wrapper = {
        "_estimator_type": "classifier" if hasattr(model, "predict_proba") else "regressor",
        "missing": None if model.missing is None else float(model.missing),
    }
    document["learner"]["attributes"]["scikit_learn"] = json.dumps(wrapper)
    return from_document(document, all_trees, missing)


def from_document(document: Any, all_trees: bool, missing: float | None) -> Forest:
    learner = document["learner"]
    booster = learner["gradient_booster"]
    if booster["name"] not in ("gbtree", "dart"):
        raise ModelError(f"the booster {booster['name']!r:.40} is not a forest; train with gbtree or dart")
    model = booster.get("gbtree", booster)["model"]
    attributes = learner.get("attributes", {})
    wrapper = json.loads(attributes.get("scikit_learn", "{}"))
    version = tuple(document["version"])
    schema = _schema(learner, dict(_vocabularies(model, version)), wrapper, version)

    total = len(model["trees"])
    weights = booster.get("weight_drop", model.get("weight_drop", [1.0] * total))
    if not total == len(weights) == len(model["tree_info"]) == int(model["gbtree_model_param"]["num_trees"]):
        raise damaged("it does not hold the number of trees that it declares")
    notes = []
    count = total if all_trees else min(total, _best_count(attributes, model, schema.outputs))
    if count < total:
        notes.append(
            f"stopping at best_iteration {int(attributes['best_iteration'])} ({count} of {total} trees), as "
            "XGBoost's scikit-learn wrapper does; --all-trees uses them all, as a Booster does"
        )
    marker = wrapper.get("missing") if missing is None else missing
    marker = math.nan if marker is None else float(np.float32(marker))
    if not math.isnan(marker):
        notes.append(f"{marker:g} is a missing value, as NaN is")
    base = _base(learner["learner_model_param"]["base_score"], learner["objective"]["name"], version)
    trees = parse_trees(model, weights[:count], schema)
    return assemble(schema, trees, base, _rule(marker), notes)


def _rule(marker: float) -> Rule:
    def goes_left(split: Split, value: float) -> bool:
        if math.isnan(value) or value == marker:
            return split.default_left
        if split.categories is None:
            return value < split.threshold
        return not 0 <= value < _CATEGORY_LIMIT or int(value) not in split.categories

    return Rule(goes_left, edges=(marker,), sparse_zeros=False, unseen_missing=False)


def _schema(
    learner: Any, vocabularies: dict[int, list[Any]], wrapper: Any, version: tuple[int, ...]
) -> Schema:
    sizes = learner["learner_model_param"]
    columns = int(sizes["num_feature"])
    outputs = max(int(sizes.get("num_class", 0)), int(sizes.get("num_target", 1)))
    check_counts(columns, outputs)
    objective = learner["objective"]["name"]
    if objective not in _LINKS:
        raise ModelError(f"the XGBoost objective {objective!r:.40} is not supported")
    link = _LINKS[objective]
    if objective == "reg:quantileerror" and outputs > 1 and version >= (3, 4):
        link = "sorted"
    kind = wrapper.get("_estimator_type", "classifier" if objective.startswith("binary:") else "regressor")
    classes: tuple[Label, ...] | None = None
    if link == "softmax" or (kind == "classifier" and outputs == 1 and link in CLASSIFIER_LINKS):
        # Until 1.6 the wrapper coded the labels itself, and saved them.
        classes = labels_of(wrapper.get("classes_", range(max(outputs, 2))))
    elif kind == "classifier" and link == "sigmoid":
        link, classes = "multilabel", tuple(range(outputs))
    elif kind == "classifier" and link != "hinge":
        raise ModelError(f"a classifier with {outputs} outputs and objective {objective} is not supported")
    names = learner.get("feature_names") or None
    features = features_of(columns, names, vocabularies)
    return Schema(features, columns, names is not None, outputs, link, classes=classes)


def _vocabularies(model: Any, version: tuple[int, ...]) -> Iterator[tuple[int, list[Any]]]:
    """Since 3.1, each column's categories in the order of their codes."""
    for column, encoding in enumerate(model.get("cats", {}).get("enc", [])):
        if encoding.get("offsets"):
            text = bytes(byte & 0xFF for byte in encoding["values"])
            if version < (3, 4) and not text.isascii():
                raise ModelError(
                    f"column {column} has categories that are not ASCII, which XGBoost before 3.4 saves "
                    "garbled; train with XGBoost 3.4 or later, or rename them"
                )
            yield column, [text[start:end].decode() for start, end in pairwise(encoding["offsets"])]
        elif bits := _UNSIGNED_BITS.get(encoding.get("type")):
            yield column, [value % (1 << bits) for value in encoding["values"]]
        elif encoding["values"]:
            yield column, encoding["values"]


def _best_count(attributes: Any, model: Any, outputs: int) -> int:
    """The number of trees up to the best iteration."""
    if "best_iteration" not in attributes:
        return len(model["trees"])
    rounds = int(attributes["best_iteration"]) + 1
    if rounds < 1:
        raise damaged("its best_iteration is negative")
    if starts := model.get("iteration_indptr"):
        return int(starts[min(rounds, len(starts) - 1)])
    # Before 1.6 num_parallel_tree was not saved, but an iteration's trees have always been in class order.
    if "num_parallel_tree" in model["gbtree_model_param"]:
        return rounds * outputs * int(model["gbtree_model_param"]["num_parallel_tree"])
    if outputs > 1:
        return rounds * outputs * int(model["tree_info"].index(1))
    return int(attributes.get("best_ntree_limit", rounds))


def _base(text: str, objective: str, version: tuple[int, ...]) -> NDArray[np.float32]:
    """Since 1.0 the base score is saved after the link, and XGBoost undoes that in float32."""
    score = np.array([float(number) for number in text.strip("[]").split(",")], dtype=np.float32)
    link = _LINKS[objective] if version >= (1,) else "identity"
    if link == "sigmoid" or (objective == "binary:logitraw" and (1,) <= version < (1, 3, 1)):
        score = -np.log(1 / np.clip(score, 1e-6, 1 - 1e-6) - 1)
    if link == "expectiles":
        steps = np.maximum(np.diff(score) - EXPECTILE_GAP, EXPECTILE_GAP)
        score[1:] = steps + np.log(-np.expm1(-steps))
    return np.log(score) if link == "exp" else score
