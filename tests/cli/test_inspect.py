import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xgboost

from silentwood.cli import inspect, main
from silentwood.cli.estimates import Machine
from support import quick
from support.rows import named


@pytest.fixture
def run(monkeypatch, capsys):
    """In this process, on a machine of a known speed."""
    monkeypatch.setattr(Machine, "measure", lambda: Machine(4e-5, 2e-4, 2))

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["silentwood", "inspect", *map(str, arguments)])
        with pytest.raises(SystemExit) as end:
            main()
        out, err = capsys.readouterr()
        return end.value.code, " ".join(out.split()), err

    return run


@pytest.fixture(scope="module")
def model_file(tmp_path_factory):
    colours = pd.Categorical(["red", "blue", "green", "red"] * 25)
    frame = pd.DataFrame({"âge\x1bc": np.repeat([1234.5, 7777.5], 50), "colour": colours})
    model = xgboost.XGBClassifier(n_estimators=3, max_depth=1, enable_categorical=True, n_jobs=1)
    model.fit(frame, np.repeat([0, 1], 50)).save_model(path := tmp_path_factory.mktemp("m") / "model.ubj")
    return path


def test_inspect_lists_the_offers_and_no_threshold_and_is_repeatable(run, model_file):
    status, shown, err = run(model_file)
    for fact in (
        *("trees 3", "splits 3", "blocks 1", "classes 0, 1", "one of 'blue', 'green', 'red'", "0.81 MB"),
        *("rows 16384", "at most 16 conditions", "at most 1024 trees", "a row about 0.", "a batch about"),
    ):
        assert fact in shown
    assert "7777.5" not in shown
    assert "\x1b" not in shown
    assert (status, "slow" in err) == (0, False)
    assert (
        len(
            {run(model_file)[1].partition("Expected")[0] for _ in range(2)} | {shown.partition("Expected")[0]}
        )
        == 1
    )


def test_a_slow_model_and_the_lack_of_bulk_are_told(run, model_file, monkeypatch):
    monkeypatch.setattr(Machine, "measure", lambda: Machine(4e-3, 2e-4, 1))
    _, shown, err = run(model_file, "--no-bulk")
    assert "not on offer --no-bulk was given" in shown
    assert "will be slow" in err


def test_a_large_models_batch_is_judged_by_some_of_its_trees(run, model_file, monkeypatch):
    def batch_ntts(shown):
        return int(shown.partition("A batch")[2].partition("NTTs ")[2].partition(";")[0])

    whole = batch_ntts(run(model_file)[1])
    monkeypatch.setattr(inspect, "_LARGE", 1)
    monkeypatch.setattr(inspect, "_SAMPLE", 3)
    _, shown, err = run(model_file)
    assert "estimated from 1 of the 3 trees" in err
    assert 2 * whole < batch_ntts(shown) <= 3 * whole


def test_a_server_shows_its_columns_and_the_digests_that_its_owner_sees(run, monkeypatch):
    forest, schema = quick.wide_forest(), named("day")
    forest = replace(forest, schema=schema, wide=replace(forest.wide, schema=replace(schema, bits=64)))
    monkeypatch.setattr(inspect, "open_model", lambda *_, **__: forest)
    owners = run("model", "--revision", "r2")[1]
    with quick.serve(forest, revision="r2") as server:
        for bits in (64, 32):
            status, shown, _ = run("--server", server.address, "--bits", bits)
            assert status == 0
            assert f"bit width {bits}" in shown and "column 1 day" in shown and "rows 16384" in shown
            assert "A short batch rows 1024; chosen unasked from" in shown
            assert f"digest for 0.2 {shown.partition('digest for 0.2 ')[2][:64]} pin this" in owners
            assert f"digest {shown.partition('digest ')[2][:64]}" in owners
    assert "cannot reach" in run("--server", server.address, "--retry-for", 0)[0]


def test_a_mistake_is_one_line(run, tmp_path):
    assert "nothing.json" in run(tmp_path / "nothing.json")[0]
    assert (
        run()[0]
        == run("model", "--server", "127.0.0.1:1")[0]
        == ("error: give either a model file or --server HOST:PORT")
    )


@pytest.mark.slow
def test_an_ascii_locale_and_a_real_measurement(model_file):
    ascii_only = {**os.environ, "LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    command = [sys.executable, "-m", "silentwood", "inspect", model_file]
    done = subprocess.run(command, capture_output=True, text=True, env=ascii_only)
    assert done.returncode == 0, done.stderr
    assert "\\xe2ge" in done.stdout
    assert "a batch" in done.stdout


def test_inspect_says_what_a_decision_shows_and_no_edge(run, model_file):
    status, shown, err = run(model_file, "--bands", "0.4321, 0.5678", "--band-names", "low, fair,high")
    for fact in ("learns its decisions", "labels 'low', 'fair', 'high'", "round trips 3", "a batch about"):
        assert fact in shown
    assert (status, "learns no score" in err, "--no-mark" in err) == (0, True, True)
    assert not any(secret in shown + err for secret in ("4321", "5678", "sigmoid", "2^"))
    assert "labels 0, 1" in run(model_file, "--labels-only", "--no-bulk")[1]
    assert "numbers with commas" in run(model_file, "--bands", "0.1;0.5")[0]


def test_a_column_that_formulas_read_too_is_listed_once(run, model_file):
    formula = "`âge\x1bc` = 7777.5 * (colour == 'red') + bonus"
    shown = run(model_file, "--derive", formula, "--no-bulk")[1]
    assert shown.count("column 1") == 1
    assert "one of 'blue', 'green', 'red'; also read by formulas, with the texts 'red'" in shown
    assert "column 2 bonus: read by formulas derived" in shown
