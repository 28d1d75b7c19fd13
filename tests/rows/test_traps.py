"""Rows on which converters have gone wrong. The right answer is the native library's."""

import lightgbm
import numpy as np
import pandas as pd
import pytest
import xgboost
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor

from silentwood.forest.order_keys import ABSENT
from silentwood.forest.quantising import quantise
from silentwood.importers.loading import load
from silentwood.rows.files.table import read_table
from silentwood.rows.values import row_keys

MODELS = {
    "xgboost": lambda **more: xgboost.XGBRegressor(n_estimators=5, n_jobs=1, enable_categorical=True, **more),
    "lightgbm": lambda: lightgbm.LGBMRegressor(n_estimators=5, n_jobs=1, verbose=-1),
    "histogram": lambda: HistGradientBoostingRegressor(max_iter=5),
    "forest": lambda: RandomForestRegressor(5, max_depth=5, random_state=0),
}


def assert_native(model, rows, native_rows=None):
    forest = load(model)
    scores = forest.scores(row_keys(forest.schema, rows, lambda _: None))[:, 0]
    assert_allclose(scores, model.predict(rows if native_rows is None else native_rows), atol=1e-5)


def with_categories(library, categories):
    random = np.random.default_rng(0)
    codes = random.integers(-1, len(categories), 600)
    frame = pd.DataFrame({"x": random.normal(size=600), "kind": pd.Categorical.from_codes(codes, categories)})
    return MODELS[library]().fit(frame, np.array([3, -2, 7, 0])[codes] + frame["x"]), frame


def with_zeros():
    random = np.random.default_rng(0)
    rows = random.normal(size=(300, 3)) * (random.random((300, 3)) < 0.6)
    return rows, rows.sum(axis=1) + 5 * (rows[:, 0] == 0)


@pytest.mark.parametrize("categories", [["a", "b", "c"], [10, 20, 30]])
@pytest.mark.parametrize("library", ["xgboost", "lightgbm", "histogram"])
def test_a_one_row_frame_matches_categories_by_value_and_nan_is_none_of_them(library, categories):
    model, frame = with_categories(library, categories)
    for value in [*categories, None]:
        alone = pd.DataFrame({"x": [0.5], "kind": pd.Categorical([value])})
        assert_native(model, alone, alone.assign(kind=pd.Categorical([value], dtype=frame["kind"].dtype)))


@pytest.mark.parametrize("library", ["lightgbm", "histogram"])
def test_an_unseen_category(library):
    model, _ = with_categories(library, ["a", "b", "c"])
    assert_native(model, pd.DataFrame({"x": [0.5, 0.5], "kind": pd.Categorical(["new", "b"])}))


@pytest.mark.parametrize("library", ["xgboost", "lightgbm"])
def test_categories_that_look_like_numbers_or_na_survive_a_csv(tmp_path, library):
    model, frame = with_categories(library, ["01", "1", "NA"])
    frame[["kind", "x"]].to_csv(tmp_path / "rows.csv", index=False)
    assert_native(model, read_table(tmp_path / "rows.csv"), frame)


@pytest.mark.parametrize("library", ["xgboost", "lightgbm", "forest"])
def test_an_absent_entry_means_what_the_library_means(library):
    rows, targets = with_zeros()
    matrix = sparse.csr_matrix(rows)
    model = MODELS[library]().fit(matrix, targets)
    matrix.data[::7] = 0
    assert_native(model, matrix)
    assert_native(model, rows)


def test_a_missing_marker_in_a_csv(tmp_path):
    rows, targets = with_zeros()
    rows[rows == 0] = -999
    model = MODELS["xgboost"](missing=-999).fit(rows, targets)
    rows[::5, 1] = np.nan
    np.savetxt(tmp_path / "rows.csv", rows, delimiter=",")
    assert_native(model, read_table(tmp_path / "rows.csv"), rows)


@pytest.mark.parametrize("library", ["xgboost", "forest"])
def test_text_on_a_threshold_and_one_step_to_either_side(tmp_path, library):
    model = MODELS[library]().fit(np.repeat([[0.67], [0.671], [0.672]], 20, axis=0), np.repeat([0, 5, 9], 20))
    marks = np.float32([0.6705, 0.671, 0.6715])
    values = [0.671, 0.671000004, 0.0, -0.0, 1e-45, *marks, *np.nextafter(marks, 1), *np.nextafter(marks, 0)]
    (tmp_path / "rows.csv").write_text("\n".join(map(str, values)))
    assert_native(model, read_table(tmp_path / "rows.csv"), np.float64([[str(value)] for value in values]))


def test_a_one_dimensional_row():
    rows, targets = with_zeros()
    assert_native(MODELS["xgboost"]().fit(rows, targets), rows[0], rows[:1])


def test_keys_at_16_bits():
    rows, targets = with_zeros()
    rows = np.round(rows, 1)
    model = MODELS["xgboost"]().fit(sparse.csr_matrix(rows), targets)
    forest = quantise(load(model), rows)
    keys = row_keys(forest.schema, sparse.csr_matrix(rows))
    assert keys.max() < 2**16
    assert_array_equal(keys == ABSENT, rows == 0)
    assert_allclose(forest.scores(keys)[:, 0], model.predict(sparse.csr_matrix(rows)), atol=1e-5)
