"""Cells as category codes. A cell is matched by its value, never by the codes of the frame it came in.

The vocabulary comes first: where a model knows `NA` or `01` as a category, that is what the text means.
"""

import math
from collections import Counter
from collections.abc import Hashable, Sequence

import numpy as np
from numpy.typing import NDArray

from silentwood.errors import InputError
from silentwood.forest.schema import Label
from silentwood.rows.columns import Columns
from silentwood.rows.numbers import cell_number, is_absent
from silentwood.rows.options import Note
from silentwood.rows.spelling import TRUTHS, number, spells_missing, trimmed
from silentwood.rows.text import counted

_STRAIGHT = str.maketrans("\u2018\u2019\u201c\u201d\u2013\u2014\xa0", "''\"\"-- ")


class Vocabulary:
    """Codes a value as its index among `categories`, an unseen one as their count, and none as NaN."""

    def __init__(self, categories: Sequence[Label], columns: Columns, mark: str) -> None:
        self._unseen = len(categories)
        self._saved = columns.file is not None
        self._missing = columns.options.missing
        self._mark = mark
        self._texts = {word: code for code, word in enumerate(categories) if isinstance(word, str)}
        self._numbers = {word: code for code, word in enumerate(categories) if not isinstance(word, str)}
        rivals = Counter(map(_loosely, self._texts))
        self._loose = {_loosely(w): code for w, code in self._texts.items() if rivals[_loosely(w)] == 1}

    def code(self, cell: object) -> float:
        """The code of one cell."""
        if isinstance(cell, bytes):
            cell = cell.decode(errors="replace")
        if isinstance(cell, str):
            return self._text_code(cell)
        value = cell_number(cell, self._mark, self._missing)
        if is_absent(cell) or (value is not None and math.isnan(value)):
            return math.nan
        if value is None:
            return self._texts.get(str(cell), self._unseen)
        exact = int(cell) if isinstance(cell, int | np.integer) else value
        if exact in self._numbers:
            return self._numbers[exact]
        # A spreadsheet, or pandas, turns the category "7" into a number as it reads it.
        whole = str(int(exact)) if value.is_integer() else str(cell)
        return self._loose.get(_loosely(str(cell)), self._loose.get(whole, self._unseen))

    def _text_code(self, text: str) -> float:
        if self._saved and (not text or text.strip() in self._missing):
            return math.nan
        if text in self._texts:
            return self._texts[text]
        if self._saved and _loosely(text) in self._loose:
            return self._loose[_loosely(text)]
        if (self._saved or not self._texts) and spells_missing(text):
            return math.nan
        value = number(text, self._mark)
        if value is None:
            return self._unseen
        # An identifier may have more digits than a float64 keeps.
        return self._numbers.get(int(text) if text.strip().isdecimal() else value, self._unseen)

    def codes(self, cells: Sequence[object]) -> NDArray[np.float64]:
        """The code of each cell."""
        known: dict[Hashable, float] = {}
        codes = np.empty(len(cells))
        for row, cell in enumerate(cells):
            if isinstance(cell, str):
                if cell not in known:
                    known[cell] = self.code(cell)
                codes[row] = known[cell]
            else:
                codes[row] = self.code(cell)
        return codes


def _loosely(text: str) -> str:
    """Undo what editors do unasked: curly quotes, and TRUE for true. Other changes of case count."""
    text = trimmed(text).translate(_STRAIGHT)
    return text.lower() if text.lower() in TRUTHS else text


def column_codes(
    columns: Columns, column: int, categories: Sequence[Label], mark: str, note: Note, strict: bool
) -> NDArray[np.float64]:
    """A column as codes, with a note if the model has not seen some of its values."""
    cells = columns.cells[column].tolist()
    codes = Vocabulary(categories, columns, mark).codes(cells)
    unseen = np.flatnonzero(codes == len(categories)).tolist()
    if columns.guessed_encoding and not all(str(word).isascii() for word in categories):
        for row in unseen:
            if not str(cells[row]).isascii():
                raise InputError(
                    f"{columns.place(row, column)}: no known category if the file is "
                    f"{columns.guessed_encoding}, which is a guess; give --encoding, or save it as UTF-8"
                )
    if unseen and strict:
        raise InputError(f"{columns.place(unseen[0], column)}: a category that the model has not seen")
    if unseen:
        note(
            f"{columns.place(unseen[0], column)}: a category that the model has not seen "
            f"({counted(len(unseen), 'row')} in all); case and leading zeros count"
        )
    return codes
