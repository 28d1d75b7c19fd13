"""`simulate` as a user runs it, on a tiny model."""

import json
import os
import signal
import subprocess
import sys

import numpy as np
import pytest
import xgboost

from silentwood.errors import InputError, SilentWoodError
from silentwood.simulations import simulate
from support.processes import descendants, wait_until_gone

ROWS = np.random.default_rng(0).normal(size=(40, 3))


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("simulate")
    model = xgboost.XGBClassifier(n_estimators=2, max_depth=2, n_jobs=1).fit(ROWS, ROWS[:, 0] > 0)
    model.save_model(folder / "model.json")
    np.savetxt(folder / "rows.csv", ROWS[:2], delimiter=",", header="f0,f1,f2", comments="")
    return folder / "model.json", folder / "rows.csv"


def command(files, *options):
    return [sys.executable, "-m", "silentwood", "simulate", *map(str, files), "--threads", "1", *options]


def test_json_and_a_plot_over_the_best_link(files, tmp_path):
    options = ["--rtt", "0,100", "--queries", "2", "--json", "--plot", str(tmp_path / "rtt.png")]
    done = subprocess.run(command(files, *options), capture_output=True, text=True, check=True)
    near, far = json.loads(done.stdout)
    assert (near["rtt_ms"], far["rtt_ms"]) == (0, 100)
    assert f"using the {far['link']} network" in done.stderr
    # Two round trips for a query, and three more to connect, greet and upload.
    assert far["seconds"] > 0.2 and far["cold_seconds"] > 0.4
    assert near["bytes"] == pytest.approx(far["bytes"], abs=100) and far["key_bytes"] > far["bytes"] > 100_000
    assert (tmp_path / "rtt.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_relay_limits_bandwidth_from_python(files):
    [slow] = simulate(files[0], ROWS, 10, bandwidth_mbit=40, jitter_ms=2, queries=1, link="relay", threads=1)
    assert (slow.link, slow.congestion) == ("relay", None)
    assert slow.seconds > slow.bytes * 8 / 40e6 and slow.cold_seconds > slow.key_bytes * 8 / 40e6


@pytest.mark.slow
def test_a_decision_takes_a_third_round_trip(files):
    options = ["--bands", "0.3,0.6", "--band-names", "A,B,C", "--rtt", "200", "--queries", "1", "--json"]
    done = subprocess.run(command(files, *options), capture_output=True, text=True, check=True)
    [far] = json.loads(done.stdout)
    assert far["seconds"] > 0.6


@pytest.mark.slow
def test_a_batch_is_timed_over_a_network(files):
    [batch] = simulate(*files, 10, bulk=True, link="relay", threads=1)
    assert (batch.rows, batch.queries) == (16384, 1)
    assert batch.cold_seconds > batch.seconds and batch.bytes > 3 * 16 * 500_000


@pytest.mark.slow
@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_an_interrupt_leaves_nothing_running(files, ending):
    with subprocess.Popen(
        command(files, "--rtt", "300", "--queries", "200"),
        stderr=subprocess.PIPE,
        text=True,
        # A test runner in the background would hand SIGINT on as ignored.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as run:
        next(line for line in run.stderr if "measured as" in line)
        started = descendants(run.pid)
        run.send_signal(ending)
        assert "Traceback" not in run.stderr.read()
    assert run.returncode != 0 and len(started) >= 3
    wait_until_gone(started)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"rtt_ms": []}, "at least one RTT"),
        ({"rtt_ms": [-5]}, "an RTT must be"),
        ({"queries": 0}, "at least 1"),
        ({"bulk": True, "circuit": "paper"}, "bulk goes with the packed circuit"),
        ({"bands": [0.6, 0.3]}, "must ascend"),
        ({"labels_only": True, "bands": [0.5]}, "not both"),
        ({"link": "wifi"}, "no network 'wifi'"),
        ({"link": "relay", "loss_percent": 1}, "cannot model loss"),
        pytest.param({"circuit": "other"}, "no circuit 'other'", marks=pytest.mark.slow),
    ],
)
def test_a_mistake_is_named_and_leaves_nothing_running(files, options, complaint):
    before = descendants(os.getpid())
    with pytest.raises(SilentWoodError, match=complaint):
        simulate(*files, **options)
    assert descendants(os.getpid()) == before


def test_a_fitted_object_is_refused():
    with pytest.raises(InputError, match="save the model"):
        simulate(xgboost.XGBClassifier(), ROWS)
