"""`silentwood serve` and the client's options, as a user runs them."""

import json
import os
import shutil
import signal
import subprocess
import sys
import warnings
from contextlib import ExitStack
from itertools import islice
from subprocess import PIPE

import numpy as np
import pytest
import xgboost
from sklearn.datasets import load_iris

import silentwood
from silentwood.parties import Client
from silentwood.transport.server.process import server_process
from support.certificates import Authority
from support.sockets import PAGE, Visitor, ending, trusting
from support.streams import until

TOKEN = "t" * 16


@pytest.fixture(scope="module")
def iris(tmp_path_factory):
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
    assert {"listening", "refused"} <= set(events) and events[-2:] == ["draining", "stopped"]


@pytest.mark.slow
def test_sighup_reloads_each_file_that_is_good_and_drops_no_query(iris, tmp_path):
    model, tokens = tmp_path / "model.json", tmp_path / "tokens"
    retrained = xgboost.XGBClassifier(n_estimators=3, max_depth=2, n_jobs=1).fit(*load_iris(return_X_y=True))
    natives = xgboost.Booster(model_file=iris[0]), retrained.get_booster()
    row = np.loadtxt(iris[1], delimiter=",")[:1]
    margins = [each.predict(xgboost.DMatrix(row), output_margin=True) for each in natives]
    # The server waits in its first read of the tokens, which is when the first SIGHUP comes.
    os.mkfifo(tokens)
    shutil.copy(iris[0], model)
    authority = Authority(tmp_path)
    ours = authority.issue("localhost")
    options = ["--tokens", tokens, "--tls-cert", ours["tls_cert"], "--tls-key", ours["tls_key"]]
    command = [sys.executable, "-m", "silentwood", "serve", model, "--listen", "127.0.0.1:0", *options]

    def outcomes():
        events = (json.loads(line) for line in server.stderr if line.startswith("{"))
        return [event["event"] for event in islice((event for event in events if "what" in event), 3)]

    def answer(remote):
        (found,) = remote.stream(remote.encode(row))
        return [np.allclose(found.scores, each, atol=1e-5) for each in margins].index(True), found.key_bytes

    with ExitStack() as stack:
        server = stack.enter_context(subprocess.Popen(command, stdout=PIPE, stderr=PIPE, text=True))
        stack.callback(server.kill)
        with tokens.open("w") as pipe:
            server.send_signal(signal.SIGHUP)
            pipe.write(f"one {TOKEN}")
            tokens.unlink()
            tokens.write_text(f"one {TOKEN}")
        address = server.stdout.readline().split()[-1]
        assert outcomes() == ["reloaded"] * 3
        remote = stack.enter_context(
            silentwood.connect(address, tls_ca=authority.ca, token=TOKEN, retry_for=0)
        )
        assert answer(remote)[0] == 0

        for path in (model, tokens, ours["tls_key"]):
            path.write_text("half")
        server.send_signal(signal.SIGHUP)
        assert outcomes() == ["reload failed"] * 3
        assert answer(remote) == (0, 0)
        silentwood.connect(address, tls_ca=authority.ca, token=TOKEN).close()

        retrained.save_model(model)
        tokens.write_text(f"one {TOKEN}\ntwo {'u' * 16}")
        renewed = Authority(tmp_path)
        renewed.issue("localhost")
        server.send_signal(signal.SIGHUP)
        with warnings.catch_warnings(action="ignore"):  # That the model has changed.
            until(lambda: answer(remote) == (1, 0))
        assert outcomes() == ["reloaded"] * 3
        silentwood.connect(address, tls_ca=renewed.ca, token="u" * 16).close()


@pytest.mark.parametrize("variable", ["SILENTWOOD_TOKENS", "SILENTWOOD_CLIENT_CA"])
def test_an_empty_secret_does_not_open_the_server(iris, variable):
    done = run("serve", iris[0], "--listen", "127.0.0.1:0", **{variable: ""})
    assert (done.returncode, done.stdout) == (1, "")
    assert done.stderr == f"error: {variable} is set but empty: give it a value, or unset it\n"


@pytest.mark.slow
def test_sockets_with_real_encryption_a_sighup_and_a_sigterm(iris, tmp_path):
    model, rows, labels = iris
    authority, tokens = Authority(tmp_path), tmp_path / "tokens"
    tokens.write_text(TOKEN)
    ours = authority.issue("localhost")
    options = ["--web", "127.0.0.1:0", "--web-origin", "http://127.0.0.1:8000", "--web-origin", PAGE]
    options += ["--tls-cert", ours["tls_cert"], "--tls-key", ours["tls_key"], "--tokens", tokens]
    with server_process(model, *map(str, options), "--threads", "1", "--drain", "0.2") as server:
        address = server.process.stdout.readline().removeprefix("web on ").strip()
        visitor = Visitor(address, Client(), token=TOKEN, tls=trusting(authority.ca))
        scores = [visitor.converse(visitor.query(row)).scores for row in np.loadtxt(rows, delimiter=",")]
        assert visitor.client.predict(scores).tolist() == labels
        with visitor.open() as silent:
            tokens.write_text("n" * 16)
            server.process.send_signal(signal.SIGHUP)
            until(lambda: '"what": "model"' in server.log())
            with visitor.open() as revoked:
                assert ending(revoked) == (["unauthenticated"], 4016)
            server.process.terminate()
            assert ending(silent) == ([], 1001)
        assert server.process.wait(60) == 0
        assert {"cut off", "stopped"} <= {json.loads(line)["event"] for line in server.log().splitlines()}
