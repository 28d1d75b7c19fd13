"""XGBoost's trees as an Ensemble and back. Only thresholds and leaf values are written."""

import json
from typing import Any

import numpy as np
from numpy.typing import NDArray

from silentwood.errors import ModelError
from silentwood.forest.model import LEAF
from silentwood.training.clustering.ensemble import Ensemble, Loss, NumberedTree, flatten

_LOSSES: dict[str, Loss] = {
    "binary:logistic": "logistic",
    "multi:softprob": "softmax",
    "multi:softmax": "softmax",
    "reg:squarederror": "squared",
    "count:poisson": "poisson",
}


def read(booster: Any, base: NDArray[np.float64]) -> Ensemble:
    """`base` is the raw score before any tree."""
    learner = json.loads(booster.save_raw("json"))["learner"]
    objective = learner["objective"]
    if objective["name"] not in _LOSSES:
        raise ModelError(
            f"the objective {objective['name']} cannot be clustered: serve the model as it is, "
            f"or train with one of {', '.join(_LOSSES)}"
        )
    model, weights = _trees(learner)
    vectors = any(int(tree["tree_param"]["size_leaf_vector"]) > 1 for tree in model["trees"])
    if vectors or int(learner["learner_model_param"]["num_target"]) > 1:
        raise ModelError(
            "a model with several targets or vector leaves cannot be clustered: serve it as it is, "
            "or train one target with multi_strategy='one_output_per_tree'"
        )
    if not model["trees"]:
        raise ModelError("the model has no trees to cluster: train it for at least one round")
    nodes = flatten(map(_native, model["trees"], model["tree_info"], weights))
    positive_weight = float(objective.get("reg_loss_param", {}).get("scale_pos_weight", 1))
    return Ensemble(nodes, base, _LOSSES[objective["name"]], positive_weight)


def write(ensemble: Ensemble, booster: Any) -> None:
    """Put the ensemble's thresholds and leaves into the booster that it was read from."""
    document = json.loads(booster.save_raw("json"))
    model, weights = _trees(document["learner"])
    nodes = ensemble.nodes
    for node in ensemble.numeric_splits():
        model["trees"][nodes.tree[node]]["split_conditions"][nodes.origin[node]] = float(
            nodes.threshold[node]
        )
    for node in np.flatnonzero(nodes.feature == LEAF):
        if weight := weights[nodes.tree[node]]:
            leaf = float(np.float32(nodes.value[node] / weight))
            model["trees"][nodes.tree[node]]["split_conditions"][nodes.origin[node]] = leaf
    booster.load_model(bytearray(json.dumps(document, ensure_ascii=False), "utf-8"))


def _trees(learner: Any) -> tuple[Any, list[float]]:
    """The part of the document that holds the trees, and dart's weight for each."""
    booster = learner["gradient_booster"]
    model = booster.get("gbtree", booster)["model"]
    return model, booster.get("weight_drop") or model.get("weight_drop") or [1.0] * len(model["trees"])


def _native(tree: Any, output: int, weight: float) -> NumberedTree:
    conditions = np.array(tree["split_conditions"], dtype=np.float32)
    segments = zip(
        tree["categories_nodes"], tree["categories_segments"], tree["categories_sizes"], strict=True
    )
    return NumberedTree(
        left=tree["left_children"],
        right=tree["right_children"],
        feature=np.array(tree["split_indices"]),
        threshold=conditions,
        missing_left=np.array(tree["default_left"]),
        output=np.full(len(conditions), output),
        value=conditions.astype(np.float64) * weight,
        gain=np.array(tree["loss_changes"]),
        categories={node: tree["categories"][start : start + size] for node, start, size in segments},
    )
