"""The library's own predictions find what a loader does not know, and every failure has its cause."""

import io
import re
import zipfile

import lightgbm as lgb
import numpy as np
import pandas as pd
import pytest
import sklearn
import skops.io
import xgboost as xgb
from sklearn import ensemble
from sklearn.model_selection import GridSearchCV

from silentwood.api.load import load
from silentwood.errors import ModelError
from silentwood.importers.formats import ubjson
from silentwood.importers.libraries import lightgbm, sklearn_trees
from silentwood.importers.libraries import sklearn as sklearn_loader
from silentwood.importers.routing import Split
from support.natives import assert_matches, frame, sample

X, BINARY, TARGET = sample(gaps=0.1)
WHOLE = sample()[0]
ROWS, LABELS = frame()
SMALL = {"n_estimators": 3, "max_depth": 3, "n_jobs": 1}
LIGHT = {**SMALL, "verbose": -1, "min_data_per_group": 2, "cat_smooth": 1}


@pytest.fixture
def saved(tmp_path):
    def saved(model, pattern=rb"^$", patch=b""):
        with (
            zipfile.ZipFile(io.BytesIO(skops.io.dumps(model))) as sound,
            zipfile.ZipFile(tmp_path / "model.skops", "w") as patched,
        ):
            for name in sound.namelist():
                patched.writestr(name, re.sub(pattern, patch, sound.read(name)))
        return tmp_path / "model.skops"

    return saved


@pytest.mark.parametrize(
    ("kind", "options"),
    [(ensemble.RandomForestRegressor, SMALL), (xgb.XGBRegressor, SMALL), (lgb.LGBMRegressor, LIGHT)],
)
def test_a_subclass_is_taken_only_if_it_predicts_as_its_trees_do(kind, options):
    def clipped(self, rows, **options):
        return np.minimum(kind.predict(self, rows, **options), 1.5)

    model = kind(**options).fit(X, TARGET)
    model.__class__ = type("Plain", (kind,), {})
    assert not load(model).notes
    model.__class__ = type("Clipped", (kind,), {"predict": clipped})
    with pytest.raises(ModelError, match="the Clipped predicts otherwise"):
        load(model)


def test_labels_are_checked_as_well_as_probabilities():
    class Wary(ensemble.RandomForestClassifier):
        def predict(self, rows):
            return (self.predict_proba(rows)[:, 1] > 0.9).astype(int)

    with pytest.raises(ModelError, match="the Wary predicts otherwise"):
        load(Wary(**SMALL, random_state=0).fit(X, BINARY))


@pytest.mark.parametrize(
    "fault",
    [
        lambda split, values: values == split.threshold if split.categories is None else False,
        lambda split, values: np.isnan(values),
        lambda split, values: values == 3 if split.categories else False,
    ],
    ids=["threshold", "missing", "category"],
)
def test_a_misread_split_is_refused_in_an_object_and_in_a_file(fault, saved, monkeypatch):
    def misread(split, values):
        return sklearn_trees.goes_left(split, values) ^ fault(split, values)

    model = ensemble.HistGradientBoostingClassifier(max_iter=3, min_samples_leaf=3).fit(ROWS, LABELS)
    assert not load(model).notes + load(saved(model)).notes
    monkeypatch.setattr(sklearn_loader, "_RULE", sklearn_loader.Rule(misread))
    for source in (model, saved(model)):
        with pytest.raises(ModelError, match="HistGradientBoostingClassifier predicts otherwise"):
            load(source)


def test_rounding_and_odd_categories_are_no_mismatch():
    tiny = xgb.XGBRegressor(n_estimators=40, max_depth=1, base_score=0.5, n_jobs=1).fit(X, TARGET * 1e-6)
    rows = pd.DataFrame({"flag": X[:, 0] > 0, "share": X[:, 3] / 10, "id": 2**60 + BINARY}).astype("category")
    binned = ensemble.HistGradientBoostingRegressor(max_iter=2, min_samples_leaf=3)
    for model in (tiny, lgb.LGBMRegressor(**LIGHT).fit(rows, TARGET), binned.fit(rows, TARGET)):
        assert not load(model).notes


def test_a_booster_is_checked(monkeypatch):
    booster = lgb.LGBMClassifier(**LIGHT).fit(ROWS, LABELS).booster_
    assert not load(booster).notes
    monkeypatch.setattr(lightgbm, "_DEFAULT_LEFT", 0)
    with pytest.raises(ModelError, match="Booster predicts otherwise"):
        load(booster)


@pytest.mark.parametrize("name", ["model.json", "model.ubj", "model.txt"])
def test_a_file_is_checked_by_the_library_that_saved_it(name, tmp_path, monkeypatch):
    path = tmp_path / name
    if name == "model.txt":
        lgb.LGBMClassifier(**LIGHT).fit(ROWS, LABELS).booster_.save_model(path)
        path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    else:
        xgb.XGBClassifier(**SMALL, enable_categorical=True).fit(ROWS, LABELS).save_model(path)
    assert not load(path).notes
    monkeypatch.setattr(Split, "lists", lambda split, values: np.zeros(values.shape, dtype=bool))
    with pytest.raises(ModelError, match=r"the installed \w+ predicts otherwise"):
        load(path)


def test_a_file_that_stops_the_library_costs_only_the_check(tmp_path):
    model = lgb.LGBMRegressor(**LIGHT).fit(X, TARGET)
    (tmp_path / "model.txt").write_text(model.booster_.model_to_string().replace("label_index=0\n", ""))
    forest = load(tmp_path / "model.txt")
    assert "not checked" in forest.notes[0]
    assert "label index" in forest.notes[0]
    assert_matches(forest, model, X)


def test_a_model_that_cannot_be_checked_says_so(saved, monkeypatch):
    model = ensemble.RandomForestRegressor(**SMALL).fit(X, TARGET)
    later = saved(model, re.escape(sklearn.__version__.encode()) + rb'(?=\\")', b"1.99.0")
    assert "scikit-learn 1.99" in load(later).notes[0]
    with pytest.raises(ModelError, match="field 'imparity'"):
        load(saved(model, rb"'impurity'", b"'imparity'"))
    monkeypatch.setattr(type(model), "predict", lambda self, rows: 1 / 0)
    assert "not checked" in load(model).notes[0]


@pytest.mark.parametrize(
    "model",
    [
        xgb.XGBClassifier(**SMALL, enable_categorical=True, missing=0),
        xgb.XGBRFRegressor(**SMALL, enable_categorical=True),
        lgb.LGBMClassifier(**LIGHT),
    ],
    ids=lambda model: type(model).__name__,
)
def test_the_other_libraries_wrappers_in_a_skops_file(model, saved):
    labels = np.array(["no", "yes"])[LABELS] if isinstance(model, lgb.LGBMModel) else LABELS
    assert_matches(load(saved(model.fit(ROWS, labels))), model, ROWS)


def test_a_search_stands_for_its_best_estimator(saved):
    boosted = ensemble.GradientBoostingClassifier(n_estimators=2)
    search = GridSearchCV(boosted, {"max_depth": [1, 2]}, cv=2, scoring="roc_auc")
    with pytest.raises(ModelError, match="GridSearchCV has no best_estimator_"):
        load(search)
    for source in (search.fit(WHOLE, BINARY), saved(search)):
        assert_matches(load(source), search, WHOLE)


def test_a_broken_object_is_named():
    model = ensemble.RandomForestRegressor(**SMALL).fit(X, TARGET)
    del model.estimators_[0].tree_
    with pytest.raises(ModelError, match=r"the RandomForestRegressor cannot be read: .*tree_"):
        load(model)


@pytest.mark.parametrize(
    ("error", "cause"),
    [(MemoryError(), "not enough memory"), (OSError("Library not loaded: libomp.dylib"), "libomp")],
)
def test_the_machine_s_faults_are_not_the_file_s(error, cause, tmp_path, monkeypatch):
    def fail(data):
        raise error

    xgb.XGBRegressor(**SMALL).fit(X, TARGET).save_model(tmp_path / "model.ubj")
    monkeypatch.setattr(ubjson, "loads", fail)
    with pytest.raises(ModelError, match=f"model.ubj: .*{cause}") as caught:
        load(tmp_path / "model.ubj")
    assert "damaged" not in str(caught.value)
