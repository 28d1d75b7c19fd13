"""Cells as numbers. One decimal mark holds for a whole file, and a cell that is no number is an error.

Text becomes the nearest float64, as it did for the frame that a model was trained on.
"""

import math
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from decimal import Decimal
from functools import cache
from numbers import Real
from typing import Any

import numpy as np

from silentwood.errors import InputError
from silentwood.rows.columns import Cells, Columns, decoded
from silentwood.rows.options import Note
from silentwood.rows.spelling import DASHES, is_number, number, spells_no_number

_MARK_NAMES = {".": "point", ",": "comma"}
_OTHER = {".": ",", ",": "."}
_TWO_READINGS = re.compile(r"\s*[+-]?[1-9]\d{0,2}[.,]\d{3}\s*", re.ASCII)
_USUAL = dict.fromkeys(("", "NA", "NULL", "?", "\\N"), "nan")
_PYTHON_NUMBERS = {int, float, bool, type(None)}


class Numbers:
    """Reads the `numeric` columns of one file, part by part. `parts` reads the file again from its start."""

    def __init__(self, numeric: Iterable[int], parts: Callable[[], Iterable[Columns]], note: Note) -> None:
        self._numeric = list(numeric)
        self._parts = parts
        self._note = note
        self._mark: str | None = None
        self._shown_at: str | None = None
        self._searched: Columns | None = None
        self._noted: set[object] = set()

    def mark(self, columns: Columns) -> str:
        """The file's decimal mark. It is settled at the first part that has a point or a comma to read."""
        self._mark = self._mark or columns.options.decimal
        # Each column asks, and a part of whole numbers would be searched again for each.
        if self._mark is None and columns is not self._searched:
            self._searched = columns
            if any(self._marked(columns)):
                self._mark = self._shown([columns], {}) or self._settled()
        return self._mark or "."

    def _marked(self, columns: Columns) -> Iterator[tuple[int, int, str]]:
        for column in self._numeric:
            if columns.cells[column].dtype == object:
                cells = columns.cells[column].tolist()
                with suppress(TypeError):
                    if "." not in (text := "".join(cells)) and "," not in text:
                        continue
                texts = ((row, cell) for row, cell in enumerate(cells) if isinstance(cell, str))
                yield from ((row, column, cell) for row, cell in texts if "." in cell or "," in cell)

    def _shown(self, parts: Iterable[Columns], open_to: dict[str, str]) -> str | None:
        """The mark of the first cell that has one reading. `open_to` gains the faults of those with two."""
        for columns in parts:
            for row, column, cell in self._marked(columns):
                if not _TWO_READINGS.fullmatch(cell):
                    marks = [mark for mark in ".," if number(cell, mark) is not None]
                    if len(marks) == 1:
                        self._shown_at = columns.place(row, column)
                        return marks[0]
                    if not marks:
                        continue
                mark = "," if "," in cell else "."
                # Semicolons are the sign of a locale in which 1.234 is over a thousand.
                if mark not in open_to and (mark == "," or columns.delimiter == ";"):
                    fix = "give --decimal . or --decimal ," if columns.file else "convert the text to numbers"
                    open_to[mark] = (
                        f"{columns.place(row, column)}: the {_MARK_NAMES[mark]} could mark decimals or "
                        f"thousands; {fix}"
                    )
        return None

    def _settled(self) -> str:
        """`1,234` has two readings, so some other cell must settle it."""
        open_to: dict[str, str] = {}
        mark = self._shown(self._parts(), open_to)
        if mark is None and open_to:
            raise InputError(open_to[min(open_to)])
        return mark or "."

    def column(self, columns: Columns, column: int, fix: str = "") -> Cells:
        """A column as an array of numbers, with NaN for a missing value."""
        values, mark, missing = columns.cells[column], self.mark(columns), columns.options.missing
        if values.dtype == object:
            quick = _plain_numbers(values.tolist(), mark, missing)
            values = self._spelt_numbers(columns, column, mark, fix) if quick is None else quick
        if markers := _markers(missing, mark):
            return np.where(np.isin(values, [*markers]), np.nan, values)
        return values

    def _spelt_numbers(self, columns: Columns, column: int, mark: str, fix: str) -> Cells:
        cells, missing, other = columns.cells[column].tolist(), columns.options.missing, _OTHER[mark]
        known: dict[str, float] = {}
        values = np.empty(len(cells))
        for row, cell in enumerate(cells):
            text = cell if isinstance(cell, str) else None
            value = known[text] if text in known else cell_number(cell, mark, missing)
            if value is None:
                if text and self._shown_at and number(text, other) is not None:
                    places = {mark: self._shown_at, other: columns.place(row, column)}
                    raise InputError(
                        f"{places[',']} has a decimal comma, but {places['.']} has a decimal point; use one "
                        "throughout"
                    )
                raise InputError(f"{columns.place(row, column)}: {_fault(columns, row, cell, mark)}{fix}")
            values[row] = value
            if text is None or text in known:
                continue
            known[text] = value
            if text.strip() in DASHES - {*missing}:
                self._note_once(column, columns.place(row, column), "a dash as a missing value, and not as 0")
            elif self._shown_at and other in text and number(text, other) is not None:
                reading = f"the {_MARK_NAMES[other]} as a mark of thousands, since other cells have a decimal"
                self._note_once(other, columns.place(row, column), f"{reading} {_MARK_NAMES[mark]}")
        return values

    def _note_once(self, subject: object, place: str, reading: str) -> None:
        if subject not in self._noted:
            self._noted.add(subject)
            self._note(f"{place}: reading {reading}")


def _plain_numbers(cells: list[Any], mark: str, missing: Sequence[str]) -> Cells | None:
    """Nearly every column is plain digits, on which `float` agrees with the grammar and is far quicker."""
    try:
        text = "\0".join(cells)
    except TypeError:
        with suppress(OverflowError):
            return np.array(cells, np.float64) if {*map(type, cells)} <= _PYTHON_NUMBERS else None
        return None
    if not text.isascii() or "_" in text or _OTHER[mark] in text:
        return None
    if mark == "," and text.count("\0") == len(cells) - 1:
        cells = text.replace(",", ".").split("\0")
    if not missing:
        with suppress(ValueError):
            return np.fromiter(map(float, cells), np.float64, len(cells))
    spellings = _USUAL | {text.replace(mark, "."): "nan" for text in missing if _OTHER[mark] not in text}
    with suppress(ValueError):
        texts: Iterable[Any] = map(spellings.get, cells, cells)
        return np.fromiter(map(float, texts), np.float64, len(cells))
    return None


def is_absent(cell: object) -> bool:
    """Whether a cell is a null of Python's, NumPy's or pandas': None, NaN, masked, NA or NaT."""
    pandas, masking = sys.modules.get("pandas"), sys.modules.get("numpy.ma")
    if cell is None or (masking and cell is masking.masked):
        return True
    if pandas and (cell is pandas.NA or cell is pandas.NaT):
        return True
    if isinstance(cell, Decimal):
        return cell.is_nan()
    return isinstance(cell, float | np.floating | np.datetime64 | np.timedelta64) and bool(cell != cell)


def cell_number(cell: object, mark: str, missing: tuple[str, ...]) -> float | None:
    """The number in a cell: NaN if it is missing, and None if it holds something else."""
    value = None
    cell = decoded(cell)
    if isinstance(cell, str):
        value = math.nan if cell.strip() in missing or spells_no_number(cell) else number(cell, mark)
    elif is_absent(cell):
        value = math.nan
    elif isinstance(cell, Real | Decimal | np.bool_) and not isinstance(cell, np.timedelta64):
        with suppress(OverflowError, ValueError):
            value = float(cell)
    return math.nan if value in _markers(missing, mark) else value


@cache
def _markers(missing: tuple[str, ...], mark: str) -> frozenset[float]:
    """`--na -9` covers -9.0 too."""
    return frozenset(value for text in missing if (value := number(text, mark)) is not None)


def _fault(columns: Columns, row: int, cell: object, mark: str) -> str:
    """Why a cell is no number, and the fix. The cell is private, so it is described and not shown."""
    if not isinstance(cell, str):
        return f"a {type(cell).__name__} where a number should be; convert it as was done for training"
    if number(cell, "," if mark == "." else ".") is not None:
        return f"not a number with a decimal {_MARK_NAMES[mark]}; write every number with that mark"
    if cell.startswith("#"):
        return "a spreadsheet's error in place of a number; mend the formula, or empty the cell"
    if "%" in cell:
        return "a percentage, which could be out of 1 or of 100; write the plain number used in training"
    if cell.strip() in ("t", "f"):
        return "a letter, as PostgreSQL writes a boolean; export the column as an integer"
    if cell.strip() in ("...", "..", "\u2026"):
        return "an ellipsis, where a table was shortened for the screen; export all of it as CSV"
    if columns.spelt and columns.names and not columns.start + row and _has_no_number(columns):
        return "text where a number should be; if this line is a second header, of units or types, remove it"
    if any(character.isdigit() for character in cell):
        return "not a plain number; write it like -1234.5, with no words, units, brackets or currency sign"
    declare = ", or give --na TEXT if it stands for no value" if columns.file else ""
    return f"text where a number should be; write a number or a category's code{declare}"


def _has_no_number(columns: Columns) -> bool:
    return len(columns.cells) > 1 and not any(is_number(cells[0]) for cells in columns.cells)
