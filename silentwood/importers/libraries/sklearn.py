"""scikit-learn's trees, forests, gradient boostings and AdaBoost, from their stand-ins.

Only attributes are read, and they mean what they meant in the version that saved them.
"""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from silentwood.errors import ModelError
from silentwood.forest.model import Forest
from silentwood.forest.schema import Schema
from silentwood.importers.assembly import (
    NativeTree,
    assemble,
    check_counts,
    damaged,
    features_of,
    labels_of,
    note_on_none,
)
from silentwood.importers.libraries.sklearn_trees import (
    binned_tree,
    decision_tree,
    goes_left,
    with_none_missing,
)
from silentwood.importers.options import Reading
from silentwood.importers.routing import Reals, Rule
from silentwood.importers.stand_ins import StandIn, name_of

NEWEST_VERSION = (1, 10)

_RULE = Rule(goes_left)
# By the class of a loss's link function. Before 1.4, gradient boosting had losses of its own, without one.
_LINKS = {
    **dict.fromkeys(("IdentityLink", "LeastSquaresError", "LeastAbsoluteError"), ("identity", 1.0)),
    **dict.fromkeys(("HuberLossFunction", "QuantileLossFunction"), ("identity", 1.0)),
    **dict.fromkeys(("LogitLink", "BinomialDeviance"), ("sigmoid", 1.0)),
    **dict.fromkeys(("HalfLogitLink", "ExponentialLoss"), ("sigmoid", 2.0)),
    **dict.fromkeys(("MultinomialLogit", "MultinomialDeviance"), ("softmax", 1.0)),
    "LogLink": ("exp", 1.0),
}
_ADVICE = {
    "AdaBoostRegressor": "it takes a weighted median of its trees, where a forest here takes a sum; use "
    "gradient boosting",
    "IsolationForest": "it scores outliers by the depth of their leaves; train a regressor on its scores",
    **dict.fromkeys(
        ("OneVsRestClassifier", "OneVsOneClassifier", "OutputCodeClassifier"),
        "fit the classifier inside it on all the classes, which every supported one takes",
    ),
}
_STEPS = (
    "sklearn.preprocessing",
    "sklearn.impute",
    "sklearn.compose",
    "sklearn.feature_",
    "sklearn.decomposition",
)


def from_object(model: StandIn, reading: Reading) -> Forest:
    reading.refuse_xgboost_options()
    name = model.name
    for kind in model.kinds("sklearn"):
        if kind in READERS:
            if not any(hasattr(model, part) for part in ("tree_", "estimators_", "_predictors")):
                raise ModelError(f"the {name} is not fitted; call fit first")
            return READERS[kind](model)
    if name in _ADVICE:
        raise ModelError(f"{name} is not supported; {_ADVICE[name]}")
    if (hasattr(model, "transform") and not hasattr(model, "predict")) or model.module.startswith(_STEPS):
        raise ModelError(f"{name!s:.80} is a step, and not a model; give the model after it")
    if any(hasattr(model, part) for part in ("estimator", "estimators", "base_estimator")):
        raise ModelError(f"{name!s:.80} is not supported; serve the model that it holds, or one for each")
    raise ModelError(
        f"{name!s:.80} is not made of trees, and only trees are computed in private; use a decision tree, a "
        "forest, gradient boosting or AdaBoostClassifier in its place"
    )


def version_of(model: Any) -> tuple[int, ...]:
    """Of the scikit-learn whose meaning a model's attributes have."""
    # Only scikit-learn's own classes record it, and imbalanced-learn's hold some of those.
    while model.package == "imblearn" and "_sklearn_version" not in model.state:
        model = model.estimators_[0] if "estimators_" in model.state else model.steps[-1][1]
    return tuple(map(int, re.findall(r"\d+", model._sklearn_version)[:3]))


def _vocabularies(model: Any) -> dict[int, list[Any]]:
    return {
        column: [category for category in categories if category is not None and category == category]
        for column, categories in _encoded(model).items()
    }


def columns_with_none(model: StandIn) -> list[int]:
    """Those where None was a category in training. A missing value there counts as None."""
    return [column for column, known in _encoded(model).items() if any(each is None for each in known)]


def _encoded(model: Any) -> dict[int, Any]:
    """A model that takes categories codes them itself, with an encoder that comes first."""
    if getattr(model, "_preprocessor", None) is None:
        return {}
    (_, encoder, chosen), (_, _, others) = model._preprocessor.transformers_[:2]
    mask = model.is_categorical_
    if len(mask) != model.n_features_in_ or not (np.array_equal(chosen, mask) and (others != mask).all()):
        raise damaged("it is not consistent about which features have categories")
    return dict(zip(np.flatnonzero(mask).tolist(), encoder.categories_, strict=True))


def _assembled(model: Any, schema: Schema, trees: Iterable[NativeTree], base: Any, rule: Rule) -> Forest:
    if not (columns := columns_with_none(model)):
        return assemble(schema, trees, base, rule)
    names = [schema.features[column].name for column in columns]
    # The encoder sorts None after every other category, and NaN after that.
    codes = {column: len(schema.features[column].categories or ()) for column in columns}
    both = {c: name for c, name in zip(columns, names, strict=True) if len(_encoded(model)[c]) > codes[c] + 1}
    trees = (with_none_missing(tree, codes, both) for tree in trees)
    return assemble(schema, trees, base, replace(rule, unseen_missing=False), [note_on_none(names)])


def _schema(model: Any, outputs: int, vocabularies: Mapping[int, Sequence[Any]]) -> Schema:
    columns = int(model.n_features_in_)
    check_counts(columns, outputs)
    names = getattr(model, "feature_names_in_", None)
    classes = labels_of(model.classes_) if hasattr(model, "classes_") else None
    features = features_of(columns, names, vocabularies)
    return Schema(features, columns, names is not None, outputs, classes=classes)


def _with_link(schema: Schema, model: Any) -> Schema:
    name = name_of(getattr(model._loss, "link", model._loss))
    if name not in _LINKS:
        raise ModelError(f"a loss with the link {name!s:.80} is not supported")
    link, scale = _LINKS[name]
    return replace(schema, link=link, link_scale=scale)


def _shares(tree: NativeTree) -> Reals:
    """Of the classes at each node. Before 1.4 a tree held their counts."""
    totals = tree.values.sum(axis=1, keepdims=True)
    shares: Reals = tree.values / np.where(totals == 0, 1, totals)
    return shares


def _averaged(model: Any) -> Forest:
    classifier = hasattr(model, "classes_")
    if classifier and model.n_outputs_ > 1:
        raise ModelError(f"a {name_of(model)} with several targets is not supported; fit one for each")
    estimators = [model] if hasattr(model, "tree_") else model.estimators_
    vocabularies = _vocabularies(model)
    schema = _schema(model, len(model.classes_) if classifier else int(model.n_outputs_), vocabularies)
    trees = (
        replace(tree, values=(_shares(tree) if classifier else tree.values) * (1 / len(estimators)))
        for tree in (decision_tree(estimator, _encoded(model)) for estimator in estimators)
    )
    return _assembled(model, schema, trees, 0.0, _RULE)


def _boosted(model: Any) -> Forest:
    schema = _with_link(_schema(model, model.estimators_.shape[1], {}), model)
    base = _start(model, schema)
    if not len(base) == getattr(model, "n_trees_per_iteration_", len(base)) == schema.outputs:
        raise damaged("its base score is not a finite number for each output")
    if schema.link == "sigmoid" and name_of(model._loss) != "BinomialDeviance":
        # Alone among the binary classifiers, this one answers its second class at a margin of exactly 0.
        schema = replace(schema, link="sigmoid_inclusive")
    stages = ((decision_tree(each, {}), output) for (_, output), each in np.ndenumerate(model.estimators_))
    trees = (replace(tree, values=tree.values * model.learning_rate, output=at) for tree, at in stages)
    return assemble(schema, trees, base, _RULE)


def _start(model: Any, schema: Schema) -> Reals:
    """The margins from which gradient boosting sets out."""
    start = model.init_
    if isinstance(start, str):
        return np.zeros(schema.outputs)
    kinds = start.kinds("sklearn")
    if "DummyRegressor" in kinds:
        return np.ravel(start.constant_).astype(np.float64)
    if "DummyClassifier" not in kinds or start.strategy == "stratified":
        raise ModelError(f"gradient boosting from init={name_of(start)} is not supported; leave init unset")
    prior = start.class_prior_
    shares = {
        "prior": prior,
        "uniform": np.full(len(prior), 1 / len(prior)),
        "most_frequent": np.arange(len(prior)) == prior.argmax(),
        "constant": start.classes_ == start.constant,
    }[start.strategy]
    least = float(np.finfo(np.float64 if version_of(model) >= (1, 8) else np.float32).eps)
    shares = np.clip(shares.astype(np.float64), least, 1 - least)
    logs: Reals = np.log(shares)
    if schema.link == "softmax":
        return logs - logs.mean() if hasattr(model._loss, "link") else logs
    margins: Reals = (logs[1:] - np.log1p(-shares[1:])) / schema.link_scale
    return margins


def _voted(model: Any) -> Forest:
    for estimator in model.estimators_:
        if not {"DecisionTreeClassifier", "ExtraTreeClassifier"} & set(estimator.kinds("sklearn")):
            raise ModelError(f"AdaBoost over {name_of(estimator)} is not supported; boost decision trees")
        if _vocabularies(estimator):
            raise ModelError(
                "AdaBoost over trees with categorical_features is not supported; encode the categories in "
                "a Pipeline"
            )
    count = len(model.classes_)
    others = max(count - 1, 1)
    trees = []
    for estimator, weight in zip(model.estimators_, model.estimator_weights_, strict=False):
        tree = decision_tree(estimator, {})
        votes = _votes(model, tree, weight) / model.estimator_weights_.sum()
        trees.append(replace(tree, values=votes[:, 1:] - votes[:, :1] if count == 2 else votes))
    schema = _schema(model, 1 if count == 2 else count, {})
    schema = replace(schema, link="sigmoid" if count == 2 else "softmax", link_scale=1 / others)
    return assemble(schema, trees, 0.0, _RULE)


def _votes(model: Any, tree: NativeTree, weight: float) -> Reals:
    """What each node of one of AdaBoost's trees gives to each class."""
    others = tree.values.shape[1] - 1
    if getattr(model, "algorithm", "SAMME") == "SAMME.R" and version_of(model) < (1, 6):
        logs = np.log(np.maximum(_shares(tree), np.finfo(np.float64).eps))
        votes: Reals = others * (logs - logs.mean(axis=1, keepdims=True))
        return votes
    # A tree gives its weight to the class that it predicts. Since 1.3.1 it takes as much from the others.
    against = -1 / max(others, 1) if version_of(model) >= (1, 3, 1) else 0.0
    chosen = np.arange(others + 1) == tree.values.argmax(axis=1)[:, None]
    return np.where(chosen, float(others > 0), against) * weight


def _binned(model: Any) -> Forest:
    vocabularies = _vocabularies(model)
    schema = _with_link(_schema(model, int(model.n_trees_per_iteration_), vocabularies), model)
    # The trees see the encoder's columns first. Before 1.4 there was none, and rows held the codes.
    columns = np.array([*vocabularies, *(c for c in range(schema.columns) if c not in vocabularies)])
    bins = model._bin_mapper
    known = {
        feature: frozenset(bins.bin_thresholds_[feature].astype(int).tolist())
        for feature in np.flatnonzero(bins.is_categorical_).tolist()
    }
    trees = (
        binned_tree(predictor, columns, known, output)
        for iteration in model._predictors
        for output, predictor in enumerate(iteration)
    )
    return _assembled(model, schema, trees, model._baseline_prediction, replace(_RULE, bits=64))


READERS: dict[str, Callable[[Any], Forest]] = {"AdaBoostClassifier": _voted} | {
    family + task: read
    for family, read in [
        *((family, _averaged) for family in ("DecisionTree", "ExtraTree", "RandomForest", "ExtraTrees")),
        ("GradientBoosting", _boosted),
        ("HistGradientBoosting", _binned),
    ]
    for task in ("Classifier", "Regressor")
}
