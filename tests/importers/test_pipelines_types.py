"""Pipelines on the types that frames really hold, and the check of a fold against the pipeline itself."""

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.feature_selection import SelectKBest, VarianceThreshold, f_regression
from sklearn.impute import MissingIndicator, SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    Binarizer,
    FunctionTransformer,
    MinMaxScaler,
    OneHotEncoder,
    QuantileTransformer,
    StandardScaler,
)

from silentwood.api.load import load
from silentwood.errors import ModelError
from silentwood.importers.pipelines import raw_cuts
from support.pipelines import assert_same, forests, hard_rows, table

FRAME, SIGNAL = table(rows=120)
WHOLE = FRAME[["stamp", "price", "kind"]].astype({"stamp": int, "price": int})


def fitted(rows, library, *steps):
    return make_pipeline(*steps, forests(classifier=False)[library]).fit(rows, SIGNAL)


@pytest.mark.parametrize("dtype", [int, float])
def test_whole_numbers_are_rounded_just_where_lightgbm_rounds_them(dtype):
    rows = WHOLE.astype({"stamp": dtype})
    coded = make_column_transformer((OneHotEncoder(dtype=int), ["kind"]), remainder="passthrough")
    for step, given in [(coded, rows), (VarianceThreshold(), rows[["stamp", "price"]])]:
        pipeline = fitted(given, "lightgbm", step)
        forest = load(pipeline)
        assert ("whole numbers" in forest.notes[0]) == (dtype is int)
        assert_same(forest.wide or forest, pipeline, given)
    assert_same(load(pipeline, dtype="float64").wide, pipeline, given.astype(float))


def test_a_text_column_that_only_an_indicator_reads(recwarn):
    rows = FRAME.assign(town=FRAME.town.replace({"Oslo": "1,234", "Bern": "?"}))
    columns = make_column_transformer((MissingIndicator(), ["town", "size"]), ("passthrough", ["price"]))
    pipeline = fitted(rows, "tree", columns)
    assert_same(load(pipeline), pipeline, rows)
    assert not [warning for warning in recwarn if "not seen" in str(warning.message)]


def test_a_column_that_held_none_is_checked_with_none():
    rows = pd.DataFrame({"town": [None if town != town else town for town in FRAME.town]}, dtype=object)
    pipeline = fitted(rows, "tree", OneHotEncoder(handle_unknown="ignore"))
    assert_same(load(pipeline), pipeline, rows)


def test_training_rows_give_the_categories_of_a_column_that_is_passed_through():
    rows = FRAME[["town", "name", "size"]].astype({"town": "category"})
    columns = make_column_transformer((StandardScaler(), ["size"]), ("passthrough", ["town"]))
    model = forests(classifier=False)["xgboost"].set_params(enable_categorical=True)
    pipeline = make_pipeline(columns, model).set_output(transform="pandas").fit(rows, SIGNAL)
    forest = load(pipeline, categories=rows)
    assert not [note for note in forest.notes if "not checked" in note]
    assert_same(forest.wide, pipeline, rows)


def test_a_later_step_s_record_tells_the_type_of_an_earlier_one():
    rows = FRAME[["size"]].astype(np.float32)
    pipeline = fitted(rows, "tree", StandardScaler(), MinMaxScaler())
    forest = load(pipeline)
    assert "guess" not in forest.notes[1]
    assert_same(forest, pipeline, hard_rows(forest, rows))


@pytest.mark.parametrize("library", ["xgboost", "lightgbm"])
def test_a_column_that_a_selector_drops_had_the_type_of_the_others(library):
    rows = FRAME[["price", "stamp", "count"]].fillna(0).to_numpy(np.float32)
    pipeline = fitted(rows, library, StandardScaler(), SelectKBest(f_regression, k=2))
    forest = load(pipeline)
    assert "round in float32," in forest.notes[1]
    assert_same(forest, pipeline, rows)


def test_a_type_that_nothing_records_is_called_a_guess():
    rows = FRAME[["price"]].astype(np.float32)
    pipeline = fitted(rows, "xgboost", Binarizer(threshold=2.2))
    assert "guess" in load(pipeline).notes[1]
    assert_same(load(pipeline, dtype="float32"), pipeline, hard_rows(load(pipeline), rows).dropna())


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_cut_that_is_folded_one_float_out_is_refused(dtype, monkeypatch):
    pipeline = fitted(FRAME[["size"]].astype(dtype), "histogram", MinMaxScaler())
    load(pipeline)
    bisected = raw_cuts._bisected
    monkeypatch.setattr(raw_cuts, "_bisected", lambda *arguments: bisected(*arguments) + np.uint64(1))
    with pytest.raises(ModelError, match="the pipeline predicts otherwise"):
        load(pipeline)


@pytest.mark.parametrize(
    "values",
    [
        [20240102, 20240106],
        [20240102, 20240104],
        [20240102, 20240108, 20240110],
        range(20240100, 20240400, 10),
    ],
)
@pytest.mark.parametrize("step", [VarianceThreshold(), SimpleImputer(strategy="most_frequent")])
def test_floats_that_happen_to_be_float32s_are_not_taken_for_integers(values, step):
    rows = pd.DataFrame({"day": np.resize(values, len(SIGNAL)).astype(float)})
    pipeline = make_pipeline(step, forests(classifier=False)["lightgbm"]).fit(rows, rows["day"] % 7)
    forest = load(pipeline)
    assert ("nothing shows" in forest.notes[0]) == isinstance(step, VarianceThreshold)
    assert_same(forest.wide, pipeline, pd.DataFrame({"day": np.arange(20240090.0, 20240410)}))


@pytest.mark.parametrize(
    ("library", "step", "values"),
    [
        ("histogram", FunctionTransformer(np.floor), [1.2, 2.5, 4.1, 7.7]),
        ("lightgbm", StandardScaler(with_std=False), np.float32([0.137, -1.293, 0.771, 2.417])),
        ("xgboost", QuantileTransformer(n_quantiles=5), 20240100 + np.array([0, 6, 8, 22, 30, 38])),
    ],
)
def test_short_numbers_are_no_sign_of_float32(library, step, values):
    rows = np.resize(values, (len(SIGNAL), 1)).astype(float)
    pipeline = make_pipeline(step, forests(classifier=False)[library]).fit(rows, np.sin(rows.ravel()))
    assert any("round in float64," in note for note in load(pipeline).notes)


def test_a_few_integers_are_rounded_if_a_step_or_the_owner_says_so():
    rows = pd.DataFrame({"day": np.resize([20240102, 20240106], len(SIGNAL))})
    for step, dtype in [(SimpleImputer(strategy="most_frequent"), None), (VarianceThreshold(), "float32")]:
        pipeline = make_pipeline(step, forests(classifier=False)["lightgbm"]).fit(rows, rows["day"] % 7)
        forest = load(pipeline, dtype=dtype)
        assert_same(forest.wide or forest, pipeline, pd.DataFrame({"day": np.arange(20240100, 20240110)}))
