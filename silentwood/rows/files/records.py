"""The records of a file, and those among them that are not rows. None is left out in silence.

The file and the user's options decide all of this. No model has a say.
"""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from silentwood.rows.options import Note
from silentwood.rows.spelling import is_blank, number
from silentwood.text import counted

_RULE = re.compile(r"[\s:=\u2013\u2014-]*")
_TOTAL = re.compile(r"(grand )?totals?|totaa?le?|sum(me|ma)?|gesamt|итого|合計|合计", re.IGNORECASE)
_COMMENT = re.compile(r"#([\s#]|$)")
_BYTES_A_CELL = 70
_BYTES_A_RECORD = 300


class Record(NamedTuple):
    """The cells of a line of text, or of a row of a sheet, where an empty one is None.

    `size` is about how many characters they show, and is 0 just if they show none.
    """

    line: int
    cells: Sequence[object]
    size: int

    @property
    def filled(self) -> int:
        """How many cells show something."""
        return sum(not is_blank(cell) for cell in self.cells)

    @property
    def reach(self) -> int:
        """How many cells there are, up to the last that shows something."""
        return next((i for i in range(len(self.cells), 0, -1) if not is_blank(self.cells[i - 1])), 0)

    @property
    def remark(self) -> bool:
        """Whether it opens as a comment does."""
        return isinstance(self.cells[0], str) and bool(_COMMENT.match(self.cells[0]))


def text_record(line: int, cells: Sequence[str]) -> Record:
    """The record of a line of text."""
    return Record(line, cells, len("".join(cells).strip()))


def in_parts(records: Iterable[Record], room: float) -> Iterator[list[Record]]:
    """Runs of records that take about `room` bytes each. There is always one, though it may be empty."""
    part: list[Record] = []
    used = 0
    for record in records:
        if used > room:
            yield part
            part, used = [], 0
        part.append(record)
        used += record.size + _BYTES_A_CELL * len(record.cells) + _BYTES_A_RECORD
    yield part


class Tally:
    """How many records of some kind there were, and the line of the first."""

    def __init__(self) -> None:
        self.count = self.line = 0

    def add(self, line: int, count: int = 1) -> None:
        self.count, self.line = self.count + count, self.line or line

    def tell(self, note: Note, file: str, doing: str, noun: str, rest: str = "") -> None:
        if self.count:
            note(f"{file}, line {self.line}: {doing} {counted(self.count, noun)}{rest}")


def is_rule(record: Record) -> bool:
    """Whether this could be a line of dashes that underlines a header."""
    dashes = all(is_blank(cell) or _RULE.fullmatch(str(cell)) for cell in record.cells)
    return dashes and (record.filled > 1 or "---" in str(record.cells[0]))


def without_comments(
    body: Iterable[Record], width: int, numeric: bool, file: str, note: Note
) -> Iterator[Record]:
    """Leave out `# ...` where it can be no row: it is not `width` wide, or the first column is `numeric`."""
    comments = Tally()
    for record in body:
        if record.remark and (numeric or len(record.cells) < width or record.reach > width):
            comments.add(record.line)
        else:
            yield record
    comments.tell(note, file, "passing over", "comment")


def settle_empty_rows(
    body: Iterable[Record], width: int, file: str, choice: str | None, likely: bool, note: Note
) -> Iterator[Record]:
    """pandas writes `,,,` for a row whose every value is missing, and a spreadsheet for a blank row.

    With no `choice`, it is a row where that is `likely`, unless it is one of a run that pads the file's end.
    """
    keep = choice == "keep" or (choice is None and likely)
    kept, skipped = Tally(), Tally()
    waiting: list[range] = []

    def release(as_rows: bool) -> Iterator[Record]:
        for lines in waiting:
            (kept if as_rows else skipped).add(lines[0], len(lines))
            yield from (Record(line, [""] * width, 0) for line in lines if as_rows)
        waiting.clear()

    for record in body:
        if record.size:
            if waiting:
                yield from release(keep)
            yield record
        elif len(record.cells) >= width:
            follows = waiting and waiting[-1].stop == record.line
            waiting.append(range(waiting.pop().start if follows else record.line, record.line + 1))
    yield from release(keep and (choice == "keep" or sum(map(len, waiting)) == 1))
    if choice is None:
        kept.tell(
            note,
            file,
            "reading",
            "row",
            " of empty cells as missing values; --empty-rows skip passes over them",
        )
    other = "; --empty-rows keep reads them as missing values" if choice is None else ""
    skipped.tell(note, file, "passing over", "row", f" of empty cells{other}")


def without_total(
    body: Iterable[Record], again: Callable[[], Iterable[Record]], file: str, note: Note
) -> Iterator[Record]:
    """Leave out a last row that calls itself a total, if it is one. `again` gives the body once more."""
    last, rows = None, 0
    for record in body:
        if last is not None:
            rows += 1
            yield last
        last = record
    if last is None:
        return
    titles = called_total(last)
    if rows and titles and (adds_up := _adds_up(again(), last, titles[0])) is not None:
        if adds_up:
            note(f"{file}, line {last.line}: passing over a row of totals")
            return
        note(f"{file}, line {last.line}: this is called a total but is not the sum, so it is read as a row")
    yield last


def called_total(record: Record) -> list[int]:
    """The columns in which a record calls itself a total."""
    return [i for i, c in enumerate(record.cells) if isinstance(c, str) and _TOTAL.fullmatch(c.strip(" :"))]


def _adds_up(body: Iterable[Record], last: Record, title: int) -> bool | None:
    """Whether half of its numbers are their columns' sums, or None if other rows are so called too."""
    readings = ((i, mark, number(str(cell), mark)) for i, cell in enumerate(last.cells) for mark in ".,")
    totals = {(column, mark): total for column, mark, total in readings if total}
    sums = dict.fromkeys(totals, 0.0)
    for line, cells, _ in body:
        if line == last.line:
            break
        if last.cells[title] in cells[title : title + 1]:
            return None
        for column, mark in sums:
            if column < len(cells) and math.isfinite(term := number(str(cells[column]), mark) or 0):
                sums[column, mark] += term
    summed = {place[0] for place, total in totals.items() if math.isclose(total, sums[place], rel_tol=1e-3)}
    return bool(summed) and 2 * len(summed) >= len({column for column, _ in totals})
