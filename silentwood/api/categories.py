"""The categories in a model's training rows, for a model that leaves them out, unplaced, or as dummies."""

import os
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from itertools import chain
from typing import Any

from silentwood.errors import ModelError
from silentwood.forest.model import Forest
from silentwood.forest.schema import Label, Schema, sorted_labels
from silentwood.importers.assembly import labels_of
from silentwood.importers.dummies import with_raw_columns
from silentwood.importers.dummy_names import default_names, dummies_among
from silentwood.importers.label_codes import with_texts
from silentwood.importers.options import Sorted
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


def categories_in(source: Any, derived: Collection[str] = ()) -> "CategorySource | None":
    """What the option `categories` stands for."""
    return None if source is None else CategorySource(rows_at(source), derived)


class CategorySource:
    """Called with a schema, it gives each feature's categories. Those `derived` by formulas have none."""

    def __init__(self, rows: Any, derived: Collection[str]) -> None:
        self._rows, self._derived = rows, derived

    def __call__(self, schema: Schema) -> list[tuple[Label, ...]]:
        columns = self._columns(schema)
        distinct, names = _Distinct(columns), [feature.name for feature in schema.features]
        if distinct and default_names(schema, distinct):
            return [()] * len(names)
        dummies = dummies_among(names, distinct, self._derived) if schema.named else []
        made = {name for name in self._derived if name not in distinct}.union(*(d.marks for d in dummies))
        raw = replace(schema, features=tuple(f for f in schema.features if f.name not in made))
        found = {
            feature.column: _categories(columns, column)
            for feature, column in zip(raw.features, match(raw, columns, _quiet), strict=True)
        }
        check_legible(columns, chain(*found.values()), _quiet)
        return [found.get(feature.column, ()) for feature in schema.features]

    def without_dummies(self, forest: Forest, proven: bool) -> Forest:
        """The forest on these rows' columns, if it was trained on their dummies or their codes."""
        columns = self._columns(forest.schema)
        raw, distinct = forest, _Distinct(columns)
        if columns.names:
            raw = with_raw_columns(raw, distinct, self._derived, proven)
            raw = with_texts(raw, distinct, _is_text, self._derived, proven)
        if raw.schema is not forest.schema:
            check_legible(columns, chain(*(f.categories or () for f in raw.schema.features)), _quiet)
        return raw

    def _columns(self, schema: Schema) -> Columns:
        rows = self._rows
        return (
            rows.columns(Expectation.of(schema), _quiet) if isinstance(rows, Table) else object_columns(rows)
        )


class _Distinct(Mapping[str, tuple[Label, ...]]):
    """The categories of each column that has a name, worked out when they are first asked for."""

    def __init__(self, columns: Columns) -> None:
        self._columns = columns
        self._places = {name: at for at, name in enumerate(columns.names or ()) if at not in columns.index}
        self._found: dict[str, tuple[Label, ...]] = {}

    def __getitem__(self, name: str) -> tuple[Label, ...]:
        if name not in self._found:
            try:
                self._found[name] = _categories(self._columns, self._places[name])
            except ModelError:  # Such as dates, which the model may not take at all.
                self._found[name] = ()
        return self._found[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)


def _categories(columns: Columns, column: int) -> tuple[Label, ...]:
    """A category column's own, or else the sorted values, as `astype("category")` has."""
    return _own(columns, column) or _distinct(columns, column)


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
    ordered = sorted_labels(cells)
    if len({isinstance(cell, str) for cell in cells}) > 1:
        return Sorted(map(str, ordered))
    return Sorted(ordered)


def _whole(cell: object, value: Any) -> int | float:
    """An identifier may have more digits than a float64 keeps."""
    if isinstance(cell, str) and cell.strip().isdecimal():
        return int(cell)
    return int(value) if value.is_integer() else float(value)


def _is_text(value: Label) -> bool:
    """A mere sign, such as `?`, may mark a gap in a column of numbers."""
    return isinstance(value, str) and any(map(str.isalnum, value)) and number(value, ".") is None
