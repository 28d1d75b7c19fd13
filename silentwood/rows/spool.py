"""A file of rows, checked once from end to end, and set aside in the form in which it is scored.

What is scored is what was checked, whatever then happens to the file. Past a few megabytes it waits in a
temporary file that has no name, so memory does not grow with the rows, and nothing is left behind.
"""

import hashlib
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from silentwood.forest.order_keys import OrderKeys
from silentwood.forest.schema import Schema
from silentwood.rows.expectation import Expectation
from silentwood.rows.files.table import Table
from silentwood.rows.matching import match
from silentwood.rows.options import Note
from silentwood.rows.output import kept_cells, kept_names
from silentwood.rows.values import matched_values, value_keys

_IN_MEMORY = 8 << 20
_STEP = 1024


class _Tape:
    """Bytes that are appended, and then read from any place by any thread."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        self._lock = threading.Lock()
        self.hash = hashlib.sha256()
        self.size = 0

    def append(self, content: bytes) -> None:
        self._file.write(content)
        self.hash.update(content)
        self.size += len(content)

    def read(self, start: int, stop: int) -> bytes:
        with self._lock:
            self._file.seek(start)
            return self._file.read(stop - start)

    def close(self) -> None:
        self._file.close()


class Spool:
    """The order keys and kept cells of a file's rows. `spool[start:stop]` reads those rows' order keys."""

    def __init__(self, schema: Schema, names: Sequence[str]) -> None:
        self.kept_names = tuple(names)
        self._type = np.dtype(np.uint64 if schema.bits == 64 else np.uint32)
        self._width = len(schema.features)
        self._rows = 0
        self._order_keys, self._cells, self._ends = _Tape(), _Tape(), _Tape()
        self._ends.append(bytes(8))

    def append(self, order_keys: OrderKeys, kept: Sequence[str]) -> None:
        """Add rows. `kept` has the text of each, or nothing if no column is kept."""
        self._rows += len(order_keys)
        self._order_keys.append(np.ascontiguousarray(order_keys, self._type).tobytes())
        lines = [f"{text}\n".encode() for text in kept]
        self._ends.append((self._cells.size + np.cumsum([*map(len, lines)], dtype=np.int64)).tobytes())
        self._cells.append(b"".join(lines))

    @property
    def fingerprint(self) -> str:
        """Equal for two spools just if they hold the same order keys and kept cells, under the same names."""
        parts = self._rows, self.kept_names, self._order_keys.hash.hexdigest(), self._cells.hash.hexdigest()
        return hashlib.sha256(ascii(parts).encode()).hexdigest()

    def __len__(self) -> int:
        return self._rows

    def __getitem__(self, rows: slice | int) -> OrderKeys:
        if not isinstance(rows, slice):
            row = range(self._rows)[rows]
            return self[row : row + 1].reshape(-1)
        start, stop = self._span(rows)
        size = self._width * self._type.itemsize
        order_keys: NDArray[Any] = np.frombuffer(self._order_keys.read(start * size, stop * size), self._type)
        return order_keys.reshape(-1, self._width)

    def __iter__(self) -> Iterator[OrderKeys]:
        return self.each()

    def each(self, start: int = 0) -> Iterator[OrderKeys]:
        """The order keys of each row from `start` on."""
        for first in range(start, self._rows, _STEP):
            yield from self[first : first + _STEP]

    def kept(self, start: int, stop: int) -> list[str]:
        """The kept cells of each of these rows, as the beginning of its line of output."""
        start, stop = self._span(slice(start, stop))
        if not self.kept_names:
            return [""] * (stop - start)
        ends = np.frombuffer(self._ends.read(8 * start, 8 * stop + 8), np.int64)
        return self._cells.read(int(ends[0]), int(ends[-1])).decode().split("\n")[:-1]

    def _span(self, rows: slice) -> tuple[int, int]:
        start, stop, step = rows.indices(self._rows)
        if step != 1:
            raise ValueError("a spool is read in runs of consecutive rows")
        return start, max(start, stop)

    def close(self) -> None:
        """Free the memory and the disk."""
        for tape in (self._order_keys, self._cells, self._ends):
            tape.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def spool_rows(
    schema: Schema, table: Table, note: Note, *, keep: Sequence[str] = (), strict: bool = False
) -> Spool:
    """Check every row of a file. `keep` names columns to copy, and `strict` refuses an unseen category."""
    columns = table.columns(Expectation.of(schema), note)
    kept = [columns.find(name, "--keep") for name in keep]
    values = matched_values(schema, columns, match(schema, columns, note, kept), note, strict)
    if not columns.rows:
        note(f"{columns.source} has a header and no rows")
    with ExitStack() as stack:
        spool = stack.enter_context(Spool(schema, kept_names(columns, kept)))
        spool.append(value_keys(schema, values), kept_cells(columns, kept))
        stack.pop_all()
    return spool
