"""`silentwood.cluster`, judged by what the native library makes of its output."""

import pickle

import numpy as np
import pytest
import scipy.sparse
import skops.io
import xgboost
from sklearn import metrics
from sklearn.ensemble import RandomForestClassifier

import silentwood
from silentwood.circuits.registry import compile_plan
from silentwood.errors import InputError, ModelError
from silentwood.importers.loading import load
from silentwood.rows.values import row_keys
from support.boosted import KINDS, fitted, margins, trees
from support.local import LocalRun

pytestmark = pytest.mark.filterwarnings("error:the .*guard:UserWarning")


def reloaded(result, kind, folder):
    """The saved file, and what its own library loads from it."""
    path = folder / ("model.skops" if kind.startswith("adaboost") else "model.json")
    result.save(path)
    if path.suffix == ".skops":
        return path, skops.io.load(path, trusted=["sklearn.tree._tree.Tree"])
    model = type(result.model)(missing=result.model.missing, enable_categorical=True)
    model.load_model(path)
    return path, model


def topology(model):
    if hasattr(model, "estimators_"):
        return [(e.tree_.children_left.tolist(), e.tree_.feature.tolist()) for e in model.estimators_]
    fields = ("left_children", "right_children", "split_indices", "default_left", "categories")
    return [[tree[field] for field in fields] for tree in trees(model)]


def native_metrics(model, rows, labels):
    predicted = model.predict(rows)
    if not hasattr(model, "predict_proba"):
        if model.objective == "count:poisson":
            return {"deviance": metrics.mean_poisson_deviance(labels, predicted)}
        return {"rmse": metrics.root_mean_squared_error(labels, predicted)}
    chances = model.predict_proba(rows)
    return {
        "accuracy": np.mean(predicted == labels),
        "logloss": metrics.log_loss(labels, chances),
        "auc": np.mean(
            [metrics.roc_auc_score(labels == c, p) for c, p in zip(model.classes_, chances.T, strict=True)]
        ),
    }


@pytest.mark.parametrize("kind", KINDS)
def test_the_output_is_a_smaller_native_model_that_the_report_describes(kind, tmp_path):
    model, train, validation, test = fitted(kind)
    untouched = margins(model, test[0])
    result = silentwood.cluster(model, train, validation, test=test)
    path, native = reloaded(result, kind, tmp_path)

    np.testing.assert_array_equal(margins(model, test[0]), untouched)
    assert topology(native) == topology(model)
    before, after = result.before, result.after
    assert after["nodes"] == before["nodes"]
    assert after["clusters"] < 0.8 * before["clusters"]
    assert after["comparisons"] < before["comparisons"]
    for figures, judged in ((before, model), (after, native)):
        for name, pair in (("validation", validation), ("test", test)):
            for metric, value in native_metrics(judged, *pair).items():
                assert figures[f"{name}_{metric}"] == pytest.approx(value, abs=2e-4)
    guard = next(key for key in after if key.startswith("validation"))
    assert (after[guard] - before[guard]) * (1 if "accuracy" in guard else -1) >= 0

    forest = load(path, missing=-9 if kind == "marker" else None)
    scores = forest.scores(row_keys(forest.schema, test[0]))
    np.testing.assert_allclose(scores, margins(native, test[0]), atol=1e-5)


@pytest.mark.parametrize("kind", ["categories", "adaboost3"])
def test_the_circuit_gives_the_native_scores_of_a_clustered_file(kind, tmp_path):
    model, train, validation, (rows, _) = fitted(kind)
    path, native = reloaded(silentwood.cluster(model, train, validation), kind, tmp_path)
    forest = load(path)
    scores = LocalRun(compile_plan(forest)).scores(row_keys(forest.schema, rows[:3]))
    np.testing.assert_allclose(scores, margins(native, rows[:3]), atol=1e-4)


@pytest.mark.parametrize("kind", ["dart", "adaboost"])
def test_intensity_zero_changes_no_prediction(kind):
    model, train, validation, (rows, _) = fitted(kind)
    result = silentwood.cluster(model, train, validation, intensity=0)
    assert (result.committed, result.aborted) == (0, 0)
    np.testing.assert_array_equal(margins(result.model, rows), margins(model, rows))


def test_the_seed_decides_the_result_and_the_test_rows_do_not():
    model, train, validation, (rows, labels) = fitted("binary")
    first = trees(silentwood.cluster(model, train, validation, test=(rows, labels)).model)
    assert trees(silentwood.cluster(model, train, validation, test=(rows, 1 - labels)).model) == first
    assert trees(silentwood.cluster(model, train, validation).model) == first
    assert trees(silentwood.cluster(model, train, validation, seed=1).model) != first


@pytest.mark.parametrize(("guard", "sign"), [("accuracy", 1), ("logloss", -1), ("auc", 1)])
@pytest.mark.parametrize("kind", ["binary", "multiclass"])
def test_a_guard_holds_its_metric_within_the_tolerance(kind, guard, sign):
    model, train, validation, _ = fitted(kind)

    def change(tolerance):
        options = {"intensity": 1, "guard": guard, "tolerance": tolerance, "distortion": np.inf}
        result = silentwood.cluster(model, train, validation, **options)
        after, before = (native_metrics(m, *validation)[guard] for m in (result.model, model))
        return sign * (after - before)

    assert change(0) >= -1e-6
    assert change(0.01) >= -0.01 - 1e-6
    assert change(9) < -0.01


def test_absent_sparse_entries_are_missing_as_xgboost_has_them():
    model, train, (rows, labels), _ = fitted("binary")
    dense = np.where(rows > 1, np.nan, rows)
    sparse = scipy.sparse.csr_array(np.nan_to_num(dense))
    results = [silentwood.cluster(model, train, (given, labels)).model for given in (sparse, dense)]
    assert trees(results[0]) == trees(results[1])


def test_early_stopping_is_followed_as_the_source_follows_it(tmp_path):
    _, train, validation, (rows, _) = fitted("binary")
    model = xgboost.XGBClassifier(early_stopping_rounds=3, learning_rate=1, n_jobs=1)
    model.fit(*train, eval_set=[validation], verbose=False).save_model(path := tmp_path / "early.ubj")
    best, every = margins(model, rows)[:, 0], model.get_booster().inplace_predict(rows, predict_type="margin")

    def unmerged(source, **options):
        silentwood.cluster(source, train, validation, intensity=0, **options).save(tmp_path / "out.json")
        wrapper = xgboost.XGBClassifier()
        wrapper.load_model(tmp_path / "out.json")
        scores = wrapper.get_booster().inplace_predict(rows, predict_type="margin")
        np.testing.assert_array_equal(scores, margins(wrapper, rows)[:, 0])
        return scores

    for source in (path, model):
        with pytest.warns(UserWarning, match="stopping at best_iteration"):
            np.testing.assert_array_equal(unmerged(source), best)
    np.testing.assert_array_equal(unmerged(path, all_trees=True), every)
    np.testing.assert_array_equal(unmerged(model.get_booster()), every)


def test_a_model_without_splits_is_returned_as_it_is():
    _, train, validation, _ = fitted("binary")
    model = xgboost.XGBClassifier(n_estimators=2, gamma=1e9, n_jobs=1).fit(*train)
    assert trees(silentwood.cluster(model, train, validation).model) == trees(model)


def test_a_blind_guard_is_warned_of():
    model, train, (rows, labels), _ = fitted("binary")
    rare = (np.arange(len(rows)) < 3).astype(int)
    for validation, guard, warning in [
        (train, None, "also training rows"),
        ((rows[:30], labels[:30]), None, "only 30 validation rows"),
        ((rows, rare), None, "one class scores 98.50%.*logloss or auc"),
        ((rows, rare), "auc", "a class with 3 of"),
    ]:
        with pytest.warns(UserWarning, match=warning):
            silentwood.cluster(model, train, validation, guard=guard)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (xgboost.XGBRegressor(n_estimators=1, objective="reg:absoluteerror"), "reg:absoluteerror"),
        (xgboost.XGBClassifier(n_estimators=1, multi_strategy="multi_output_tree"), "vector leaves"),
        (xgboost.XGBClassifier(n_estimators=1, booster="gblinear"), "gblinear"),
        (RandomForestClassifier(1), "RandomForestClassifier cannot be clustered"),
    ],
)
def test_other_models_are_refused_by_name(model, cause):
    _, (rows, labels), validation, _ = fitted("multiclass")
    with pytest.raises(ModelError, match=cause):
        silentwood.cluster(model.fit(np.nan_to_num(rows), labels), (rows, labels), validation)


def test_a_lightgbm_file_is_refused_by_name(tmp_path):
    import lightgbm

    _, train, validation, _ = fitted("binary")
    lightgbm.train({"verbose": -1}, lightgbm.Dataset(*train), 1).save_model(tmp_path / "model.txt")
    with pytest.raises(ModelError, match="LightGBM model cannot be clustered"):
        silentwood.cluster(tmp_path / "model.txt", train, validation)


def test_bad_rows_and_options_are_refused():
    model, train, (rows, labels), _ = fitted("binary")
    for validation, options, cause in [
        (rows, {}, "must be a pair"),
        ((rows, labels[1:]), {}, "200 rows and labels of shape"),
        ((rows[:0], labels[:0]), {}, "no rows"),
        ((rows, np.ma.masked_equal(labels, 1)), {}, "must be one of the model's classes"),
        ((rows, labels + 1), {}, "must be one of the model's classes"),
        ((rows, labels * 0), {"guard": "auc"}, "needs two classes"),
        ((rows, labels), {"guard": "rmse"}, "use accuracy or logloss or auc"),
        ((rows, labels), {"guard": "f1"}, "no guard 'f1'"),
        ((rows, labels), {"intensity": float("nan")}, "from 0 to 1"),
        ((rows, labels), {"tolerance": -1}, "0 or more"),
        ((rows, labels), {"distortion": -1}, "inf for no limit"),
        ((rows, labels), {"refit": "noise"}, "predictions or labels"),
    ]:
        with pytest.raises(InputError, match=cause):
            silentwood.cluster(model, train, validation, **options)


def test_a_failed_write_leaves_the_old_file_and_no_other(tmp_path, monkeypatch):
    model, train, validation, _ = fitted("binary")
    result = silentwood.cluster(model, train, validation)
    (path := tmp_path / "model.json").write_text("old")
    path.chmod(0o600)

    def disk_full(self, draft):
        draft.write_text("half")
        raise xgboost.core.XGBoostError("no space")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="no space"):
        patch.setattr(type(model), "save_model", disk_full)
        result.save(path)
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("model.json", "old")]
    result.save(path)
    assert path.stat().st_mode & 0o777 == 0o600


def test_a_clustered_wrapper_pickles_like_any_other():
    model, train, validation, (rows, _) = fitted("marker")
    clustered = silentwood.cluster(model, train, validation).model
    np.testing.assert_array_equal(
        margins(pickle.loads(pickle.dumps(clustered)), rows), margins(clustered, rows)
    )


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "name",
    ["xgb_1.3_dart_binary.json", "xgb_2.0_binary_categorical.ubj", "xgb_3.1_multiclass_vector_base.json"],
)
def test_files_that_others_saved(name, models_folder):
    forest, random = load(models_folder / name), np.random.default_rng(0)
    rows = random.exponential(10, size=(600, forest.schema.columns)).round().astype(np.float32)
    labels = random.integers(max(forest.schema.outputs, 2), size=len(rows))
    result = silentwood.cluster(models_folder / name, (rows[:400], labels[:400]), (rows[400:], labels[400:]))
    native = result.model.inplace_predict(rows, predict_type="margin", validate_features=False)
    scores = load(result.model).scores(row_keys(forest.schema, rows))
    assert result.committed
    np.testing.assert_allclose(scores, native.reshape(scores.shape), atol=1e-4)
