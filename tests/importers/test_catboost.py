"""CatBoost's models, live and in each kind of file, against the library's own predictions."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from silentwood import load
from silentwood.importers.checks import catboost_files
from silentwood.importers.libraries import catboost as reader
from silentwood.importers.libraries.catboost_categories import hash_of
from support.natives import assert_close, awkward, sample, scores_of
from support.saved import assert_predicts, dumped, refusal_of, written

cb = pytest.importorskip("catboost")

QUIET = {"verbose": 0, "thread_count": 1, "allow_writing_files": False}
SMALL = {"iterations": 4, "depth": 3, **QUIET}
X, LABELS, TARGET = sample(classes=3, gaps=0.1)
BINARY = (LABELS > 1) * 1
CODED = {"cat_features": ["town", "zone", "owns"], "max_ctr_complexity": 1}


def table(seed, rows=300):
    """Categories of text, of integers and of truth values, beside numbers with gaps. And a target."""
    random = np.random.default_rng(seed)
    towns = ["Zürich", "a", "New York", "07", "NA", "x" * 40, "\u6771\u4eac" * 20]
    town, zone, owns = random.integers(7, size=rows), random.integers(4, size=rows), random.random(rows) < 0.4
    size = np.where(random.random(rows) < 0.1, np.nan, random.normal(size=rows))
    columns = {"size": size, "town": np.array(towns, object)[town], "flat": 1.0, "zone": 20000 * zone - 5}
    signal = np.nan_to_num(size, nan=1) + 2 * (town % 3) + zone % 2 * 2 + 2 * owns
    return pd.DataFrame(columns | {"owns": owns}), signal + random.normal(size=rows) / 3


ROWS, SIGNAL = table(0)
ASKED = table(1, 100)[0]
ASKED.loc[:9, "town"], ASKED.loc[5:14, "zone"] = "unseen", 3


@pytest.fixture
def unchecked(monkeypatch):
    """The tests ask the library themselves, so they spare the second that its own process takes to start."""
    monkeypatch.setattr(catboost_files, "find_spec", lambda _: None)


def forms(model, folder):
    model.save_model(str(folder / "model.cbm"))
    model.save_model(str(folder / "model.json"), format="json")
    pickles = written(folder, pickle.dumps(model, 2), "pickle"), written(folder, dumped(model), "joblib")
    return [model, folder / "model.cbm", folder / "model.json", *pickles]


@pytest.mark.parametrize("policy", ["SymmetricTree", "Depthwise", "Lossguide"])
@pytest.mark.parametrize("nan_mode", ["Min", "Max"])
def test_every_grow_policy_on_numbers(policy, nan_mode, tmp_path, unchecked):
    rows = X.copy()
    rows[:, 1] = np.nan_to_num(rows[:, 1])
    options = {"grow_policy": policy, "nan_mode": nan_mode, "min_data_in_leaf": 40}
    model = cb.CatBoostClassifier(**SMALL, **options).fit(rows, np.array(["b", "a", "c"])[LABELS])
    rows = awkward(load(model), X, copies=1)
    for number, form in enumerate(forms(model, tmp_path)):
        forest = load(form)
        assert not forest.schema.named
        assert_predicts(forest, model, rows, circuits=number == 1)
        assert_close(scores_of(forest, rows), model.predict(rows, "RawFormulaVal"))


@pytest.mark.parametrize(
    ("loss", "target", "options"),
    [
        ("Logloss", BINARY == 1, {}),
        ("Logloss", BINARY * 1.0, {"class_weights": [1, 3]}),
        ("Logloss", BINARY, {"class_names": [1, 0]}),
        ("Logloss", TARGET, {"target_border": 1.5}),
        ("CrossEntropy", 1 / (1 + TARGET), {}),
        ("MultiClass", BINARY, {}),
        ("MultiClass", LABELS**2, {"classes_count": 6}),
        ("MultiClassOneVsAll", LABELS, {"class_names": [2, 0, 7, 1]}),
        ("MultiLogloss", np.c_[BINARY, LABELS > 0], {}),
        ("RMSE", 1000 * TARGET, {}),
        ("Quantile:alpha=0.8", TARGET, {}),
        ("Poisson", TARGET, {}),
        ("Tweedie:variance_power=1.5", TARGET, {}),
        ("MultiRMSE", np.c_[TARGET, -LABELS], {}),
        ("MultiQuantile:alpha=0.2,0.7", TARGET, {}),
        ("RMSEWithUncertainty", TARGET, {}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.slow
def test_each_loss_has_its_link(loss, target, options, tmp_path, unchecked):
    classifies = loss.startswith(("Logloss", "Cross", "MultiClass", "MultiLog"))
    kind = cb.CatBoostClassifier if classifies else cb.CatBoostRegressor
    model = kind(loss_function=loss, **SMALL, **options).fit(X, target)
    for form in forms(model, tmp_path)[:4]:
        assert_predicts(load(form), model, X)


def test_what_is_set_after_training(tmp_path, unchecked):
    model = cb.CatBoostClassifier(**SMALL).fit(X, BINARY)
    before = model.predict(X)
    model.set_scale_and_bias(0.7, -0.1)
    model.set_probability_threshold(0.35)
    assert (model.predict(X) != before).any()
    for number, form in enumerate(forms(model, tmp_path)):
        assert_predicts(load(form), model, X, circuits=number == 1)


@pytest.mark.slow
def test_the_other_classes_give_raw_scores(tmp_path, unchecked):
    plain = cb.CatBoost({"loss_function": "Logloss", **SMALL}).fit(X, BINARY)
    ranker = cb.CatBoostRanker(**SMALL).fit(X, LABELS, group_id=np.arange(200) // 10)
    summed = cb.sum_models(
        [cb.CatBoostRegressor(**SMALL, random_seed=s).fit(X, TARGET) for s in (1, 2)], [1, 3]
    )
    for model in (ranker, summed, plain):
        live, binary, _, saved, _ = map(load, forms(model, tmp_path))
        for forest in (live, saved) if model is plain else (live, binary, saved):
            assert_predicts(forest, model, X)
    assert "raw scores" in live.notes[0] and binary.schema.classes == (0, 1)


@pytest.mark.parametrize(
    ("classes", "options"),
    [
        (2, {}),
        (2, {"one_hot_max_size": 10, "grow_policy": "Lossguide"}),
        (3, {"grow_policy": "Depthwise", "one_hot_max_size": 1}),
        (0, {"simple_ctr": ["Buckets:TargetBorderCount=2"]}),
        (0, {"simple_ctr": ["Borders:TargetBorderCount=3:Prior=0.3"]}),
        (0, {"simple_ctr": ["BinarizedTargetMeanValue"]}),
        (0, {"simple_ctr": ["Counter"]}),
    ],
    ids=str,
)
def test_categories(classes, options, tmp_path, unchecked):
    target = np.digitize(SIGNAL, [4, 6][: classes - 1]) if classes else SIGNAL
    kind = cb.CatBoostClassifier if classes else cb.CatBoostRegressor
    model = kind(**SMALL | {"iterations": 12}, **CODED, **options).fit(ROWS, target)
    ROWS.assign(label=target).to_csv(tmp_path / "rows.csv", index=False)
    for number, form in enumerate(forms(model, tmp_path)):
        forest = load(form, categories=tmp_path / "rows.csv" if number % 2 else ROWS)
        assert 1 in forest.tests()
        assert_predicts(forest, model, ASKED, circuits=number == 1)
    assert "--categories" in refusal_of(tmp_path / "model.cbm")


def test_texts_come_from_a_json_file_that_lists_them(tmp_path, unchecked):
    pool = cb.Pool(ROWS, SIGNAL, cat_features=CODED["cat_features"])
    model = cb.CatBoostRegressor(**SMALL, max_ctr_complexity=1).fit(pool)
    model.save_model(str(tmp_path / "model.json"), format="json", pool=pool)
    assert_predicts(load(tmp_path / "model.json"), model, ASKED)
    assert "categories of 'owns' that the trees test" in load(tmp_path / "model.json").notes[0]
    fewer = ROWS[ROWS["town"] != "a"]
    assert "lack 1 of the 7 categories that the model knows in 'town'" in refusal_of(model, categories=fewer)


@pytest.mark.parametrize("spelling", ["{}", "{}.0", "{:03}", "nan"])
@pytest.mark.slow
def test_numbers_that_were_categories_as_text(spelling, tmp_path):
    codes = np.nan_to_num(X[:, 3], nan=11).astype(int)
    texts = [
        "nan" if spelling == "nan" and code == 11 else spelling.replace("nan", "{}").format(code)
        for code in codes
    ]
    rows = pd.DataFrame({"size": X[:, 0], "code": texts})
    model = cb.CatBoostRegressor(**SMALL, cat_features=["code"], max_ctr_complexity=1).fit(rows, TARGET)
    rows.to_csv(tmp_path / "rows.csv", index=False)
    forest = load(model, categories=tmp_path / "rows.csv")
    assert 1 in forest.tests()
    assert_predicts(forest, model, rows)
    if spelling in ("{}", "nan"):
        assert_close(scores_of(forest, pd.read_csv(tmp_path / "rows.csv"))[:, 0], model.predict(rows))
        # Whole numbers are found without the rows.
        assert_predicts(load(model), model, rows)


def test_the_hash_is_catboosts_at_every_length(tmp_path):
    random = np.random.default_rng(0)
    texts = ["".join(map(chr, random.integers(33, 127, size))) for size in range(200)] + ["é" * 9]
    pool = cb.Pool(pd.DataFrame({"text": texts}), np.arange(201) % 7, cat_features=["text"])
    model = cb.CatBoostRegressor(iterations=1, **QUIET).fit(pool)
    model.save_model(str(tmp_path / "model.json"), format="json", pool=pool)
    listed = json.loads((tmp_path / "model.json").read_text())["features_info"]["cat_features_hash"]
    assert {each["value"]: each["hash"] for each in listed} == {text: hash_of(text) for text in texts}


@pytest.mark.slow
def test_at_the_end_of_a_pipeline(tmp_path, unchecked):
    columns = make_column_transformer(
        (StandardScaler(), ["size"]), ("passthrough", ["town"]), verbose_feature_names_out=False
    )
    last = cb.CatBoostRegressor(**SMALL, cat_features=["town"], max_ctr_complexity=1)
    model = make_pipeline(columns.set_output(transform="pandas"), last).fit(ROWS, SIGNAL)
    for form in (model, written(tmp_path, dumped(model))):
        assert_predicts(load(form, categories=ROWS), model, ASKED)


def test_what_cannot_be_served_is_named_with_its_option(tmp_path):
    crossed = SIGNAL * np.where((ROWS["town"].str.len() % 2) ^ (ROWS["zone"] // 20000 % 2), 1, -1)
    combined = cb.CatBoostRegressor(iterations=20, **QUIET, **CODED | {"max_ctr_complexity": 2})
    texts = pd.DataFrame({"size": X[:, 0], "review": [f"word{label} and more" for label in LABELS]})
    vectors = pd.DataFrame({"size": X[:, 0], "image": list(np.nan_to_num(X[:, :2]))})
    cases = [
        (combined.fit(ROWS, crossed), "combinations of columns", "max_ctr_complexity=1"),
        (cb.CatBoostClassifier(**SMALL).fit(texts, LABELS, text_features=[1]), "'review'", "text_features"),
        (
            cb.CatBoostClassifier(**SMALL).fit(vectors, LABELS, embedding_features=[1]),
            "'image'",
            "embedding_f",
        ),
    ]
    for model, cause, option in cases:
        model.save_model(str(tmp_path / "model.cbm"))
        for message in (refusal_of(model), refusal_of(tmp_path / "model.cbm")):
            assert cause in message and option in message
    dropped = cb.CatBoostRegressor(**SMALL).fit(ROWS[["flat", "size"]], SIGNAL)
    dropped.drop_unused_features()
    assert "drop_unused_features" in refusal_of(dropped)
    assert "not fitted" in refusal_of(cb.CatBoostClassifier())


def test_a_subclass_that_answers_otherwise_is_refused():
    class Doubled(cb.CatBoostRegressor):
        def predict(self, rows):
            return 2 * super().predict(rows)

    assert "predicts otherwise" in refusal_of(Doubled(**SMALL).fit(X, TARGET))


@pytest.mark.slow
def test_a_file_is_checked_against_the_installed_library(tmp_path, monkeypatch, capfd):
    model = cb.CatBoostClassifier(**SMALL, **CODED).fit(ROWS, SIGNAL > 4)
    ranker = cb.CatBoostRanker(**SMALL).fit(X, LABELS, group_id=np.arange(200) // 10)
    assert_predicts(load(forms(ranker, tmp_path)[1]), ranker, X)
    _, binary, text, saved, _ = forms(model, tmp_path)
    for path in (binary, text):
        assert load(path, categories=ROWS).notes == ()
    monkeypatch.setattr(reader, "_goes_left", lambda split, values: ~split.lists(values) | np.isnan(values))
    for path in (text, saved):
        assert "installed CatBoost predicts otherwise" in refusal_of(path, categories=ROWS)
    assert capfd.readouterr() == ("", "")
