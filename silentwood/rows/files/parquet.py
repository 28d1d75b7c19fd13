"""Parquet to columns, a part at a time, however large its groups of rows are.

The rows may be in several *pieces*, each a whole Parquet file: those of a folder, or those that were joined
end to end. Arrow alone would read only the last of the joined ones, since it starts from a file's end.
"""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from typing import Any

from silentwood.errors import InputError
from silentwood.rows.arrow import FrameTraits, arrow_columns, frame_traits, with_ranges
from silentwood.rows.columns import Columns
from silentwood.rows.files.folder import Folder
from silentwood.rows.files.source import Source
from silentwood.rows.options import Note, ReadOptions
from silentwood.rows.scratch import RowScratch
from silentwood.text import listed

# The mark that ends one file, and the mark that begins the next.
_SEAM = re.compile(rb"PAR1(\r?\n)?(?=PAR1)")
_BYTES_A_CELL = 40
# A long text that comes many times is saved once, so the file's own sizes can be far too low.
_MOST_ROWS = 8192
# Arrow holds up to about 3 MB for each column that it is reading.
_BAND = 48


def is_parquet(source: Source) -> bool:
    """Whether it begins as Parquet does, and as no text does."""
    return source.start.startswith(b"PAR1") and b"\0" in source.start


def parquet_parts(
    source: Source | Folder, options: ReadOptions, room: float, note: Note
) -> Iterator[Columns]:
    """There is always one part, though it may have no rows."""
    import pyarrow

    files = source.files(note) if isinstance(source, Folder) else [(source, {})]
    keys = source.keys if isinstance(source, Folder) else ()
    tables = _alike(table for file, values in files for table in _tables(file, values, room, note))
    start = 0
    for table, traits in [_stacked([*tables], source.file)] if math.isinf(room) else tables:
        columns = replace(arrow_columns(table, traits), file=source.file, start=start, options=options)
        if keys and (placeless := [key for key in keys if columns.find(key, "") not in columns.ignored()]):
            doubt = (
                f"{source.file} has {listed(placeless)} in the names of its folders, and so in no position "
                "among the columns; --ignore any that is no feature, or save the rows as one file"
            )
            columns = replace(columns, doubt=doubt)
        yield columns
        start += table.num_rows
    # Arrow would keep its buffers, beside all that encryption is about to need.
    pyarrow.default_memory_pool().release_unused()


@contextmanager
def _reading(file: str) -> Iterator[None]:
    import pyarrow

    try:
        yield
    except (InputError, MemoryError):
        raise
    except (pyarrow.ArrowException, OSError, ValueError):
        raise InputError(
            f"{file} is a damaged Parquet file, or has something else joined to it; write or copy it again"
        ) from None


def _pieces(source: Source) -> list[Source]:
    """The files that were joined. The same bytes may be in a cell, but then no footer ends there."""
    import pyarrow.parquet

    pieces, start, offset, tail = [], 0, 0, b""
    for block in source.blocks():
        for seam in _SEAM.finditer(tail + block):
            piece = source.span(start, offset - len(tail) + seam.start() + 4)
            with suppress(InputError), _reading(source.file):
                pyarrow.parquet.read_metadata(piece.stream())
                pieces.append(piece)
                start = offset - len(tail) + seam.end()
        offset, tail = offset + len(block), (tail + block)[-9:]
    return [*pieces, source.span(start, offset)]


def _tables(
    source: Source, constants: Mapping[str, object], room: float, note: Note
) -> Iterator[tuple[str, Any, FrameTraits]]:
    """One file's rows, in one table or more. Each of the `constants` adds a column."""
    import pyarrow.parquet

    if not is_parquet(source):
        raise InputError(f"{source.file} is not Parquet, as each file in a folder of rows must be; move it")
    if len(pieces := _pieces(source)) > 1:
        note(f"{source.file}: reading {len(pieces)} Parquet files that were joined end to end")
    for number, piece in enumerate(pieces, 1):
        title = source.file if len(pieces) == 1 else f"piece {number} of {source.file}"
        with _reading(title):
            # With no buffer, each column of a group is read whole.
            file = pyarrow.parquet.ParquetFile(piece.stream(), buffer_size=1 << 16, pre_buffer=False)
            rows = file.metadata.num_rows
            traits, start = frame_traits(file.schema_arrow, rows), 0
            if math.isinf(room) or not rows:
                batches: Iterable[Any] = [file.read(use_threads=False)]
            else:
                groups = map(file.metadata.row_group, range(file.num_row_groups))
                size = sum(group.total_byte_size for group in groups) / rows
                size += _BYTES_A_CELL * max(1, file.metadata.num_columns)
                batches = _batches(file, min(math.ceil(room / size), _MOST_ROWS))
            for batch in batches:
                table = with_ranges(batch, traits, start)
                for name in [name for name in constants if name not in table.column_names]:
                    table = table.append_column(name, pyarrow.repeat(constants[name], table.num_rows))
                yield title, table, traits
                start += batch.num_rows
    source.check_unchanged()


def _alike(tables: Iterator[tuple[str, Any, FrameTraits]]) -> Iterator[tuple[Any, FrameTraits]]:
    """Every table with the columns of the first, in their order.

    pandas saves an index with no name as a column only where it is no range, so a piece may have or lack it.
    """
    import pyarrow

    first, table, traits = next(tables)
    names = table.column_names
    yield table, traits
    for title, table, _ in tables:
        if table.column_names != names:
            odd = sorted({*names} ^ {*table.column_names})
            if unshared := [name for name in odd if not name.startswith("__index_level_")]:
                raise InputError(
                    f"{title} and {first} do not both have {listed(unshared)}; give each the same columns, "
                    "or give them one at a time"
                )
            if len({*names}) < len(names) or len({*table.column_names}) < table.num_columns:
                raise InputError(f"{title} and {first} differ, and repeat a column's name; rename one")
            nulls = pyarrow.nulls(table.num_rows)
            table = pyarrow.table([table[n] if n in table.column_names else nulls for n in names], names)
        yield table, traits


def _stacked(tables: Sequence[tuple[Any, FrameTraits]], file: str) -> tuple[Any, FrameTraits]:
    import pyarrow

    if len(tables) == 1:
        return tables[0]
    try:
        filled = [table for table, _ in tables if table.num_rows] or [tables[0][0]]
        return pyarrow.concat_tables(filled, promote_options="permissive"), tables[0][1]
    except pyarrow.ArrowException:
        raise InputError(f"the pieces of {file} give a column different types; save them alike") from None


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
