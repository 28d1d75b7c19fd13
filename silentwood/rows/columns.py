"""Columns: the one form that files and Python objects take before their cells are given a meaning."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from silentwood.errors import InputError
from silentwood.rows.options import DEFAULTS, ReadOptions
from silentwood.rows.spelling import folded
from silentwood.rows.text import listed, quoted

Cells = NDArray[Any]


def object_cells(cells: Iterable[object]) -> Cells:
    """A column that keeps each cell as it is."""
    return np.fromiter(cells, dtype=object)


@dataclass(frozen=True, eq=False)
class Columns:
    """`cells` has an array of `rows` entries for each column: numbers, or objects with None for no value.

    `names` is None without a header. `file` is None for rows from Python, and `lines` gives each row's line
    where the file has lines. `delimiter` is that of a text file, and `guessed_encoding` its code page if
    nothing bore it out. `factors` are the columns that came with a categorical type.
    """

    names: tuple[str, ...] | None
    cells: Sequence[Cells]
    rows: int
    file: str | None = None
    lines: Sequence[int] | None = None
    options: ReadOptions = DEFAULTS
    delimiter: str | None = None
    guessed_encoding: str | None = None
    factors: frozenset[int] = frozenset()

    @property
    def source(self) -> str:
        """What a message calls the whole."""
        return self.file or "the input"

    def title(self, column: int) -> str:
        """What a message calls a column. Files count from 1 and Python from 0."""
        if self.names is not None and self.names[column].strip():
            return f"column {quoted(self.names[column])}"
        return f"column {column + (self.file is not None)}"

    def place(self, row: int, column: int) -> str:
        """What a message calls a cell."""
        if self.file is None:
            return f"row {row}, {self.title(column)}"
        line = f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"
        return f"{self.file}, {line}, {self.title(column)}"

    def find(self, name: str, option: str) -> int:
        """The column that an option names, by its header or else by its number from 1."""
        names = self.names or ()
        found = [i for i, own in enumerate(names) if own == name]
        found = found or [i for i, own in enumerate(names) if folded(own) == folded(name)]
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(
                f"{option} {quoted(name)} could be column {found[0] + 1} or {found[1] + 1} of {self.source}; "
                "give its number"
            )
        if name.isdecimal() and 1 <= int(name) <= len(self.cells):
            return int(name) - 1
        choice = f"it has {listed(names)}" if names else f"it has no header, so give 1 to {len(self.cells)}"
        raise InputError(f"{option} {quoted(name)} is not a column of {self.source}; {choice}")

    def ignored(self) -> set[int]:
        """The columns that the user has ruled out as features."""
        return {self.find(name, "--ignore") for name in self.options.ignore}
