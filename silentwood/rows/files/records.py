"""The records of a file, and those among them that are not rows. None is left out in silence."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from silentwood.rows.expectation import Expectation
from silentwood.rows.options import Note
from silentwood.rows.spelling import is_blank, is_word, number
from silentwood.rows.text import counted

_RULE = re.compile(r"[\s:=\u2013\u2014-]*")
_TOTAL = re.compile(r"(grand )?totals?|totaa?le?|sum(me|ma)?|gesamt|итого|合計|合计", re.IGNORECASE)


class Record(NamedTuple):
    """The cells of a line of text, or of a row of a sheet, where an empty one is None."""

    line: int
    cells: Sequence[object]

    @property
    def filled(self) -> int:
        """How many cells show something."""
        return sum(not is_blank(cell) for cell in self.cells)


def without_headings(header: Record, body: list[Record], file: str, note: Note) -> list[Record]:
    """Leave out a line of dashes under the header, and the header's repeats in files joined end to end."""
    if body and body[0].filled > 1 and all(is_blank(c) or _RULE.fullmatch(str(c)) for c in body[0].cells):
        note(f"{file}, line {body[0].line}: passing over a line of dashes under the header")
        body = body[1:]
    repeats = [record.line for record in body if record.cells == header.cells]
    if not repeats or not any(map(is_word, header.cells)):
        return body
    note(f"{file}, line {repeats[0]}: passing over {counted(len(repeats), 'repeat')} of the header")
    return [record for record in body if record.cells != header.cells]


def settle_empty_rows(
    body: list[Record], width: int, file: str, choice: str | None, expected: Expectation, note: Note
) -> list[Record]:
    """pandas writes `,,,` for a row whose every value is missing, and a spreadsheet for a blank row.

    It is taken for a row if it could be one: a line of text with just the model's columns, and so no id or
    label that is lacking, and not one of a run that pads the end of the file.
    """
    empty = [record for record in body if all(map(is_blank, record.cells))]
    whole = [record.line for record in empty if len(record.cells) >= width]
    kept = whole if choice == "keep" else []
    if choice is None and whole:
        if width == expected.width and None not in empty[0].cells:
            last = next((record.line for record in reversed(body) if record.filled), 0)
            padded = sum(line > last for line in whole) > 1
            kept = [line for line in whole if line < last or not padded]
        if kept:
            note(
                f"{file}, line {kept[0]}: reading {counted(len(kept), 'row')} of empty cells as missing "
                "values; --empty-rows skip passes over them"
            )
        if skipped := whole[len(kept) :]:
            note(
                f"{file}, line {skipped[0]}: passing over {counted(len(skipped), 'row')} of empty cells; "
                "--empty-rows keep reads them as missing values"
            )
    dropped = {record.line for record in empty} - {*kept}
    return [record for record in body if record.line not in dropped]


def without_total(body: list[Record], file: str, expected: Expectation, note: Note) -> list[Record]:
    """Leave out a last row that calls itself a total, if it is one."""
    if len(body) < 2:
        return body
    *rows, last = body
    for column, cell in enumerate(last.cells):
        if isinstance(cell, str) and _TOTAL.fullmatch(cell.strip(" :")) and cell not in expected.words:
            if any(cell in row.cells[column : column + 1] for row in rows):
                break
            if any(_adds_up(body, other, mark) for other in range(len(last.cells)) for mark in ".,"):
                note(f"{file}, line {last.line}: passing over a row of totals")
                return rows
            note(
                f"{file}, line {last.line}: this is called a total but is not the sum, so it is read as a row"
            )
    return body


def _adds_up(body: list[Record], column: int, mark: str) -> bool:
    *terms, total = (number(str(r.cells[column]), mark) if column < len(r.cells) else None for r in body)
    return bool(total and math.isclose(total, sum(term or 0 for term in terms), rel_tol=1e-3))
