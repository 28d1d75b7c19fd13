"""Arrow's tables as columns. Its null is None or NaN among the cells, and text is never a null."""

from typing import Any

import numpy as np

from silentwood.errors import InputError
from silentwood.rows.columns import Cells, Columns, OnDemand, object_cells
from silentwood.text import quoted


def arrow_columns(table: Any) -> Columns:
    """The columns of a `pyarrow.Table` or `RecordBatch`."""
    from pyarrow import types

    factors = frozenset(i for i, field in enumerate(table.schema) if types.is_dictionary(field.type))
    cells = OnDemand(table.num_columns, lambda column: _cells(table.column(column)))
    return Columns(tuple(table.column_names), cells, table.num_rows, factors=factors)


def _cells(column: Any) -> Cells:
    import pyarrow

    floats = pyarrow.types.is_floating(column.type)
    if not len(column) or not (floats or (pyarrow.types.is_integer(column.type) and not column.null_count)):
        try:
            return object_cells(column.to_pylist())
        except (ValueError, OverflowError):
            raise InputError(
                f"a column of type {quoted(column.type)} has a value that cannot be read"
            ) from None
    # `to_numpy` would import pandas, which is as large as all the rest of a client.
    array = column.combine_chunks() if isinstance(column, pyarrow.ChunkedArray) else column
    kind = "f" if floats else "u" if pyarrow.types.is_unsigned_integer(array.type) else "i"
    valid, content = array.buffers()
    stop = array.offset + len(array)
    cells = np.frombuffer(content, f"{kind}{array.type.byte_width}", stop)
    if array.null_count:
        cells = np.where(
            np.unpackbits(np.frombuffer(valid, np.uint8), bitorder="little")[:stop], cells, np.nan
        )
    return cells[array.offset :]
