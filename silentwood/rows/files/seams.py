"""Where text files were joined end to end, the header comes again among the rows. It must not be scored.

A repeat of the header is passed over, even in another spelling, and so are its title and the dashes under it.
Anything else that looks like a header is refused, since the rows below it may have other columns. The file
alone decides this. No model has a say.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise

from silentwood.errors import InputError
from silentwood.rows.files.records import Record, Tally, called_total, is_rule
from silentwood.rows.options import Note
from silentwood.rows.spelling import is_blank, is_number, is_word, letters


def _kind(cell: object) -> str:
    text = "" if cell is None else str(cell).strip()
    return "blank" if not text else "other" if not text.isdecimal() else "long" if len(text) > 3 else "short"


class Seams:
    """Finds a `header` again. `titles` are the records above it, and `sample` the first ones below."""

    def __init__(self, titles: Sequence[Record], header: Record, sample: Sequence[Record], file: str) -> None:
        self._titles, self._header, self._file = titles, header, file
        self._spelt = [*map(letters, header.cells[: header.reach])]
        self._names = {
            name for name, cell in zip(self._spelt, header.cells, strict=False) if not is_blank(cell)
        }
        self._wordy = any(map(is_word, header.cells))
        self._lettered = not any(map(str.isdecimal, self._names))
        rows = [record for record in sample if not self._is_mostly_names(record)]
        # A column `smoker` may hold the value `smoker`, which is then no sign of a header.
        self._telling = self._names - {letters(cell) for record in rows for cell in record.cells} - {""}
        # Likewise `Total` may be a category, if it comes anywhere but just above a header.
        inner = (above for above, below in pairwise(sample) if not self._is_mostly_names(below))
        self._has_totals = not any(map(called_total, inner))
        if not self._wordy:
            # Numbers may come again by chance, unless no row has one of their kind in that column.
            seen = {(i, _kind(cell)) for record in rows for i, cell in enumerate(record.cells)}
            odd = len(rows) > 1 and any((i, _kind(c)) not in seen for i, c in enumerate(header.cells))
            self._telling = self._names if odd else set()

    def rows(self, body: Iterable[Record], note: Note) -> Iterator[Record]:
        """The records that are no part of a heading."""
        repeats = Tally()
        titles = [title.cells for title in self._titles]
        # What may be a title is held back until the next record tells.
        held: list[Record] = []
        last: Record | None = None
        at_top, ruled = True, False
        for record in body:
            if record.size and self._repeats(record):
                self._check_above(last, bool(held))
                repeats.add(record.line)
                held, last, at_top = [], None, ruled
                continue
            if at_top and is_rule(record):
                if not ruled:
                    note(f"{self._file}, line {record.line}: passing over a line of dashes under the header")
                ruled = True
            elif record.cells in titles or (held and not record.size):
                held.append(record)
            else:
                if held:
                    yield from held
                    held = []
                yield record
                last = record if record.size else last
            at_top = False
        yield from held
        repeats.tell(note, self._file, "passing over", "repeat", " of the header")

    def _repeats(self, record: Record) -> bool:
        """Whether this is the header again. Another header is refused."""
        cells = record.cells
        if self._wordy and cells == self._header.cells:
            return True
        # Nearly every record is a row, which a few of its cells are enough to show. Most are plain numbers.
        for cell in (*cells[:2], cells[-1]):
            if (not self._lettered or str(cell).strip("0123456789.,-")) and letters(cell) in self._names:
                break
        else:
            return False
        if not self._is_mostly_names(record):
            return False
        spelt = [*map(letters, cells[: record.reach])]
        if self._telling.isdisjoint(spelt):
            return False
        if spelt != self._spelt or len(self._names) < self._header.filled:
            reordered = sorted(spelt) == sorted(self._spelt)
            fault = "has its columns in another order than" if reordered else "has other columns than"
            raise InputError(
                f"{self._file}, line {record.line}: a second header, which {fault} line {self._header.line}; "
                "give each of the files that were joined by itself, or give them the same columns"
            )
        if not self._wordy or len(spelt) == 1:
            raise InputError(
                f"{self._file}, line {record.line}: this could be a row, or the header of line "
                f"{self._header.line} again; remove it if it is the header, or else save the rows as Parquet"
            )
        return True

    def _is_mostly_names(self, record: Record) -> bool:
        """Whether half of its cells or more are the header's names, and none of the rest is a number."""
        if not self._wordy:
            return sorted(map(str, record.cells)) == sorted(map(str, self._header.cells))
        shared = self._names.intersection(map(letters, record.cells)) - {""}
        others = (cell for cell in record.cells if letters(cell) not in shared)
        enough = 2 * len(shared) >= len(self._names) and len(shared) >= min(2, len(self._names))
        return enough and not any(map(is_number, others))

    def _check_above(self, last: Record | None, titled: bool) -> None:
        """The record before a repeat may be the total of one file, or the title of the next."""
        if last is None or last.remark:
            return
        shapes = {(title.filled, title.reach) for title in self._titles}
        title = not titled and (last.filled, last.reach) in shapes and last.reach < self._header.reach
        title &= not any(map(is_number, last.cells))
        total = self._has_totals and called_total(last) and not all(map(is_word, last.cells))
        if title or total:
            raise InputError(
                f"{self._file}, line {last.line}: this could be a row, or a {'title' if title else 'total'} "
                "where two files were joined; remove it, or give each file by itself"
            )
