"""Columns: the one form that files and Python objects take before their cells are given a meaning."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from silentwood.errors import InputError
from silentwood.rows.options import DEFAULTS, ReadOptions
from silentwood.rows.spelling import bare, folded, is_blank
from silentwood.text import listed, quoted

Cells = NDArray[Any]


def object_cells(cells: Iterable[object]) -> Cells:
    """A column that keeps each cell as it is."""
    return np.fromiter(cells, dtype=object)


def decoded(cell: object) -> object:
    """NumPy, and some writers of Parquet, hold text as bytes."""
    return cell.decode(errors="replace") if isinstance(cell, bytes) else cell


class OnDemand(Sequence[Cells]):
    """Columns that are each made when first asked for, since a model may take few of them."""

    def __init__(self, count: int, make: Callable[[int], Cells]) -> None:
        self._count = count
        self._make = cache(make)

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, column: Any) -> Any:
        return self._make(range(self._count)[column])


@dataclass(frozen=True, eq=False)
class Columns:
    """`cells` has an array of `rows` entries for each column: numbers, or objects with None for no value.

    `names` is None without a header. `file` is None for rows from Python.
    """

    names: tuple[str, ...] | None
    cells: Sequence[Cells]
    rows: int
    file: str | None = None
    options: ReadOptions = DEFAULTS
    # How many of the file's rows come before these, and the line of each where it has lines.
    start: int = 0
    lines: Sequence[int] | None = None
    # Text and sheets have no null, so they spell one, and their cells may have been typed by hand.
    spelt: bool = False
    delimiter: str | None = None
    # The code page if nothing bore it out, and the table's first line if the user did not say what it is.
    guessed_charset: str | None = None
    guessed_top: int | None = None
    # A refusal that is due unless the columns are matched by name.
    doubt: str | None = None
    # The names are the fields of tuples, which also have an order.
    fields: bool = False
    # The columns that came with a categorical type, and the categories of one, in the order of its codes.
    factors: frozenset[int] = frozenset()
    levels: Callable[[int], Sequence[object]] = lambda _: ()
    # The columns that were the index of a pandas frame. They stand last, and have no position as features.
    index: frozenset[int] = frozenset()
    # For sparse rows, which entries of each column are stored.
    stored: Sequence[Cells] | None = None
    # False for a bare array or list of whole numbers, which LightGBM rounds to float32.
    floats: bool = True

    @property
    def source(self) -> str:
        """What a message calls the whole."""
        return self.file or "the input"

    def span(self, rows: slice) -> "Columns":
        """Some consecutive rows of these."""
        taken = range(self.rows)[rows]

        def cut(columns: Sequence[Cells]) -> OnDemand:
            return OnDemand(len(columns), lambda column: columns[column][rows])

        return replace(
            self,
            cells=cut(self.cells),
            rows=len(taken),
            start=self.start + taken.start,
            lines=None if self.lines is None else self.lines[rows],
            stored=None if self.stored is None else cut(self.stored),
        )

    def title(self, column: int) -> str:
        """What a message calls a column. Files count from 1 and Python from 0."""
        if self.names is not None and self.names[column].strip():
            return f"column {quoted(self.names[column])}"
        return f"column {column + (self.file is not None)}"

    def place(self, row: int, column: int) -> str:
        """What a message calls a cell."""
        if self.file is None:
            return f"row {row}, {self.title(column)}"
        line = f"row {self.start + row + 1}" if self.lines is None else f"line {self.lines[row]}"
        return f"{self.file}, {line}, {self.title(column)}"

    def find(self, name: str, option: str) -> int:
        """The column that an option names, by its header or else by its number from 1."""
        names = self.names or ()
        found = [i for i, own in enumerate(names) if own == name]
        found = found or [i for i, own in enumerate(names) if folded(own) == folded(name)]
        found = found or [i for i, own in enumerate(names) if bare(own) == bare(name) != ""]
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(
                f"{option} {quoted(name)} could be column {found[0] + 1} or {found[1] + 1} of {self.source}; "
                "give its number"
            )
        if name.isdecimal() and 1 <= int(name) <= len(self.cells):
            return int(name) - 1
        if self.doubt:
            raise InputError(f"{self.doubt}. As it was read, {option} {quoted(name)} is not a column of it")
        choice = f"it has {listed(names)}" if names else f"it has no header, so give 1 to {len(self.cells)}"
        raise InputError(f"{option} {quoted(name)} is not a column of {self.source}; {choice}")

    def ignored(self) -> set[int]:
        """The columns that the user has ruled out as features."""
        return {self.find(name, "--ignore") for name in self.options.ignore}

    def is_void(self, column: int) -> bool:
        """Whether a column has no name and no values, as a margin or a closing delimiter leaves it."""
        nameless = self.names is None or is_blank(self.names[column])
        return self.spelt and nameless and all(map(is_blank, self.cells[column]))
