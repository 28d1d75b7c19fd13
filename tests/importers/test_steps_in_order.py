"""Steps that were fitted one by one, and a model trained on dummies, against the owner's own preparation."""

import re
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import ColumnTransformer, make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, MinMaxScaler, OneHotEncoder, StandardScaler

from silentwood.api.load import load
from support.natives import scores_of
from support.pipelines import assert_same, classes_of, forests, table
from support.saved import assert_predicts, dumped, refusal_of, written

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FRAME, SIGNAL = table(rows=150)
RAW = FRAME[["town", "size", "kind", "zone", "price"]].rename(columns={"town": "home town"})
RAW = RAW.replace({"home town": {"NA": "New York", "01": "York"}})
NUMBERS, LABELS = RAW[["size", "zone", "price"]], classes_of(SIGNAL)


def owners(prepare, library, rows=RAW):
    """A model on prepared rows, and the two together as their owner calls them."""
    model = forests()[library].fit(prepare(rows), LABELS)
    methods = {
        name: lambda rows, name=name: getattr(model, name)(prepare(rows))
        for name in ("predict", "predict_proba")
    }
    return model, SimpleNamespace(**methods)


def both_ways(steps, folder):
    return steps, [written(folder, dumped(step), str(index)) for index, step in enumerate(steps)]


def test_each_step_takes_what_the_one_before_gives(tmp_path):
    imputer = SimpleImputer().fit(NUMBERS)
    scaler = StandardScaler().fit(imputer.transform(NUMBERS))
    model, whole = owners(lambda rows: scaler.transform(imputer.transform(rows)), "xgboost", NUMBERS)
    model.save_model(tmp_path / "model.json")
    for steps in (*both_ways([imputer, scaler, model], tmp_path), [imputer, scaler, tmp_path / "model.json"]):
        forest = load(steps)
        assert [feature.name for feature in forest.schema.features] == list(NUMBERS)
        assert_predicts(forest, whole, NUMBERS, circuits=steps[-1] is model)


@pytest.mark.parametrize("library", ["lightgbm", "tree"])
def test_steps_on_some_columns_are_placed_by_their_names(library, tmp_path):
    scaler = make_pipeline(SimpleImputer(), MinMaxScaler()).fit(RAW[["price", "size"]])
    encoder = OneHotEncoder(handle_unknown="ignore").fit(RAW[["kind", "home town"]])

    def prepare(rows):
        rows = rows.reset_index(drop=True)
        rows[["price", "size"]] = scaler.transform(rows[["price", "size"]])
        coded = encoder.transform(rows[["kind", "home town"]]).toarray()
        coded = pd.DataFrame(coded, columns=encoder.get_feature_names_out()).drop(columns="kind_a")
        return pd.concat([coded, rows[["size", "zone", "price"]]], axis=1)

    model, whole = owners(prepare, library)
    for steps in both_ways([scaler, encoder, model], tmp_path):
        forest = load(steps)
        assert {feature.name for feature in forest.schema.features} == set(RAW)
        assert_predicts(forest, whole, RAW, circuits=library == "lightgbm" and steps[-1] is model)


def test_a_scaler_with_the_same_columns_in_another_order():
    scaler = StandardScaler().set_output(transform="pandas").fit(NUMBERS[NUMBERS.columns[::-1]])
    model, whole = owners(
        lambda rows: scaler.transform(rows[scaler.feature_names_in_])[list(rows)], "tree", NUMBERS
    )
    assert_predicts(load([scaler, model]), whole, NUMBERS)


def test_a_step_that_needs_no_fitting_takes_the_model_s_columns():
    model, whole = owners(np.cbrt, "histogram", NUMBERS)
    forest = load([FunctionTransformer(np.cbrt), model]).wide
    assert_same(forest, whole, NUMBERS, scores_of(forest, RAW))


def test_a_list_is_checked_against_its_steps(monkeypatch):
    columns = make_column_transformer((StandardScaler(), ["size"]), ("passthrough", ["price"])).fit(RAW)
    model, _ = owners(columns.transform, "tree")
    stack = ColumnTransformer._hstack
    monkeypatch.setattr(ColumnTransformer, "_hstack", lambda self, Xs, **size: stack(self, Xs[::-1], **size))
    assert "predicts otherwise" in refusal_of([columns, model])


def test_a_list_that_is_no_model_says_why():
    model, scaler = forests()["tree"].fit(NUMBERS, LABELS), StandardScaler().fit(NUMBERS)
    for steps, cause in [
        ([], "empty"),
        ([model, scaler], "ends in a StandardScaler"),
        ([model, model], "DecisionTreeClassifier is a model, and only the last"),
        ([StandardScaler().fit(NUMBERS[["size"]].to_numpy()), model], "must have been fitted on a frame"),
    ]:
        assert cause in refusal_of(steps)
    assert "is a step, and not a model" in refusal_of(scaler)


def dummied(**options):
    """As owners prepare rows to predict: with every dummy, and then just those of training."""
    columns = pd.get_dummies(RAW, **options).columns
    options |= {"drop_first": False}
    return lambda rows: pd.get_dummies(rows, **options).reindex(columns=columns, fill_value=0)


ASKED = pd.concat(
    [RAW, RAW[:20].assign(**{"home town": "Nowhere"}), RAW[:20].assign(zone=3.0)], ignore_index=True
)
CODED = ["home town", "kind", "zone"]


@pytest.mark.parametrize(
    ("library", "options"),
    [
        ("tree", {}),
        ("xgboost", {"drop_first": True, "dtype": int}),
        ("lightgbm", {"dummy_na": True, "columns": CODED}),
        (
            "histogram",
            {"columns": CODED, "prefix": ["t", "is", "area"], "prefix_sep": "=", "drop_first": True},
        ),
        ("forest", {"prefix": "", "prefix_sep": ""}),
    ],
)
def test_a_model_of_dummies_takes_the_raw_columns(library, options, tmp_path):
    model, whole = owners(dummied(**options), library)
    RAW.assign(label=LABELS).to_csv(tmp_path / "train.csv", index=False)
    for rows in (tmp_path / "train.csv", RAW):
        forest = load(model, categories=rows)
        assert [feature.name for feature in forest.schema.features] == list(RAW)
        assert forest.schema.features[2].categories == ("a", "b")
        assert_predicts(forest, whole, ASKED, circuits=library == "lightgbm" and rows is RAW)
        assert_same(forest, whole, ASKED)


def test_dummies_may_be_scaled_and_their_column_kept_as_a_number():
    def prepare(rows):
        return dummied(columns=CODED)(rows).assign(zone=rows["zone"])

    scaler = StandardScaler().fit(prepare(RAW))
    model, whole = owners(lambda rows: scaler.transform(prepare(rows)), "xgboost")
    forest = load([scaler, model], categories=RAW)
    assert forest.schema.features[3].categories is None
    assert_predicts(forest, whole, ASKED)


@pytest.mark.parametrize(("signs", "filler"), [(r"[\[\]<]", ""), (r"[\[\]<]", "_"), (r"\W", "_")])
def test_dummies_whose_names_were_cleaned_for_the_library(signs, filler):
    rows = RAW[["kind", "size"]].assign(sea=np.resize(["<1H OCEAN", "NEAR BAY", "[none]"], len(RAW)))
    model, whole = owners(
        lambda rows: pd.get_dummies(rows).rename(columns=lambda name: re.sub(signs, filler, name)),
        "xgboost",
        rows,
    )
    assert_predicts(load(model, categories=rows), whole, rows)


def test_dummies_stand_beside_derived_features():
    def prepare(rows):
        return dummied()(rows).assign(kind_price=rows["price"] * (rows["kind"] == "a"))

    model, whole = owners(prepare, "lightgbm")
    forest = load(model, categories=RAW, derive=["kind_price = price * (kind == 'a')"])
    assert_predicts(forest, whole, ASKED)


def test_a_feature_that_only_looks_like_a_dummy_is_left_alone():
    rows = pd.DataFrame({"age": np.arange(len(LABELS)) % 9, "label": LABELS})
    model = forests()["tree"].fit(rows[["age"]].assign(age_2=rows["age"] ** 2, ratio_1=SIGNAL), LABELS)
    assert load(model, categories=rows).schema == load(model).schema


def test_dummies_that_the_rows_do_not_settle_are_refused():
    model, _ = owners(dummied(), "tree")
    assert "'home town_Bern' is named as a dummy" in refusal_of(
        model, categories=RAW[RAW["home town"] != "Bern"]
    )
    twins = RAW[["kind"]].assign(sort=RAW["kind"].to_numpy()[::-1])
    model = forests()["tree"].fit(pd.get_dummies(twins, prefix=["x", "y"]), LABELS)
    assert "could be dummies of the column 'kind' or of 'sort'" in refusal_of(model, categories=twins)


def test_dummies_without_names_need_the_owner_s_proof():
    model, whole = owners(lambda rows: dummied(drop_first=True)(rows).to_numpy(float), "lightgbm")
    assert "give --check too" in refusal_of(model, categories=RAW)
    proof = RAW.assign(prediction=whole.predict(RAW))
    assert_predicts(load(model, categories=RAW, check=proof), whole, ASKED)
