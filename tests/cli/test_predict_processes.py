"""`predict` and `serve` as two real processes, with encryption, against the native library."""

import gzip
import io
import signal
import subprocess
import sys

import lightgbm
import numpy as np
import pandas as pd
import pytest
import xgboost
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_wine

from silentwood.transport.server.process import StartError, server_process
from support.processes import wait_until_gone

HEAVY = {"numba", "xgboost", "lightgbm", "pandas", "scipy", "sklearn", "treelite", "pyarrow", "openpyxl"}


def predict_command(rows, server, *arguments, python=()):
    return [
        sys.executable,
        *python,
        "-m",
        "silentwood",
        "predict",
        rows,
        "--server",
        server.address,
        *arguments,
    ]


def predict(*arguments, python=(), stdin=None):
    done = subprocess.run(predict_command(*arguments, python=python), input=stdin, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return pd.read_csv(io.BytesIO(done.stdout)), done.stderr.decode()


@pytest.fixture(scope="module")
def wine(tmp_path_factory):
    rows, labels = load_wine(return_X_y=True, as_frame=True)
    model = xgboost.XGBClassifier(n_estimators=3, max_depth=2, n_jobs=1).fit(rows, labels)
    model.save_model(path := tmp_path_factory.mktemp("wine") / "model.json")
    with server_process(path, "--threads", "1") as server:
        yield model, rows, server
    assert server.process.returncode is not None


def test_a_european_file_on_stdin_gets_xgboosts_answer_with_no_heavy_import(wine):
    model, rows, server = wine
    rows = rows.iloc[[0, 170]].assign(proline=[np.nan, 500])
    saved = rows.iloc[:, ::-1].rename(columns=str.upper).to_csv(sep=";", decimal=",").encode("utf-16")
    result, err = predict("-", server, python=("-X", "importtime"), stdin=gzip.compress(saved))
    assert list(result.columns) == ["prediction", "proba_0", "proba_1", "proba_2"]
    assert_array_equal(result["prediction"], model.predict(rows))
    assert_allclose(result.iloc[:, 1:], model.predict_proba(rows), atol=1e-5)
    imported = {line.rpartition("|")[2].strip() for line in err.splitlines()}
    assert "grpc" in imported
    assert not imported & HEAVY


@pytest.mark.slow
def test_lines_come_as_they_finish_and_ctrl_c_keeps_them(wine, tmp_path):
    model, rows, server = wine
    rows.to_csv(tmp_path / "rows.csv", index=False)
    with subprocess.Popen(
        predict_command(tmp_path / "rows.csv", server, "--raw", "--no-bulk"),
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        # A test run in the background inherits an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as client:
        lines = [client.stdout.readline() for _ in range(3)]
        client.send_signal(signal.SIGINT)
        lines += client.stdout.readlines()
        err = client.stderr.read()
    margins = np.loadtxt(lines[1:], delimiter=",")
    assert client.returncode == 130
    assert 2 <= len(margins) < len(rows)
    assert_allclose(margins, model.predict(rows[: len(margins)], output_margin=True), atol=1e-5)
    assert "stopped after" in err
    assert "Traceback" not in err


def test_a_server_that_cannot_start_says_why(tmp_path):
    with (
        pytest.raises(StartError, match=r"did not start: .*absent\.json"),
        server_process(tmp_path / "absent.json"),
    ):
        pass


def test_a_silent_server_is_given_up_and_ended(tmp_path):
    silent = ["sh", "-c", f"echo $$ > {tmp_path}/pid; exec sleep 600", "--"]
    with pytest.raises(StartError, match="not listening after"), server_process("", prefix=silent, timeout=2):
        pass
    wait_until_gone([int((tmp_path / "pid").read_text())], seconds=0)


@pytest.mark.slow
def test_a_server_ends_when_its_parent_is_killed(wine, tmp_path):
    wine[0].save_model(tmp_path / "model.json")
    script = (
        "import os, sys; from silentwood.transport.server.process import server_process\n"
        "with server_process(sys.argv[1], '--threads', '1') as server:\n"
        "    print(server.pid, flush=True); os.kill(os.getpid(), 9)"
    )
    parent = subprocess.run([sys.executable, "-c", script, tmp_path / "model.json"], capture_output=True)
    wait_until_gone([int(parent.stdout)])


def excerpt(source, rows, folder):
    """These rows of a file, letter for letter."""
    header, *lines = gzip.decompress(source.read_bytes()).splitlines(keepends=True)
    (folder / "rows.csv").write_bytes(b"".join([header, *(lines[row] for row in rows)]))
    return folder / "rows.csv"


@pytest.mark.parametrize("library", ["xgboost", "lightgbm"])
def test_adult_with_its_text_categories_and_missing_values(data_folder, tmp_path, library):
    rows = pd.read_csv(data_folder / "adult.csv.gz")
    labels = rows.pop("label")
    rows = rows.astype(dict.fromkeys(rows.select_dtypes(exclude="number"), "category"))
    if library == "xgboost":
        model = xgboost.XGBClassifier(n_estimators=30, max_depth=5, enable_categorical=True, n_jobs=1)
        model.fit(rows, labels).save_model(path := tmp_path / "model.ubj")
    else:
        model = lightgbm.LGBMClassifier(n_estimators=20, n_jobs=1, verbose=-1)
        model.fit(rows, labels).booster_.save_model(path := tmp_path / "model.txt")
    chosen = [0, 8, *(rows[column].isna().idxmax() for column in ("workclass", "native-country")), 48841]
    with server_process(path, "--threads", "1") as server:
        result, _ = predict(
            excerpt(data_folder / "adult.csv.gz", chosen, tmp_path), server, "--keep", "label"
        )
    assert_array_equal(result["label"], labels[chosen])
    assert_array_equal(result["prediction"], model.predict(rows.iloc[chosen]))
    assert_allclose(result[["proba_0", "proba_1"]], model.predict_proba(rows.iloc[chosen]), atol=1e-5)


def test_housing_with_its_large_targets(data_folder, tmp_path):
    rows = pd.read_csv(data_folder / "housing.csv.gz")
    prices = rows.pop("label")
    model = xgboost.XGBRegressor(n_estimators=30, max_depth=5, n_jobs=1).fit(rows, prices)
    model.save_model(tmp_path / "model.json")
    chosen = [0, 5000, 10000, prices.idxmin(), prices.idxmax()]
    with server_process(tmp_path / "model.json", "--threads", "1") as server:
        result, _ = predict(excerpt(data_folder / "housing.csv.gz", chosen, tmp_path), server)
    assert list(result.columns) == ["prediction"]
    assert_allclose(result["prediction"], model.predict(rows.iloc[chosen]), rtol=1e-5)
