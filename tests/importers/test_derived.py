"""The owner's own formulas, for features that were made outside a model or by a step of their code."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.decomposition import PCA
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler

from silentwood import InputError, ModelError, load
from silentwood.forest import links
from silentwood.forest.formulas.printing import input_lines
from silentwood.rows.files.table import read_table
from silentwood.rows.values import row_keys, row_values
from support import quick
from support.loans import (
    NUMBERS,
    RATIO,
    Ratio,
    answered,
    first_over_second,
    graded,
    loans,
    prepared,
    small,
    ten_to_the,
    with_ratio,
)
from support.natives import assert_close, scores_of
from support.saved import assert_predicts, dumped, refusal_of, written

pytestmark = pytest.mark.filterwarnings("ignore:passing over", "ignore:X does not have valid")

ROWS, TARGET = loans()
GAPPED = loans(200, seed=1, gaps=0.1)[0].assign(city=lambda rows: rows.city.mask(rows.index % 11 == 0))
LABELS = graded(TARGET)
ONE_FEATURE = load(small("lightgbm", "Regressor").fit(pd.DataFrame({"made": TARGET}), TARGET))


class Outside:
    """A model together with the code that prepares its rows."""

    def __init__(self, model, prepare, rows=ROWS, target=LABELS):
        self.model, self.prepare = model.fit(prepare(rows), target), prepare

    def predict(self, rows):
        return self.model.predict(self.prepare(rows))

    def predict_proba(self, rows):
        return self.model.predict_proba(self.prepare(rows))


def made(*formulas, rows=GAPPED, **options):
    return row_values(load(ONE_FEATURE, derive=formulas, **options).wide.schema, rows)[:, 0]


@pytest.mark.parametrize(
    ("text", "code"),
    [
        ("debt / (income + 1) * 12 - age", None),
        ("-age ** 2 + debt ** 0.5 + 1.01 ** age + age ** -1.5", None),
        ("age // 10 + debt % 7", None),
        ("np.log(debt) + np.log1p(age) * np.exp(-age / 9) + np.sqrt(abs(40 - age))", None),
        ("np.sin(2 * np.pi * age / 24) + np.floor(debt / 3) + round(income / 7, 2)", None),
        ("((age > 30) & (debt <= 9000) | ~(income >= 2e4)) * 1", None),
        ("np.where(city == 'Paris', debt, income)", None),
        (
            "min(debt, income, 9000) + max(age, 30)",
            "np.minimum(debt, income).clip(None, 9000) + age.clip(30)",
        ),
        ("clip(age, 30, 60) + clip(debt, None, 5000)", "age.clip(30, 60) + debt.clip(None, 5000)"),
        ("30 < age <= 50 and not city != 'Rome'", "(30 < age) & (age <= 50) & (city == 'Rome')"),
        ("41.5 if missing(age) else age", "age.fillna(41.5)"),
        (
            "missing(city) + 2 * (debt is not None) + 4 * missing(debt / age)",
            "city.isna() + 2 * debt.notna() + 4 * (debt / age).isna()",
        ),
        (
            "(city in ('Oslo', 'Rome')) + 2 * (age not in [20, 21])",
            "city.isin(['Oslo', 'Rome']) + 2 * ~age.isin([20, 21])",
        ),
        ("{'Oslo': 3, 'Rome': 1.5}[city]", "city.map({'Oslo': 3, 'Rome': 1.5})"),
        ("{20: 1, 21: 2}.get(age, -1)", "age.map({20: 1, 21: 2}).fillna(-1)"),
        ("('old' if age > 50 else city) == 'old'", "age > 50"),
        ("int((40 - age) / 7)", "np.trunc((40 - age) / 7)"),
        ("float32(debt) / float32(age) + income", "debt.astype('f4') / age.astype('f4') + income"),
        ("`debt` / rows['age']", "debt / age"),
    ],
)
def test_a_formula_gives_the_bits_that_pandas_does(text, code):
    expected = eval(code or text, {"np": np}, dict(GAPPED.items()))
    np.testing.assert_array_equal(made(f"made = {text}"), np.asarray(expected, float))


def test_in_float32_too():
    single = GAPPED[NUMBERS].astype(np.float32)
    expected = np.log1p(single.debt / (single.income + 0.1)) * (single.age > 30.1)
    ours = made("made = log1p(debt / (income + 0.1)) * (age > 30.1)", dtype="float32")
    np.testing.assert_array_equal(ours, expected)


def test_a_name_is_the_latest_formula_that_has_it_or_else_a_column():
    ours = made("debt = debt + 1\n part = debt * 2", "made = part + debt", "made = made / age")
    np.testing.assert_array_equal(ours, ((GAPPED.debt + 1) * 2 + (GAPPED.debt + 1)) / GAPPED.age)


def test_what_is_printed_means_what_was_given():
    text = (
        "made = (debt - (age - 1)) / -(income * 2) ** 3 if (city == 'it`s \"x\"') == (age < 3) else 2 ** -age"
    )
    (line,) = input_lines(load(ONE_FEATURE, derive=text).schema)
    assert load(ONE_FEATURE, derive=line).schema == load(ONE_FEATURE, derive=text).schema


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("debt / age", "a name, = and an expression"),
        ("made = debt /", "invalid syntax"),
        ("made = my debt", "backticks"),
        ("made = __import__('os').getpid()", "not part of the language"),
        ("made = debt.fillna(0)", "not part of the language"),
        ("made = (lambda: 1)()", "not part of the language"),
        ("made = print(debt)", "no function 'print'"),
        ("made = log(debt, 2)", "does not take these arguments"),
        ("made = debt + 'x'", "a text, where a number should be"),
        ("made = age > 3 & debt < 9", "brackets"),
        ("made = " + "-" * 5000 + "debt", "too deeply"),
        ("made = " + "+".join(["debt"] * 900), "too deeply"),
        ("mad = debt", "no feature 'mad'.*its features are 'made'"),
        ("made = 1\nmade = debt", "takes its place"),
        ("prediction = prediction * age", "from no column"),
        (3, "formulas as text"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_formula_is_refused_with_its_cause(text, message):
    with pytest.raises(InputError, match=message):
        load(ONE_FEATURE, derive=text)


def engineered(rows):
    return with_ratio(rows).assign(debt=np.log1p(rows.debt), paris=rows.city == "Paris")[
        ["ratio", "age", "debt", "paris"]
    ]


ENGINEERED = [RATIO, "debt = log1p(debt)", "paris = city == 'Paris'"]


@pytest.mark.parametrize("library", ["xgboost", "lightgbm"])
def test_clients_give_raw_columns_by_the_row_and_in_bulk(library, tmp_path):
    original = Outside(small(library), engineered)
    forest = load(original.model, derive=ENGINEERED)
    assert_predicts(forest, original, pd.concat([GAPPED, ROWS], ignore_index=True), circuits=True)
    assert [feature.name for feature in forest.schema.given.features] == ["age", "debt", "income", "city"]
    GAPPED.iloc[:, ::-1].to_csv(tmp_path / "rows.csv", index=False)
    keys = row_keys(forest.schema, GAPPED)
    for rows in (read_table(tmp_path / "rows.csv"), GAPPED.to_dict("records"), GAPPED.to_numpy()):
        assert (row_keys(forest.schema, rows, pytest.fail, strict=True) == keys).all()


@pytest.mark.parametrize(
    "options", [{"bits": 32}, {"bits": 16, "ranges": ROWS}, {"used_features_only": True}]
)
def test_at_every_width_and_through_a_server(options, monkeypatch):
    quick.shrink_keys(monkeypatch)
    original = Outside(small("lightgbm", max_depth=1, n_estimators=1), engineered)
    forest = load(original.model, derive=ENGINEERED, **options)
    with quick.serve(forest) as server, quick.connect(server.address) as remote:
        assert_close(remote.predict_proba(ROWS[:2]), original.predict_proba(ROWS[:2]))
        used = ["debt", "income"] if "used_features_only" in options else list(ROWS)
        assert remote.feature_names_in_.tolist() == used


def test_a_derived_feature_may_be_a_category():
    def grouped(rows):
        group = np.where(rows.age < 30, "young", np.where(rows.age < 60, "middle", "old"))
        return rows.assign(
            group=group, decade=rows.age // 10, city=rows.city.fillna("Oslo").replace("Graz", "Rome")
        )

    columns = make_column_transformer((OneHotEncoder(handle_unknown="ignore"), ["group", "decade", "city"]))
    original = Outside(make_pipeline(columns, small("forest", max_depth=6)), grouped)
    derive = {
        "group": "'young' if age < 30 else 'middle' if age < 60 else 'old'",
        "decade": "age // 10",
        "city": "'Oslo' if missing(city) else 'Rome' if city == 'Graz' else city",
    }
    assert_predicts(load(original.model, derive=derive), original, GAPPED.replace("Paris", "Ulm"))
    assert_predicts(load(original.model, derive=derive), original, ROWS)


def test_a_model_without_names():
    original = Outside(small("xgboost"), lambda rows: with_ratio(rows)[[*NUMBERS, "ratio"]].to_numpy())
    by_place = load(original.model, derive="f3 = f1 / (f2 + 1)")
    scores = by_place.scores(row_keys(by_place.schema, sparse.csr_array(ROWS[NUMBERS].to_numpy())))
    assert_close(links.predict_proba(by_place.schema, scores), original.predict_proba(ROWS))
    named = load(original.model, derive=["f0 = age", "f1 = debt", "f2 = income", "f3 = debt / (income + 1)"])
    assert_predicts(named, original, GAPPED)
    assert len(named.schema.formulas) == 1
    proof = answered(original.model, ROWS[NUMBERS], original.prepare(ROWS))
    assert_predicts(load(original.model, derive=RATIO, check=proof), original, GAPPED)
    with pytest.raises(InputError, match="trained without names"):
        load(original.model, derive="f3 = debt / (income + 1)")


def test_names_with_spaces_which_lightgbm_changes():
    spaced = ROWS[NUMBERS].rename(columns={"debt": "total debt"})
    original = Outside(small("lightgbm"), lambda r: r.assign(**{"per year": r["total debt"] / r.age}), spaced)
    assert_predicts(load(original.model, derive="`per year` = `total debt` / age"), original, spaced)


def test_a_target_that_was_transformed_outside():
    model = small("lightgbm", "Regressor").fit(ROWS[NUMBERS], np.log1p(TARGET))
    forest = load(model, derive="prediction = expm1(prediction)").wide
    assert_close(
        links.predict(forest.schema, scores_of(forest, ROWS)), np.expm1(model.predict(ROWS[NUMBERS]))
    )


def ratio_branch(*columns):
    return make_pipeline(SimpleImputer(), FunctionTransformer(first_over_second), StandardScaler()), list(
        columns
    )


def dense(matrix):
    return matrix.toarray()


WIDER = [*NUMBERS, "ratio"]
OWN_CODE = {
    "function": (make_pipeline(FunctionTransformer(with_ratio), prepared(small("xgboost"), WIDER)), RATIO),
    "class": (make_pipeline(Ratio(), prepared(small("lightgbm"), WIDER)), RATIO),
    "just before the model": (make_pipeline(FunctionTransformer(engineered), small("xgboost")), ENGINEERED),
    "in a branch": (
        make_pipeline(
            make_column_transformer((make_pipeline(SimpleImputer(), Ratio(), StandardScaler()), NUMBERS)),
            small("xgboost"),
        ),
        RATIO,
    ),
    "in two branches": (
        make_pipeline(
            make_column_transformer(
                ratio_branch("debt", "income"), ratio_branch("income", "age"), (OneHotEncoder(), ["city"])
            ),
            small("xgboost"),
        ),
        ["load = debt / income", "pay = income / age"],
    ),
    "in a union": (
        make_pipeline(
            make_union(
                make_column_transformer((StandardScaler(), ["age"])),
                make_pipeline(FunctionTransformer(engineered), StandardScaler()),
            ),
            small("forest"),
        ),
        ENGINEERED,
    ),
    "twice": (
        make_pipeline(
            Ratio(),
            make_column_transformer(
                (OneHotEncoder(), ["city"]), ("passthrough", ["ratio"]), sparse_threshold=1
            ),
            FunctionTransformer(dense),
            small("binned"),
        ),
        RATIO,
    ),
    "in each fold": (
        CalibratedClassifierCV(make_pipeline(Ratio(), prepared(small("forest"), WIDER)), cv=2),
        RATIO,
    ),
    "behind each fold's imputer": (
        CalibratedClassifierCV(
            make_pipeline(make_column_transformer((SimpleImputer(), NUMBERS)), Ratio(), small("lightgbm")),
            cv=2,
        ),
        RATIO,
    ),
    "in a search": (GridSearchCV(make_pipeline(Ratio(), prepared(small("forest"), WIDER)), {}, cv=2), RATIO),
    "for the target": (
        prepared(
            TransformedTargetRegressor(small("forest", "Regressor"), func=np.log10, inverse_func=ten_to_the)
        ),
        "prediction = 10 ** prediction",
    ),
}


@pytest.mark.parametrize("name", OWN_CODE)
def test_formulas_stand_in_for_a_step_of_the_owners_code(name, tmp_path):
    model, derive = OWN_CODE[name]
    model.fit(ROWS, TARGET if name == "for the target" else LABELS)
    fresh, path = loans(60, seed=2, gaps=0.1)[0], written(tmp_path, dumped(model))
    assert "--derive" in refusal_of(model) and "--derive" in refusal_of(path)
    assert "give --check" in refusal_of(path, derive=derive)
    assert_predicts(load(path, derive=derive, check=answered(model, ROWS)), model, fresh, name == "function")
    assert_predicts(load(model, derive=derive), model, fresh)


def test_a_first_step_that_gives_an_array_takes_its_names_from_the_proof(tmp_path):
    model = make_pipeline(Ratio(as_array=True), small("xgboost")).fit(ROWS[NUMBERS], LABELS)
    forest = load(written(tmp_path, dumped(model)), derive=RATIO, check=answered(model, ROWS[NUMBERS]))
    assert_predicts(forest, model, GAPPED[NUMBERS])


@pytest.mark.parametrize("inside", [False, True])
def test_a_pipelines_notes_count_raw_columns_and_derived_features_apart(inside):
    model = prepared(small("forest"), WIDER)
    if inside:
        model = make_pipeline(Ratio(), model)
    notes = load(model.fit(ROWS if inside else with_ratio(ROWS), LABELS), derive=RATIO).notes
    counts = [note for note in notes if "raw" in note]
    assert counts == ["clients give 4 raw columns, and derive 1 feature"]


def test_the_steps_after_the_owners_stay_secret():
    model, derive = OWN_CODE["function"]
    schema = load(model.fit(ROWS, LABELS), derive=derive).schema
    assert input_lines(schema) == [RATIO]
    assert [feature.name for feature in schema.given.features] == list(ROWS) and schema.columns == 4


@pytest.mark.parametrize("wrong", ["ratio = debt / income", "ratio = income / (debt + 1)", "ratio = debt"])
def test_live_code_is_called_and_a_wrong_formula_is_caught(wrong):
    model = OWN_CODE["class"][0].fit(ROWS, LABELS)
    with pytest.raises(ModelError, match=r"made-up rows.*the original gave"):
        load(model, derive=wrong)


def test_live_code_that_cannot_be_called_needs_a_proof():
    rows = ROWS.assign(id=range(len(ROWS)))
    model = make_pipeline(Ratio(), prepared(small("forest"), WIDER)).fit(rows, LABELS)
    model.steps.insert(
        0, ("first", FunctionTransformer(lambda rows: rows.assign(id=rows.city.str[9].map(len))))
    )
    assert "failed on made-up rows" in refusal_of(model, derive=RATIO)


def test_a_step_is_not_replaced_by_too_few_formulas():
    model = OWN_CODE["just before the model"][0].fit(ROWS, LABELS)
    assert "makes 'paris', which no formula does" in refusal_of(model, derive=ENGINEERED[:2])
    model = make_pipeline(PCA(), small("forest")).fit(ROWS[NUMBERS], LABELS)
    assert "mixes columns" in refusal_of(model, check=answered(model, ROWS[NUMBERS]))
