"""XGBoost models, from the document that `save_model` writes. XGBoost itself is never imported."""

import json
import math
import re
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from silentwood.errors import ModelError
from silentwood.forest.links import EXPECTILE_GAP
from silentwood.forest.model import Forest
from silentwood.forest.schema import CLASSIFIER_LINKS, Label, Schema
from silentwood.importers.assembly import (
    assemble,
    check_counts,
    damaged,
    features_of,
    labels_of,
)
from silentwood.importers.formats import ubjson, xgboost_binary
from silentwood.importers.libraries.xgboost_categories import with_vocabularies
from silentwood.importers.libraries.xgboost_trees import parse_trees
from silentwood.importers.options import Reading
from silentwood.importers.routing import Reals, Rule, Sides, Split
from silentwood.importers.stand_ins import StandIn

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
# The objectives that are commonly trained with a base margin, which no file records.
_EXPOSURES = ("count:poisson", "reg:tweedie")
_NEWEST_VERSION = (3, 4)


def as_booster(reading: Reading) -> Reading:
    """A Booster uses every tree, and heeds no missing marker that a wrapper has left in it."""
    return replace(reading, all_trees=True, missing=math.nan if reading.missing is None else reading.missing)


def as_file(model: StandIn, reading: Reading) -> tuple[Any, Reading]:
    """The document and the options with which a file would mean what this object does."""
    kinds = model.kinds("xgboost")
    if "Booster" in kinds:
        return document_of(model), replace(reading, all_trees=True)
    if getattr(model, "_Booster", None) is None:
        raise ModelError(f"the {model.name} is not fitted; call fit first")
    document = document_of(model._Booster)
    wrapper: dict[str, Any] = {
        "_estimator_type": "classifier" if any("Classifier" in kind for kind in kinds) else "regressor",
        "missing": None if model.missing is None else float(model.missing),
    }
    if "best_ntree_limit" in model.state:
        wrapper["best_ntree_limit"] = int(model.best_ntree_limit)
    if "classes_" in model.state:
        wrapper["classes_"] = labels_of(model.classes_)
    document["learner"].setdefault("attributes", {})["scikit_learn"] = json.dumps(wrapper)
    return document, reading


def document_of(booster: StandIn) -> Any:
    """What `save_model` would write for a Booster. Its saved state has that, beside its settings."""
    handle = bytes(memoryview(booster.handle))
    if handle.startswith(b"{"):
        document = (json.loads if handle.startswith(b'{"') else ubjson.loads)(handle)["Model"]
    else:
        # Before 1.3 it is in the old binary format, after a header that says where the settings start.
        document = xgboost_binary.loads(re.sub(rb"(?s)\ACONFIG-offset:.{8}", b"", handle))
    # Before 1.4 only the Python object had the names, and it made some up for an array.
    names = list(booster.state.get("feature_names") or ())
    if names != [f"f{column}" for column in range(len(names))]:
        document["learner"]["feature_names"] = names
    return document


def from_document(document: Any, reading: Reading) -> Forest:
    learner = document["learner"]
    booster = learner["gradient_booster"]
    if booster["name"] not in ("gbtree", "dart"):
        raise ModelError(f"the booster {booster['name']!r:.40} is not a forest; train with gbtree or dart")
    model = booster.get("gbtree", booster)["model"]
    attributes = learner.get("attributes", {})
    wrapper = json.loads(attributes.get("scikit_learn", "{}"))
    version = tuple(document["version"])
    schema, notes = with_vocabularies(_schema(learner, wrapper, version), learner, model, version, reading)

    total = len(model["trees"])
    weights = booster.get("weight_drop", model.get("weight_drop", [1.0] * total))
    if not total == len(weights) == len(model["tree_info"]) == int(model["gbtree_model_param"]["num_trees"]):
        raise damaged("it does not hold the number of trees that it declares")
    # Before 1.4 the wrapper went by a count of its own, of the trees for each output.
    limit = int(wrapper.get("best_ntree_limit", 0)) if version < (1, 4) else 0
    count = total if reading.all_trees else min(total, _best_count(attributes, model, schema.outputs, limit))
    if count < total:
        notes.append(
            f"stopping at best_iteration {int(attributes['best_iteration'])} ({count} of {total} trees), as "
            "XGBoost's scikit-learn wrapper does; --all-trees uses them all, as a Booster does"
        )
    marker = marker_of(attributes, reading)
    if not math.isnan(marker):
        notes.append(f"{marker:g} is a missing value, as NaN is")
    base = _base(learner["learner_model_param"]["base_score"], learner["objective"]["name"], version)
    if reading.base_margin:
        base = np.zeros_like(base)
        notes.append("leaving out the base score: a client adds its row's base margin to the raw score")
    elif learner["objective"]["name"] in _EXPOSURES:
        notes.append("if it was trained with a base_margin, such as an exposure, serve it with --base-margin")
    if version[:2] > _NEWEST_VERSION:
        notes.append(
            f"XGBoost {version[0]}.{version[1]}, which saved the model, is newer than any that SilentWood "
            "knows; only where that version is installed is the model checked against its own predictions"
        )
    trees = parse_trees(model, weights[:count], schema.outputs)
    return assemble(schema, trees, base, _rule(marker), notes)


def marker_of(attributes: Any, reading: Reading) -> float:
    """The number that is a missing value, or NaN."""
    wrapper = json.loads(attributes.get("scikit_learn", "{}"))
    marker = wrapper.get("missing") if reading.missing is None else reading.missing
    return math.nan if marker is None else float(np.float32(marker))


def _rule(marker: float) -> Rule:
    def goes_left(split: Split, values: Reals) -> Sides:
        if split.categories is None:
            left = values < split.threshold
        else:
            left = ~((values >= 0) & (values < _CATEGORY_LIMIT) & split.lists(values))
        return split.by_default(np.isnan(values) | (values == marker), left)

    return Rule(goes_left, edges=(marker,), sparse_zeros=False, unseen_missing=False)


def _schema(learner: Any, wrapper: Any, version: tuple[int, ...]) -> Schema:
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
    features = features_of(columns, names, {})
    return Schema(features, columns, names is not None, outputs, link, classes=classes)


def _best_count(attributes: Any, model: Any, outputs: int, limit: int) -> int:
    """The number of trees up to the best iteration."""
    if "best_iteration" not in attributes:
        return len(model["trees"])
    rounds = int(attributes["best_iteration"]) + 1
    if rounds < 1:
        raise damaged("its best_iteration is negative")
    if limit > 0:
        return limit * outputs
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
