"""Arrow's tables as columns. Its null is None or NaN among the cells, and text is never a null.

A table that was made from a pandas frame has metadata, which names its index and its categorical columns.
"""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from silentwood.errors import InputError
from silentwood.rows.columns import Cells, Columns, OnDemand, object_cells
from silentwood.text import quoted


class FrameTraits(NamedTuple):
    """The names of a frame's index, and of its `categorical` columns.

    An index of evenly spaced whole numbers is saved as no column, but as one of these `ranges`.
    """

    index_names: frozenset[str]
    categorical: frozenset[str]
    ranges: dict[str, range]


def frame_traits(schema: Any, rows: int) -> FrameTraits:
    """What the metadata says. A range of another length is left from before the rows were cut or filtered."""
    with suppress(LookupError, TypeError, ValueError, OverflowError):
        metadata = schema.pandas_metadata
        stored = {entry for entry in metadata["index_columns"] if isinstance(entry, str)}
        ranges = {
            str(entry["name"]): range(entry["start"], entry["stop"], entry["step"])
            for entry in metadata["index_columns"]
            if not isinstance(entry, str) and entry["name"] is not None
        }
        ranges = {name: ids for name, ids in ranges.items() if len(ids) == rows and name not in schema.names}
        kinds = ((column.get("field_name"), column["pandas_type"]) for column in metadata["columns"])
        categorical = frozenset(name for name, kind in kinds if kind == "categorical")
        return FrameTraits(frozenset({*stored, *ranges}), categorical, ranges)
    return FrameTraits(frozenset(), frozenset(), {})


def with_ranges(table: Any, traits: FrameTraits, start: int = 0) -> Any:
    """The table with a column for each range. It holds the frame's rows from `start` on."""
    import pyarrow

    for name, whole in traits.ranges.items():
        ids = np.fromiter(whole[start : start + table.num_rows], np.int64)
        buffers = [None, pyarrow.py_buffer(ids)]
        table = table.append_column(name, pyarrow.Array.from_buffers(pyarrow.int64(), len(ids), buffers))
    return table


def arrow_columns(table: Any, traits: FrameTraits | None = None) -> Columns:
    """The columns of a `pyarrow.Table` or `RecordBatch`. A piece of a file comes with the file's `traits`."""
    from pyarrow import types

    if traits is None:
        traits = frame_traits(table.schema, table.num_rows)
    fields = list(enumerate(table.schema))
    # Parquet keeps the categorical type only for text.
    factors = (i for i, f in fields if types.is_dictionary(f.type) or f.name in traits.categorical)
    return Columns(
        tuple(table.column_names),
        OnDemand(table.num_columns, lambda column: _cells(table.column(column))),
        table.num_rows,
        factors=frozenset(factors),
        levels=lambda column: arrow_levels(table.column(column)),
        index=frozenset(i for i, field in fields if field.name in traits.index_names),
    )


def arrow_levels(column: Any) -> list[object]:
    """The categories of a dictionary column, with those that later chunks add."""
    chunks = [chunk for chunk in getattr(column, "chunks", [column]) if hasattr(chunk, "dictionary")]
    return list(dict.fromkeys(level for chunk in chunks for level in chunk.dictionary.to_pylist()))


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
