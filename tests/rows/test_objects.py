import sqlite3
from collections import namedtuple
from contextlib import closing
from dataclasses import make_dataclass, replace

import lightgbm
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xgboost
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from silentwood.errors import InputError
from silentwood.forest.order_keys import ABSENT, MISSING, order_keys
from silentwood.importers.loading import load
from silentwood.rows.values import row_keys, row_values
from support.rows import named, table, unnamed

SCHEMA = named("age", "city", city=("Oslo", "Rome"))
FRAME = pd.DataFrame({"city": ["Rome", None], "age": [np.nan, 40]})
VALUES = np.float32([[np.nan, 1], [40, np.nan]])

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    "rows",
    [
        FRAME,
        FRAME.convert_dtypes(),
        FRAME.convert_dtypes(dtype_backend="pyarrow"),
        FRAME.astype({"city": "category"}),
        FRAME.rename(columns=str.upper),
        FRAME[["age", "city"]].to_numpy(),
        FRAME[["age", "city"]].convert_dtypes().to_numpy(),
        FRAME.to_records(index=False),
        FRAME.to_dict("records"),
        FRAME.to_dict("list"),
        [FRAME.iloc[0], FRAME.iloc[1]],
        pa.Table.from_pandas(FRAME),
        pa.RecordBatch.from_pandas(FRAME),
        pa.Table.from_pandas(FRAME).to_reader(),
        pa.Table.from_pandas(FRAME[::-1].iloc[[0, 1, 0]], preserve_index=False).slice(1),
        pa.array([{"city": "Rome", "age": None}, {"city": None, "age": 40}]),
        {"city": pa.array(["Rome", None]), "age": np.ma.masked_equal([0, 40], 0)},
        FRAME.itertuples(index=False),
        list(FRAME.to_records(index=False)),
        np.ma.array([("Rome", 0), ("", 40)], mask=[(0, 1), (1, 0)], dtype=[("city", "U4"), ("age", int)]),
        [make_dataclass("Row", ["city", "age"])(*row) for row in [("Rome", pd.NaT), (None, 40)]],
        map(namedtuple("Row", "first second")._make, [(None, "Rome"), (40, None)]),
        lightgbm.Dataset(FRAME),
        [[None, "Rome"], (40, np.nan)],
        pd.DataFrame([[None, "Rome"], [40, None]]),
    ],
)
def test_every_kind_of_rows(rows):
    assert_array_equal(row_values(SCHEMA, rows), VALUES)


@pytest.mark.parametrize(
    "row",
    [
        [40, "Rome"],
        np.array([40, "Rome"]),
        {"city": "Rome", "age": 40},
        pd.Series({"city": "Rome", "age": 40}),
    ],
)
def test_one_row(row):
    assert_array_equal(row_values(SCHEMA, row), [[40, 1]])


def test_masked_entries_are_missing():
    assert_array_equal(row_values(unnamed(2), np.ma.masked_equal([[1, 7]], 7)), [[1, np.nan]])


def test_no_rows():
    assert row_keys(unnamed(2), np.empty((0, 2))).shape == (0, 2)


def test_an_integer_is_rounded_once():
    rows = np.array([[2**60 + 2**36 + 1]])
    assert row_values(unnamed(1), rows)[0, 0] == 2.0**60 + 2.0**37


def test_na_is_only_a_spelling_in_files():
    with pytest.warns(UserWarning, match="row 0, column 1: a category that the model has not seen"):
        assert_array_equal(row_values(SCHEMA, [1, "NA"]), [[1, 2]])


def test_numbers_match_categories_by_value():
    assert_array_equal(row_values(named("n", n=(30, 10)), np.float32([[10], [30]])), [[1], [0]])
    assert_array_equal(row_values(named("n", n=("30", "10")), [[10], [30.0]]), [[1], [0]])


def test_an_extra_column_is_passed_over_with_a_warning():
    with pytest.warns(UserWarning, match="'when'"):
        assert_array_equal(row_values(SCHEMA, FRAME.assign(when=pd.Timestamp(0))), VALUES)


def test_a_categorical_column_for_a_model_with_no_vocabulary():
    with pytest.warns(UserWarning, match="give those"):
        assert_array_equal(row_values(named("n"), pd.DataFrame({"n": pd.Categorical([30])})), [[30]])


@pytest.mark.parametrize(
    ("rows", "said"),
    [
        (np.zeros((4, 3)), "has 3 columns and the model takes 2"),
        (np.zeros(5), "has 5 columns and the model takes 2"),
        (sparse.csr_matrix((1, 3)), "has 3 columns and the model takes 2"),
        (np.zeros((1, 2, 2)), "1 or 2 dimensions"),
        ({"a": {0: 1}, "b": {0: 2}}, "by column or by row"),
        ([np.zeros((2, 2))] * 2, "whole tables"),
        (xgboost.QuantileDMatrix(np.eye(2)), "holds bins"),
        (xgboost.DMatrix(np.eye(2), base_margin=[1, 2]), "base_margin"),
        (xgboost.DMatrix(np.eye(2), feature_types=["q", "c"], enable_categorical=True), "codes"),
        (lightgbm.Dataset(np.eye(2), params={"verbose": -1}).construct(), "only bins"),
        (np.zeros(1, [("a", float), ("b", "M8[ns]")]), "column 'b': a datetime"),
        (None, "1 or 2 dimensions"),
        ([], "empty"),
        ("rows.csv", "read the file first"),
        ([[1, 2], [3]], "row 1 does not have the 2 values"),
        ([{"a": 1, "b": 2}, {"a": 1}], "row 1 has other keys"),
        ({"a": [1, 2], "b": [1]}, "same number of values"),
        ([[1, 2], [3, "x"]], "row 1, column 1: text where a number should be"),
        ([[1, "1,500"]], "row 0, column 1: the comma could mark decimals or thousands"),
        ([[1, [2]]], "row 0, column 1: a list"),
        ([[1, 10**400]], "row 0, column 1"),
        (np.ones((1, 2), complex), "a complex"),
        (np.zeros((1, 2), "datetime64[ns]"), "dates"),
        (pd.DataFrame({"a": [1], "b": [pd.Timestamp(0)]}), "row 0, column 'b': a Timestamp"),
        (pd.DataFrame({"a": [1]}), "lacks 1 column that the model needs: 'b'"),
    ],
)
def test_what_cannot_be_rows_is_refused(rows, said):
    with pytest.raises(InputError, match=said):
        row_keys(named("a", "b"), rows)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
@pytest.mark.parametrize("kind", [sparse.coo_matrix, sparse.coo_array])
def test_a_stored_zero_an_absent_entry_and_nan_all_differ(kind, layout):
    matrix = kind(([0.0, np.nan, 1.0, 2.0], ([0, 0, 0, 0], [0, 2, 3, 3])), shape=(1, 4)).asformat(layout)
    assert row_keys(unnamed(4), matrix).tolist() == [
        [order_keys([0])[0], ABSENT, MISSING, order_keys([3])[0]]
    ]


def test_a_model_that_publishes_some_features_takes_rows_of_full_width():
    whole = unnamed(4)
    schema, rows = replace(whole, features=whole.features[1::2]), np.array([[1.0, 2, 3, 4]])
    for given in (rows, sparse.csr_array(rows), sparse.coo_array(rows[0]), [["unread", 2, None, 4]]):
        assert_array_equal(row_values(schema, given), [[2, 4]])
    assert_array_equal(row_values(replace(schema, named=True), {"f3": 4, "f1": 2}), [[2, 4]])


def test_a_dmatrix_goes_by_name_and_what_it_lacks_is_missing():
    matrix = xgboost.DMatrix(np.array([[0, -9], [np.nan, 2]]), missing=-9, feature_names=["b", "a"])
    assert_array_equal(row_keys(named("a", "b"), matrix), order_keys([[np.nan, 0], [2, np.nan]]))


@pytest.mark.parametrize("factory", [None, sqlite3.Row])
def test_a_cursor(factory):
    with closing(sqlite3.connect(":memory:")) as connection:
        connection.row_factory = factory
        cursor = connection.execute("select 'Rome' as city, null as age union all select null, 40")
        assert_array_equal(row_values(SCHEMA, cursor), VALUES)


def test_only_a_null_is_missing_where_there_are_nulls():
    frame = pd.DataFrame({"kind": ["", "NA", " a", "null", None]})
    schema = named("kind", kind=("a", "", "NA"))
    for rows in (frame, frame.astype("category"), pa.table(frame), table(frame.to_parquet())):
        with pytest.warns(UserWarning, match="has not seen .2 rows"):
            assert_array_equal(row_values(schema, rows)[:, 0], [1, 2, 3, 3, np.nan])
    with pytest.warns(UserWarning, match="line 2.*could be meant as a category"):
        assert_array_equal(row_values(schema, table('kind\n""\nNA\n', empty_rows="keep"))[:, 0], [np.nan, 2])


def test_at_64_bits_each_kind_of_whole_number_ends_where_lightgbm_puts_it():
    rows = (1_000_000_000 + np.arange(400) * 7).reshape(-1, 1)
    frame = pd.DataFrame(rows, columns=["id"])
    model = lightgbm.LGBMRegressor(n_estimators=3, n_jobs=1, verbose=-1, min_child_samples=2)
    booster = model.fit(frame, np.arange(400) % 9).booster_
    forest = load(model).wide
    assert not np.allclose(booster.predict(rows), booster.predict(frame))
    for given in (rows, rows.tolist(), rows * 1.0, frame, sparse.csr_matrix(rows * 1.0), pa.table(frame)):
        native = booster.predict(frame if isinstance(given, pa.Table) else given)
        assert_allclose(forest.scores(row_keys(forest.schema, given))[:, 0], native, atol=1e-9)
    assert_array_equal(row_values(forest.schema, rows.astype(object)), rows)
    assert_array_equal(row_values(forest.schema, rows[1].astype(object)), rows[1:2])
