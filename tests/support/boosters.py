"""XGBoost as the oracle: small trained models, rows at their edges, and the tolerance that we promise."""

import json

import numpy as np
import xgboost

SPECIAL = np.array([np.nan, 0.0, -0.0, np.inf, -np.inf, 1e-45, -1e-45], dtype=np.float32)


def trained(features=6, rounds=10, depth=4, rows=400, classes=2, seed=0, **options):
    """A classifier, or a regressor for no classes, on noisy data with gaps; and that data."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, features)).astype(np.float32)
    X[:, 0] = np.round(X[:, 0])
    signal = X @ rng.normal(size=features) / np.sqrt(features) + rng.normal(size=rows)
    X[rng.random(X.shape) < 0.1] = np.nan
    kind = xgboost.XGBClassifier if classes else xgboost.XGBRegressor
    y = signal.argsort().argsort() * classes // rows if classes else signal
    return kind(n_estimators=rounds, max_depth=depth, n_jobs=1, **options).fit(X, y), X


def edge_rows(model, X, count, seed=0):
    """Rows of X with most cells on a threshold, one float32 step from it, or special."""
    rng = np.random.default_rng(seed)
    rows = X[rng.integers(len(X), size=count)].astype(np.float32)
    trees = json.loads(model.get_booster().save_raw("json"))["learner"]["gradient_booster"]["model"]["trees"]
    splits = [
        (feature, threshold)
        for tree in trees
        for feature, threshold, left in zip(
            tree["split_indices"], tree["split_conditions"], tree["left_children"], strict=True
        )
        if left >= 0
    ]
    table = np.array(splits).reshape(-1, 2)
    for feature in np.unique(table[:, 0]).astype(int):
        on = rng.choice(table[table[:, 0] == feature, 1].astype(np.float32), count)
        below, above = (np.nextafter(on, np.float32(end)) for end in (-np.inf, np.inf))
        rows[:, feature] = np.choose(rng.integers(4, size=count), [rows[:, feature], on, below, above])
    special = rng.random(rows.shape) < 0.15
    rows[special] = rng.choice(SPECIAL, special.sum())
    return rows


def assert_margins(scores, model, X):
    margins = model.predict(X, output_margin=True)
    tolerance = 1e-5 * max(1, np.abs(margins).max())
    np.testing.assert_allclose(np.reshape(scores, margins.shape), margins, rtol=0, atol=tolerance)
