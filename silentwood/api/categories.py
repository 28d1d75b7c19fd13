"""The categories in a model's training rows, for a model whose file leaves them out or unplaced."""

import os
from functools import partial
from itertools import chain
from typing import Any

from silentwood.forest.schema import Label, Schema
from silentwood.importers.assembly import labels_of
from silentwood.importers.options import Categories, Sorted
from silentwood.rows.columns import Columns, decoded
from silentwood.rows.expectation import Expectation
from silentwood.rows.files.table import Table, read_table
from silentwood.rows.garbling import check_legible
from silentwood.rows.matching import match
from silentwood.rows.numbers import is_absent
from silentwood.rows.objects import object_columns
from silentwood.rows.spelling import number

# What `pandas.read_csv` takes as missing. Any other cell, such as `?`, was a category and has a code.
_NULLS = {
    *("", "NA", "N/A", "n/a", "<NA>", "#N/A", "#N/A N/A", "#NA", "NULL", "null", "None"),
    *("NaN", "-NaN", "nan", "-nan", "1.#IND", "-1.#IND", "1.#QNAN", "-1.#QNAN"),
}


def rows_at(source: Any) -> Any:
    """Rows as they are, or the file of them at a path."""
    return read_table(source) if isinstance(source, str | os.PathLike) else source


def categories_in(source: Any) -> Categories | None:
    """What the option `categories` stands for."""
    return None if source is None else partial(_training_categories, rows_at(source))


def _training_categories(rows: Any, schema: Schema) -> list[tuple[Label, ...]]:
    """For each feature, a category column's own, or else the sorted values, as `astype("category")` has."""
    columns = (
        rows.columns(Expectation.of(schema), _quiet) if isinstance(rows, Table) else object_columns(rows)
    )
    found = [_own(columns, column) or _distinct(columns, column) for column in match(schema, columns, _quiet)]
    check_legible(columns, chain(*found), _quiet)
    return found


def _quiet(note: str) -> None:
    """Training rows are expected to have spare columns, such as their labels."""


def _own(columns: Columns, column: int) -> tuple[Label, ...]:
    """A categorical type keeps the order of its categories, and those that no row has."""
    return labels_of(decoded(level) for level in columns.levels(column) if not is_absent(level))


def _distinct(columns: Columns, column: int) -> tuple[Label, ...]:
    missing = columns.options.missing
    present = (decoded(cell) for cell in columns.cells[column].tolist() if not is_absent(cell))
    cells = {cell for cell in labels_of(present) if not (isinstance(cell, str) and cell.strip() in missing)}
    # Only a text file or a sheet spells its numbers and its missing values as text.
    if columns.spelt:
        cells -= _NULLS
        numbers = [number(str(cell), ".") for cell in cells]
        if None not in numbers:
            cells = set(map(_whole, cells, numbers))
    # Of a column that has both, pandas puts the numbers first.
    ordered = sorted(cells, key=lambda cell: (isinstance(cell, str), cell))
    if len({isinstance(cell, str) for cell in cells}) > 1:
        return Sorted(map(str, ordered))
    return Sorted(ordered)


def _whole(cell: object, value: Any) -> int | float:
    """An identifier may have more digits than a float64 keeps."""
    if isinstance(cell, str) and cell.strip().isdecimal():
        return int(cell)
    return int(value) if value.is_integer() else float(value)
