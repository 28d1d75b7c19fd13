"""scikit-learn's trees, forests, gradient boostings and AdaBoost, from the arrays of the fitted object.

No native code walks a tree before it has been checked, as one from a file may point anywhere.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn import dummy, ensemble
from sklearn.base import is_classifier
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

from silentwood.errors import ModelError
from silentwood.forest.loaders.assembly import (
    NativeTree,
    assemble,
    bitset_members,
    check_counts,
    damaged,
    features_of,
    labels_of,
)
from silentwood.forest.loaders.routing import Rule, Split
from silentwood.forest.model import Forest
from silentwood.forest.schema import Schema

_TREES = (DecisionTreeClassifier, DecisionTreeRegressor)
_FORESTS = (
    ensemble.RandomForestClassifier,
    ensemble.RandomForestRegressor,
    ensemble.ExtraTreesClassifier,
    ensemble.ExtraTreesRegressor,
)
_BOOSTINGS = (ensemble.GradientBoostingClassifier, ensemble.GradientBoostingRegressor)
_HISTOGRAMS = (ensemble.HistGradientBoostingClassifier, ensemble.HistGradientBoostingRegressor)
_LINKS = {
    "IdentityLink": ("identity", 1.0),
    "LogLink": ("exp", 1.0),
    "LogitLink": ("sigmoid", 1.0),
    "HalfLogitLink": ("sigmoid", 2.0),
    "MultinomialLogit": ("softmax", 1.0),
}
_ADVICE = {
    "Pipeline": "pass its last step, and give it rows that the steps before it have transformed",
    "GridSearchCV": "pass its best_estimator_",
    "RandomizedSearchCV": "pass its best_estimator_",
    "AdaBoostRegressor": "it takes a weighted median of its trees, where a forest here takes a sum",
}


def from_object(model: Any) -> Forest:
    name = type(model).__name__
    for kinds, read in [
        (_TREES + _FORESTS, _averaged),
        (_BOOSTINGS, _boosted),
        (_HISTOGRAMS, _binned),
        (ensemble.AdaBoostClassifier, _voted),
    ]:
        if isinstance(model, kinds):
            if not hasattr(model, "n_features_in_"):
                raise ModelError(f"the {name} is not fitted; call fit first")
            return read(model)
    advice = _ADVICE.get(name, "use a decision tree, a forest, gradient boosting or AdaBoostClassifier")
    raise ModelError(f"{name} is not supported; {advice}")


def _goes_left(split: Split, value: float) -> bool:
    if math.isnan(value):
        return split.default_left
    return value <= split.threshold if split.categories is None else value in split.categories


_RULE = Rule(_goes_left)


def _schema(model: Any, outputs: int, vocabularies: dict[int, Any] | None = None) -> Schema:
    columns = int(model.n_features_in_)
    check_counts(columns, outputs)
    names = getattr(model, "feature_names_in_", None)
    classes = labels_of(model.classes_) if is_classifier(model) else None
    features = features_of(columns, names, vocabularies or {})
    return Schema(features, columns, names is not None, outputs, classes=classes)


def _with_link(schema: Schema, model: Any) -> Schema:
    name = type(model._loss.link).__name__
    if name not in _LINKS:
        raise ModelError(f"a loss with the link {name} is not supported")
    link, scale = _LINKS[name]
    return replace(schema, link=link, link_scale=scale)


def _tree(estimator: Any) -> NativeTree:
    """With a row of targets, or of shares of the classes, for each node."""
    tree = estimator.tree_
    # The arrays are unchecked views of `node_count` nodes.
    if not 0 < tree.node_count <= tree.capacity:
        raise damaged("a tree is not of the size that it declares")
    defaults = tree.missing_go_to_left.astype(bool).tolist()
    splits = list(map(Split, tree.feature.tolist(), tree.threshold.tolist(), defaults))
    values = tree.value.reshape(tree.node_count, -1)
    return NativeTree(tree.children_left.tolist(), tree.children_right.tolist(), splits, values)


def _weighted(estimator: Any, weight: float, output: int = 0) -> NativeTree:
    tree = _tree(estimator)
    return replace(tree, values=tree.values * weight, output=output)


def _averaged(model: Any) -> Forest:
    if is_classifier(model) and model.n_outputs_ > 1:
        raise ModelError(f"a {type(model).__name__} with several targets is not supported; fit one for each")
    estimators = [model] if isinstance(model, _TREES) else model.estimators_
    schema = _schema(model, len(model.classes_) if is_classifier(model) else int(model.n_outputs_))
    return assemble(schema, (_weighted(each, 1 / len(estimators)) for each in estimators), 0.0, _RULE)


def _boosted(model: Any) -> Forest:
    start = model.init_
    constant = (
        isinstance(start, dummy.DummyRegressor | dummy.DummyClassifier) and start.strategy != "stratified"
    )
    if not constant and start != "zero":
        raise ModelError(
            f"gradient boosting from init={type(start).__name__} is not supported; leave init unset"
        )
    schema = _with_link(_schema(model, model.estimators_.shape[1]), model)
    if schema.link == "sigmoid":
        # Alone among the binary classifiers, this one answers its second class at a margin of exactly 0.
        schema = replace(schema, link="sigmoid_inclusive")
    stages = np.ndenumerate(model.estimators_)
    trees = (_weighted(estimator, model.learning_rate, output) for (_, output), estimator in stages)
    return assemble(schema, trees, model._raw_predict_init(np.zeros((1, schema.columns))), _RULE)


def _voted(model: Any) -> Forest:
    """SAMME: a tree gives its weight to the class that it predicts, and takes as much from the others."""
    if getattr(model, "algorithm", "SAMME") == "SAMME.R":
        raise ModelError("AdaBoost's SAMME.R algorithm is not supported; train with SAMME")
    for estimator in model.estimators_:
        if not isinstance(estimator, DecisionTreeClassifier):
            raise ModelError(
                f"AdaBoost over {type(estimator).__name__} is not supported; boost decision trees"
            )
    count = len(model.classes_)
    schema = _schema(model, 1 if count == 2 else count)
    others = max(count - 1, 1)
    votes: NDArray[np.float64] = np.where(np.eye(count, dtype=bool), float(count > 1), -1 / others)
    if count == 2:
        votes = votes[:, 1:] - votes[:, :1]
    shares = model.estimator_weights_ / model.estimator_weights_.sum()
    trees = (
        replace(tree, values=votes[tree.values.argmax(axis=1)] * share)
        for tree, share in zip(map(_tree, model.estimators_), shares, strict=False)
    )
    schema = replace(schema, link="sigmoid" if count == 2 else "softmax", link_scale=1 / others)
    return assemble(schema, trees, 0.0, _RULE)


def _binned(model: Any) -> Forest:
    vocabularies = {}
    columns: Sequence[int] = range(model.n_features_in_)
    if model._preprocessor is not None:
        # The trees see the categorical columns first, as codes in the encoder's vocabularies.
        columns = np.argsort(~model.is_categorical_, kind="stable").tolist()
        known = model._preprocessor.named_transformers_["encoder"].categories_
        vocabularies = {
            column: [category for category in categories if category == category]
            for column, categories in zip(columns, known, strict=False)
        }
    schema = _with_link(_schema(model, int(model.n_trees_per_iteration_), vocabularies), model)
    return assemble(
        schema, _binned_trees(model, columns), model._baseline_prediction, replace(_RULE, bits=64)
    )


def _binned_trees(model: Any, columns: Sequence[int]) -> Iterator[NativeTree]:
    for iteration in model._predictors:
        for output, predictor in enumerate(iteration):
            nodes = predictor.nodes
            sets = list(map(bitset_members, predictor.raw_left_cat_bitsets))
            names = ["feature_idx", "num_threshold", "missing_go_to_left", "is_categorical", "bitset_idx"]
            splits = [
                Split(columns[feature], threshold, bool(default), sets[index] if categorical else None)
                for feature, threshold, default, categorical, index in nodes[names].tolist()
            ]
            left = np.where(nodes["is_leaf"], -1, nodes["left"].astype(np.int64))
            yield NativeTree(left.tolist(), nodes["right"].tolist(), splits, nodes["value"][:, None], output)
