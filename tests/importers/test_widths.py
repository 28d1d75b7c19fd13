"""The libraries that compare in float64: exact at 64 bits, and as near as can be at 32."""

import lightgbm as lgb
import numpy as np
import pandas as pd
import pytest
import xgboost as xgb
from sklearn import ensemble

from silentwood.api.load import load
from silentwood.forest.order_keys import key_values, order_key, order_keys
from support.natives import NOT_FINITE, SPECIAL, TINY, assert_matches, sample, scores_of

libraries = pytest.mark.parametrize("library", ["lightgbm", "histogram"])


def fitted(library, rows, target, rounds=6):
    if library == "lightgbm":
        model = lgb.LGBMRegressor(n_estimators=rounds, min_child_samples=3, n_jobs=1, verbose=-1)
    else:
        model = ensemble.HistGradientBoostingRegressor(
            max_iter=rounds, min_samples_leaf=3, early_stopping=False
        )
    return model.fit(rows, target)


def thresholds(model):
    """(column, threshold) of every split, by the library's own account."""
    if hasattr(model, "booster_"):
        nodes = model.booster_.trees_to_dataframe().dropna(subset="threshold")
        return [(model.feature_name_.index(f), t) for f, t in nodes[["split_feature", "threshold"]].values]
    nodes = np.concatenate([predictor.nodes for (predictor,) in model._predictors])
    return nodes[nodes["is_leaf"] == 0][["feature_idx", "num_threshold"]].tolist()


def around(model, X, values=()):
    """Rows of X with one cell on a threshold, on a neighbour of it in X's type, or at one of `values`."""
    number = X.dtype.type
    cells = [
        (f, np.nextafter(number(t), number(to))) for f, t in thresholds(model) for to in (-np.inf, t, np.inf)
    ]
    cells += [(column, value) for column in range(X.shape[1]) for value in values]
    columns, values = zip(*cells * 8, strict=True)
    rows = X[np.random.default_rng(0).integers(len(X), size=len(columns))]
    rows[np.arange(len(rows)), columns] = values
    return rows


def misses(forest, model, rows):
    return int((np.abs(scores_of(forest, rows)[:, 0] - model.predict(rows)) > 1e-7).sum())


def decimals(seed, rows=600):
    random = np.random.default_rng(seed)
    X = np.c_[random.normal(size=(rows, 2)).round(2), 37 + random.random(rows).round(2), random.random(rows)]
    return X, np.sin(9 * X).sum(axis=1)


def test_order_keys_sort_as_float64_values_do():
    values = np.array([-np.inf, -1e300, -1, -5e-324, 0, 5e-324, 1, np.nextafter(1, 2), 1e300, np.inf])
    keys = order_keys(values, 64)
    assert keys.tolist() == sorted({order_key(value, 64) for value in values.tolist()})
    np.testing.assert_array_equal(key_values(keys, 64), values)
    assert order_keys([np.nan, -0.0], 64).tolist() == [0, order_key(0.0, 64)]


@libraries
def test_each_threshold_and_its_two_neighbours(library):
    X, target = decimals(0)
    X[::7, 0] = np.nan
    model = fitted(library, X, target)
    forest = load(model)
    odd = [*SPECIAL, *NOT_FINITE, 1e300, -1e300, 5e-324, *np.nextafter([TINY, -TINY], [1, -1])]
    rows = around(model, X, odd)
    assert misses(forest.wide, model, rows) == 0
    assert misses(forest.wide, model, around(model, X.astype(np.float32))) == 0
    assert misses(forest, model, rows) > 0


@libraries
@pytest.mark.parametrize("start", [20240101, 4_000_000_000])
@pytest.mark.parametrize("form", [np.asarray, pd.DataFrame, np.ndarray.tolist, np.float64, np.float32])
def test_dates_and_ids_in_each_type(library, start, form):
    """LightGBM rounds an array of integers to float32, and not a frame of them."""
    ids = start + np.random.default_rng(0).integers(3000, size=(300, 2))
    model = fitted(library, ids.astype(float), ids[:, 0] // 3 % 2 + ids[:, 1] % 7, rounds=2)
    assert misses(load(model).wide, model, form(ids)) == 0


@libraries
def test_at_32_bits_rows_like_the_training_data_agree(library):
    X, target = decimals(0, rows=2000)
    model = fitted(library, X, target, rounds=20)
    assert misses(load(model), model, np.vstack([X, decimals(1, rows=2000)[0]])) == 0


@libraries
def test_at_32_bits_a_model_trained_on_float32_stays_exact(library):
    X, _, target = sample(rows=600, gaps=0.05)
    X[:, 3] = np.float32(1) + X[:, 3] * np.float32(2**-23)
    model = fitted(library, X, target)
    assert misses(load(model), model, around(model, X)) == 0


def test_only_a_model_that_needs_64_bits_gets_them_and_32_says_what_it_risks():
    X, target = decimals(0, rows=100)
    for model in (xgb.XGBRegressor(n_estimators=1, n_jobs=1), ensemble.RandomForestRegressor(1)):
        forest = load(model.fit(X, target), bits=32)
        assert load(model).wide is None and not forest.notes
    model = fitted("lightgbm", X * [0, 1, 1, 1], target, rounds=1)
    assert load(model, bits=32).wide is None and "wrong branch" in load(model, bits=32).notes[0]
    assert load(model, bits=16, ranges=X).wide is None
    narrow = load(model, used_features_only=True)
    assert narrow.wide.schema.features == narrow.schema.features != load(model).schema.features
    assert_matches(narrow.wide, model, X)


@pytest.mark.slow
@libraries
def test_every_held_out_row_of_the_real_data(library, data_folder):
    paths = sorted(data_folder.glob("*.csv.gz"))
    assert len(paths) >= 15
    for path in paths:
        table = pd.read_csv(path).sample(frac=1, random_state=0)
        target = table.pop("label").astype("category").cat.codes
        table = table.astype({name: "category" for name in table if table[name].dtype.kind == "O"})
        split = len(table) * 3 // 4
        model = fitted(library, table[:split], target[:split], rounds=30)
        forest = load(model)
        assert (misses(forest.wide, model, table[split:]), path.name) == (0, path.name)
        assert (misses(forest, model, table[split:]), path.name) == (0, path.name)
