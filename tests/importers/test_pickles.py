"""Files of pickle, joblib and cloudpickle: the data in them, the models, and several as steps."""

import collections
import functools
import pickle

import cloudpickle
import lightgbm as lgb
import numpy as np
import pandas as pd
import pytest
import xgboost as xgb
from sklearn import ensemble
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler
from sklearn.tree import DecisionTreeClassifier
from sklearn.utils import Bunch

import silentwood
from silentwood import load
from silentwood.importers.formats.pickle import loads
from silentwood.importers.stand_ins import Reference
from support.natives import assert_close, frame, sample, scores_of
from support.saved import assert_predicts, dumped, refusal_of, written

X, LABELS, TARGET = sample(classes=3)
WORDS = np.array(["low", "mid", "high"])[LABELS]
ROWS, BINARY = frame()
RAW = ROWS.astype({"town": "str", "zone": float})
WRITERS = {
    **{f"protocol {number}": functools.partial(pickle.dumps, protocol=number) for number in range(6)},
    "joblib": dumped,
    "joblib 0": functools.partial(dumped, protocol=0),
    "cloudpickle": cloudpickle.dumps,
}
FEW = {"n_estimators": 2, "max_depth": 3}


@pytest.fixture(scope="module")
def models():
    """Each with rows that it takes."""
    light = {"n_jobs": 1, "verbose": -1, "min_data_per_group": 2}
    columns = make_column_transformer(
        (make_pipeline(SimpleImputer(), StandardScaler()), RAW.select_dtypes("number").columns),
        (OneHotEncoder(handle_unknown="ignore"), RAW.select_dtypes(exclude="number").columns),
    )
    search = GridSearchCV(DecisionTreeClassifier(), {"max_depth": [2, 3]}, cv=2)
    return {
        "forest": (ensemble.RandomForestClassifier(**FEW).fit(X, WORDS), X),
        "boosting": (ensemble.GradientBoostingRegressor(**FEW).fit(X, TARGET), X),
        "histogram": (ensemble.HistGradientBoostingClassifier(max_iter=2).fit(ROWS, BINARY), ROWS),
        "adaboost": (ensemble.AdaBoostClassifier(n_estimators=3).fit(X, WORDS), X),
        "xgboost": (xgb.XGBClassifier(**FEW, enable_categorical=True, n_jobs=1).fit(ROWS, BINARY), ROWS),
        "lightgbm": (lgb.LGBMClassifier(**FEW, **light).fit(ROWS, np.where(BINARY, "y", "n")), ROWS),
        "pipeline": (make_pipeline(columns, search).fit(RAW, BINARY), RAW),
    }


def read(value, writer):
    return loads(WRITERS[writer](value), 1 << 20)


@pytest.mark.parametrize("writer", WRITERS)
def test_plain_data_comes_as_itself(writer):
    shared = [1, 2.5, None]
    data = {
        "numbers": (0, -1, 255, 65536, -(2**31), 2**70, True, False, float("inf")),
        "texts": ["", "a\nb\\", "\u65e5\U0001f332", "x" * 300, b"", b"\x00\xff" * 200, bytearray(b"\x80")],
        (1, "key"): [shared, shared, {3}, frozenset("ab"), set(), (), slice(1, None, 2), range(2, 9, 3)],
        "mappings": [collections.OrderedDict(a=1), collections.defaultdict(list, b=[2]), Bunch(c=3)],
        "long": list(range(2500)),
    }
    assert read(data, writer) == data


@pytest.mark.parametrize("writer", WRITERS)
def test_arrays_come_as_themselves(writer):
    record = np.dtype([("a", "u1"), ("b", ">f8", (2,)), ("c", [("d", "S3")])], align=True)
    cube = np.arange(24).reshape(2, 3, 4)
    arrays = [
        *(np.arange(6).astype(kind) for kind in ("?", "i1", ">u4", "f2", "f4", ">f8", "U3", "S2", "M8[D]")),
        *(cube, cube.T, cube.transpose(2, 0, 1), cube[:, ::2], np.zeros((0, 3)), np.array(7)),
        np.array([(1, [2, 3], (b"abc",))], record),
        np.asfortranarray(np.array([["a", None], [1.5, 2]], dtype=object)),
    ]
    for ours, array in zip(read(arrays, writer), arrays, strict=True):
        np.testing.assert_array_equal(ours, array)
        assert ours.dtype == array.dtype.newbyteorder("=")
    scalars = [np.float32(0.1), np.int64(-3), np.bool_(True), np.str_("é"), np.str_(""), np.dtype("f4")]
    assert [(type(each), each) for each in read(scalars, writer)] == [(type(each), each) for each in scalars]
    assert read([np.log1p, np.float32, float], writer) == [
        *(Reference("numpy", "log1p"), Reference("numpy", "float32"), Reference("builtins", "float"))
    ]


@pytest.mark.parametrize("writer", ["protocol 2", "protocol 5", "joblib"])
def test_an_index_is_an_array_and_a_series_has_two(writer):
    names = ["z", "", "b\u00e9", "a"]
    kinds = [object, "string[python]", "string[pyarrow]", "str", "category"]
    indices = [pd.Index(names, dtype=kind)[1:] for kind in kinds] + [pd.RangeIndex(3), pd.Index([4], "Int64")]
    assert [list(each) for each in read(indices, writer)] == [list(each) for each in indices]
    series = read(pd.Series([True, False], ["a", "b"]), writer)
    assert (list(series.index), list(series.values)) == (["a", "b"], [True, False])
    assert read([pd.NA, RAW], writer)[0].name == "NAType"


@pytest.mark.parametrize(
    "writer", [name if name == "joblib" else pytest.param(name, marks=pytest.mark.slow) for name in WRITERS]
)
def test_every_family_from_every_writer(models, writer, tmp_path):
    for model, rows in models.values():
        forest = load(written(tmp_path, WRITERS[writer](model)))
        assert forest.schema == load(model).schema
        assert_predicts(forest, model, rows, circuits=writer == "joblib")


@pytest.mark.parametrize("codec", ["zlib", "gzip", "bz2", "xz", "lzma", "lz4"])
def test_every_compression_of_joblib(models, codec, tmp_path):
    if codec == "lz4":
        pytest.importorskip("lz4")
    model, rows = models["pipeline"]
    data = dumped(model, compress=(codec, 3))
    assert_predicts(load(written(tmp_path, data)), model, rows)
    for length in (12, len(data) // 2, len(data) - 2):
        assert "cut short" in refusal_of(written(tmp_path, data[:length]))


def test_a_pickled_booster_stops_where_the_live_one_does(tmp_path):
    noise = np.random.default_rng(0).normal(size=200) + X[:, 0]
    watched = {"eval_set": [(X[100:], noise[100:])]}
    boosted = xgb.XGBRegressor(n_estimators=30, early_stopping_rounds=3, missing=0, n_jobs=1)
    boosted.fit(X[:100], noise[:100], verbose=False, **watched)
    light = lgb.train(
        {"verbose": -1, "learning_rate": 0.9, "num_threads": 1, "min_data_in_leaf": 3},
        lgb.Dataset(X[:100], noise[:100]),
        valid_sets=[lgb.Dataset(X[100:], noise[100:])],
        callbacks=[lgb.early_stopping(3, verbose=False)],
        keep_training_booster=True,
    )
    assert boosted.best_iteration < 20 and light.best_iteration < light.num_trees()
    for model in (boosted, light):
        assert_predicts(load(written(tmp_path, pickle.dumps(model))), model, X)
    booster = boosted.get_booster()
    forest = load(written(tmp_path, pickle.dumps(booster)))
    assert_close(scores_of(forest, X)[:, 0], booster.predict(xgb.DMatrix(X)))


@pytest.mark.parametrize("family", ["xgboost", "lightgbm"])
def test_a_pickled_booster_is_checked_against_its_library(models, family, tmp_path, monkeypatch):
    module = f"silentwood.importers.libraries.{family}"
    monkeypatch.setitem(__import__(module, fromlist=["_LINKS"])._LINKS, "binary:logistic", "identity")
    monkeypatch.setitem(__import__(module, fromlist=["_LINKS"])._LINKS, "binary", "identity")
    assert "predicts otherwise" in refusal_of(written(tmp_path, dumped(models[family][0])))


def test_files_and_objects_are_steps_in_order(tmp_path):
    whole = make_pipeline(SimpleImputer(), StandardScaler(), xgb.XGBRegressor(**FEW, n_jobs=1))
    rows = RAW.drop(columns="town")
    imputer, scaler, model = whole.fit(rows, BINARY)
    model.save_model(tmp_path / "model.json")
    files = [written(tmp_path, dumped(step), f"{index}.pkl") for index, step in enumerate(whole)]
    assert_predicts(load(files), whole, rows, circuits=True)
    assert_predicts(load((imputer, str(files[1]), tmp_path / "model.json")), whole, rows)
    assert "0.pkl" in refusal_of([files[2], files[0]])
    assert refusal_of([scaler, tmp_path / "absent"]).startswith(f"{tmp_path / 'absent'}: No such file")
    assert "empty" in refusal_of([])


def test_an_entry_of_a_bundle_is_picked_after_a_colon(tmp_path):
    whole = make_pipeline(StandardScaler(), ensemble.ExtraTreesRegressor(**FEW)).fit(X, TARGET)
    scaler, model = whole
    bundle = {"scaler": scaler, "model": model, "cut": 0.3, "more": {"both": (scaler, model)}, "rows": RAW}
    path = written(tmp_path, dumped(bundle), "bundle.pkl")
    message = refusal_of(path)
    assert "'scaler' (StandardScaler), 'model' (ExtraTreesRegressor), 'cut' (float)" in message
    assert f"as in {path}:model," in message
    forest = load([f"{path}:scaler", f"{path}:model"])
    assert_predicts(forest, whole, X)
    assert "leaving out the entries 'cut', 'more', 'rows'" in forest.notes[0]
    assert_predicts(load([f"{path}:more:both:0", f"{path}:more:both:1"]), whole, X)
    assert "no entry 'modle', but has 'scaler'" in refusal_of(f"{path}:modle")

    # Pickles that were written one after another, to a file whose own name has a colon.
    path = written(tmp_path, pickle.dumps(model) + pickle.dumps(scaler, 0) + b"\n", "12:30.pkl")
    assert "'0' (ExtraTreesRegressor), '1' (StandardScaler)" in refusal_of(path)
    assert_predicts(load([f"{path}:1", f"{path}:0"]), whole, X)


def test_the_owners_own_code_is_named_and_refused(tmp_path):
    class Cautious(DecisionTreeClassifier):
        def predict(self, rows):
            return super().predict(rows) * 0

    class Holder:
        pass

    def shifted(rows):
        return rows + 1

    tree = DecisionTreeClassifier(max_depth=2).fit(X, LABELS)
    assert "Cautious" in refusal_of(written(tmp_path, cloudpickle.dumps(Cautious().fit(X, LABELS))))
    steps = make_pipeline(FunctionTransformer(shifted), tree)
    assert read(steps, "cloudpickle").steps[0][1].func == Reference("__main__", "shifted")
    assert "FunctionTransformer" in refusal_of(written(tmp_path, cloudpickle.dumps(steps)))
    holder = Holder()
    holder.tree, holder.itself = tree, holder
    path = written(tmp_path, cloudpickle.dumps(holder))
    assert "Holder" in refusal_of(path) and f"{path}:tree" in refusal_of(path)
    assert_predicts(load(f"{path}:tree"), tree, X)
    steps = make_pipeline(StandardScaler(), tree).fit(X, LABELS)
    for part, method in [(steps[0], "transform"), (tree, "predict"), (steps, "predict")]:
        setattr(part, method, np.negative)
        assert "code" in refusal_of(written(tmp_path, pickle.dumps(steps)))
        delattr(part, method)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the guard is nearly blind")
@pytest.mark.parametrize("family", ["xgboost", "adaboost"])
def test_a_pickle_can_be_clustered(family, tmp_path):
    kind = xgb.XGBClassifier if family == "xgboost" else ensemble.AdaBoostClassifier
    model = kind(n_estimators=4).fit(X, LABELS)
    data = {"train": (X[:150], LABELS[:150]), "validation": (X[150:], LABELS[150:])}
    from_file = silentwood.cluster(written(tmp_path, dumped(model)), **data)
    assert_close(
        scores_of(load(from_file.model), X), scores_of(load(silentwood.cluster(model, **data).model), X)
    )
