"""Each kind of saved model through two processes, with encryption, as its owner and a client would run it."""

import io
import os
import pickle
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
import xgboost as xgb
from numpy.testing import assert_allclose
from sklearn.ensemble import RandomForestRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import silentwood
from silentwood.transport.server.process import server_process
from support.saved import dumped, written

pytestmark = pytest.mark.slow

_random = np.random.default_rng(0)
ROWS = pd.DataFrame({"age": _random.integers(18, 80, 200) * 1.0, "pay": _random.normal(size=200)})
TARGET = ROWS["age"] / 10 + 3 * (ROWS["pay"] > 0)


def run(*arguments):
    done = subprocess.run([sys.executable, "-m", "silentwood", *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def predicted(server, rows, folder):
    rows.to_csv(folder / "asked.csv", index=False)
    return pd.read_csv(io.StringIO(run("predict", folder / "asked.csv", "--server", server.address)))


def test_a_scaler_and_an_entry_of_a_bundle_are_served_and_reloaded(tmp_path):
    def saved(rows, target):
        whole = make_pipeline(StandardScaler(), xgb.XGBRegressor(n_estimators=2, max_depth=2, n_jobs=1))
        scaler, model = whole.fit(rows, target)
        written(tmp_path, pickle.dumps(scaler), "scaler.pkl")
        written(tmp_path, dumped({"model": model, "version": 3}, compress=3), "bundle.joblib")
        return whole.predict(ROWS[:2])

    files, first = [str(tmp_path / "scaler.pkl"), f"{tmp_path}/bundle.joblib:model"], saved(ROWS, TARGET)
    assert "pay" in run("inspect", *files, "--no-bulk")
    with server_process(*files, "--no-bulk") as server:
        assert_allclose(predicted(server, ROWS[:2], tmp_path)["prediction"], first, atol=1e-5)
        second, deadline = saved(ROWS * 0.5, -TARGET), time.monotonic() + 300
        os.kill(server.pid, signal.SIGHUP)
        while "reloaded" not in server.log():
            assert time.monotonic() < deadline, server.log()
            time.sleep(0.1)
        with silentwood.connect(server.address) as remote:
            assert_allclose(remote.predict(ROWS[:2]), second, atol=1e-5)


def test_a_catboost_file_with_its_training_rows(tmp_path):
    catboost = pytest.importorskip("catboost")
    rows = ROWS.assign(town=np.array(["north", "south", "east"])[np.arange(200) % 3])
    labels = np.where(TARGET + 3 * (rows["town"] == "east") > 7, "yes", "no")
    options = {"verbose": 0, "thread_count": 1, "allow_writing_files": False, "max_ctr_complexity": 1}
    model = catboost.CatBoostClassifier(4, depth=3, cat_features=["town"], **options).fit(rows, labels)
    model.save_model(str(tmp_path / "model.cbm"))
    rows.assign(label=labels).to_csv(tmp_path / "train.csv", index=False)
    asked = rows[:3].assign(town=["east", "north", "west"], pay=[np.nan, 1, -1])
    arguments = "--categories", str(tmp_path / "train.csv"), "--no-bulk"
    with server_process(tmp_path / "model.cbm", *arguments) as server:
        answers = predicted(server, asked, tmp_path)
    assert answers["prediction"].tolist() == model.predict(asked).tolist()
    assert_allclose(answers[["proba_no", "proba_yes"]], model.predict_proba(asked), atol=1e-5)


@pytest.mark.filterwarnings("ignore")
def test_an_mlflow_folder_with_a_signature(tmp_path, monkeypatch):
    mlflow = pytest.importorskip("mlflow")
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    monkeypatch.setenv("MLFLOW_ALLOW_MODEL_CODE_EXECUTION", "true")
    model, path = RandomForestRegressor(2, max_depth=2).fit(ROWS.to_numpy(), TARGET), str(tmp_path / "logged")
    options = {"signature": mlflow.models.infer_signature(ROWS), "serialization_format": "cloudpickle"}
    mlflow.sklearn.save_model(model, path, pip_requirements=[], **options)
    asked = ROWS[["pay", "age"]][:2]
    with server_process(path, "--no-bulk") as server:
        answers = predicted(server, asked, tmp_path)
    assert_allclose(answers["prediction"], mlflow.pyfunc.load_model(path).predict(asked), atol=1e-5)
