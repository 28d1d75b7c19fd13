"""A saved forest's `feature_importances_`, which its library works out on demand and so does not save."""

import re
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from silentwood.errors import ModelError
from silentwood.importers.assembly import check_counts
from silentwood.importers.libraries import xgboost
from silentwood.importers.stand_ins import StandIn


def importances(model: StandIn) -> NDArray[np.float64]:
    if model.name.startswith(("DecisionTree", "ExtraTreeC", "ExtraTreeR")):
        return _shares(_gains(model))
    if model.name.startswith(("RandomForest", "ExtraTrees")):
        return _shares(sum(_shares(_gains(tree)) for tree in model.estimators_))
    if model.name.startswith("GradientBoosting"):
        return _shares(sum(map(_gains, model.estimators_.ravel())))
    if model.name.startswith("AdaBoost"):
        pairs = zip(model.estimators_, model.estimator_weights_, strict=False)
        return np.asarray(
            sum(weight * importances(each) for each, weight in pairs) / model.estimator_weights_.sum()
        )
    if model.kinds("xgboost"):
        return _of_xgboost(model)
    if model.kinds("lightgbm"):
        return _of_lightgbm(model)
    raise ModelError(
        f"a file does not say which columns SelectFromModel took from its {model.name:.60}; "
        "serve the fitted pipeline from Python, or select with RFE"
    )


def _gains(estimator: StandIn) -> NDArray[np.float64]:
    """The impurity that a tree's splits on each column remove."""
    nodes = estimator.tree_.nodes
    impurity = nodes["impurity"] * nodes["weighted_n_node_samples"]
    inner = nodes["left_child"] >= 0
    removed = impurity[inner] - impurity[nodes["left_child"][inner]] - impurity[nodes["right_child"][inner]]
    gains = _totals(estimator.n_features_in_, nodes["feature"][inner], removed)
    return gains / float(nodes["weighted_n_node_samples"][0])


def _shares(weights: Any) -> NDArray[np.float64]:
    return np.asarray(weights / (weights.sum() or 1.0))


def _totals(columns: int, features: Any, amounts: ArrayLike) -> NDArray[np.float64]:
    check_counts(columns, 1)
    totals = np.zeros(columns)
    np.add.at(totals, np.asarray(features, dtype=np.intp), amounts)
    return totals


def _of_xgboost(model: StandIn) -> NDArray[np.float64]:
    learner = xgboost.document_of(model._Booster)["learner"]
    booster, columns = learner["gradient_booster"], int(learner["learner_model_param"]["num_feature"])
    kind = model.importance_type or "gain"
    field = "sum_hessian" if kind.endswith("cover") else "loss_changes"
    splits = [
        (tree["split_indices"][node], tree[field][node])
        for tree in booster.get("gbtree", booster)["model"]["trees"]
        for node, child in enumerate(tree["left_children"])
        if child >= 0
    ]
    features, amounts = np.array(splits, dtype=np.float64).reshape(-1, 2).T
    counts, totals = _totals(columns, features, 1), _totals(columns, features, amounts)
    means = totals / np.maximum(counts, 1)
    return _shares(counts if kind == "weight" else totals if kind.startswith("total") else means)


def _of_lightgbm(model: StandIn) -> NDArray[np.float64]:
    text = model._Booster.state.get("_handle") or model._Booster.handle
    features, gains = (
        np.array(" ".join(re.findall(f"^{name}=(.*)", text, flags=re.M)).split(), dtype=np.float64)
        for name in ("split_feature", "split_gain")
    )
    return _totals(
        model._n_features, features, (gains > 0) * (gains if model.importance_type == "gain" else 1)
    )
