"""Pipelines and steps in files, with rows in CSV, through two processes with encryption."""

import io
import json
import subprocess
import sys

import joblib
import numpy as np
import pandas as pd
import pytest
import skops.io
import xgboost
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    FunctionTransformer,
    OneHotEncoder,
    PowerTransformer,
    QuantileTransformer,
    StandardScaler,
)

from silentwood.transport.server.process import server_process
from support.pipelines import table


@pytest.mark.slow
def test_a_pipeline_on_adult_row_by_row_and_in_bulk(data_folder, tmp_path):
    adult = pd.read_csv(data_folder / "adult.csv.gz")
    training, rows = adult[:8000], adult[32561:]
    encoder = OneHotEncoder(handle_unknown="infrequent_if_exist", min_frequency=400)
    columns = make_column_transformer(
        (StandardScaler(), ["age", "capital-gain"]),
        (make_pipeline(SimpleImputer(strategy="most_frequent"), encoder), ["occupation", "relationship"]),
    )
    pipeline = make_pipeline(columns, xgboost.XGBClassifier(n_estimators=4, max_depth=3, n_jobs=1))
    pipeline.fit(training.drop(columns="label"), training["label"])
    assert columns.sparse_output_
    skops.io.dump(pipeline, tmp_path / "adult.skops")

    few = rows.loc[[rows.index[0], rows["occupation"].isna().idxmax(), rows["capital-gain"].idxmax()]]
    with server_process(tmp_path / "adult.skops") as server:
        for chosen, way, stats in [(few, "--no-bulk", "--stats"), (rows, "--bulk", "--batch-stats")]:
            chosen.to_csv(tmp_path / "rows.csv", index=False)
            command = ["predict", "rows.csv", "--server", server.address, way, stats, "stats.json"]
            done = subprocess.run(
                [sys.executable, "-m", "silentwood", *command], cwd=tmp_path, capture_output=True
            )
            assert done.returncode == 0, done.stderr.decode()
            result = pd.read_csv(io.BytesIO(done.stdout))
            assert_array_equal(result["prediction"], pipeline.predict(chosen))
            assert_allclose(result[["proba_0", "proba_1"]], pipeline.predict_proba(chosen), atol=1e-5)
            queries = list(map(json.loads, (tmp_path / "stats.json").read_text().splitlines()))
            assert len(queries) == (1 if way == "--bulk" else len(few))


@pytest.mark.slow
def test_dummies_and_steps_in_files_of_their_own_row_by_row_and_in_bulk(tmp_path):
    frame, signal = table(rows=120)
    raw = frame[["size", "town", "price", "count"]].replace({"town": {"NA": "Riga", "01": "Rome"}})
    prepared = pd.get_dummies(raw, drop_first=True, dummy_na=True)
    steps = {
        "price": FunctionTransformer(np.log1p),
        "size": PowerTransformer(),
        "count": QuantileTransformer(n_quantiles=20),
    }
    for name, step in steps.items():
        prepared[[name]] = step.fit_transform(prepared[[name]])
        joblib.dump(step, tmp_path / f"{name}.pkl")
    model = xgboost.XGBRegressor(n_estimators=3, max_depth=3, n_jobs=1).fit(prepared, signal)
    joblib.dump(model, tmp_path / "model.pkl")
    raw.to_csv(tmp_path / "train.csv", index=False)

    files = [str(tmp_path / f"{name}.pkl") for name in (*steps, "model")]
    with server_process(*files, "--categories", str(tmp_path / "train.csv")) as server:
        for count, way in [(3, "--no-bulk"), (len(raw), "--bulk")]:
            raw[:count].to_csv(tmp_path / "rows.csv", index=False)
            command = ["predict", "rows.csv", "--server", server.address, way]
            done = subprocess.run(
                [sys.executable, "-m", "silentwood", *command], cwd=tmp_path, capture_output=True
            )
            assert done.returncode == 0, done.stderr.decode()
            result = pd.read_csv(io.BytesIO(done.stdout))
            assert_allclose(result["prediction"], model.predict(prepared[:count]), atol=1e-4)
