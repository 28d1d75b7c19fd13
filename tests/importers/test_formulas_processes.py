"""Every kind of formula from files, through two processes with encryption."""

import io
import subprocess
import sys

import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn import ensemble
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import FixedThresholdClassifier, TunedThresholdClassifierCV
from sklearn.pipeline import make_pipeline
from sklearn.tree import DecisionTreeRegressor

from support.loans import NUMBERS, RATIO, Ratio, answered, graded, loans, prepared, small

ROWS, TARGET = loans(120)


def classifier():
    """One of each wrapper, one inside another."""
    tuned = TunedThresholdClassifierCV(small("lightgbm"), cv=2, thresholds=5)
    vote = ensemble.VotingClassifier([("a", small("forest")), ("b", small("xgboost"))], voting="soft")
    members = [
        ("tuned", CalibratedClassifierCV(tuned, cv=2, ensemble=False)),
        ("vote", CalibratedClassifierCV(vote, cv=2, method="isotonic")),
    ]
    model = FixedThresholdClassifier(
        ensemble.StackingClassifier(members, LogisticRegression(), cv=2), threshold=0.45
    )
    return model, graded(TARGET, ("no", "yes"))


def regressor():
    bag = ensemble.BaggingRegressor(DecisionTreeRegressor(max_depth=2), 2, random_state=0)
    vote = ensemble.VotingRegressor([("bag", bag), ("boosted", small("xgboost", "Regressor"))])
    stack = ensemble.StackingRegressor(
        [("vote", vote), ("forest", small("forest", "Regressor"))], Ridge(), cv=2
    )
    return TransformedTargetRegressor(stack, func=np.log1p, inverse_func=np.expm1), TARGET


@pytest.mark.slow
@pytest.mark.parametrize(("make", "way"), [(classifier, "--no-bulk"), (regressor, "--bulk")])
def test_a_pickle_with_own_code_is_served_and_says_what_it_publishes(make, way, tmp_path):
    def command(*arguments):
        return [sys.executable, "-m", "silentwood", *arguments]

    def run(*arguments):
        done = subprocess.run(command(*arguments), cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    last, target = make()
    model = make_pipeline(Ratio(), prepared(last, ["age", "ratio"])).fit(ROWS, target)
    joblib.dump(model, tmp_path / "model.pkl")
    answered(model, ROWS).to_csv(tmp_path / "answers.csv", index=False)
    rows = loans(3 if way == "--no-bulk" else 300, seed=1, gaps=0.15)[0]
    rows[["city", *NUMBERS]].to_csv(tmp_path / "rows.csv", index=False)
    serve = command(
        "serve", "model.pkl", "--derive", RATIO, "--check", "answers.csv", "--listen", "127.0.0.1:0"
    )
    with (
        (tmp_path / "log").open("w") as log,
        subprocess.Popen(serve, cwd=tmp_path, stdout=subprocess.PIPE, stderr=log, text=True) as server,
    ):
        try:
            address = server.stdout.readline().removeprefix("listening on ").strip()
            assert address, (tmp_path / "log").read_text()
            ours = pd.read_csv(io.StringIO(run("predict", "rows.csv", "--server", address, way)))
            report = run("inspect", "--server", address)
        finally:
            server.terminate()
    pd.testing.assert_frame_equal(ours, answered(model, rows)[ours.columns], rtol=1e-5, atol=1e-6)
    last_line = "proba_yes = " if make is classifier else "prediction = expm1(score_0)"
    for text in (report, (tmp_path / "log").read_text()):
        assert RATIO in text and last_line in text
