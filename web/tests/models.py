"""Small native models for the browser's tests, each with some rows and what its own library says of them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xgboost
from sklearn.compose import make_column_transformer
from sklearn.datasets import load_breast_cancer
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.tree import DecisionTreeClassifier

import silentwood
from support.deciders import decider, one_of_each

MARKUP = "<img src=x onerror=alert(1)>"


class Case(NamedTuple):
    forest: Any
    rows: Any
    answers: list[dict]


def regression(forest, model, rows, features=None):
    values = model.predict(rows if features is None else features)
    return Case(forest, rows, [{"values": [value]} for value in values.tolist()])


def classification(model, rows):
    answers = zip(model.predict(rows).tolist(), model.predict_proba(rows).tolist(), strict=True)
    return Case(silentwood.load(model), rows, [{"label": y, "probabilities": p} for y, p in answers])


def decision(kind):
    rows, labels = one_of_each(kind)
    return Case(decider(kind).load(), rows, [{"label": label} for label in labels])


def boosted():
    random = np.random.default_rng(0)
    X = pd.DataFrame(random.normal(size=(300, 3)).astype(np.float32), columns=["width", "height", "depth"])
    X.loc[::4, "width"] = np.nan
    y = (X.height > 0).astype(int) + (X.width.isna() | (X.depth > 0.5))
    return classification(xgboost.XGBClassifier(n_estimators=5, max_depth=3, n_jobs=1).fit(X, y), X[:4])


def pipeline():
    """Its days are neighbours that float32 cannot tell apart, and its last row has an unseen town."""
    index = np.arange(240)
    X = pd.DataFrame({"day": 20240101.0 + index % 8, MARKUP: np.array(["Oslo", MARKUP, "Zürich"])[index % 3]})
    steps = make_column_transformer(
        (StandardScaler(), ["day"]), (OneHotEncoder(handle_unknown="ignore", sparse_output=False), [MARKUP])
    )
    model = make_pipeline(steps, HistGradientBoostingRegressor(max_iter=8, min_samples_leaf=2))
    model.fit(X, index % 8 + 10 * (index % 3))
    rows = pd.DataFrame({"day": [*X.day[:4], np.nan, X.day[5]], MARKUP: [*X[MARKUP][:5], "Lima"]})
    return regression(silentwood.load(model), model, rows)


def towns():
    """More categories than a list shows. One is markup, as is a class, and two differ by a space."""
    names = [f"town {number}" for number in range(320)] + [MARKUP, "Oslo", "Oslo "]
    X = pd.DataFrame({"town": [*names, np.nan]})
    labels = {"town 319": "last", MARKUP: MARKUP, "Oslo ": "spaced", np.nan: "blank"}
    model = make_pipeline(OneHotEncoder(handle_unknown="ignore"), DecisionTreeClassifier(random_state=0))
    model.fit(X, [labels.get(town, "usual") for town in [*names, np.nan]])
    return classification(model, pd.DataFrame({"town": [*labels, "Oslo", "(something else)"]}))


def derived():
    random = np.random.default_rng(0)
    raw = pd.DataFrame({"debt": random.lognormal(9, 1, 200), "income": random.lognormal(10, 0.5, 200)})
    raw["city"] = np.resize(["Oslo", "Paris"], 200)
    raw.loc[2::9, "income"] = np.nan
    features = pd.DataFrame({"ratio": raw.debt / (raw.income + 1), "paris": raw.city == "Paris"})
    model = xgboost.XGBRegressor(n_estimators=5, n_jobs=1)
    model.fit(features, features.ratio.fillna(9) + features.paris)
    forest = silentwood.load(
        model,
        derive=["ratio = debt / (income + 1)", "paris = city == 'Paris'"],
        check=raw.assign(prediction=model.predict(features)),
    )
    return regression(forest, model, raw[:4], features[:4])


def narrow():
    """At 16 bits, with more features than one ciphertext holds."""
    X = np.random.default_rng(0).integers(-9, 9, size=(200, 260)).astype(np.float32)
    model = RandomForestRegressor(3, max_depth=3, random_state=0).fit(X, X[:, 0] - X[:, 259])
    return regression(silentwood.load(model, bits=16, ranges=X), model, X[:3])


def cancer():
    """What is measured: the model of `silentwood demo`."""
    X, y = load_breast_cancer(return_X_y=True, as_frame=True)
    model = xgboost.XGBClassifier(n_estimators=100, max_depth=7, n_jobs=1).fit(X[:455], y[:455])
    return classification(model, X[455:476])


CASES = {
    "xgboost": boosted,
    "pipeline": pipeline,
    "towns": towns,
    "derived": derived,
    "narrow": narrow,
    "cancer": cancer,
    "bands": lambda: decision("bands"),
    "winner": lambda: decision("four classes"),
}
