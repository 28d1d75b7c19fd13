"""Measured cells, saved as they come, and the tables that show them.

The file is whole after every cell, so an interrupted run loses only the cell it was in, and the next resumes.
"""

import json
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from silentwood.errors import InputError
from silentwood.files import replacing

FORMAT = "silentwood-results"
VERSION = 1
NOT_RUN = "not run"

# Whatever JSON can hold.
Cell = dict[str, Any]


class Results:
    """Cells by name. A name holds all that decides its cell, as in `accuracy/spam/s=0.2`.

    Cells whose names match a shell pattern in `again` are measured anew, once. With `measuring` off nothing
    is measured. Without a `path` nothing is saved.
    """

    def __init__(self, path: Path | None, *, again: Sequence[str] = (), measuring: bool = True) -> None:
        self.path = path
        self.measuring = measuring
        self._again = again
        self._fresh: set[str] = set()
        self._cells = _read(path)

    def saved(self, name: str) -> Cell | None:
        return self._cells.get(name)

    def cell(
        self, name: str, measure: Callable[[], Cell], stale: Callable[[Cell], bool] = lambda _: False
    ) -> Cell | None:
        """The saved cell, measured first if it is absent or `stale`. None if absent with `measuring` off."""
        saved = self.saved(name)
        if not self.measuring or name in self._fresh:
            return saved
        if saved is None or stale(saved) or any(fnmatchcase(name, pattern) for pattern in self._again):
            print(f"measuring {name}", file=sys.stderr, flush=True)
            # Through JSON, so that a new cell has the very types of a resumed one.
            self._save(name, json.loads(json.dumps(measure())))
            self._fresh.add(name)
        return self._cells[name]

    def _save(self, name: str, cell: Cell) -> None:
        # Read again, to keep the cells that another run has added meanwhile.
        self._cells = {**self._cells, **_read(self.path), name: cell}
        if self.path is None:
            return
        self.path.parent.mkdir(parents=True, exist_ok=True)
        # A line for each cell keeps the file easy to search and to compare.
        lines = ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in sorted(self._cells.items()))
        text = f'{{"format": "{FORMAT}", "version": {VERSION}, "cells": {{\n{lines}\n}}}}\n'
        with replacing(self.path) as draft:
            draft.write_text(text, encoding="utf-8")


def _read(path: Path | None) -> dict[str, Cell]:
    if path is None or not path.exists():
        return {}
    try:
        content = json.loads(path.read_bytes())
        cells = dict(content["cells"])
        ours = content["format"] == FORMAT and all(isinstance(cell, dict) for cell in cells.values())
    except (ValueError, KeyError, TypeError):
        ours = False
    if not ours:
        raise InputError(f"{path} is not a file of benchmark results: name another, or remove it")
    if content.get("version") != VERSION:
        raise InputError(f"{path} was written by another release of SilentWood: name another, or remove it")
    return cells


@dataclass(frozen=True)
class ResultTable:
    """Text in rows. The first column names the row, and the others hold figures."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()

    def markdown(self) -> str:
        lines = [self.columns, ["---", *["---:"] * (len(self.columns) - 1)], *self.rows]
        grid = "\n".join(f"| {' | '.join(line)} |" for line in lines)
        return "\n\n".join([f"### {self.title}", grid, *self.notes]) + "\n"

    def show(self) -> None:
        """Print on stdout. Headings wrap to fit the terminal, and no figure is ever cut short."""
        from rich import box, table
        from rich.console import Console

        grid = table.Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
        needed = 0
        for index, heading in enumerate(self.columns):
            width = max(map(len, [*heading.split(), *(row[index] for row in self.rows), "-"]))
            grid.add_column(heading, justify="right" if index else "left", width=width)
            needed += width + 3
        for row in self.rows:
            grid.add_row(*row)
        console = Console(markup=False, highlight=False)
        console.print(self.title, style="bold")
        Console(markup=False, highlight=False, width=max(console.width, needed)).print(grid)
        for note in self.notes:
            console.print(note)
        console.print()


def figure(value: float | None, unit: str = "") -> str:
    """Three significant digits, all of them from 100 up, and `NOT_RUN` for None."""
    if value is None:
        return NOT_RUN
    rounded = abs(float(f"{value:.3g}"))
    places = sum(rounded < bound for bound in (100, 10, 1, 0.1, 0.01)) if rounded else 0
    return f"{value:,.{places}f}{unit}"
