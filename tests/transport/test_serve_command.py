"""`silentwood serve` and the client's options, as a user runs them."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
from sklearn.datasets import load_iris

from silentwood.transport.server.process import server_process
from support.certificates import Authority

TOKEN = "t" * 16


@pytest.fixture(scope="module")
def iris(tmp_path_factory):
    import xgboost

    X, y = load_iris(return_X_y=True)
    model, folder = (
        xgboost.XGBClassifier(n_estimators=2, max_depth=2, n_jobs=1).fit(X, y),
        tmp_path_factory.mktemp("iris"),
    )
    model.save_model(folder / "model.json")
    np.savetxt(folder / "rows.csv", X[[0, 120]], delimiter=",")
    return folder / "model.json", folder / "rows.csv", model.predict(X[[0, 120]]).tolist()


def run(*arguments, **environment):
    command = [sys.executable, "-m", "silentwood", *map(str, arguments)]
    return subprocess.run(
        command, capture_output=True, text=True, env={**os.environ, **environment}, timeout=300
    )


@pytest.mark.slow
def test_mutual_tls_tokens_stored_keys_logs_and_sigterm(iris, tmp_path):
    model, rows, labels = iris
    authority = Authority(tmp_path)
    ours, theirs = authority.issue("localhost"), authority.issue("client")
    options = [
        "--threads",
        "1",
        "--tls-cert",
        str(ours["tls_cert"]),
        "--client-ca",
        str(authority.ca),
        "--budget",
        "2",
    ]
    secrets = {"SILENTWOOD_SERVER_KEY": ours["tls_key"].read_text(), "SILENTWOOD_TOKENS": f"one {TOKEN}"}
    with server_process(model, *options, environment=secrets) as server:
        predict = [
            "predict",
            rows,
            "--server",
            server.address,
            "--keys",
            tmp_path / "keys",
            "--tls-ca",
            authority.ca,
        ]
        predict += ["--tls-cert", theirs["tls_cert"], "--tls-key", theirs["tls_key"]]
        done = run(*predict, SILENTWOOD_TOKEN=TOKEN)
        assert [int(line.split(",")[0]) for line in done.stdout.splitlines()[1:]] == labels, done.stderr
        (tmp_path / "token").write_text(f"{TOKEN}\n")
        spent = run(*predict, "--token-file", tmp_path / "token")
        assert spent.returncode == 1 and "budget of 2" in spent.stderr.splitlines()[-1]
        server.process.terminate()
        assert server.process.wait(60) == 0
        events = [json.loads(line)["event"] for line in server.log().splitlines()]
    assert events[0] == "listening" and "refused" in events and events[-2:] == ["draining", "stopped"]


@pytest.mark.parametrize("variable", ["SILENTWOOD_TOKENS", "SILENTWOOD_CLIENT_CA"])
def test_an_empty_secret_does_not_open_the_server(iris, variable):
    done = run("serve", iris[0], "--listen", "127.0.0.1:0", **{variable: ""})
    assert (done.returncode, done.stdout) == (1, "")
    assert done.stderr == f"error: {variable} is set but empty: give it a value, or unset it\n"
