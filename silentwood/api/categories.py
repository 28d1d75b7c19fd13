"""The categories in a model's training rows, for a model whose file leaves them out or unplaced."""

import os
from functools import partial
from typing import Any

from silentwood.forest.schema import Label, Schema
from silentwood.importers.assembly import labels_of
from silentwood.importers.options import Categories, Sorted
from silentwood.rows.columns import Columns
from silentwood.rows.expectation import Expectation
from silentwood.rows.files.table import Table, read_table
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
    if isinstance(rows, Table):
        columns, frame = rows.columns(Expectation.of(schema), _quiet), _parquet_frame(rows)
    else:
        columns, frame = object_columns(rows), rows
    typed = {
        str(name): labels_of(series.cat.categories)
        for name, series in (frame.items() if hasattr(frame, "dtypes") and hasattr(frame, "items") else ())
        if hasattr(series, "cat")
    }
    return [
        typed.get(columns.names[column] if columns.names else "") or _distinct(columns, column)
        for column in match(schema, columns, _quiet)
    ]


def _quiet(note: str) -> None:
    """Training rows are expected to have spare columns, such as their labels."""


def _parquet_frame(table: Table) -> Any:
    """Parquet keeps the order of a column's categories, and those that no row has."""
    if not table.source.start.startswith(b"PAR1"):
        return None
    import pandas

    return pandas.read_parquet(table.source.stream())


def _distinct(columns: Columns, column: int) -> tuple[Label, ...]:
    cells = {cell for cell in columns.cells[column].tolist() if not is_absent(cell) and cell == cell}
    # Only a text file or a sheet spells its numbers and its missing values as text.
    if columns.spelt:
        missing = columns.options.missing
        cells = {c for c in cells if not (isinstance(c, str) and (c in _NULLS or c.strip() in missing))}
        numbers = [number(str(cell), ".") for cell in cells]
        if None not in numbers:
            cells = set(map(_whole, cells, numbers))
    if len({isinstance(cell, str) for cell in cells}) > 1:
        cells = set(map(str, cells))
    return Sorted(labels_of(sorted(cells)))


def _whole(cell: object, value: Any) -> int | float:
    """An identifier may have more digits than a float64 keeps."""
    if isinstance(cell, str) and cell.strip().isdecimal():
        return int(cell)
    return int(value) if value.is_integer() else float(value)
