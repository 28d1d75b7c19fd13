import subprocess
import sys

import numpy as np
import pandas as pd
import xgboost


def inspect(*arguments):
    command = [sys.executable, "-m", "silentwood", "inspect", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True)


def test_inspect_lists_the_manifest_and_no_threshold(tmp_path):
    colours = pd.Categorical(["red", "blue", "green", "red"] * 25)
    frame = pd.DataFrame({"age\x1bc": np.repeat([1234.5, 7777.5], 50), "colour": colours})
    model = xgboost.XGBClassifier(n_estimators=3, max_depth=1, enable_categorical=True, n_jobs=1)
    model.fit(frame, np.repeat([0, 1], 50)).save_model(tmp_path / "model.ubj")
    shown = " ".join(inspect(tmp_path / "model.ubj").stdout.split())
    for fact in (
        "trees 3",
        "splits 3",
        "blocks 1",
        "classes 0, 1",
        "one of 'blue', 'green', 'red'",
        "0.81 MB",
    ):
        assert fact in shown
    assert "7777" not in shown
    assert "\x1b" not in shown


def test_a_missing_file_is_one_line(tmp_path):
    run = inspect(tmp_path / "nothing.json")
    assert (run.returncode, run.stdout, run.stderr.count("\n")) == (1, "", 1)
    assert "nothing.json" in run.stderr
