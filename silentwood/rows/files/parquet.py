"""A Parquet file to columns, a part at a time, however large its groups of rows are."""

import math
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from typing import Any

from silentwood.errors import InputError
from silentwood.rows.arrow import arrow_columns
from silentwood.rows.columns import Columns
from silentwood.rows.files.source import Source
from silentwood.rows.options import ReadOptions
from silentwood.rows.scratch import RowScratch

_BYTES_A_CELL = 40
# A long text that comes many times is saved once, so the file's own sizes can be far too low.
_MOST_ROWS = 8192
# Arrow holds up to about 3 MB for each column that it is reading.
_BAND = 48


def parquet_parts(source: Source, options: ReadOptions, room: float) -> Iterator[Columns]:
    """There is always one part, though it may have no rows."""
    import pyarrow
    import pyarrow.parquet

    try:
        # With no buffer, each column of a group is read whole.
        file = pyarrow.parquet.ParquetFile(source.stream(), buffer_size=1 << 16, pre_buffer=False)
        rows = file.metadata.num_rows
        if math.isinf(room) or not rows:
            batches: Iterable[Any] = [file.read(use_threads=False)]
        else:
            groups = map(file.metadata.row_group, range(file.num_row_groups))
            size = sum(group.total_byte_size for group in groups) / rows
            size += _BYTES_A_CELL * max(1, file.metadata.num_columns)
            batches = _batches(file, min(math.ceil(room / size), _MOST_ROWS))
        start = 0
        for batch in batches:
            yield replace(arrow_columns(batch), file=source.file, start=start, options=options)
            start += batch.num_rows
        # Arrow would keep its buffers, beside all that encryption is about to need.
        del file, batches
        pyarrow.default_memory_pool().release_unused()
    except (pyarrow.ArrowException, OSError, ValueError) as error:
        if isinstance(error, MemoryError):
            raise
        raise InputError(f"{source.file} is a damaged Parquet file; write or copy it again") from None


def _batches(file: Any, rows: int) -> Iterator[Any]:
    """A long group of a wide file is set aside a band of columns at a time, and the bands are then joined."""
    import pyarrow

    schema = file.schema_arrow
    bands = [schema.names[start : start + _BAND] for start in range(0, len(schema), _BAND)]
    # Arrow chooses columns by name, and takes `a` to stand for `a.b` too if that is a field of it.
    plain = len({*schema.names}) == len(schema) == file.metadata.num_columns
    if len(bands) < 2 or not plain or file.metadata.num_rows <= _MOST_ROWS:
        yield from file.iter_batches(rows, use_threads=False)
        return
    for group in range(file.num_row_groups):
        with closing(RowScratch()) as scratch:
            spans = [
                [
                    _set_aside(batch, scratch)
                    for batch in file.iter_batches(rows, [group], band, use_threads=False)
                ]
                for band in bands
            ]
            for beside in zip(*spans, strict=True):
                tables = [pyarrow.ipc.open_stream(scratch.read(*span)).read_all() for span in beside]
                yield pyarrow.table([column for table in tables for column in table.columns], schema.names)


def _set_aside(batch: Any, scratch: RowScratch) -> tuple[int, int]:
    import pyarrow

    start, sink = scratch.size, pyarrow.BufferOutputStream()
    # The metadata describes every column of the file, and would be written for each batch.
    batch = batch.replace_schema_metadata()
    with pyarrow.ipc.new_stream(sink, batch.schema) as writer:
        writer.write(batch)
    scratch.append(sink.getvalue())
    return start, scratch.size
