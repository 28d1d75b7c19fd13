"""Cells as category codes. A cell is matched by its value, never by the codes of the frame it came in.

The vocabulary comes first: where a model knows `NA` or `01` as a category, that is what the text means.
Only text files and sheets spell a null. Anywhere else, `NA` and the empty text are values like any other.
"""

import math
from collections import Counter
from collections.abc import Sequence
from decimal import Decimal

import numpy as np
from numpy.typing import NDArray

from silentwood.errors import InputError
from silentwood.forest.schema import Label
from silentwood.rows.columns import Cells, Columns, decoded
from silentwood.rows.numbers import cell_number, is_absent
from silentwood.rows.options import Note
from silentwood.rows.spelling import DOUBTFUL, TRUTHS, number, spells_missing, trimmed
from silentwood.text import counted

_STRAIGHT = str.maketrans("\u2018\u2019\u201c\u201d\u2013\u2014\xa0", "''\"\"-- ")


class Vocabulary:
    """Codes a value as its index among `categories`, an unseen one as their count, and none as NaN."""

    def __init__(self, categories: Sequence[Label], columns: Columns) -> None:
        self._unseen = len(categories)
        self._spelt = columns.spelt
        self._missing = columns.options.missing
        self._texts = {word: code for code, word in enumerate(categories) if isinstance(word, str)}
        self._numbers = {word: code for code, word in enumerate(categories) if not isinstance(word, str)}
        rivals = Counter(map(_loosely, self._texts))
        self._loose = {_loosely(w): code for w, code in self._texts.items() if rivals[_loosely(w)] == 1}

    def code(self, cell: object, mark: str) -> float:
        """The code of one cell."""
        cell = decoded(cell)
        if isinstance(cell, str):
            return self._text_code(cell, mark)
        value = cell_number(cell, mark, self._missing)
        if is_absent(cell) or (value is not None and math.isnan(value)):
            return math.nan
        if value is None:
            return self._texts.get(str(cell), self._unseen)
        # A long identifier has more digits than a float64 keeps, and a database gives it as a decimal.
        exact = int(cell) if isinstance(cell, int | np.integer | Decimal) and value.is_integer() else value
        if exact in self._numbers:
            return self._numbers[exact]
        # A spreadsheet, or pandas, turns the category "7" into a number as it reads it.
        whole = str(int(exact)) if value.is_integer() else str(cell)
        return self._loose.get(_loosely(str(cell)), self._loose.get(whole, self._unseen))

    def _text_code(self, text: str, mark: str) -> float:
        if (self._spelt and not text) or text.strip() in self._missing:
            return math.nan
        if text in self._texts:
            return self._texts[text]
        if self._spelt and text.strip() and _loosely(text) in self._loose:
            return self._loose[_loosely(text)]
        if (self._spelt or (self._numbers and not self._texts)) and spells_missing(text):
            return math.nan
        value = number(text, mark)
        if value is None:
            return self._unseen
        # An identifier may have more digits than a float64 keeps.
        return self._numbers.get(int(text) if text.strip().isdecimal() else value, self._unseen)

    def codes(self, cells: Cells, mark: str) -> NDArray[np.float64]:
        """The code of each cell."""
        values = cells.tolist()
        # 1, 1.0 and True are one key to a dict, but may be different categories.
        kinds = {*map(type, values)} - {type(None)}
        if len(kinds) > 1 or not kinds <= {str, int, float, bool}:
            return np.array([self.code(cell, mark) for cell in values], np.float64)
        known = {cell: self.code(cell, mark) for cell in {*values}}
        return np.fromiter(map(known.__getitem__, values), np.float64, len(values))


def _loosely(text: str) -> str:
    """Undo what tools do unasked: curly quotes, quotes around it all, TRUE for true. Other case counts."""
    text = trimmed(text).translate(_STRAIGHT)
    if len(text) > 2 and text[0] == text[-1] and text[0] in "'\"":
        text = text[1:-1].replace("\\" + text[0], text[0])
    return text.lower() if text.lower() in TRUTHS else text


class CategoryCoder:
    """Reads one column as codes, part by part. `strict` refuses a value that the model has not seen."""

    def __init__(self, categories: Sequence[Label], first: Columns, column: int, strict: bool) -> None:
        self._categories = categories
        self._vocabulary = Vocabulary(categories, first)
        self._column = column
        self._strict = strict
        self._foreign = not all(str(word).isascii() for word in categories)
        self._unseen, self._unseen_at = 0, ""
        self._advice = "case and leading zeros count"
        self._doubtful = DOUBTFUL | ({""} if "" in categories else set())
        self._doubtful -= {text.lower() for text in first.options.missing}
        self._doubtful_at = ""

    def codes(self, columns: Columns, mark: str) -> NDArray[np.float64]:
        """The codes of one part."""
        column, cells = self._column, columns.cells[self._column]
        codes = self._vocabulary.codes(cells, mark)
        # A model that lists no category asks only whether a cell is filled.
        unseen = np.flatnonzero(codes == len(self._categories)).tolist() if self._categories else []
        if columns.guessed_charset and self._foreign:
            for row in unseen:
                if not str(cells[row]).isascii():
                    raise InputError(
                        f"{columns.place(row, column)}: no known category if the file is "
                        f"{columns.guessed_charset}, which is a guess; give --encoding, or save it as UTF-8"
                    )
        if unseen and not self._unseen:
            self._unseen_at = f"{columns.place(unseen[0], column)}: a category that the model has not seen"
            if columns.guessed_top and len(columns.cells) == 1 and columns.start == unseen[0] == 0:
                # With one column of text, nothing tells a title from a header, or a header from a row.
                self._advice += ", and if this line is the header, give its number with --header"
            if self._strict:
                raise InputError(f"{self._unseen_at}; {self._advice}")
        self._unseen += len(unseen)
        if columns.spelt and not self._doubtful_at:
            nulls = np.flatnonzero(np.isnan(codes)).tolist()
            doubts = (row for row in nulls if str(cells[row] or "").strip().lower() in self._doubtful)
            self._doubtful_at = next((columns.place(row, column) for row in doubts), "")
        return codes

    def finish(self, note: Note) -> None:
        """Tell of what was decided in all the parts."""
        if self._unseen:
            note(f"{self._unseen_at} ({counted(self._unseen, 'row')} in all); {self._advice}")
        if self._doubtful_at:
            note(
                f"{self._doubtful_at}: reading a missing value, though it could be meant as a category; "
                "Parquet keeps the two apart"
            )
