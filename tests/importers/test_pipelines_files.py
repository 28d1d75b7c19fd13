"""Pipelines in skops files, and those that are refused."""

import json
import zipfile

import numpy as np
import pandas as pd
import pytest
import sklearn
import skops.io
from sklearn import feature_selection
from sklearn.compose import ColumnTransformer, make_column_transformer
from sklearn.decomposition import PCA
from sklearn.ensemble import AdaBoostRegressor
from sklearn.impute import KNNImputer, SimpleImputer
from sklearn.linear_model import Lasso, LinearRegression
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import (
    FunctionTransformer,
    MaxAbsScaler,
    Normalizer,
    OneHotEncoder,
    SplineTransformer,
    StandardScaler,
)
from sklearn.tree import DecisionTreeRegressor

import silentwood
from silentwood.errors import ModelError
from silentwood.importers.formats.skops import loads
from silentwood.importers.pipelines.importances import importances
from support.pipelines import assert_same, forests, table

FRAME, SIGNAL = table(rows=80, gaps=0)
X = FRAME[["size", "count", "price", "zone"]]


class Doubling(StandardScaler):
    def transform(self, X, copy=None):
        return 2 * super().transform(X)


class TargetEncoder(StandardScaler):
    pass


class Chain(Pipeline):
    pass


def fitted(*steps, rows=X):
    return make_pipeline(*steps, DecisionTreeRegressor(max_depth=4, random_state=0)).fit(rows, SIGNAL)


def saved(model, tmp_path, edit=None):
    """`edit` alters the state of each object, as the file's JSON has it."""
    path = tmp_path / "pipeline.skops"
    skops.io.dump(model, path)
    if edit:
        with zipfile.ZipFile(path) as archive:
            members = {name: archive.read(name) for name in archive.namelist()}

        def hook(node):
            if node.get("__loader__") == "ObjectNode" and "content" in node:
                state = node["content"]
                edit(node["__class__"], state["content"])
                state["key_types"]["content"] = state["key_types"]["content"][:1] * len(state["content"])
            return node

        members["schema.json"] = json.dumps(json.loads(members["schema.json"], object_hook=hook))
        with zipfile.ZipFile(path, "w") as archive:
            for name, data in members.items():
                archive.writestr(name, data)
    return path


def node(value):
    return {"__loader__": "JsonNode", "content": json.dumps(value)}


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (PCA(2), "PCA mixes columns"),
        (Normalizer(), "Normalizer mixes columns"),
        (make_column_transformer((make_pipeline(KNNImputer()), [0, 1])), "KNNImputer mixes columns"),
        (
            FunctionTransformer(np.sin),
            "FunctionTransformer runs code .* 'numpy[a-z_.]*[.]sin'.*--derive and --check$",
        ),
        (FunctionTransformer(np.flip), "FunctionTransformer runs code"),
        (FunctionTransformer(np.clip, kw_args={"a_min": [0, 1, 2, 3], "a_max": 9}), "with those kw_args"),
        (TargetEncoder(), "TargetEncoder runs code from the package .* use scikit-learn's own TargetEncoder"),
        (Doubling(), "Doubling runs code"),
        (SplineTransformer(), "SplineTransformer is not among"),
        (
            feature_selection.SelectFromModel(Lasso(0.01)),
            "SelectFromModel runs code",
        ),
    ],
)
def test_a_step_that_cannot_be_folded_is_refused_by_name(step, message, tmp_path):
    if isinstance(step, feature_selection.SelectFromModel):
        pipeline = fitted(step)
        step.importance_getter = np.abs
    else:
        pipeline = fitted(StandardScaler(), step)
    for model in (pipeline, saved(pipeline, tmp_path)):
        with pytest.raises(ModelError, match=message):
            silentwood.load(model)


def test_what_is_not_a_fitted_pipeline_of_a_forest_is_refused():
    tree = fitted()[-1]
    for model, message in [
        (make_pipeline(StandardScaler(), tree), "StandardScaler is not fitted"),
        (make_pipeline(ColumnTransformer([]), tree), "ColumnTransformer is not fitted"),
        (make_pipeline(StandardScaler().fit(X[["size"]]), tree), "takes 4 columns, and its steps give 1"),
        (
            make_pipeline(StandardScaler(), LinearRegression()).fit(X, SIGNAL),
            "LinearRegression is not made of trees",
        ),
        (Chain([("tree", tree)]), "Chain is not scikit-learn's own"),
    ]:
        with pytest.raises(ModelError, match=message):
            silentwood.load(model)


def test_a_column_that_a_query_cannot_express_is_refused():
    both = pd.DataFrame({"town": np.resize(np.array(["a", None, np.nan]), len(X))}, dtype=object)
    dates = pd.DataFrame({"day": pd.to_datetime(np.arange(len(X)) % 3, unit="D")})
    twice = make_column_transformer((OneHotEncoder(), [0]), (StandardScaler(), [0]))
    for pipeline, message in [
        (fitted(OneHotEncoder(), rows=both), "'town' held both None and NaN"),
        (fitted(SimpleImputer(strategy="constant"), OneHotEncoder(), rows=both), "both None and NaN"),
        (fitted(OneHotEncoder(), rows=dates), "'day' has dates"),
        (fitted(twice, rows=X[["zone"]].astype(str)), "'zone' is text to one step and a number to another"),
    ]:
        with pytest.raises(ModelError, match=message):
            silentwood.load(pipeline)


def test_steps_that_act_otherwise_than_they_are_read_are_refused(monkeypatch, tmp_path):
    pipeline = fitted(make_column_transformer((StandardScaler(), [0]), ("passthrough", [1])))
    path = saved(pipeline, tmp_path)
    stack = ColumnTransformer._hstack
    monkeypatch.setattr(ColumnTransformer, "_hstack", lambda self, Xs, **size: stack(self, Xs[::-1], **size))
    for model in (pipeline, path):
        with pytest.raises(ModelError, match="pipeline predicts otherwise"):
            silentwood.load(model)


@pytest.mark.parametrize(
    "selector",
    [
        feature_selection.SelectKBest(feature_selection.f_regression, k=2),
        feature_selection.SelectFdr(feature_selection.f_regression),
        feature_selection.GenericUnivariateSelect(feature_selection.f_regression, mode="k_best", param=2),
        feature_selection.SelectFromModel(Lasso(0.3)),
        feature_selection.SelectFromModel(forests(False)["xgboost"], threshold=-np.inf, max_features=2),
        feature_selection.RFECV(LinearRegression(), cv=2),
        feature_selection.SequentialFeatureSelector(LinearRegression(), cv=2),
    ],
    ids=lambda selector: type(selector).__name__,
)
def test_a_saved_selector_keeps_its_columns(selector, tmp_path):
    pipeline = fitted(selector)
    assert_same(silentwood.load(saved(pipeline, tmp_path)), pipeline, X)


@pytest.mark.parametrize(
    "model",
    [
        *(model for name, model in forests(False).items() if name != "histogram"),
        AdaBoostRegressor(n_estimators=3, random_state=0),
        forests(False)["lightgbm"].set_params(importance_type="gain"),
        *(forests(False)["xgboost"].set_params(importance_type=k) for k in ("weight", "cover", "total_gain")),
    ],
    ids=lambda model: type(model).__name__,
)
def test_importances_are_worked_out_from_a_file(model):
    ours = importances(loads(skops.io.dumps(model.fit(X, SIGNAL)), 1 << 30))
    np.testing.assert_allclose(ours, model.feature_importances_, rtol=1e-4)


@pytest.mark.parametrize(
    ("version", "change", "cause"),
    [
        ("1.0.2", {"_n_features_outs": None}, "_n_features_outs"),
        ("9.1.0", {"mix": node(True)}, "parameter mix"),
    ],
)
def test_a_step_that_cannot_be_rebuilt_is_refused_with_both_versions(version, change, cause, tmp_path):
    def edit(name, state):
        if name == "OneHotEncoder":
            state.update(change, _sklearn_version=node(version))
            for key in [key for key in change if change[key] is None]:
                del state[key]

    path = saved(fitted(OneHotEncoder(), rows=X[["zone"]]), tmp_path, edit)
    with pytest.raises(ModelError, match=f"OneHotEncoder .* {version}.* {sklearn.__version__}.*{cause}"):
        silentwood.load(path)


def test_an_older_file_may_lack_a_newer_parameter_and_cannot_replace_a_method(tmp_path):
    def edit(name, state):
        if name == "MaxAbsScaler":
            state.pop("clip", None)
            state["transform"] = {"__loader__": "TypeNode", "__module__": "numpy", "__class__": "float32"}

    pipeline = fitted(MaxAbsScaler())
    assert_same(silentwood.load(saved(pipeline, tmp_path, edit)).wide, pipeline, X)
