"""A pipeline on real data, from a skops file and a CSV file, through two processes with encryption."""

import io
import json
import subprocess
import sys

import pandas as pd
import pytest
import skops.io
import xgboost
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from silentwood.transport.server.process import server_process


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
