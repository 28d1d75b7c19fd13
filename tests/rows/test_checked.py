import errno
import gzip
import tempfile
import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from silentwood.errors import InputError
from silentwood.forest.order_keys import order_keys
from silentwood.rows import scratch
from silentwood.rows.checked import check_rows
from silentwood.rows.files import source
from silentwood.rows.files import table as tables
from silentwood.rows.files.table import read_table
from silentwood.rows.options import unsaid
from support.rows import named, read, saved, table, unnamed

SCHEMA = named("x", "kind", kind=("a", "b"))
FRAME = pd.DataFrame({"id": [f"é,{i}" for i in range(50)], "kind": ["a", "b"] * 25, "x": np.arange(50) / 7})
ORDER_KEYS = order_keys(np.column_stack([FRAME["x"], np.arange(50) % 2]))


@pytest.fixture
def small(monkeypatch):
    """Parts of a few rows, and files that are too large to copy."""
    monkeypatch.setattr(tables, "PART_BYTES", 1500)
    monkeypatch.setattr(source, "IN_MEMORY", 10)
    monkeypatch.setattr(scratch, "IN_MEMORY", 10)


@pytest.mark.parametrize(
    "write",
    [
        lambda: FRAME.to_csv(),
        lambda: gzip.compress(FRAME.to_csv(sep=";", decimal=",").encode("utf-16")),
        lambda: FRAME.to_parquet(row_group_size=30),
    ],
)
def test_any_run_of_rows_can_be_read_back(tmp_path, small, write):
    done = []
    path = saved(tmp_path, write())
    with check_rows(SCHEMA, read_table(path), unsaid, keep=["id"], watch=done.append) as checked:
        path.write_text("x,kind\n1,a\n")
        assert len(done) > 2 and done[-1] == len(checked) == 50
        assert_array_equal(checked[7:99], ORDER_KEYS[7:], strict=True)
        assert_array_equal(checked[48], ORDER_KEYS[48])
        assert checked.kept(9, 11) == ['"é,9",', '"é,10",']


def test_the_fingerprint_is_of_what_is_scored_and_kept():
    def fingerprint(text, *keep):
        return check_rows(named("x"), table(text), unsaid, keep=keep).fingerprint

    assert fingerprint("id,x\na,1\n") == fingerprint("x\n1.0\n")
    others = [("x\n1\n",), ("x\n2\n",), ("x\n1\n1\n",), ("id,x\na,1\n", "id"), ("id,x\nb,1\n", "id")]
    assert len({fingerprint(*other) for other in others}) == len(others)


def test_what_a_late_row_shows_holds_for_the_whole_file(tmp_path, small):
    rows = "x;kind\n" + "1;a\n" * 20 + "1.234;c\n" * 20
    values, notes = read(tmp_path, rows + "0,5;b\n24700,5;Total\n", SCHEMA)
    assert values[:, 0].tolist() == [1] * 20 + [1234] * 20 + [0.5]
    assert "line 22, column 'kind': a category that the model has not seen (20 rows in all)" in notes
    for last, said in [
        ("", "decimals or thousands"),
        ("0.5;a\n0,5;a", "line 43.*comma"),
        ("0,5;a\nx;a", "line 43, column 'x'"),
    ]:
        with pytest.raises(InputError, match=said):
            read(tmp_path, rows + last, SCHEMA)
    with pytest.raises(InputError, match="column 3 is empty at first"):
        read(tmp_path, "1,2,\n" * 20 + "1,2,3\n", unnamed(2))
    with pytest.raises(InputError, match="row 50, column 'x'"):
        read(tmp_path, FRAME.assign(x=["1"] * 49 + ["x"]).to_parquet(), SCHEMA)


def test_strict_refuses_an_unseen_category():
    with pytest.raises(InputError, match="line 3, column 'kind': a category that the model has not seen"):
        check_rows(SCHEMA, table("x,kind\n1,\n1,c\n"), unsaid, strict=True)


def test_a_file_that_is_written_to_while_it_is_checked_is_refused(tmp_path, small):
    path = saved(tmp_path, FRAME.to_csv())
    with pytest.raises(InputError, match="changed while it was being read"):
        check_rows(SCHEMA, read_table(path), unsaid, watch=lambda _: path.write_text("x,kind\n1,a\n"))


def test_a_full_disk_is_named(small, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    rows = table("x,kind\n" + "1,a\n" * 9)
    monkeypatch.setattr(tempfile, "TemporaryFile", full)
    with pytest.raises(InputError, match=r"No space left on device.*TMPDIR"):
        check_rows(SCHEMA, rows, unsaid)


def test_memory_does_not_grow_with_the_rows(tmp_path, small, monkeypatch):
    monkeypatch.setattr(tables, "PART_BYTES", 100_000)
    monkeypatch.setattr(source, "_BLOCK", 1000)

    def peak(rows):
        file = read_table(saved(tmp_path, "id,x,kind\n" + "someone of a long name,0.125,a\n" * rows))
        tracemalloc.start()
        try:
            assert len(check_rows(SCHEMA, file, unsaid, keep=["id"])) == rows
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    few = peak(1500)
    assert peak(15_000) < 1.1 * few


@pytest.mark.parametrize("mark", ".,")
def test_at_64_bits_text_is_the_nearest_float64(mark):
    numbers = [20240105, 0.1, np.nextafter(0.1, 1), 5e-324, 1e300, 2.0**53 + 2]
    text = "x\n" + "".join(f"{float(number)!r}\n".replace(".", mark) for number in numbers)
    checked = check_rows(replace(named("x"), bits=64), table(text), unsaid)
    assert_array_equal(checked[:][:, 0], order_keys(numbers, 64), strict=True)
