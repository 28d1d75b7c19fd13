"""Records to columns: where the header is, if there is one, and how wide the rows are."""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

from silentwood.errors import InputError
from silentwood.rows.columns import Columns, object_cells
from silentwood.rows.expectation import Expectation
from silentwood.rows.files.records import Record, settle_empty_rows, without_headings, without_total
from silentwood.rows.options import Note, ReadOptions
from silentwood.rows.spelling import is_blank, is_number, is_word, trimmed
from silentwood.rows.text import counted

_SAMPLE_RECORDS = 50
_HEADER_FIX = "give --header LINE, or --header 0 if there is none"


def arrange(
    records: Sequence[Record], file: str, options: ReadOptions, expected: Expectation, note: Note
) -> Columns:
    """Split off any title and the header, and check that the rest is a rectangle."""
    filled = [record for record in records if record.filled]
    if not filled:
        raise InputError(f"{file} is empty; give a file with a row on each line")
    if options.header is None:
        first, is_header = _start(filled[:_SAMPLE_RECORDS], file, options, expected, note)
        if first is not filled[0]:
            note(f"{file}: passing over what is above line {first.line} as a title")
    else:
        first, is_header = _stated_start(filled, file, options.header), options.header > 0

    if is_header:
        body = without_headings(first, [record for record in records if record.line > first.line], file, note)
    else:
        body = list(records) if first is filled[0] else [r for r in records if r.line >= first.line]
    body = settle_empty_rows(body, len(first.cells), file, options.empty_rows, expected, note)
    body = without_total(body, file, expected, note)
    width = _width(first, is_header, body, file, expected)
    if width == 1 and (gap := next((a.line for a, b in pairwise(body) if b.line > a.line + 1), None)):
        note(f"{file}, line {gap + 1}: passing over blank lines; write NA for a row with no value")
    padded = ([*record.cells[:width], *[None] * (width - len(record.cells))] for record in [first, *body])
    top, *rows = padded
    names = tuple("" if cell is None else str(cell) for cell in top) if is_header else None
    cells = [object_cells(row[column] for row in rows) for column in range(width)]
    return Columns(names, cells, len(body), file, [record.line for record in body], options)


def _stated_start(records: Sequence[Record], file: str, line: int) -> Record:
    for record in records:
        if line in (0, record.line):
            return record
    raise InputError(f"{file}, line {line}: there is no header here; {_HEADER_FIX}")


def _start(
    records: Sequence[Record], file: str, options: ReadOptions, expected: Expectation, note: Note
) -> tuple[Record, bool]:
    """The first record below any title, and whether it is a header."""
    width = Counter(len(record.cells) for record in reversed(records)).most_common(1)[0][0]
    if header := _named_header(records, width, expected):
        return header, True

    def is_name(cell: object) -> bool:
        return is_word(cell) and trimmed(str(cell)) not in options.missing and not is_known(cell)

    def is_known(cell: object) -> bool:
        return isinstance(cell, str) and trimmed(cell) in expected.words

    def may_be_title(record: Record) -> bool:
        opening = next(cell for cell in record.cells if not is_blank(cell))
        return is_name(opening) and record.filled <= width / 2

    start = next((i for i, record in enumerate(records) if not may_be_title(record)), 0)
    first, below = records[start], records[start + 1 :]
    if _counts_columns(first, below, file):
        note(f"{file}, line {first.line}: reading 0, 1, ... as the header; --header 0 makes it a row")
        return first, True

    # Only a column of numbers or of known categories can tell a name from a value.
    telling = [
        cell
        for column, cell in enumerate(first.cells)
        if not below or any(is_number(c) or is_known(c) for r in below for c in r.cells[column : column + 1])
    ]
    names, numbers = sum(map(is_name, telling)), sum(map(is_number, telling))
    if not telling:
        return first, not any(map(is_number, first.cells))
    if names and not numbers and names >= sum(map(is_known, telling)):
        return first, True
    if below and names and numbers:
        column = next(i for i, cell in enumerate(first.cells) if is_name(cell) and cell in telling)
        raise InputError(
            f"{file}, line {first.line}, column {column + 1}: text among numbers, so this line could be the "
            f"header or a faulty row; correct it, or {_HEADER_FIX}"
        )
    if start and len(records[start - 1].cells) == width:
        raise InputError(
            f"{file}, line {records[start - 1].line}: this could be a title, the header or a row; remove it, "
            f"or {_HEADER_FIX}"
        )
    return first, False


def _named_header(records: Sequence[Record], width: int, expected: Expectation) -> Record | None:
    """The record with most of the expected names, if it has more than half of them."""
    # A title may mention a name too, so the fuller record wins a tie.
    best = max(records, key=lambda record: (expected.share_named(record.cells), record.filled > width / 2))
    share = expected.share_named(best.cells)
    if any(map(is_word, best.cells)):
        return best if share > 0.5 else None
    # Names that are numbers can turn up in a row by chance, so only the first numbers can be a header.
    first = next((record for record in records if any(map(is_number, record.cells))), None)
    return best if share == 1 and first in (best, None) else None


def _counts_columns(first: Record, below: Sequence[Record], file: str) -> bool:
    """Whether this is the header 0, 1, 2, ... that pandas gives to columns with no names."""
    columns = [i for i, cell in enumerate(first.cells) if is_number(cell)]
    if len(columns) < 2 or [str(first.cells[i]).strip() for i in columns] != [*map(str, range(len(columns)))]:
        return False
    cells = (cell for record in below for i in columns for cell in record.cells[i : i + 1])
    if any(is_number(cell) and not str(cell).strip(" -").isdecimal() for cell in cells):
        return True
    raise InputError(f"{file}, line {first.line}: 0, 1, ... could be the header or a row; {_HEADER_FIX}")


def _width(first: Record, is_header: bool, body: Sequence[Record], file: str, expected: Expectation) -> int:
    """The count of columns, less those that a closing delimiter leaves with no name and no values."""
    width = len(first.cells)
    least = 1 if is_header else expected.width or 1
    while width > least and all(all(map(is_blank, r.cells[width - 1 : width])) for r in [first, *body]):
        width -= 1
    for line, cells in body:
        if len(cells) < width or not all(map(is_blank, cells[width:])):
            fix = "fill in the row" if len(cells) < width else "quote any cell that holds the delimiter"
            raise InputError(
                f"{file}, line {line}, column {min(len(cells), width) + 1}: {counted(len(cells), 'cell')} "
                f"where line {first.line} has {width}; {fix}, or remove the line"
            )
    return width
