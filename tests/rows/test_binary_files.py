import datetime
import decimal
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from pyarrow import Table
from pyarrow.parquet import ParquetFile, write_table

from silentwood.errors import InputError
from silentwood.rows.checked import check_rows
from silentwood.rows.files import parquet
from silentwood.rows.files import workbook as workbooks
from silentwood.rows.files.table import read_table
from silentwood.rows.options import unsaid
from silentwood.rows.values import row_values
from support.rows import named, read, table, unnamed

SCHEMA = named("age", "zone", zone=("7", "north"))
ROWS = [["zone", "age"], [7, 39.5], ["north", None], [None, "12"]]
VALUES = np.float32([[39.5, 0], [np.nan, 1], [12, np.nan]])


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(content := io.BytesIO())
    return content.getvalue()


@pytest.mark.parametrize(
    "sheets",
    [
        {"data": ROWS},
        {"blank": [], "data": ROWS},
        {"about": [["Made by the sales team"]], "data": ROWS},
        {
            "data": [
                ["Customers"],
                [],
                *([None, *row] for row in ROWS[:2]),
                [],
                *([None, *r] for r in ROWS[2:]),
            ]
        },
    ],
)
def test_a_workbook(tmp_path, sheets):
    assert_array_equal(read(tmp_path, workbook(**sheets), SCHEMA)[0], VALUES)


def test_a_margin_is_no_column(tmp_path):
    assert_array_equal(read(tmp_path, workbook(data=[[], [None, 1, 2]]), unnamed(2))[0], [[1, 2]])


def test_a_cell_merged_down_counts_for_each_row(tmp_path):
    book = openpyxl.load_workbook(io.BytesIO(workbook(data=[["Title"], ROWS[0], ["north", 1], [None, 2]])))
    book.active.merge_cells("A1:B1")
    book.active.merge_cells("A3:A4")
    book.save(content := io.BytesIO())
    assert_array_equal(read(tmp_path, content.getvalue(), SCHEMA)[0], [[1, 1], [2, 1]])


def test_two_sheets_that_fit_need_a_choice(tmp_path):
    content = workbook(May=ROWS[:2], June=ROWS)
    with pytest.raises(InputError, match="--sheet and one of 'May', 'June'"):
        read(tmp_path, content, SCHEMA)
    with pytest.raises(InputError, match="no such sheet"):
        read(tmp_path, content, SCHEMA, sheet="July")
    assert_array_equal(read(tmp_path, content, SCHEMA, sheet="june")[0], VALUES)


@pytest.mark.parametrize(
    ("cell", "said"),
    [
        ("=1+1", "line 5, column B: a formula with no saved value"),
        ("#REF!", "line 5, column 'age': a spreadsheet's error"),
        (datetime.datetime(2024, 1, 2), "line 5, column 'age': a datetime where a number should be"),
    ],
)
def test_a_cell_with_no_number_is_not_taken_for_missing(tmp_path, cell, said):
    with pytest.raises(InputError, match=said):
        read(tmp_path, workbook(data=[*ROWS, ["north", cell]]), SCHEMA)


@pytest.mark.parametrize(
    "ages",
    [[39.5, np.nan, 12], pd.array([39.5, None, 12], dtype="Float32"), [decimal.Decimal("39.5"), None, 12]],
)
def test_parquet(tmp_path, ages):
    zones = pd.Categorical(["7", "north", None], categories=["north", "7"])
    frame = pd.DataFrame({"zone": zones, "age": ages}, index=[5, 3, 9])
    assert_array_equal(read(tmp_path, frame.to_parquet(), SCHEMA)[0], VALUES)


def test_a_saved_index_is_no_feature(tmp_path):
    content = pd.DataFrame({"a": [1, 2, 3], "b": [True, False, True]}, index=[5, 3, 9]).to_parquet()
    assert_array_equal(read(tmp_path, content, unnamed(2))[0], [[1, 1], [2, 0], [3, 1]])


def test_a_file_cut_short_is_refused(tmp_path):
    for content, said in [(workbook(data=ROWS), "xlsx"), (pd.DataFrame({"a": [1]}).to_parquet(), "Parquet")]:
        with pytest.raises(InputError, match=said):
            read(tmp_path, content[:-40], SCHEMA)


def test_the_largest_of_several_sheets_needs_the_models_names(tmp_path):
    content = workbook(codes=[["code", "meaning"], [1, "yes"]], data=ROWS)
    assert_array_equal(read(tmp_path, content, SCHEMA)[0], VALUES)
    for schema in (unnamed(2), named("code")):
        with pytest.raises(InputError, match="several sheets"):
            read(tmp_path, content, schema)


@pytest.mark.parametrize(("limit", "value"), [("MOST_BYTES", 1000), ("MOST_CELLS", 5)])
def test_a_workbook_has_a_limit(tmp_path, monkeypatch, limit, value):
    monkeypatch.setattr(workbooks, limit, value)
    with pytest.raises(InputError, match=r"the limit.*CSV or Parquet"):
        read(tmp_path, workbook(data=ROWS), SCHEMA)


def test_a_wide_parquet_file_is_read_a_band_of_columns_at_a_time(tmp_path, monkeypatch):
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"a.b": random.random(50), "a": random.integers(9, size=50), "age": np.nan})
    frame["zone"] = pd.Categorical(random.choice(["7", "north", None], 50))
    frame.set_axis(range(7, 157, 3)).assign(note="x").to_parquet(tmp_path / "rows", row_group_size=20)
    schema = named("zone", "a", "a.b", "age", zone=("7", "north"))
    whole = row_values(schema, read_table(tmp_path / "rows"), unsaid)
    asked, batches = [], ParquetFile.iter_batches
    monkeypatch.setattr(ParquetFile, "iter_batches", lambda *a, **k: asked.append(a[3]) or batches(*a, **k))
    monkeypatch.setattr(parquet, "_BAND", 2)
    monkeypatch.setattr(parquet, "_MOST_ROWS", 7)
    assert_array_equal(row_values(schema, read_table(tmp_path / "rows"), unsaid), whole)
    assert max(map(len, asked)) == 2


@pytest.mark.parametrize("ids", [range(101, 131), range(90, 0, -3), [7, *range(29)]])
def test_an_index_can_be_kept_and_is_no_feature_by_position(monkeypatch, ids):
    monkeypatch.setattr(parquet, "_MOST_ROWS", 7)
    rows = np.arange(60.0).reshape(30, 2)
    content = pd.DataFrame(rows, pd.Index(ids, name="customer")).to_parquet()
    for schema in (unnamed(2), named("a", "b")):
        assert check_rows(schema, table(content), unsaid, keep=["customer"]).kept(0, 30) == [
            f"{i}," for i in ids
        ]
        assert_array_equal(row_values(schema, table(content), unsaid), rows)
    with pytest.raises(InputError, match="has 2 columns and the model takes 3"):
        row_values(unnamed(3), table(content))


def test_an_index_that_the_rows_have_outlived_is_not_made_up():
    frame = pd.DataFrame({"a": [1, 2, 3]}, pd.RangeIndex(3, name="id"))
    write_table(Table.from_pandas(frame).slice(1), content := io.BytesIO())
    with pytest.raises(InputError, match="--keep 'id' is not a column"):
        check_rows(named("a"), table(content.getvalue()), unsaid, keep=["id"])


@pytest.mark.parametrize("place", ["XFD1048576", "XFD9000"])
def test_a_stray_cell_is_named_before_any_row_is_made_and_mere_formatting_is_no_cell(monkeypatch, place):
    book = openpyxl.load_workbook(io.BytesIO(workbook(data=ROWS)))
    book.active[place].number_format = "0.0"
    book.save(formatted := io.BytesIO())
    assert_array_equal(row_values(SCHEMA, table(formatted.getvalue()), unsaid), VALUES)
    book.active[place] = "x"
    book.save(stray := io.BytesIO())
    monkeypatch.delattr(workbooks, "rectangle_parts")
    with pytest.raises(InputError, match=f"sheet 'data' spans A1:{place}.*stray cell"):
        row_values(SCHEMA, table(stray.getvalue()))
