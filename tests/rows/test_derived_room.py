"""A server's formulas may make many features of one column. The memory that those take has a bound."""

import sys
import tracemalloc
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from silentwood.cli import main, predict
from silentwood.errors import InputError
from silentwood.forest.formulas import evaluating
from silentwood.forest.formulas.expressions import formula_of, input_at
from silentwood.forest.model import Forest
from silentwood.forest.order_keys import ABSENT, order_keys
from silentwood.forest.schema import Feature, Schema
from silentwood.rows import scratch, values
from silentwood.rows.checked import check_rows
from silentwood.rows.files import table as tables
from silentwood.rows.files.table import read_table
from silentwood.rows.options import unsaid
from silentwood.rows.values import row_keys
from support import quick


def fanned(count):
    """Column x, and `count` features that are derived from it: x + 1, x + 2 and so on."""
    derived = (Feature(f"d{n}", n, formula=formula_of([input_at(0) + n])) for n in range(1, count + 1))
    return Schema((Feature("x", 0), *derived), 1, True, 1, inputs=(Feature("x", 0),))


def expected(rows, count):
    return order_keys(np.arange(rows)[:, None] + np.arange(count + 1.0))


def saved(folder, rows):
    (folder / "rows.csv").write_text("id,x\n" + "".join(f"r{n},{n}\n" for n in range(rows)))
    return folder / "rows.csv"


@pytest.fixture(autouse=True)
def unpadded(monkeypatch):
    for module in (values, evaluating):
        monkeypatch.setattr(module, "evenly", lambda _: nullcontext())


def test_a_file_is_derived_a_few_rows_at_a_time(tmp_path, monkeypatch):
    monkeypatch.setattr(values, "_PART_VALUES", 500 * 101)
    monkeypatch.setattr(scratch, "IN_MEMORY", 0)
    schema, table = fanned(100), read_table(saved(tmp_path, 5000))
    tracemalloc.start()
    try:
        checked = check_rows(schema, table, unsaid, keep=["id"])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    with checked:
        assert_array_equal(checked[:], expected(5000, 100))
        assert checked.kept(0, 5000) == [f"r{n}," for n in range(5000)]
    assert peak < 5000 * 101 * 8


@pytest.mark.parametrize("rows", [0, 1, 3, 7])
def test_rows_from_python_keep_their_order_and_their_gaps(rows, monkeypatch):
    monkeypatch.setattr(values, "_PART_VALUES", 3 * 5)
    column, keys = np.arange(rows, dtype=float)[:, None], expected(rows, 4)
    assert_array_equal(row_keys(fanned(4), column), keys)
    keys[:1, 0] = ABSENT
    assert_array_equal(row_keys(fanned(4), sparse.csr_matrix(column)), keys)


def test_the_limit_counts_only_what_formulas_add_and_all_the_parts_of_a_file(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "PART_BYTES", 1500)
    table = read_table(saved(tmp_path, 100))
    assert len(row_keys(fanned(0), table, unsaid, max_bytes=1)) == 100
    assert len(row_keys(fanned(4), table, unsaid, max_bytes=1600)) == 100
    with pytest.raises(InputError, match="add 16 bytes to each row, so over 99 rows would pass"):
        row_keys(fanned(4), table, unsaid, max_bytes=1599)


def test_the_limit_counts_answers_that_a_formula_makes_of_one_score():
    schema = replace(fanned(0), link="formula", formula=formula_of([input_at(0)] * 11))
    assert len(row_keys(schema, np.zeros((20, 1)), max_bytes=1600)) == 20
    with pytest.raises(InputError, match="add 80 bytes to each row, so over 20 rows"):
        row_keys(schema, np.zeros((21, 1)), max_bytes=1600)


def test_every_kind_of_client_keeps_to_its_limit(tmp_path, monkeypatch):
    quick.shrink_keys(monkeypatch)
    stumps, limit = quick.forest(), {"max_bytes": 4 << 20}
    forest, rows = Forest(fanned(128), stumps.trees, stumps.base), np.zeros((8193, 1))
    refusal = "over 8,192 rows would pass this client's limit of 4194304 bytes.*--max-mib"
    with pytest.raises(InputError, match=refusal):
        quick.greeted(quick.server(forest), lambda: quick.client(**limit)).encode(rows)
    with quick.serve(forest) as server, quick.connect(server.address, **limit) as remote:
        with pytest.raises(InputError, match=refusal):
            remote.encode(rows)
        monkeypatch.setattr(predict, "connect", quick.connect)
        command = ["predict", str(saved(tmp_path, 8193)), "--server", server.address, "--max-mib", "4"]
        monkeypatch.setattr(sys, "argv", ["silentwood", *command])
        with pytest.raises(SystemExit, match=refusal):
            main()
