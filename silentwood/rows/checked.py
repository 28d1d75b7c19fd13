"""A file of rows, checked once from end to end, and set aside in the form in which it is scored.

What is scored is what was checked, whatever then happens to the file. Past a few megabytes it waits in a
temporary file that has no name, so memory does not grow with the rows, and nothing is left behind.
"""

import hashlib
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Self

import numpy as np

from silentwood.forest.order_keys import OrderKeys, key_type
from silentwood.forest.schema import Schema
from silentwood.rows.files.table import Table
from silentwood.rows.options import Note
from silentwood.rows.output import kept_cells, kept_names
from silentwood.rows.scratch import RowScratch
from silentwood.rows.values import checked_parts


class CheckedRows:
    """The order keys and kept cells of a file's rows. A row or a run of rows indexes the order keys."""

    def __init__(self, schema: Schema) -> None:
        self.kept_names: tuple[str, ...] = ()
        self._type = np.dtype(key_type(schema.bits))
        self._width = len(schema.features)
        self._rows = 0
        self._order_keys, self._cells, self._ends = RowScratch(), RowScratch(), RowScratch()
        self._ends.append(bytes(8))
        self._digests = hashlib.sha256(), hashlib.sha256()

    def append(self, order_keys: OrderKeys, kept: Sequence[str]) -> None:
        """Add rows. `kept` has the text of each, or nothing if no column is kept."""
        self._rows += len(order_keys)
        lines = [f"{text}\n".encode() for text in kept]
        self._ends.append((self._cells.size + np.cumsum([*map(len, lines)], dtype=np.int64)).tobytes())
        contents = order_keys.astype(self._type, copy=False).tobytes(), b"".join(lines)
        for scratch, digest, content in zip(
            (self._order_keys, self._cells), self._digests, contents, strict=True
        ):
            scratch.append(content)
            digest.update(content)

    @property
    def fingerprint(self) -> str:
        """A hash of the order keys, the kept cells and their names."""
        parts = self._rows, self.kept_names, *(digest.hexdigest() for digest in self._digests)
        return hashlib.sha256(ascii(parts).encode()).hexdigest()

    def __len__(self) -> int:
        return self._rows

    def __getitem__(self, rows: slice | int) -> OrderKeys:
        if not isinstance(rows, slice):
            row = range(self._rows)[rows]
            return self[row : row + 1].reshape(-1)
        start, stop, _ = rows.indices(self._rows)
        size = self._width * self._type.itemsize
        content = self._order_keys.read(start * size, stop * size)
        return np.frombuffer(content, self._type).reshape(-1, self._width)

    def kept(self, start: int, stop: int) -> list[str]:
        """The kept cells of each of these rows, as the beginning of its line of output."""
        if not self.kept_names:
            return [""] * (stop - start)
        ends = np.frombuffer(self._ends.read(8 * start, 8 * stop + 8), np.int64)
        return self._cells.read(int(ends[0]), int(ends[-1])).decode().split("\n")[:-1]

    def close(self) -> None:
        """Free the memory and the disk."""
        for scratch in (self._order_keys, self._cells, self._ends):
            scratch.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def check_rows(
    schema: Schema,
    table: Table,
    note: Note,
    *,
    keep: Sequence[str] = (),
    strict: bool = False,
    max_bytes: int | None = None,
    watch: Callable[[int], None] = lambda _: None,
) -> CheckedRows:
    """Check every row of a file. `watch` hears how many are done.

    `keep` names the columns to copy, and `strict` refuses a category that the model has not seen.
    `max_bytes` bounds what formulas add to the rows.
    """
    with ExitStack() as stack:
        checked = stack.enter_context(CheckedRows(schema))
        for part in checked_parts(schema, table, note, keep=keep, strict=strict, max_bytes=max_bytes):
            checked.kept_names = tuple(kept_names(part.columns, part.kept))
            checked.append(part.order_keys(), kept_cells(part.columns, part.kept))
            watch(len(checked))
        stack.pop_all()
    if not checked:
        note(f"{table.source.file} has a header and no rows")
    return checked
