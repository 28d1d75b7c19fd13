"""Python objects as columns. A library is only consulted if the caller has imported it.

The object alone says how many rows it holds: whatever is flat is one row, whatever the model's width.
"""

import dataclasses
import os
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence, ValuesView
from dataclasses import replace
from typing import Any

import numpy as np

from silentwood.errors import InputError
from silentwood.rows.arrow import arrow_columns, arrow_levels
from silentwood.rows.columns import Cells, Columns, object_cells
from silentwood.rows.sparse import matrix_columns
from silentwood.text import counted, one_line, quoted

_ACCEPTED = "give an array, a list of rows, a DataFrame or a sparse matrix"


def object_columns(rows: Any) -> Columns:
    """The columns of a frame, a table, an array, a sparse matrix, any series of rows, or one row."""
    if _is(rows, "pandas", "Series"):
        rows = rows.to_frame().T
    if _is(rows, "pandas", "DataFrame"):
        return _frame_columns(rows)
    if _is(rows, "scipy.sparse", "spmatrix") or _is(rows, "scipy.sparse", "sparray"):
        return matrix_columns(rows)
    if _is(rows, "xgboost", "DMatrix"):
        return _dmatrix_columns(rows)
    if _is(rows, "lightgbm", "Dataset"):
        if rows.data is None or isinstance(rows.data, str | os.PathLike):
            raise InputError(f"this lightgbm.Dataset does not hold its raw rows, only bins; {_ACCEPTED}")
        return object_columns(rows.data)
    if _is(rows, "polars", "LazyFrame"):
        raise InputError("a LazyFrame has no rows yet; give what its collect() returns")
    if hasattr(rows, "__arrow_c_stream__") or hasattr(rows, "__arrow_c_array__"):
        return _arrow_object_columns(rows)
    if isinstance(rows, Mapping):
        return _mapping_columns(rows)
    if isinstance(rows, str | bytes | os.PathLike) or hasattr(rows, "readline"):
        raise InputError(f"rows cannot be text, a file or a path; read the file first, and {_ACCEPTED}")
    if not isinstance(rows, np.ndarray) and _fields(rows) is not None:
        return _list_columns([rows])
    if isinstance(rows, Sequence | Iterator | ValuesView):
        return _list_columns(list(rows), getattr(rows, "description", None))
    return _array_columns(rows)


def _is(value: object, module: str, name: str) -> bool:
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def _frame_columns(frame: Any) -> Columns:
    # XGBoost joins the levels of a column's name with spaces.
    names = tuple(
        " ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in frame.columns
    )
    return _side_by_side(names, [series for _, series in frame.items()], len(frame))


def _side_by_side(names: tuple[str, ...] | None, columns: Sequence[Any], rows: int) -> Columns:
    """Columns that may each be of another library."""
    factors = frozenset(i for i, column in enumerate(columns) if _is_categorical(column))
    cells = [*map(_column, columns)]
    return Columns(names, cells, rows, factors=factors, levels=lambda column: _levels(columns[column]))


def _column(values: Any) -> Cells:
    if _is(values, "pandas", "Series"):
        if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
            return np.asarray(values)
        return np.where(np.asarray(values.isna()), np.array(None), np.asarray(values.astype(object)))
    if isinstance(values, np.ndarray) and values.ndim == 1:
        return _unmasked(values)
    return _unwrapped(values.to_pylist() if hasattr(values, "to_pylist") else values)


def _unwrapped(values: Iterable[Any]) -> Cells:
    """Python's own value for each of Arrow's scalars, and of arrays with no dimension. A null may be one."""
    cells = object_cells(values)
    if not any(hasattr(kind, "as_py") or issubclass(kind, np.ndarray) for kind in {*map(type, cells)}):
        return cells
    return object_cells(
        c.as_py() if hasattr(c, "as_py") else c[()] if isinstance(c, np.ndarray) else c for c in cells
    )


def _is_categorical(column: Any) -> bool:
    kind = getattr(column, "dtype", getattr(column, "type", None))
    if _is(kind, "polars", "Enum") or _is(kind, "polars", "Categorical"):
        return True
    arrow = getattr(kind, "pyarrow_dtype", kind)
    return _is(kind, "pandas", "CategoricalDtype") or _is(arrow, "pyarrow", "DictionaryType")


def _levels(column: Any) -> list[object]:
    if not _is_categorical(column):
        return []
    if _is(getattr(column, "dtype", None), "pandas", "CategoricalDtype"):
        return list(column.dtype.categories)
    import pyarrow

    if isinstance(column, pyarrow.ChunkedArray | pyarrow.Array):
        return arrow_levels(column)
    return arrow_levels(column.to_arrow() if hasattr(column, "to_arrow") else pyarrow.array(column))


def _dmatrix_columns(matrix: Any) -> Columns:
    if _is(matrix, "xgboost", "QuantileDMatrix"):
        raise InputError("a QuantileDMatrix holds bins, and not the rows' values; give what it was made from")
    if "c" in (matrix.feature_types or ()):
        raise InputError(
            "a DMatrix holds the codes of its categories; give the DataFrame that it was made from"
        )
    if len(matrix.get_base_margin()):
        raise InputError(
            "a DMatrix's base_margin is not sent; give the rows alone, and add it to predict_raw"
        )
    # What a DMatrix does not store is missing, whichever library the model is from.
    return replace(matrix_columns(matrix.get_data()), names=_names(matrix.feature_names), stored=None)


def _names(names: Iterable[object] | None) -> tuple[str, ...] | None:
    return None if names is None else tuple(map(str, names))


def _arrow_object_columns(rows: Any) -> Columns:
    import pyarrow

    if isinstance(rows, pyarrow.RecordBatchReader):
        rows = rows.read_all()
    if isinstance(rows, pyarrow.Table | pyarrow.RecordBatch):
        return arrow_columns(rows)
    try:
        array = pyarrow.chunked_array(rows if hasattr(rows, "__arrow_c_stream__") else [pyarrow.array(rows)])
    except pyarrow.ArrowException as error:
        raise InputError(
            f"Arrow cannot read this {quoted(type(rows).__name__)}: {one_line(error)}; convert its columns "
            "to ordinary numbers and text"
        ) from None
    if pyarrow.types.is_struct(array.type):
        return arrow_columns(pyarrow.table(array.flatten(), names=[field.name for field in array.type]))
    return _list_columns(array.to_pylist())


def _mapping_columns(mapping: Mapping[Any, Any]) -> Columns:
    if any(isinstance(value, Mapping) for value in mapping.values()):
        raise InputError("a mapping of mappings could go by column or by row; give a list of rows' mappings")
    columns: list[Any] = [value if _is_sequence(value) else [value] for value in mapping.values()]
    if len({len(column) for column in columns}) != 1:
        raise InputError("a mapping must give every column the same number of values")
    indexes = [column.index for column in columns if _is(column, "pandas", "Series")]
    if any(not index.equals(indexes[0]) for index in indexes):
        raise InputError(
            "a mapping's Series differ in their index, so their values could pair up by index or by "
            "position; give pandas.DataFrame(mapping) for the one, or each Series' to_numpy() for the other"
        )
    return _side_by_side(_names(mapping), columns, len(columns[0]))


def _is_sequence(value: object) -> bool:
    if isinstance(value, Sequence):
        return not isinstance(value, str | bytes)
    return getattr(value, "ndim", 0) > 0 or hasattr(value, "to_pylist") or _is(value, "polars", "Series")


def _fields(row: Any) -> Mapping[Any, Any] | None:
    """A record's values by their names, or None for a row that has only an order."""
    if isinstance(row, Mapping):
        return row
    if dataclasses.is_dataclass(row):
        return {field.name: getattr(row, field.name) for field in dataclasses.fields(row)}
    if isinstance(row, np.void | np.ndarray):
        return {name: row[name] for name in row.dtype.names} if row.dtype.names and not row.ndim else None
    # Named tuples and SQLAlchemy's rows, Spark's rows, and pydantic's models.
    for method in ("_asdict", "asDict", "model_dump"):
        if hasattr(row, method):
            return dict(getattr(row, method)())
    return dict(row) if hasattr(row, "keys") else None


def _list_columns(rows: list[Any], description: Sequence[Sequence[object]] | None = None) -> Columns:
    """Cells stay as they are, since one array would turn a row's numbers into text beside its categories."""
    if not rows:
        raise InputError(f"the list of rows is empty; {_ACCEPTED}")
    if any(getattr(row, "ndim", 0) > 1 for row in rows):
        raise InputError("the list holds whole tables or matrices, and not rows; join them, or give one")
    if (first := _fields(rows[0])) is not None:
        records = [_fields(row) or {} for row in rows]
        for index, record in enumerate(records):
            if record.keys() != first.keys():
                raise InputError(f"row {index} has other keys than row 0; give None for a missing value")
        cells = [_unwrapped(record[name] for record in records) for name in first]
        return Columns(_names(first), cells, len(rows), fields=isinstance(rows[0], Sequence))
    if not _is_sequence(rows[0]):
        rows = [rows]
    for index, row in enumerate(rows):
        if not _is_sequence(row) or _is(row, "pandas", "Series") or len(row) != len(rows[0]):
            raise InputError(
                f"row {index} does not have the {counted(len(rows[0]), 'value')} of row 0; give None for a "
                "missing value"
            )
    cells = [_unwrapped(column) for column in zip(*rows, strict=True)]
    floats = not all(isinstance(cell, int | np.integer) for row in rows for cell in row)
    # A database's cursor describes its columns.
    names = _names(column[0] for column in description) if description else None
    return Columns(names, cells, len(rows), fields=True, floats=floats)


def _array_columns(rows: Any) -> Columns:
    try:
        array = np.asanyarray(rows)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"NumPy cannot read a {quoted(type(rows).__name__)}; {_ACCEPTED}") from None
    if array.dtype.names:
        records = array.reshape(-1)
        return Columns(array.dtype.names, [_field(records, name) for name in array.dtype.names], len(records))
    if array.ndim not in (1, 2):
        shape = f"rows must have 1 or 2 dimensions, and this {quoted(type(rows).__name__)} has {array.ndim}"
        raise InputError(f"{shape}; {_ACCEPTED}")
    if array.ndim == 1 and array.dtype == object and len(array) and not np.ma.is_masked(array):
        return replace(_list_columns(array.tolist()), floats=True)
    if array.dtype.kind in "mM":
        raise InputError("dates and durations are not numbers; convert them as was done for training")
    matrix = np.atleast_2d(_unmasked(array))
    # Another library's frame may have names too.
    names = _names(getattr(rows, "columns", None))
    # LightGBM's estimators turn objects into float64, and any other type into float32.
    floats = names is not None or array.dtype in (np.float32, np.float64, object)
    return Columns(names, list(matrix.T), len(matrix), floats=floats)


def _field(records: Cells, name: str) -> Cells:
    if records[name].ndim > 1:
        raise InputError(f"the field {quoted(name)} holds an array in each row; give each value a field")
    return _unmasked(records[name])


def _unmasked(array: Cells) -> Cells:
    """An array of numbers or of objects, with None for whatever was masked."""
    plain = np.asarray(array)
    if plain.dtype.kind in "mM":
        # As objects, nanoseconds would pass for whole numbers.
        plain = plain.astype(f"{plain.dtype.kind}8[us]")
    if np.ma.is_masked(array):
        return np.where(np.ma.getmaskarray(array), np.array(None), plain.astype(object))
    return plain if plain.dtype.kind in "biuf" else plain.astype(object)
