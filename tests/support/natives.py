"""Small training sets, awkward rows, and the comparison of a Forest with its native library."""

import numpy as np
import pandas as pd

from silentwood.circuits.registry import compile_plan
from silentwood.forest import links
from silentwood.forest.order_keys import ABSENT, key_values
from silentwood.forest.schema import check_schema
from silentwood.rows.values import row_keys
from support.local import LocalRun

TINY = float(np.float32(1e-35))
SPECIAL = [0.0, -0.0, 1e-45, -1e-45, TINY, -TINY, 2e-35, -2e-35, 3.4e38, -3.4e38]
NOT_FINITE = [np.nan, np.inf, -np.inf]
ODD_CODES = [-1.5, -1, -0.5, 0.5, 1.999, 2.5, 31, 32, 64, 2**24 - 1, 2**24, 2**31, 2**32 + 512, 1e20]


def sample(seed=0, rows=200, classes=2, gaps=0.0):
    """Four float32 columns (real, often zero, huge, and the codes 0 to 9), classes, and a positive target."""
    random = np.random.default_rng(seed)
    X = random.normal(size=(rows, 4)).astype(np.float32)
    X[random.random(rows) < 0.3, 1] = 0
    X[:, 3] = random.integers(0, 10, rows)
    signal = X[:, 0] + 2 * (X[:, 1] == 0) + X[:, 1] + X[:, 2] + 2 * np.isin(X[:, 3], [0, 3, 4, 8])
    signal += random.normal(size=rows) / 2
    X[:, 2] *= 1e9
    X[random.random(X.shape) < gaps] = np.nan
    # Squared quantiles make the classes unequal, so that base scores differ.
    labels = np.searchsorted(np.quantile(signal, (np.arange(1, classes) / classes) ** 2), signal)
    return X, labels, np.exp(signal / 4)


def frame(seed=0, rows=300, gaps=0.1):
    """A frame with string and integer categories, neither in sorted order, and a label."""
    X, labels, _ = sample(seed, rows, gaps=gaps)
    codes = np.nan_to_num(X[:, 3], nan=-1).astype(int)
    columns = {
        "size": X[:, 0],
        "town": pd.Categorical.from_codes(codes, [f"town {letter}" for letter in "jcahbidgef"]),
        "depth": X[:, 1],
        "zone": pd.Categorical.from_codes((X[:, 2] > 0) + (X[:, 2] > 1e9) * 1, [70, -5, 12]),
    }
    return pd.DataFrame(columns), labels


def awkward(forest, X, values=(*SPECIAL, *NOT_FINITE), copies=4):
    """X, then rows of X with one cell on a cut, one or two float32 steps off it, or at one of `values`."""
    cuts = {
        (int(f), cut) for t in forest.trees for f, node in zip(t.feature, t.cuts, strict=True) for cut in node
    }
    cells = [
        (feature, value)
        for feature, cut in sorted(cuts)
        for value in key_values([cut + step for step in (-1, 0, 1, 2) if cut > ABSENT])
        if np.isfinite(value)
    ]
    cells += [(feature, value) for feature in range(X.shape[1]) for value in values] * 3
    features, values = zip(*cells * copies, strict=True)
    rows = X[np.random.default_rng(0).integers(len(X), size=len(features))].astype(np.float32)
    rows[np.arange(len(rows)), features] = values
    return np.vstack([X, rows]).astype(np.float32)


def keys_of(forest, rows):
    return row_keys(forest.schema, rows, lambda note: None)


def scores_of(forest, rows):
    return forest.scores(keys_of(forest, rows))


def assert_close(ours, native):
    assert ours.shape == native.shape
    np.testing.assert_allclose(ours, native, rtol=0, atol=1e-5 * max(1, np.abs(native).max()))


def native_margins(model, rows):
    library = type(model).__module__.partition(".")[0]
    if library == "xgboost":
        return model.predict(rows, output_margin=True)
    if library == "lightgbm":
        return model.predict(rows, raw_score=True)
    if hasattr(model, "decision_function"):
        return model.decision_function(rows)
    if hasattr(model, "predict_proba"):
        return model.predict_proba(rows).squeeze(axis=1 if len(model.classes_) == 1 else ())
    return (
        np.log(model.predict(rows))
        if getattr(model, "loss", "") in ("poisson", "gamma")
        else model.predict(rows)
    )


def assert_matches(forest, model, rows, scores=None):
    """Margins, predictions and probabilities are those of a model with scikit-learn's interface."""
    schema = forest.schema
    check_schema(schema)
    scores = scores_of(forest, rows) if scores is None else scores
    assert_close(links.raw(schema, scores), native_margins(model, rows))
    assert (schema.classes is not None) == hasattr(model, "predict_proba")
    if schema.classes is None:
        assert_close(links.predict(schema, scores), model.predict(rows))
    else:
        np.testing.assert_array_equal(links.predict(schema, scores), model.predict(rows))
        assert_close(links.predict_proba(schema, scores), model.predict_proba(rows))


def circuit_scores(forest, rows, backend=None):
    """Through the packed circuit, by default on `clear`."""
    return LocalRun(compile_plan(forest), backend).scores(keys_of(forest, rows))
