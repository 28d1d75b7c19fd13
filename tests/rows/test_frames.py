"""An order, a name or a null means the same from every kind of frame."""

from decimal import Decimal

import lightgbm
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from silentwood.api.categories import categories_in
from silentwood.errors import InputError
from silentwood.importers.options import Sorted
from silentwood.rows.options import unsaid
from silentwood.rows.values import row_values
from support.rows import named, table, unnamed

SIZES = ("small", "unused", "NA", "big")
FRAME = pd.DataFrame({"size": pd.Categorical(["big", None, "small", "NA"], SIZES), "n": [1, 2, None, 4]})
SCHEMA = named("n", "size", size=SIZES)
VALUES = [[1, 3], [2, np.nan], [np.nan, 0], [4, 2]]
ARROW = pa.table(FRAME)


def polars_frame():
    polars = pytest.importorskip("polars")
    return polars.DataFrame(ARROW.to_pydict(), schema={"size": polars.Enum(SIZES), "n": polars.Float32})


# Each keeps the order of the categories.
TYPED = {
    "pandas": lambda: FRAME,
    "nullable": lambda: FRAME.convert_dtypes(),
    "pandas on Arrow": lambda: ARROW.to_pandas(types_mapper=pd.ArrowDtype),
    "levels of names": lambda: FRAME.set_axis(pd.MultiIndex.from_tuples([("size", ""), ("n", "")]), axis=1),
    "Arrow": lambda: ARROW,
    "chunks": lambda: pa.concat_tables([ARROW[:1], ARROW[1:]]),
    "reader": lambda: ARROW.to_reader(2),
    "polars": polars_frame,
    "dict of Series": lambda: dict(FRAME.items()),
    "dict of pandas' arrays": lambda: {name: series.array for name, series in FRAME.items()},
    "dict of Arrow's arrays": lambda: {name: ARROW[name] for name in FRAME},
    "dict of polars' Series": lambda: polars_frame().to_dict(),
    "Dataset": lambda: lightgbm.Dataset(FRAME),
    "Parquet": lambda: table(FRAME.to_parquet(row_group_size=2)),
    "Parquet, joined": lambda: table(FRAME[:2].to_parquet() + FRAME[2:].to_parquet()),
}
UNTYPED = {
    "strings": lambda: FRAME.astype({"size": "string"}),
    "every null": lambda: {"size": ["big", pd.NaT, "small", "NA"], "n": [1, 2, Decimal("NaN"), 4]},
    "dicts": lambda: FRAME.convert_dtypes().to_dict("records"),
    "records": lambda: FRAME.to_records(index=False),
    "masked bytes": lambda: np.ma.array(
        [(b"big", 1), (b"?", 2), (b"small", 0), (b"NA", 4)],
        mask=[(0, 0), (1, 0), (0, 1), (0, 0)],
        dtype=[("size", "S5"), ("n", int)],
    ),
    "Arrow's scalars": lambda: [[n, size] for n, size in zip(ARROW["n"], ARROW["size"], strict=True)],
    "arrays of no dimension": lambda: [{k: np.array(v) for k, v in row.items()} for row in ARROW.to_pylist()],
    "JSON lines": lambda: table(FRAME.to_json(orient="records", lines=True)),
}


@pytest.mark.parametrize("kind", [*TYPED, *UNTYPED])
def test_as_rows_and_as_the_source_of_categories(kind):
    rows = (TYPED | UNTYPED)[kind]
    assert_array_equal(row_values(SCHEMA, rows(), unsaid), VALUES)
    numbers, sizes = categories_in(rows())(named("n", "size"))
    assert numbers == (1, 2, 4)
    assert (sizes, isinstance(sizes, Sorted)) == (
        (SIZES, False) if kind in TYPED else (("NA", "big", "small"), True)
    )


def test_numbers_among_words_are_coded_as_pandas_codes_them():
    frame = pd.DataFrame({"doors": [10, "more", 2]})
    [found] = categories_in(frame)(named("doors"))
    assert found == tuple(map(str, frame["doors"].astype("category").cat.categories))


def test_garbled_categories_are_refused():
    with pytest.raises(InputError, match="give its --encoding"):
        categories_in(table(b"city,n\n" + "Чита,1".encode("cp1251")))(named("city"))


def test_series_whose_indexes_differ_are_not_paired_by_position():
    with pytest.raises(InputError, match="differ in their index"):
        row_values(SCHEMA, {"size": FRAME["size"], "n": FRAME["n"][::-1]})


def test_an_index_that_arrow_puts_last_is_not_the_last_feature():
    with pytest.raises(InputError, match="has 1 column and the model takes 2"):
        row_values(unnamed(2), pa.table(pd.DataFrame({"a": [1.5], "b": [2]}).set_index("a")))


def test_a_long_decimal_is_its_own_category():
    ids = (2**53, 2**53 + 1)
    assert_array_equal(row_values(named("id", id=ids), [[Decimal(i)] for i in ids], unsaid), [[0], [1]])
