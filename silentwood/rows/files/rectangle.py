"""Records to columns, a part at a time: split off the title and the header, and check for a rectangle."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice

import numpy as np

from silentwood.errors import InputError
from silentwood.rows.columns import Cells, Columns
from silentwood.rows.files.delimited import Dialect
from silentwood.rows.files.header import SAMPLE_RECORDS, Top, find_top
from silentwood.rows.files.records import (
    Record,
    in_parts,
    settle_empty_rows,
    without_comments,
    without_total,
)
from silentwood.rows.files.seams import Seams
from silentwood.rows.options import Note, ReadOptions, unsaid
from silentwood.rows.spelling import folded, is_blank, is_id_or_label, is_number, is_word
from silentwood.text import counted

# Each call reads the file from its start.
Records = Callable[[Note], Iterable[Record]]

_SAMPLE_BYTES = 16 << 20
_FEWEST_NAMES = 5
_NAMES = re.compile(
    r".*names?|e_?mail|who|person|customer|client|patient|employee|student|user|member|applicant|company"
    r"|nom|nombre|nome|naam|namn|navn|kunde|cliente|имя|фио|姓名|氏名|名前"
)


def rectangle_parts(
    records: Records, file: str, options: ReadOptions, dialect: Dialect | None, room: float, note: Note
) -> Iterator[Columns]:
    """The rows among some records. `dialect` is None for a sheet."""
    shown = (record for record in records(unsaid) if record.size and record.line >= (options.header or 0))
    sample = next(in_parts(islice(shown, SAMPLE_RECORDS), _SAMPLE_BYTES))
    top = find_top(sample, file, options, dialect, note)
    table = [record for record in sample if record.line > top.first.line and not record.remark]
    width = len(top.names or top.first.cells)
    # A closing delimiter adds a column, which not every line need have.
    least = min(width, max(record.reach for record in [top.first, *table]))
    openings = [record.cells[0] for record in table]
    numeric = any(map(is_number, openings)) and not any(map(is_word, openings))
    spaced = dialect is not None and dialect.delimiter == " "
    # A row that lacks even its name, id or label was left blank by someone, and not written by pandas.
    # A lone column of words is a feature, however they differ.
    known = [] if least == 1 else table if top.names else [top.first, *table]
    filled = (_is_always_filled(top.names, column, known) for column in range(least))
    likely = dialect is not None and (dialect.aligned or not any(filled))
    titles = [record for record in sample if record.line < top.first.line]
    seams = Seams(titles, top.first, table, file) if top.names else None
    first_row = top.first.line + 1 if top.names else top.first.line * (top.first.line > sample[0].line)

    def body(note: Note) -> Iterator[Record]:
        rows: Iterable[Record] = (record for record in records(note) if record.line >= first_row)
        if seams:
            rows = seams.rows(rows, note)
        rows = without_comments(rows, width, numeric or spaced, file, note)
        return settle_empty_rows(rows, least, file, options.empty_rows, likely, note)

    rows = without_total(body(note), lambda: body(unsaid), file, note)
    start = 0
    for part in in_parts(_noting_gaps(rows, file, note) if least == 1 else rows, room):
        yield Columns(
            top.names,
            _columns(part, top, least, width, file),
            len(part),
            file,
            start=start,
            lines=[record.line for record in part],
            options=options,
            spelt=True,
            delimiter=dialect.delimiter if dialect else None,
            guessed_top=None if options.header is not None else top.first.line,
            doubt=top.doubt,
        )
        start += len(part)


def _is_always_filled(names: Sequence[str] | None, column: int, sample: Sequence[Record]) -> bool:
    """Whether a column holds ids, labels or names. Names are words that nearly all differ."""
    name = folded(names[column]) if names and column < len(names) else None
    if name is not None and (is_id_or_label(name) or name.endswith("_id")):
        return True
    cells = [cell for record in sample for cell in record.cells[column : column + 1]]
    if not cells or not all(map(is_word, cells)):
        return False
    distinct = len({*cells})
    if name and _NAMES.fullmatch(name):
        return name == "name" or 2 * distinct > len(cells)
    # A few rows may differ in a category too.
    return distinct >= max(_FEWEST_NAMES, 0.9 * len(cells))


def _noting_gaps(rows: Iterable[Record], file: str, note: Note) -> Iterator[Record]:
    last, noted = 0, False
    for record in rows:
        if last and record.line > last + 1 and not noted:
            note(f"{file}, line {last + 1}: passing over blank lines; write NA for a row with no value")
            noted = True
        last = record.line
        yield record


def _columns(part: Sequence[Record], top: Top, least: int, width: int, file: str) -> list[Cells]:
    rows = (r.cells if len(r.cells) == width else _fitted(r, top, least, width, file) for r in part)
    return list(np.fromiter(chain.from_iterable(rows), object, len(part) * width).reshape(-1, width).T)


def _fitted(record: Record, top: Top, least: int, width: int, file: str) -> list[object]:
    """A record's cells, less or plus those that a closing delimiter leaves empty."""
    line, cells, _ = record
    if len(cells) >= least and all(map(is_blank, cells[width:])):
        return [*cells[:width], *[""] * (width - len(cells))]
    width = least if len(cells) < least else width
    fix = "fill in the row" if len(cells) < width else "quote any cell that holds the delimiter"
    if top.names and len(cells) == width + 1 and line == top.first.line + 1:
        fix = f"if the first column names the rows, as R writes it, give it a name too; else {fix}"
    raise InputError(
        f"{file}, line {line}, column {min(len(cells), width) + 1}: {counted(len(cells), 'cell')} "
        f"where line {top.first.line} has {width}; {fix}, or remove the line"
    )
