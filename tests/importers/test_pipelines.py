"""Pipelines against their own predictions."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import skops.io
from sklearn.base import clone
from sklearn.compose import ColumnTransformer, make_column_selector, make_column_transformer
from sklearn.feature_selection import SelectKBest, VarianceThreshold
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    Binarizer,
    KBinsDiscretizer,
    MaxAbsScaler,
    OneHotEncoder,
    OrdinalEncoder,
    StandardScaler,
    TargetEncoder,
)

import silentwood
from silentwood.forest.schema import check_schema
from support.natives import circuit_scores, scores_of
from support.pipelines import assert_same, classes_of, forests, hard_rows, random_pipeline, table

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
LIBRARIES = ["xgboost", "lightgbm", "histogram", "tree"]


def exact(pipeline, **options):
    forest = silentwood.load(pipeline, **options)
    return forest.wide or forest


def fitted(frame, signal, *steps, library="tree"):
    return make_pipeline(*steps, forests(classifier=False)[library]).fit(frame, signal)


def check_random(seed, tmp_path):
    """From an object or a file, by turns, and with a third of them in float32."""
    dtype = np.float32 if seed // 6 % 3 == 1 else np.float64
    pipeline, frame = random_pipeline(seed, dtype)
    # skops cannot save all that a step keeps when it gives frames.
    if saved := seed // 6 % 2 != seed % 2 and not hasattr(pipeline[-1], "feature_names_in_"):
        skops.io.dump(pipeline, tmp_path / "pipeline.skops")
    forest = silentwood.load(tmp_path / "pipeline.skops" if saved else pipeline)
    assert not [note for note in forest.notes if "not checked" in note]
    check_schema(forest.schema)
    assert forest.schema.bits == 32
    assert_same(forest.wide or forest, pipeline, hard_rows(forest, frame))
    # An odd stamp has more digits than a float32.
    assert_same(forest, pipeline, frame.assign(stamp=frame["stamp"] // 2 * 2))


@pytest.mark.parametrize("seed", [0, 1, 2, 9, 10, 11])
def test_a_random_pipeline_gives_its_own_answer(seed, tmp_path):
    check_random(seed, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*range(3, 9), *range(12, 36)])
def test_more_random_pipelines_give_their_own_answers(seed, tmp_path):
    check_random(seed, tmp_path)


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (2, 3, 6))])
def test_a_random_pipeline_gives_its_own_answer_on_clear(seed):
    pipeline, frame = random_pipeline(seed)
    forest = exact(pipeline)
    rows = hard_rows(forest, frame)[len(frame) :].sample(4, random_state=0)
    assert_same(forest, pipeline, rows, circuit_scores(forest, rows))


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int64])
def test_a_scaler_rounds_in_the_type_of_training(library, dtype):
    random = np.random.default_rng(1)
    X = random.integers(0, 40, (400, 4)).astype(dtype)
    pipeline = fitted(X, random.normal(size=len(X)), StandardScaler(), library=library)
    assert_same(exact(pipeline), pipeline, random.integers(0, 40, (2000, 4)).astype(dtype))


@pytest.mark.parametrize("library", ["xgboost", "lightgbm"])
def test_float32_is_told_from_numbers_that_are_not_round(library):
    frame, signal = table(gaps=0, dtype=np.float32)
    frame = frame[["size"]].assign(other=frame["size"].to_numpy()[::-1] + 9)
    pipeline = fitted(frame, signal, StandardScaler(), library=library)
    forest = silentwood.load(pipeline)
    assert any("round in float32," in note for note in forest.notes)
    assert_same(forest, pipeline, hard_rows(forest, frame))


def test_the_owner_chooses_between_a_pipelines_two_answers():
    random = np.random.default_rng(1)
    X = random.integers(0, 40, (400, 4)).astype(np.float64)
    pipeline = fitted(X, random.normal(size=len(X)), SimpleImputer(), StandardScaler(), library="xgboost")
    assert (pipeline.predict(X) != pipeline.predict(X.astype(np.float32))).any()
    for dtype in ("float32", "float64"):
        assert_same(exact(pipeline, dtype=dtype), pipeline, X.astype(dtype))


@pytest.mark.parametrize("threshold", [0.0, 1.0])
def test_a_zero_is_missing_for_xgboost_only_in_sparse_output(threshold):
    frame, signal = table()
    branches = [(OneHotEncoder(), ["town"]), ("passthrough", ["count"])]
    columns = make_column_transformer(*branches, sparse_threshold=threshold)
    pipeline = fitted(frame, signal + 5 * frame["count"].isna(), columns, library="xgboost")
    forest, rows = exact(pipeline), pd.concat([frame[:20].assign(count=count) for count in (0, np.nan)])
    assert_same(forest, pipeline, rows)
    assert np.array_equal(*np.split(scores_of(forest, rows), 2)) == bool(threshold)


@pytest.mark.parametrize("sparse", [True, False])
@pytest.mark.parametrize("step", [MaxAbsScaler(), Binarizer(threshold=3), SimpleImputer(add_indicator=True)])
def test_raw_rows_may_be_a_sparse_matrix(step, sparse):
    random = np.random.default_rng(0)
    X = (random.integers(0, 42, (300, 4)) * (random.random((300, 4)) < 0.6)).astype(np.float32)
    if isinstance(step, SimpleImputer):
        X[random.random(X.shape) < 0.2] = np.nan
    signal = np.nan_to_num(X % 7, nan=30).sum(axis=1)
    rows = scipy.sparse.csr_matrix(X) if sparse else X
    pipeline = fitted(rows, signal, step, library="xgboost")
    assert_same(exact(pipeline), pipeline, rows)


@pytest.mark.parametrize("library", ["xgboost", "lightgbm", "histogram"])
def test_category_columns_pass_through_to_a_forest_that_takes_them(library):
    frame, signal = table()
    # Before 3.4, XGBoost garbles other letters.
    frame["town"] = frame["town"].replace("Łódź", "Lodz")
    frame["town"] = pd.Categorical(frame["town"], frame["town"].value_counts().index)
    frame["zone"] = frame["zone"].fillna(7).astype(int).astype("category")
    columns = make_column_transformer((StandardScaler(), ["size"]), ("passthrough", ["town", "zone"]))
    model = forests(classifier=False)[library]
    options = {"xgboost": {"enable_categorical": True}, "lightgbm": {"min_data_per_group": 1}}
    model.set_params(**options.get(library, {"categorical_features": "from_dtype"}))
    pipeline = make_pipeline(columns, model).set_output(transform="pandas").fit(frame, signal)
    forest = exact(pipeline)
    assert forest.schema.features[1].categories == tuple(sorted(frame["town"].dropna().unique()))
    assert_same(forest, pipeline, frame)


def test_codes_go_to_a_forest_that_takes_them_as_categories():
    frame, signal = table()
    encoder = OrdinalEncoder(handle_unknown="use_encoded_value", unknown_value=-1)
    model = forests()["histogram"].set_params(categorical_features=[0, 1])
    pipeline = make_pipeline(make_column_transformer((encoder, ["town", "zone"])), model)
    forest = silentwood.load(pipeline.fit(frame, classes_of(signal)))
    assert forest.wide is None
    assert_same(forest, pipeline, hard_rows(forest, frame))


@pytest.mark.parametrize("imputer", [None, SimpleImputer(strategy="constant"), "None", "?", "NA"])
def test_a_missing_value_is_spelt_as_in_training(imputer):
    frame, signal = table()
    marker = {"?": "?", "NA": pd.NA}.get(imputer)
    towns = frame[["town"]].astype(object)
    towns.loc[frame["town"].isna(), "town"] = marker
    if isinstance(imputer, str):
        imputer = SimpleImputer(missing_values=marker, strategy="most_frequent", add_indicator=True)
    pipeline = fitted(towns, signal, imputer, OneHotEncoder())
    forest = exact(pipeline)
    assert_same(forest, pipeline, towns)
    assert_same(forest, pipeline, towns, scores_of(forest, frame[["town"]]))


def test_the_server_answers_where_a_step_would_raise():
    frame, signal = table(gaps=0)
    branches = [
        (OneHotEncoder(sparse_output=False), ["town"]),
        (OrdinalEncoder(dtype=int), ["zone"]),
        (Binarizer(threshold=3), ["price"]),
        (KBinsDiscretizer(3, encode="onehot-dense", strategy="uniform"), ["size"]),
    ]
    pipeline = fitted(frame, signal, make_column_transformer(*branches), library="lightgbm")
    forest = silentwood.load(pipeline)
    (note,) = [note for note in forest.notes if "would raise" in note]
    changes = [("town", "Nowhere", 0), ("zone", 1, np.nan), ("price", np.nan, np.nan), ("size", np.nan, 0)]
    for (name, value, output), (key, step, _) in zip(changes, pipeline[0].transformers_, strict=False):
        assert type(step).__name__ in note
        with pytest.raises(ValueError, match=r"unknown|NaN"):
            pipeline.predict(frame.assign(**{name: value}))
        transformed = pipeline[0].transform(frame)
        transformed[:, pipeline[0].output_indices_[key]] = output
        assert_same(forest, pipeline[1], transformed, scores_of(forest.wide, frame.assign(**{name: value})))


def test_the_manifest_holds_raw_names_and_sorted_vocabularies_and_nothing_fitted():
    schemas = []
    for seed in (0, 1):
        frame, signal = table(seed, rows=600)
        numbers = make_pipeline(SimpleImputer(), StandardScaler(), SelectKBest(k=1))
        columns = ColumnTransformer(
            [
                ("numbers", numbers, ["size", "price"]),
                ("ranked", OrdinalEncoder(categories=[["b", "a"]]), ["kind"]),
                ("rare", OneHotEncoder(max_categories=2 + seed), ["town"]),
                ("target", TargetEncoder(), ["zone"]),
                ("averaged", make_pipeline(SimpleImputer(), OneHotEncoder()), ["count"]),
            ]
        )
        target = classes_of(np.nan_to_num(frame[["size", "price"][seed]]) + signal / 9)
        pipeline = fitted(frame, target, columns)
        assert pipeline[0]["numbers"][-1].get_support(indices=True) == [seed]
        forest = silentwood.load(pipeline)
        schemas.append((forest.schema, forest.wide.schema))
    assert schemas[0] == schemas[1]
    assert [(feature.name, feature.column, feature.categories) for feature in forest.schema.features] == [
        ("size", 0, None),
        ("town", 1, ("01", "Bern", "Cork", "Graz", "NA", "Oslo", "Łódź")),
        ("count", 2, None),
        ("price", 4, None),
        ("zone", 5, (-5, 0, 12, 70)),
        ("kind", 6, ("a", "b")),
    ]


def test_vocabularies_do_not_show_what_a_selector_kept():
    X = np.column_stack([np.arange(60) % 3, np.ones(60)])
    pipeline = fitted(X, X[:, 0] % 2, VarianceThreshold(), OneHotEncoder())
    forest = exact(pipeline)
    assert [feature.categories for feature in forest.schema.features] == [None, None]
    assert_same(forest, pipeline, X)


def test_columns_are_chosen_in_any_way_and_rows_go_by_position():
    frame, signal = table()
    words = make_column_transformer(
        (OneHotEncoder(handle_unknown="ignore"), [1, 6]), (StandardScaler(), slice(4, 6)), ("passthrough", [])
    )
    array = frame.to_numpy()
    pipeline = fitted(array, signal, words, library="lightgbm")
    forest = exact(pipeline)
    assert (forest.schema.named, forest.schema.columns) == (False, 8)
    assert_same(forest, pipeline, array)

    by_type = make_column_transformer((StandardScaler(), make_column_selector(dtype_include="number")))
    pipeline = fitted(frame, signal, by_type)
    assert_same(exact(pipeline), pipeline, frame.drop(columns=["name", "town"]))


def test_a_search_may_hold_a_pipeline_or_end_one():
    frame, signal = table(gaps=0)
    X, model = frame[["count", "price"]], forests(classifier=False)["xgboost"]
    inner = make_pipeline(StandardScaler(), GridSearchCV(model, {"max_depth": [2]}, cv=2))
    outer = GridSearchCV(make_pipeline(StandardScaler(), make_pipeline(model)), {"memory": [None]}, cv=2)
    for search in (inner, outer):
        assert_same(exact(search.fit(X, signal)), search, X)


def test_a_pipeline_is_narrowed_and_quantised_as_any_forest_is():
    frame, signal = table()
    columns = make_column_transformer((OneHotEncoder(), ["town"]), (StandardScaler(), ["count"]))
    pipeline = fitted(frame, signal, columns, library="xgboost")
    assert_same(exact(pipeline, used_features_only=True), pipeline, frame)
    assert_same(exact(pipeline, bits=16, ranges=frame), pipeline, frame)


def test_a_negative_weight_turns_a_column_round():
    frame, signal = table()
    columns = ColumnTransformer(
        [("all", "passthrough", ["size", "count"])], transformer_weights={"all": -0.3}
    )
    pipeline = fitted(frame, signal, columns, library="xgboost")
    forest = exact(pipeline)
    assert_same(forest, pipeline, hard_rows(forest, frame))


@pytest.mark.parametrize("step", [VarianceThreshold(), SimpleImputer(), StandardScaler()])
@pytest.mark.parametrize("output", ["default", "pandas"])
def test_long_integers_reach_lightgbm_as_the_steps_leave_them(step, output):
    X = 20240100 + np.arange(120)[:, None] % 12
    pipeline = fitted(X, X[:, 0] % 5.0, clone(step).set_output(transform=output), library="lightgbm")
    assert_same(exact(pipeline), pipeline, X)
