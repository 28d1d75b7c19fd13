"""Cells as numbers. One decimal mark holds for a whole file, and a cell that is no number is an error.

Text becomes a float64 and only then a float32, which is the rounding that a model saw in training.
"""

import math
import re
import sys
from collections.abc import Iterable
from contextlib import suppress
from decimal import Decimal
from functools import cache
from numbers import Real

import numpy as np

from silentwood.errors import InputError
from silentwood.rows.columns import Cells, Columns
from silentwood.rows.options import Note
from silentwood.rows.spelling import DASHES, number, spells_missing

_PLAIN = re.compile(r"[0-9eE+.-]*")
_MARK_NAMES = {".": "point", ",": "comma"}


def decimal_mark(columns: Columns, numeric: Iterable[int], note: Note) -> str:
    """The decimal mark of these columns. `1,234` has two readings, so some other cell must settle it."""
    if columns.options.decimal:
        return columns.options.decimal
    texts = {c: columns.cells[c].tolist() for c in numeric if columns.cells[c].dtype == object}
    has_commas = any(isinstance(cell, str) and "," in cell for cells in texts.values() for cell in cells)
    # Semicolons are the sign of a locale in which 1.234 is over a thousand.
    if not has_commas and columns.delimiter != ";":
        return "."

    shown: dict[str, str] = {}
    open_to: dict[str, str] = {}
    for column, cells in texts.items():
        for row, cell in enumerate(cells):
            if isinstance(cell, str) and ("," in cell or "." in cell):
                point, comma = number(cell, "."), number(cell, ",")
                if point is None and comma is None:
                    continue
                if point is None or comma is None:
                    found, mark = shown, "," if point is None else "."
                else:
                    found, mark = open_to, "," if "," in cell else "."
                if mark not in found:
                    found[mark] = columns.place(row, column)
    if len(shown) == 2:
        raise InputError(
            f"{shown[',']} has a decimal comma, but {shown['.']} has a decimal point; use one throughout"
        )
    if open_to and not shown:
        mark = min(open_to)
        fix = "give --decimal . or --decimal ," if columns.file else "convert the text to numbers"
        raise InputError(f"{open_to[mark]}: the {_MARK_NAMES[mark]} could mark decimals or thousands; {fix}")
    mark = next(iter(shown), ".")
    for other in open_to.keys() - {mark}:
        note(
            f"{open_to[other]}: reading the {_MARK_NAMES[other]} as a mark of thousands, since other cells "
            f"have a decimal {_MARK_NAMES[mark]}"
        )
    return mark


def is_absent(cell: object) -> bool:
    """Whether a cell is None, NaN, masked or pandas' NA."""
    pandas, masking = sys.modules.get("pandas"), sys.modules.get("numpy.ma")
    if cell is None or (masking and cell is masking.masked) or (pandas and cell is pandas.NA):
        return True
    return isinstance(cell, float | np.floating) and math.isnan(cell)


def cell_number(cell: object, mark: str, missing: tuple[str, ...]) -> float | None:
    """The number in a cell: NaN if it is missing, and None if it holds something else."""
    value = None
    if isinstance(cell, str):
        value = math.nan if cell.strip() in missing or spells_missing(cell) else number(cell, mark)
    elif is_absent(cell):
        value = math.nan
    elif isinstance(cell, Real | Decimal | np.bool_):
        with suppress(OverflowError, ValueError):
            value = float(cell)
    return math.nan if value in _markers(missing, mark) else value


@cache
def _markers(missing: tuple[str, ...], mark: str) -> frozenset[float]:
    """`--na -9` covers -9.0 too."""
    return frozenset(value for text in missing if (value := number(text, mark)) is not None)


def column_numbers(columns: Columns, column: int, mark: str, note: Note, fix: str = "") -> Cells:
    """A column as an array of numbers, with NaN for a missing value."""
    cells, missing = columns.cells[column], columns.options.missing
    if cells.dtype != object and not missing:
        return cells
    if mark == "." and not missing:
        # Nearly every column is plain digits, on which `float` agrees with the grammar and is far quicker.
        with suppress(TypeError, ValueError):
            if _PLAIN.fullmatch("".join(cells)):
                return np.array([float(cell) if cell else math.nan for cell in cells])
    values = [cell_number(cell, mark, missing) for cell in cells]
    if None in values:
        row = values.index(None)
        raise InputError(f"{columns.place(row, column)}: {_fault(columns, cells[row], mark)}{fix}")
    dashes = DASHES - {*missing}
    if dashed := [row for row, cell in enumerate(cells) if isinstance(cell, str) and cell.strip() in dashes]:
        note(f"{columns.place(dashed[0], column)}: reading a dash as a missing value, and not as 0")
    return np.array(values, dtype=np.float64)


def _fault(columns: Columns, cell: object, mark: str) -> str:
    """Why a cell is no number, and the fix. The cell is private, so it is described and not shown."""
    if not isinstance(cell, str):
        return f"a {type(cell).__name__} where a number should be; convert it as was done for training"
    if number(cell, "," if mark == "." else ".") is not None:
        return f"not a number with a decimal {_MARK_NAMES[mark]}; write every number with that mark"
    if cell.startswith("#"):
        return "a spreadsheet's error in place of a number; mend the formula, or empty the cell"
    if "%" in cell:
        return "a percentage, which could be out of 1 or of 100; write the plain number used in training"
    if any(character.isdigit() for character in cell):
        return "not a plain number; write it like -1234.5, with no words, units, brackets or currency sign"
    declare = ", or give --na TEXT if it stands for no value" if columns.file else ""
    return f"text where a number should be; write a number or a category's code{declare}"
