"""Python objects as columns. A library is only consulted if the caller has imported it."""

import os
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from silentwood.errors import InputError
from silentwood.rows.columns import Cells, Columns, object_cells
from silentwood.rows.text import counted

_ACCEPTED = "give an array, a list of rows, a DataFrame or a sparse matrix"


def object_columns(rows: Any) -> Columns:
    """The columns of a DataFrame, an Arrow table, an array, a list of rows or mappings, or one row."""
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(rows, pandas.Series):
        rows = rows.to_frame().T
    if pandas and isinstance(rows, pandas.DataFrame):
        return _frame_columns(rows)
    if hasattr(rows, "__arrow_c_stream__") and hasattr(rows, "columns"):
        import pyarrow

        return arrow_columns(pyarrow.table(rows))
    if isinstance(rows, Mapping):
        return _mapping_columns(rows)
    if isinstance(rows, str | bytes | os.PathLike):
        raise InputError(f"rows cannot be text or a path; read the file first, and {_ACCEPTED}")
    if isinstance(rows, Sequence):
        return _list_columns(rows)
    return _array_columns(np.asanyarray(rows))


def arrow_columns(table: Any) -> Columns:
    """The columns of a `pyarrow.Table`."""
    from pyarrow import types

    cells = [
        column.to_numpy() if types.is_floating(column.type) else object_cells(column.to_pylist())
        for column in table.columns
    ]
    factors = frozenset(i for i, column in enumerate(table.columns) if types.is_dictionary(column.type))
    return Columns(tuple(table.column_names), cells, table.num_rows, factors=factors)


def _frame_columns(frame: Any) -> Columns:
    cells = []
    for _, series in frame.items():
        if isinstance(series.dtype, np.dtype) and series.dtype.kind in "biuf":
            cells.append(series.to_numpy())
        else:
            cells.append(np.where(series.isna().to_numpy(), None, series.astype(object).to_numpy()))
    # XGBoost joins the levels of a column's name with spaces.
    names = tuple(
        " ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in frame.columns
    )
    factors = frozenset(i for i, dtype in enumerate(frame.dtypes) if dtype.name == "category")
    return Columns(names, cells, len(frame), factors=factors)


def _mapping_columns(mapping: Mapping[Any, Any]) -> Columns:
    cells = [object_cells(value if _is_sequence(value) else [value]) for value in mapping.values()]
    if len({len(column) for column in cells}) != 1:
        raise InputError("a mapping must give every column the same number of values")
    return Columns(tuple(map(str, mapping)), cells, len(cells[0]))


def _is_sequence(value: object) -> bool:
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0


def _list_columns(rows: Sequence[Any]) -> Columns:
    """Cells stay as they are, since one array would turn a row's numbers into text beside its categories."""
    if not rows:
        raise InputError(f"the list of rows is empty; {_ACCEPTED}")
    if all(isinstance(row, Mapping) or hasattr(row, "to_dict") for row in rows):
        rows = [dict(row) for row in rows]
        for index, row in enumerate(rows):
            if row.keys() != rows[0].keys():
                raise InputError(f"row {index} has other keys than row 0; give None for a missing value")
        return _mapping_columns({name: [row[name] for row in rows] for name in rows[0]})
    if not _is_sequence(rows[0]):
        rows = [rows]
    for index, row in enumerate(rows):
        if not _is_sequence(row) or len(row) != len(rows[0]):
            raise InputError(
                f"row {index} does not have the {counted(len(rows[0]), 'value')} of row 0; give None for a "
                "missing value"
            )
    return Columns(None, [object_cells(column) for column in zip(*rows, strict=True)], len(rows))


def _array_columns(array: Cells) -> Columns:
    if array.dtype.names:
        records = array.reshape(-1)
        return Columns(array.dtype.names, [_plain(records[name]) for name in array.dtype.names], len(records))
    if array.ndim not in (1, 2):
        raise InputError(f"rows must have 1 or 2 dimensions, not {array.ndim}; {_ACCEPTED}")
    matrix = np.atleast_2d(_plain(array))
    return Columns(None, list(matrix.T), len(matrix))


def _plain(array: Cells) -> Cells:
    """An array of numbers or of objects, with None for whatever was masked."""
    if array.dtype.kind in "mM":
        raise InputError("dates and durations are not numbers; convert them as was done for training")
    if np.ma.is_masked(array):
        return np.where(np.ma.getmaskarray(array), np.array(None), np.asarray(array).astype(object))
    return np.asarray(array) if array.dtype.kind in "biuf" else np.asarray(array).astype(object)
