import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xgboost as xgb

from silentwood.errors import ModelError
from silentwood.forest import links
from silentwood.forest.order_keys import ABSENT, order_keys
from silentwood.importers.loading import load
from support.natives import ODD_CODES, assert_close, assert_matches, awkward, frame, sample, scores_of

SMALL = {"n_estimators": 4, "max_depth": 4, "n_jobs": 1}
X, BINARY, TARGET = sample(gaps=0.1)
THREE = sample(classes=3)[1]
TWO_TARGETS = np.c_[TARGET, -1000 * THREE]


def document_of(model):
    return json.loads(model.get_booster().save_raw("json"))


def loaded(document, folder):
    (folder / "model.json").write_text(json.dumps(document))
    return load(folder / "model.json")


@pytest.mark.parametrize(
    "objective",
    [
        *["reg:squarederror", "reg:squaredlogerror", "reg:pseudohubererror", "reg:absoluteerror"],
        *["reg:logistic", "binary:logistic", "count:poisson", "reg:gamma", "reg:tweedie", "survival:cox"],
    ],
)
@pytest.mark.parametrize("base_score", [None, 0.3])
def test_regression_objectives(objective, base_score):
    model = xgb.XGBRegressor(objective=objective, base_score=base_score, **SMALL).fit(
        X, TARGET / TARGET.max()
    )
    assert_matches(load(model), model, awkward(load(model), X))


@pytest.mark.parametrize(
    ("model", "target"),
    [
        (xgb.XGBClassifier(**SMALL), BINARY),
        (xgb.XGBClassifier(objective="binary:logitraw", **SMALL), BINARY),
        (xgb.XGBClassifier(objective="binary:hinge", **SMALL), BINARY),
        (xgb.XGBClassifier(**SMALL), THREE),
        (xgb.XGBClassifier(objective="multi:softmax", **SMALL), THREE),
        (xgb.XGBClassifier(multi_strategy="multi_output_tree", **SMALL), THREE),
        (xgb.XGBClassifier(**SMALL), np.c_[BINARY, THREE == 1, THREE == 2]),
        (xgb.XGBClassifier(booster="dart", rate_drop=0.3, one_drop=True, **SMALL), THREE),
        (xgb.XGBClassifier(num_parallel_tree=3, subsample=0.6, **SMALL), THREE),
        (xgb.XGBRegressor(**SMALL), TWO_TARGETS),
        (xgb.XGBRegressor(multi_strategy="multi_output_tree", **SMALL), TWO_TARGETS),
        (xgb.XGBRegressor(objective="reg:quantileerror", quantile_alpha=[0.45, 0.5], **SMALL), TARGET),
        (xgb.XGBRegressor(tree_method="exact", gamma=2, **SMALL), TARGET),
        (xgb.XGBRegressor(gamma=1e9, **SMALL), TARGET),
        (xgb.XGBRegressor(**SMALL), 0 * TARGET),
        pytest.param(
            *(xgb.XGBRegressor(objective="reg:logistic", **SMALL), 0 * TARGET),
            marks=pytest.mark.skipif(xgb.__version__.startswith("3.1."), reason="it cannot train this"),
        ),
        (xgb.XGBRegressor(n_estimators=0, base_score=3), TARGET),
    ],
    ids=(  # noqa: SIM905
        "binary logitraw hinge imbalanced softmax vector-classes multilabel dart parallel targets "
        "vector-targets quantiles pruned no-split zero-leaves one-class no-trees"
    ).split(),
)
def test_objects_and_both_file_formats(model, target, tmp_path):
    rows = awkward(load(model.fit(X, target)), X)
    assert_matches(load(model), model, rows)
    for name in ("model.json", "model.ubj"):
        model.save_model(tmp_path / name)
        assert_matches(load(tmp_path / name), model, rows)


@pytest.mark.parametrize("objective", ["rank:pairwise", "rank:ndcg", "rank:map", "survival:aft"])
def test_boosters(objective):
    data = xgb.DMatrix(X, BINARY, group=[100, 100], label_lower_bound=TARGET, label_upper_bound=TARGET)
    booster = xgb.train({"objective": objective, "nthread": 1}, data, 3)
    forest = load(booster)
    assert_close(links.predict(forest.schema, scores_of(forest, X)), booster.predict(data))


def test_a_float64_is_rounded_before_it_meets_a_threshold():
    rows = np.array([[0.5], [0.671]] * 10)
    model = xgb.XGBRegressor(**SMALL).fit(rows, [0, 1] * 10)
    assert float(np.float32(0.671)) > 0.671
    assert_matches(load(model), model, rows)


@pytest.mark.parametrize("parallel", [1, 2])
def test_early_stopping(parallel, tmp_path):
    model = xgb.XGBClassifier(early_stopping_rounds=3, learning_rate=1, num_parallel_tree=parallel, n_jobs=1)
    model.fit(X[:100], THREE[:100], eval_set=[(X[100:], THREE[100:])], verbose=False)
    model.save_model(tmp_path / "saved.ubj")
    everything = model.get_booster().inplace_predict(X, predict_type="margin")
    assert not np.allclose(everything, model.predict(X, output_margin=True))

    assert_matches(load(model), model, X)
    assert_matches(load(tmp_path / "saved.ubj"), model, X)
    assert "--all-trees" in load(tmp_path / "saved.ubj").notes[0]
    for forest in (load(model.get_booster()), load(tmp_path / "saved.ubj", all_trees=True)):
        assert_close(scores_of(forest, X), everything)
        assert not forest.notes

    # Earlier versions saved less and less about where an iteration ends.
    document = document_of(model)
    trees = document["learner"]["gradient_booster"]["model"]
    del trees["iteration_indptr"]
    assert_matches(loaded(document, tmp_path), model, X)
    del trees["gbtree_model_param"]["num_parallel_tree"]
    assert_matches(loaded(document, tmp_path), model, X)


@pytest.mark.parametrize("marker", [-999.0, 0.0, 0.1])
def test_a_missing_marker(marker, tmp_path):
    marked = np.nan_to_num(X, nan=marker)
    model = xgb.XGBClassifier(missing=marker, **SMALL).fit(marked, BINARY)
    model.save_model(tmp_path / "model.json")
    rows = awkward(load(model), marked)
    assert_matches(load(model), model, rows)
    assert_matches(load(tmp_path / "model.json", missing=marker), model, rows)
    assert not np.allclose(scores_of(load(tmp_path / "model.json"), rows), scores_of(load(model), rows))


def test_an_entry_absent_from_a_sparse_matrix_is_missing():
    model = xgb.XGBRegressor(**SMALL).fit(X, TARGET)
    sparse = scipy.sparse.csr_matrix(np.nan_to_num(X))
    sparse.data[::7] = 0
    assert not np.allclose(model.predict(sparse), model.predict(sparse.toarray()))
    assert_matches(load(model), model, sparse)


def test_a_threshold_and_a_default_cost_one_cut_each():
    forest = load(xgb.XGBRegressor(**SMALL).fit(X, TARGET))
    tests = {cuts for tree in forest.trees for cuts in tree.cuts if cuts}
    assert {cuts[:-1] for cuts in tests} == {(), (ABSENT,)}


@pytest.mark.parametrize("one_hot", [1, 100])
def test_categories_given_as_codes(one_hot):
    model = xgb.XGBRegressor(feature_types=list("qqqc"), enable_categorical=True, max_cat_to_onehot=one_hot)
    forest = load(model.set_params(**SMALL).fit(X, TARGET))
    assert forest.schema.features[3].categories is None
    assert_matches(forest, model, np.vstack([awkward(forest, X), awkward(forest, X, ODD_CODES)]))


def test_categories_match_by_value():
    rows, labels = frame()
    model = xgb.XGBClassifier(enable_categorical=True, **SMALL).fit(rows, labels)
    forest = load(model)
    assert forest.schema.features[3].categories == (70, -5, 12)
    assert_matches(forest, model, rows)
    alone = [scores_of(forest, pd.DataFrame([rows.iloc[i]]).astype({"town": "category"})) for i in range(30)]
    assert_close(np.vstack(alone)[:, 0], model.predict(rows[:30], output_margin=True))


def test_an_unseen_category_goes_as_a_code_outside_every_set():
    rows, labels = frame()
    model = xgb.XGBClassifier(enable_categorical=True, **SMALL).fit(rows, labels)
    coded = rows.assign(town=10, zone=rows.zone.cat.codes).to_numpy()
    native = model.get_booster().inplace_predict(coded, predict_type="margin")
    assert_close(scores_of(load(model), rows.assign(town="elsewhere"))[:, 0], native)
    assert not np.allclose(scores_of(load(model), rows.assign(town=None))[:, 0], native)


def test_no_cut_lies_beyond_a_vocabulary():
    rows, labels = frame()
    forest = load(xgb.XGBClassifier(enable_categorical=True, **SMALL).fit(rows, labels))
    cuts = {
        cut for t in forest.trees for f, node in zip(t.feature, t.cuts, strict=True) if f == 1 for cut in node
    }
    assert {ABSENT} < cuts <= {ABSENT, *order_keys(range(10)).tolist()}


def test_vocabularies_that_xgboost_garbles_are_refused_and_later_ones_read(tmp_path):
    rows = pd.DataFrame({"town": pd.Categorical(["cafes", "x"] * 10)})
    document = document_of(xgb.XGBRegressor(enable_categorical=True, **SMALL).fit(rows, [0, 1] * 10))
    encodings = document["learner"]["gradient_booster"]["model"]["cats"]["enc"]
    signed = np.frombuffer("cafésx".encode(), np.int8).tolist()
    encodings[0] = {"offsets": [0, 5, 6], "values": signed[:6]}
    with pytest.raises(ModelError, match="not ASCII"):
        loaded(document | {"version": [3, 2, 0]}, tmp_path)
    encodings[0] = {"offsets": [0, 6, 7], "values": signed}
    assert loaded(document | {"version": [3, 4, 0]}, tmp_path).schema.features[0].categories == ("cafés", "x")
    encodings[0] = {"type": 12, "values": [1, -25536]}
    assert loaded(document, tmp_path).schema.features[0].categories == (1, 40000)


def test_weight_drop_applies_under_the_name_gbtree(tmp_path):
    model = xgb.XGBRegressor(booster="dart", rate_drop=0.3, one_drop=True, **SMALL).fit(X, TARGET)
    document = document_of(model)
    booster = document["learner"]["gradient_booster"]
    if "gbtree" in booster:
        booster["gbtree"]["model"]["weight_drop"] = booster["weight_drop"]
        document["learner"]["gradient_booster"] = booster["gbtree"]
    assert_matches(loaded(document, tmp_path), model, X)


def test_quantiles_are_sorted_from_version_3_4(tmp_path):
    model = xgb.XGBRegressor(objective="reg:quantileerror", quantile_alpha=[0.45, 0.5], **SMALL).fit(
        X, TARGET
    )
    margins = model.predict(X, output_margin=True)
    assert (margins != np.sort(margins)).any()
    for version, expected in [([3, 3, 0], margins), ([3, 4, 0], np.sort(margins))]:
        forest = loaded(document_of(model) | {"version": version}, tmp_path)
        assert_close(links.predict(forest.schema, scores_of(forest, X)), expected)


def test_expectiles_start_from_their_base_scores_and_never_cross(tmp_path):
    document = document_of(xgb.XGBRegressor(**SMALL).fit(X, np.c_[TARGET, -TARGET]))
    document["learner"]["objective"] = {"name": "reg:expectileerror"}
    document["learner"]["learner_model_param"]["base_score"] = "[0.25,0.75]"
    forest = loaded(document, tmp_path)
    assert_close(links.predict(forest.schema, forest.base[None]), np.array([[0.25, 0.75]]))
    assert (np.diff(links.predict(forest.schema, scores_of(forest, X))) > 0).all()


def test_what_is_unsupported_is_named(tmp_path):
    with pytest.raises(ModelError, match="gblinear"):
        load(xgb.XGBRegressor(booster="gblinear", n_estimators=2).fit(X, TARGET))
    with pytest.raises(ModelError, match="XGBClassifier is not fitted"):
        load(xgb.XGBClassifier())
    document = document_of(xgb.XGBRegressor(**SMALL).fit(X, TARGET))
    document["learner"]["objective"]["name"] = "reg:novel"
    with pytest.raises(ModelError, match="reg:novel"):
        loaded(document, tmp_path)


def test_reading_a_file_imports_no_training_library_and_prints_nothing(tmp_path):
    xgb.XGBRegressor(**SMALL).fit(X, TARGET).save_model(tmp_path / "model.json")
    script = (
        "import sys; from silentwood.importers.loading import load; load('model.json'); "
        "print({'xgboost', 'sklearn', 'lightgbm', 'pandas'} & set(sys.modules))"
    )
    run = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert (run.stdout, run.stderr) == ("set()\n", "")
