"""Folders that MLflow itself wrote, against what `mlflow.pyfunc` predicts on them."""

import shutil

import lightgbm as lgb
import numpy as np
import pandas as pd
import pytest
import xgboost as xgb
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor

from silentwood import load
from silentwood.forest import links
from support.natives import assert_close, scores_of
from support.saved import assert_predicts, refusal_of, written

mlflow = pytest.importorskip("mlflow")
pytestmark = pytest.mark.filterwarnings("ignore")

_random = np.random.default_rng(0)
ROWS = pd.DataFrame({"age": _random.integers(18, 80, 200) * 1.0, "pay": _random.normal(size=200).round(1)})
TARGET = ROWS["age"] / 10 + 3 * (ROWS["pay"] > 0) + _random.normal(size=200)
# As a client may hold them: in another order, and with a column to spare.
ASKED = ROWS.assign(spare=1.0)[["pay", "spare", "age"]]
LIGHT = {"n_estimators": 3, "verbose": -1, "n_jobs": 1}


@pytest.fixture
def save(tmp_path, monkeypatch):
    """Saves a model with a flavour, and by default the signature of ROWS."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    for allowed in ("MLFLOW_ALLOW_MODEL_CODE_EXECUTION", "MLFLOW_ALLOW_PICKLE_DESERIALIZATION"):
        monkeypatch.setenv(allowed, "true")

    def save(flavour, model, rows=ROWS, params=None, **options):
        path = tmp_path / f"logged{len(list(tmp_path.iterdir()))}"
        signature = None if rows is None else mlflow.models.infer_signature(rows, params=params)
        options |= {"path": str(path), "signature": signature, "pip_requirements": []}
        if flavour == "pyfunc":
            mlflow.pyfunc.save_model(python_model=model, **options)
        else:
            getattr(mlflow, flavour).save_model(model, **options)
        return path

    return save


def pyfunc(path):
    return mlflow.pyfunc.load_model(str(path))


@pytest.mark.parametrize("form", ["pickle", "cloudpickle", "skops"])
def test_a_signature_names_the_columns_of_a_model_fitted_on_an_array(save, form):
    trusted = {"skops_trusted_types": ["sklearn.tree._tree.Tree"]} if form == "skops" else {}
    tree = DecisionTreeRegressor(max_depth=3)
    for model in (tree, make_pipeline(StandardScaler(), tree)):
        path = save("sklearn", model.fit(ROWS.to_numpy(), TARGET), serialization_format=form, **trusted)
        assert_predicts(load(path), pyfunc(path), ASKED, circuits=form == "pickle")


@pytest.mark.parametrize("flavour", ["xgboost", "lightgbm", "catboost"])
@pytest.mark.parametrize("named", [False, True])
@pytest.mark.slow
def test_each_boosters_flavour(save, flavour, named, monkeypatch):
    monkeypatch.setattr("silentwood.importers.checks.catboost_files.find_spec", lambda _: None)
    options = {"serialization_format": "cloudpickle"} if flavour == "lightgbm" else {}
    if flavour == "catboost":
        quiet = {"verbose": 0, "thread_count": 1, "allow_writing_files": False}
        plain = pytest.importorskip("catboost").CatBoost(
            {"iterations": 3, "loss_function": "Poisson", **quiet}
        )
        model = plain if named else pytest.importorskip("catboost").CatBoostRegressor(**plain.get_params())
    else:
        model = (
            xgb.XGBRegressor(n_estimators=3, n_jobs=1) if flavour == "xgboost" else lgb.LGBMRegressor(**LIGHT)
        )
    path = save(flavour, model.fit(ROWS if named else ROWS.to_numpy(), TARGET.abs()), **options)
    assert_predicts(load(path), pyfunc(path), ASKED)
    if flavour != "xgboost" or not named:
        # XGBoost alone refuses columns in another order than its own.
        path = save(flavour, model, ROWS[["pay", "age"]], **options)
        assert_predicts(load(path), pyfunc(path), ASKED)


@pytest.mark.slow
def test_lightgbm_takes_the_signatures_order_over_its_own_names(save):
    booster = lgb.LGBMRegressor(**LIGHT).fit(ROWS, TARGET).booster_
    path = save("lightgbm", booster, ROWS[["pay", "age"]])
    assert_predicts(load(path), pyfunc(path), ASKED)
    assert "another order" in load(path).notes[-1]


def test_the_flavours_class_decides_early_stopping(save):
    model = xgb.XGBRegressor(n_estimators=40, learning_rate=0.8, early_stopping_rounds=10, n_jobs=1)
    model.fit(ROWS[:100], TARGET[:100], eval_set=[(ROWS[100:], TARGET[100:])], verbose=False)
    paths = [save("xgboost", model), save("xgboost", model.get_booster(), model_format="json")]
    wrapper, booster = (pyfunc(path).predict(ASKED) for path in paths)
    assert np.abs(wrapper - booster).max() > 0.1
    for path in paths:
        assert_predicts(load(path), pyfunc(path), ASKED)


@pytest.mark.parametrize("fitted", ["float32", "float64"])
@pytest.mark.slow
def test_steps_compute_in_the_signatures_float(save, fitted):
    model = make_pipeline(StandardScaler(), HistGradientBoostingRegressor(max_iter=3))
    model.fit(ROWS.astype(fitted), TARGET)
    for signed in ("float32", "float64"):
        path = save("sklearn", model, ROWS.astype(signed), serialization_format="pickle")
        forest = load(path)
        stated = {dtype: load(model, dtype=dtype) for dtype in ("float32", "float64")}
        alike = [
            dtype
            for dtype, each in stated.items()
            if (each.wide or each).tests() == (forest.wide or forest).tests()
        ]
        assert alike == [signed]
        assert_predicts(forest, pyfunc(path), ASKED.astype(signed))


@pytest.mark.slow
def test_a_folder_may_be_packed_or_named_by_its_mlmodel(save, tmp_path):
    model = DecisionTreeRegressor(max_depth=3).fit(ROWS.to_numpy(), TARGET)
    path = save("sklearn", model, serialization_format="cloudpickle")
    written(path, xgb.XGBRegressor(n_estimators=1).fit(ROWS, TARGET).get_booster().save_raw(), "other.ubj")
    inside = shutil.make_archive(tmp_path / "inside", "gztar", path)
    under = shutil.make_archive(tmp_path / "under", "zip", tmp_path, path.name)
    for source in (path / "MLmodel", inside, under):
        assert_predicts(load(source), pyfunc(path), ASKED)


@pytest.mark.slow
def test_a_step_and_a_model_in_folders_of_their_own(save):
    whole = make_pipeline(StandardScaler(), DecisionTreeRegressor(max_depth=3)).fit(ROWS.to_numpy(), TARGET)
    steps = [
        save("sklearn", step, rows, serialization_format="pickle")
        for step, rows in zip(whole, [ROWS, None], strict=True)
    ]
    assert_close(scores_of(load(steps).wide, ASKED)[:, 0], whole.predict(ROWS.to_numpy()))


@pytest.mark.slow
def test_another_method_than_predict(save):
    model = RandomForestClassifier(2, max_depth=2).fit(ROWS, TARGET > 6)
    path = save("sklearn", model, serialization_format="pickle", pyfunc_predict_fn="predict_proba")
    forest = load(path)
    assert_close(links.predict_proba(forest.schema, scores_of(forest, ASKED)), pyfunc(path).predict(ASKED))
    assert "predict_proba" in forest.notes[1]
    path = save("xgboost", xgb.train({"objective": "binary:logistic"}, xgb.DMatrix(ROWS, TARGET > 6), 2))
    forest = load(path)
    assert_close(
        links.predict_proba(forest.schema, scores_of(forest, ASKED))[:, 1], pyfunc(path).predict(ASKED)
    )
    assert "predict_proba" in forest.notes[1]
    path = save("sklearn", model, serialization_format="pickle", pyfunc_predict_fn="predict_log_proba")
    assert "'predict_log_proba', which is not served" in refusal_of(path)


def test_a_custom_pyfunc_is_refused_and_its_model_is_named(save, tmp_path):
    class Exponent(mlflow.pyfunc.PythonModel):
        def predict(self, context, model_input, params=None):
            return np.exp(
                xgb.Booster(model_file=context.artifacts["trees"]).predict(xgb.DMatrix(model_input))
            )

    model = xgb.XGBRegressor(n_estimators=2, n_jobs=1).fit(ROWS, TARGET)
    model.save_model(tmp_path / "trees.json")
    path = save("pyfunc", Exponent(), artifacts={"trees": str(tmp_path / "trees.json")})
    message = refusal_of(path)
    assert "custom pyfunc" in message and f"{path}:artifacts/" in message and "--check" in message
    member = message.partition(f"as in {path}:")[2].partition(",")[0]
    forest = load(f"{path}:{member}")
    assert_predicts(forest, model, ROWS)
    assert "leaving out the entries 'MLmodel', 'python_model.pkl'" in forest.notes[0]


@pytest.mark.slow
def test_what_else_mlflow_would_do_is_refused(save):
    model = xgb.XGBRegressor(n_estimators=3, n_jobs=1).fit(ROWS.to_numpy(), TARGET)
    assert "iteration_range" in refusal_of(save("xgboost", model, params={"iteration_range": [0, 1]}))
    assert load(save("xgboost", model, params={"output_margin": False})).schema.named
    assert "signature has 3 columns and the model takes 2" in refusal_of(save("xgboost", model, ASKED))
    path = save("xgboost", model)
    text = (path / "MLmodel").read_text()
    for old, new, cause in [
        ("xgboost.sklearn.XGBRegressor", "mine.Shifted", "'mine.Shifted'"),
        ("mlflow.xgboost", "mlflow.onnx", "flavour 'mlflow.onnx'"),
        ("mlflow.xgboost", "my_loader", "custom pyfunc"),
        ("data: model", "data: ../model", "which is not there"),
        ("flavors:", "flavors: [", "MLmodel is damaged"),
    ]:
        (path / "MLmodel").write_text(text.replace(old, new))
        assert cause in refusal_of(path)
