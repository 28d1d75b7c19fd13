"""A Parquet file to columns, a part at a time, however large its groups of rows are."""

import math
from collections.abc import Iterator
from dataclasses import replace

from silentwood.errors import InputError
from silentwood.rows.arrow import arrow_columns
from silentwood.rows.columns import Columns
from silentwood.rows.files.source import Source
from silentwood.rows.options import ReadOptions

_BYTES_A_CELL = 40
# A long text that comes many times is saved once, so the file's own sizes can be far too low.
_MOST_ROWS = 8192


def parquet_parts(source: Source, options: ReadOptions, room: float) -> Iterator[Columns]:
    """There is always one part, though it may have no rows."""
    import pyarrow
    import pyarrow.parquet

    try:
        # With no buffer, each column of a group is read whole.
        file = pyarrow.parquet.ParquetFile(source.stream(), buffer_size=1 << 16, pre_buffer=False)
        rows = file.metadata.num_rows
        if math.isinf(room) or not rows:
            batches = [file.read(use_threads=False)]
        else:
            groups = map(file.metadata.row_group, range(file.num_row_groups))
            size = sum(group.total_byte_size for group in groups) / rows
            size += _BYTES_A_CELL * max(1, file.metadata.num_columns)
            batches = file.iter_batches(min(math.ceil(room / size), _MOST_ROWS), use_threads=False)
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
