"""Small native models that are served as decisions, each with the answers that its own library gives."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

import silentwood

# Two features keep a batch small.
X = np.random.default_rng(0).normal(size=(240, 2)).astype(np.float32)
EDGES, GRADES = (0.2, 0.5, 0.8), ("A", "B", "C", "D")
KINDS = ("two classes", "bands", "regressor", "four classes")


class Decider(NamedTuple):
    """`right` is the answer for each row of `X`, and `rounds` what a query should take."""

    model: Any
    options: dict
    right: list
    rounds: int = 3

    def load(self, **options):
        return silentwood.load(self.model, **self.options, **options)


@cache
def decider(kind):
    from sklearn.ensemble import (
        GradientBoostingRegressor,
        HistGradientBoostingClassifier,
        RandomForestClassifier,
    )

    rising = X[:, 0] + X[:, 1] + np.random.default_rng(1).normal(scale=0.5, size=len(X))
    if kind == "regressor":
        model = GradientBoostingRegressor(n_estimators=3, max_depth=2, learning_rate=0.7).fit(X, rising)
        return Decider(model, {"bands": [-0.5, 0.5]}, np.searchsorted([-0.5, 0.5], model.predict(X)).tolist())
    if kind == "four classes":
        y = np.array(["north", "east", "south", "west"])[2 * (X[:, 0] > 0) + (X[:, 1] > 0)]
        model = RandomForestClassifier(2, max_depth=3, random_state=0).fit(X, y)
        return Decider(model, {"labels_only": True}, model.predict(X).tolist(), rounds=4)
    # It compares in float64, and so has offers at two widths.
    model = HistGradientBoostingClassifier(max_iter=3, max_depth=2, learning_rate=0.8)
    model.fit(X, np.where(rising > 0, "yes", "no"))
    if kind == "two classes":
        return Decider(model, {"labels_only": True}, model.predict(X).tolist())
    right = np.array(GRADES)[np.searchsorted(EDGES, model.predict_proba(X)[:, 1])].tolist()
    return Decider(model, {"bands": EDGES, "band_names": GRADES}, right)


def one_of_each(kind):
    """Rows that between them get every answer, and those answers."""
    labels, rows = np.unique(decider(kind).right, return_index=True)
    assert len(labels) == {"two classes": 2, "regressor": 3}.get(kind, 4)
    return X[rows], labels.tolist()
