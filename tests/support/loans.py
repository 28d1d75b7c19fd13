"""A small table of loans, the code that an owner prepares it with, and models to put inside others."""

import lightgbm
import numpy as np
import pandas as pd
import xgboost
from sklearn import ensemble
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

NUMBERS = ["age", "debt", "income"]
RATIO = "ratio = debt / (income + 1)"


def loans(rows=240, seed=0, gaps=0.0):
    """The rows, and a positive target."""
    random = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "age": random.integers(18, 80, rows).astype(float),
            "debt": random.lognormal(9, 1, rows).round(2),
            "income": random.lognormal(10, 0.5, rows).round(1),
            "city": random.choice(["Oslo", "Paris", "Rome", "Graz"], rows, p=[0.4, 0.3, 0.29, 0.01]),
        }
    )
    risk = np.log(table.debt / table.income) - table.age / 40 + (table.city == "Paris")
    table[NUMBERS] = table[NUMBERS].mask(random.random((rows, 3)) < gaps)
    return table, np.exp((risk + random.normal(size=rows) / 2).to_numpy() / 2 + 3)


def graded(target, labels=(0, 1)):
    edges = np.quantile(target, np.arange(1, len(labels)) / len(labels))
    return np.array(labels)[np.searchsorted(edges, target)]


def small(library, task="Classifier", **options):
    kind, usual = {
        "xgboost": (getattr(xgboost, f"XGB{task}"), {"n_jobs": 1}),
        "lightgbm": (getattr(lightgbm, f"LGBM{task}"), {"n_jobs": 1, "verbose": -1, "min_child_samples": 5}),
        "forest": (getattr(ensemble, f"RandomForest{task}"), {}),
        "boosted": (getattr(ensemble, f"GradientBoosting{task}"), {}),
        "binned": (getattr(ensemble, f"HistGradientBoosting{task}"), {"min_samples_leaf": 5}),
    }[library]
    count = "max_iter" if library == "binned" else "n_estimators"
    return kind(**{count: 3, "max_depth": 3, "random_state": 0} | usual | options)


def prepared(model, numbers=NUMBERS):
    """After the usual steps."""
    scaled = make_pipeline(SimpleImputer(), StandardScaler())
    encoder = OneHotEncoder(handle_unknown="ignore", sparse_output=False)
    return make_pipeline(make_column_transformer((scaled, numbers), (encoder, ["city"])), model)


def with_ratio(table):
    return table.assign(ratio=table.debt / (table.income + 1))


def answered(model, rows, features=None):
    """The rows with the model's answers, as `check` takes them. `features` are the rows as it takes them."""
    features = rows if features is None else features
    table = rows.assign(prediction=model.predict(features))
    if hasattr(model, "predict_proba"):
        table[[f"proba_{label}" for label in model.classes_]] = model.predict_proba(features)
    return table


def first_over_second(array):
    return array[:, [0]] / array[:, [1]]


def ten_to_the(values):
    return 10**values


class Ratio(TransformerMixin, BaseEstimator):
    """It records nothing of its columns, as most owners' steps do not."""

    def __init__(self, as_array=False):
        self.as_array = as_array

    def fit(self, rows, target=None):
        return self

    def transform(self, rows):
        if isinstance(rows, np.ndarray):
            return np.c_[rows, rows[:, 1] / (rows[:, 2] + 1)]
        return with_ratio(rows).to_numpy() if self.as_array else with_ratio(rows)
