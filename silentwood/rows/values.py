"""Rows of any kind as the values and order keys of a model's published features.

Every cell that a feature needs is checked before anything is returned.
"""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from silentwood.errors import InputError
from silentwood.forest.order_keys import ABSENT, OrderKeys, order_keys
from silentwood.forest.schema import Schema
from silentwood.rows.categories import column_codes
from silentwood.rows.columns import Columns
from silentwood.rows.expectation import Expectation
from silentwood.rows.files.table import Table
from silentwood.rows.matching import check_width, match
from silentwood.rows.numbers import column_numbers, decimal_mark
from silentwood.rows.objects import object_columns
from silentwood.rows.options import Note, warn

Values = NDArray[np.float32]


def row_values(schema: Schema, rows: Any, note: Note = warn, *, strict: bool = False) -> Values:
    """(rows, published features), with codes for categories and NaN for missing values.

    `rows` is a `Table`, an array, a list, a DataFrame, a sparse matrix or one row. An entry that a sparse
    matrix does not store is 0 here; only `row_keys` tells it apart.
    """
    if _is_sparse(rows):
        return _sparse_values(schema, rows, note, strict)[0]
    columns = rows.columns(Expectation.of(schema), note) if isinstance(rows, Table) else object_columns(rows)
    return matched_values(schema, columns, match(schema, columns, note), note, strict)


def row_keys(schema: Schema, rows: Any, note: Note = warn, *, strict: bool = False) -> OrderKeys:
    """(rows, published features), as the keys that a query encrypts."""
    if _is_sparse(rows):
        values, stored = _sparse_values(schema, rows, note, strict)
        return np.where(stored, value_keys(schema, values), np.uint32(ABSENT))
    return value_keys(schema, row_values(schema, rows, note, strict=strict))


def value_keys(schema: Schema, values: Values) -> OrderKeys:
    """Keys of the schema's bit width."""
    if schema.bits == 32:
        return order_keys(values)
    from silentwood.forest.quantising import quantised_keys

    return quantised_keys(schema, values)


def matched_values(
    schema: Schema, columns: Columns, matched: Sequence[int], note: Note, strict: bool = False
) -> Values:
    """The values of columns that have been matched to the features."""
    pairs = list(zip(schema.features, matched, strict=True))
    numeric = [c for feature, c in pairs if not any(isinstance(w, str) for w in feature.categories or ())]
    mark = decimal_mark(columns, numeric, note)
    values = np.empty((columns.rows, len(pairs)), dtype=np.float32)
    for index, (feature, column) in enumerate(pairs):
        if feature.categories is not None:
            values[:, index] = column_codes(columns, column, feature.categories, mark, note, strict)
            continue
        with np.errstate(over="ignore"):
            values[:, index] = column_numbers(columns, column, mark, note)
        if column in columns.factors:
            note(
                f"{columns.title(column)} is categorical, but the model lists no categories for it, so its "
                "values are taken as numbers; if the model was trained on its codes, give those"
            )
    return values


def _is_sparse(rows: object) -> bool:
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and bool(sparse.issparse(rows))


def _sparse_values(schema: Schema, matrix: Any, note: Note, strict: bool) -> tuple[Values, NDArray[np.bool_]]:
    """The values of the published columns, and which are stored. The other columns are never made dense."""
    if matrix.ndim > 2 or matrix.dtype.kind not in "biuf":
        raise InputError("a sparse matrix of rows must hold real numbers, in 1 or 2 dimensions")
    matrix = (matrix.reshape(1, -1) if matrix.ndim == 1 else matrix).tocsr()
    check_width(schema, matrix.shape[1], "the sparse matrix")
    entries = matrix[:, [feature.column for feature in schema.features]].tocoo()
    stored = np.zeros(entries.shape, dtype=np.bool_)
    stored[entries.row, entries.col] = True
    cells = np.where(stored, entries.toarray(), np.nan)
    columns = Columns(tuple(feature.name for feature in schema.features), list(cells.T), len(cells))
    values = matched_values(schema, columns, range(len(schema.features)), note, strict)
    return np.where(stored, values, np.float32(0)), stored
