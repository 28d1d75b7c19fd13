"""Small boosted models of each kind that can be clustered, with their rows."""

import json
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xgboost
from sklearn.ensemble import AdaBoostClassifier
from sklearn.tree import DecisionTreeClassifier

KINDS = (
    "binary", "weighted", "multiclass", "regression", "poisson", "dart", "parallel", "pruned", "marker",
    "categories", "adaboost", "adaboost3",
)  # fmt: skip
_OPTIONS = {
    "weighted": {"scale_pos_weight": 4},
    "poisson": {"objective": "count:poisson"},
    "dart": {"booster": "dart", "rate_drop": 0.3},
    "parallel": {"num_parallel_tree": 2, "subsample": 0.7},
    "pruned": {"tree_method": "exact", "gamma": 2},
    "marker": {"missing": -9.0},
    "categories": {"enable_categorical": True},
}


class Fitted(NamedTuple):
    model: Any
    train: tuple
    validation: tuple
    test: tuple


@cache
def fitted(kind):
    random = np.random.default_rng(KINDS.index(kind))
    rows = random.normal(size=(1000, 4)).astype(np.float32)
    colours = random.integers(5, size=len(rows))
    signal = rows[:, 0] + rows[:, 1] * rows[:, 2] + random.normal(scale=0.5, size=len(rows))
    if kind == "categories":
        signal += 2 * (colours % 2) - 1
    labels = (signal > 0).astype(int)
    if kind in ("multiclass", "adaboost3"):
        labels = np.digitize(signal, [-0.5, 1])
    elif kind in ("regression", "poisson"):
        labels = signal if kind == "regression" else random.poisson(np.exp(signal / 2))

    if kind.startswith("adaboost"):
        labels = np.array(["low", "high", "mid"])[labels]
        model = AdaBoostClassifier(DecisionTreeClassifier(max_depth=3), n_estimators=12, random_state=0)
    else:
        rows[random.random(rows.shape) < 0.05] = -9 if kind == "marker" else np.nan
        wrapper = xgboost.XGBRegressor if kind in ("regression", "poisson") else xgboost.XGBClassifier
        model = wrapper(n_estimators=8, max_depth=4, n_jobs=1, **_OPTIONS.get(kind, {}))
    if kind == "categories":
        rows = pd.DataFrame(rows, columns=list("abcd"))
        rows["colour"] = pd.Categorical.from_codes(colours, ["blue", "green", "grey", "pink", "red"])
    parts = [(rows[part], labels[part]) for part in (slice(600), slice(600, 800), slice(800, None))]
    return Fitted(model.fit(*parts[0]), *parts)


def trees(model):
    """An XGBoost model's trees, as it saves them."""
    booster = model.get_booster() if hasattr(model, "get_booster") else model
    saved = json.loads(booster.save_raw("json"))["learner"]["gradient_booster"]
    return saved.get("gbtree", saved)["model"]["trees"]


def margins(model, rows):
    """The library's own raw scores, as (rows, outputs)."""
    if isinstance(model, AdaBoostClassifier):
        return model.decision_function(rows).reshape(len(rows), -1)
    return model.predict(rows, output_margin=True).reshape(rows.shape[0], -1)
