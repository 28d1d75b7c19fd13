"""Where a table starts, and whether it starts with a header, as told by its first records alone.

No model has a say: a server that could choose the header could learn from the count of rows what a row holds.
"""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from silentwood.errors import InputError
from silentwood.rows.files.delimited import Dialect
from silentwood.rows.files.records import Record, is_rule
from silentwood.rows.options import Note, ReadOptions
from silentwood.rows.spelling import is_blank, is_id_or_label, is_number, is_word, letters, trimmed

SAMPLE_RECORDS = 200
_MOST_TITLES = 10
_YEAR = re.compile("(19|20)[0-9][0-9]")
HEADER_FIX = "give --header LINE, or --header 0 if there is none"


class Top(NamedTuple):
    """The `first` record below any title. A header has `names`, one for each column.

    `doubt` is the refusal that is due unless the model's names bear the header out.
    """

    first: Record
    names: tuple[str, ...] | None
    doubt: str | None = None


def find_top(
    records: Sequence[Record], file: str, options: ReadOptions, dialect: Dialect | None, note: Note
) -> Top:
    """`records` are the first that show something, from the header's line if the user gave that."""
    if options.header and (not records or records[0].line != options.header):
        raise InputError(f"{file}, line {options.header}: there is no header here; {HEADER_FIX}")
    if not records:
        raise InputError(f"{file} is empty; give a file with a row on each line")
    plain = [record for record in records if not record.remark] or records
    width = Counter(len(record.cells) for record in reversed(plain)).most_common(1)[0][0]
    if options.header == 0:
        first = next(record for record in records if not record.remark or len(record.cells) == width)
        if first is not records[0]:
            note(f"{file}: passing over the comments above line {first.line}")
        return Top(first, None)
    if dialect and dialect.delimiter == " ":
        records = _unmarked(records, width)
    start = 0 if options.header else max(0, [len(record.cells) for record in records].index(width) - 1)
    if dialect and _has_row_names(records[start], records[start + 1 :], dialect):
        note(f"{file}, line {records[start].line}: one name is lacking, so the first column names the rows")
        top = Top(records[start], ("", *_names(records[start])))
    elif options.header:
        return Top(records[0], _names(records[0]))
    elif titled := _below_wide_title(records, width, options):
        doubt = (
            f"{file}, line {titled.line}: this could be the header below a title, or else a second header of "
            f"units, or a faulty row; give --header {titled.line}, or remove the line"
        )
        top = Top(titled, _names(titled), doubt)
    else:
        first, is_header = _start(records, width, file, options, note)
        top = Top(first, _names(first) if is_header else None)
    if top.first is not records[0]:
        note(f"{file}: passing over what is above line {top.first.line} as a title")
    return top


def _names(record: Record) -> tuple[str, ...]:
    return tuple("" if cell is None else str(cell) for cell in record.cells)


def _unmarked(records: Sequence[Record], width: int) -> Sequence[Record]:
    """NumPy writes a header as `# a b`, in the last comment above the rows."""
    last = next((index for index, record in enumerate(records) if not record.remark), 0) - 1
    if last < 0 or records[last].cells[0] != "#" or len(records[last].cells) != width + 1:
        return records
    return [*records[:last], records[last]._replace(cells=records[last].cells[1:]), *records[last + 1 :]]


def _has_row_names(header: Record, below: Sequence[Record], dialect: Dialect) -> bool:
    """R's `write.table`, and a printed data frame, give no name to the column that names the rows."""
    rows = [record for record in below if not record.remark]
    if not rows or header.remark or any(len(record.cells) != len(header.cells) + 1 for record in rows):
        return False
    if not all(map(is_word, header.cells)) or all(is_blank(record.cells[-1]) for record in rows):
        return False
    names = [str(record.cells[0]).strip() for record in rows]
    if dialect.quoted:
        return len({*names}) == len(names)
    counts = any(names == [str(first + row) for row in range(len(rows))] for first in (0, 1))
    return counts and min(len(rows), len(header.cells)) > 1 and not is_id_or_label(str(header.cells[0]))


def _start(
    records: Sequence[Record], width: int, file: str, options: ReadOptions, note: Note
) -> tuple[Record, bool]:
    """The first record below any title, and whether it is a header."""
    if header := _below_preamble(records, width, options):
        return header, True

    def may_be_title(record: Record) -> bool:
        opening = next(cell for cell in record.cells if not is_blank(cell))
        sparse = _is_name(opening, options) and record.filled <= width / 2
        return sparse or (record.remark and len(record.cells) != width)

    start = next((i for i, record in enumerate(records) if not may_be_title(record)), 0)
    first, below = records[start], records[start + 1 :]
    if _counts_columns(first, below, file):
        note(f"{file}, line {first.line}: reading 0, 1, ... as the header; --header 0 makes it a row")
        return first, True
    signs = _signs(first, below, options)
    if not signs.header and _names_by_numbers(first, below):
        note(f"{file}, line {first.line}: reading these numbers as the header; --header 0 makes it a row")
        return first, True
    if signs.header:
        return first, True
    if below and signs.names:
        raise InputError(
            f"{file}, line {first.line}, column {signs.names[0] + 1}: text among numbers, so this line could "
            f"be the header or a faulty row; correct it, or {HEADER_FIX}"
        )
    if start and len(records[start - 1].cells) == width:
        raise InputError(
            f"{file}, line {records[start - 1].line}: this could be a title, the header or a row; remove it, "
            f"or {HEADER_FIX}"
        )
    return first, False


def _below_preamble(records: Sequence[Record], width: int, options: ReadOptions) -> Record | None:
    """A clear header, with nothing above it but comments, and words that do not span the table."""
    reach = max(record.reach for record in records if len(record.cells) == width)
    for index, record in enumerate(records):
        below = records[index + 1 :]
        if reach <= record.reach <= width and not _stands_apart(record, below, options):
            signs = _signs(record, below, options)
            # With no column of numbers to go by, only lines that can be no rows may come first.
            misfits = all(not reach <= len(above.cells) <= width for above in records[:index])
            return record if signs.header and (signs.names or misfits) else None
        if not _is_name(next(cell for cell in record.cells if not is_blank(cell)), options):
            break
    return None


def _below_wide_title(records: Sequence[Record], width: int, options: ReadOptions) -> Record | None:
    """The header, if a title that could pass for one comes first: the last line of words above numbers."""
    for index, record in enumerate(records[1 : _MOST_TITLES + 1], 1):
        rows = [row for row in records[index + 1 :] if not row.remark and not is_rule(row)]
        wordy = not (record.remark or is_rule(record) or any(map(is_number, record.cells)))
        if len(record.cells) != width or not wordy or not rows:
            continue
        signs, above = _signs(record, rows, options), records[:index]
        if not signs.header or not signs.names or _names_any(rows[0], signs.names, options):
            continue
        rivals = [line for line in above if len(line.cells) == width and 2 * line.filled > width]
        if not rivals or record is _below_preamble(records, width, options):
            return None
        repeats = any(line.cells == record.cells for line in above)
        if repeats or not all(_names_any(line, signs.names, options) for line in rivals):
            return None
        if len(signs.names) > 1:
            return record
        # One word above numbers may be a row's, in a column of codes such as 2, 4 and `5more`.
        others = [row for row in rows if row.cells not in (record.cells, *(line.cells for line in above))]
        coded = any(_names_any(row, signs.names, options) for row in others)
        numbered = any(map(str.isdigit, str(record.cells[signs.names[0]])))
        return None if coded or numbered or any(map(is_blank, record.cells[1 : rows[0].reach])) else record
    return None


def _names_any(record: Record, columns: Sequence[int], options: ReadOptions) -> bool:
    return any(_is_name(cell, options) for column in columns for cell in record.cells[column : column + 1])


def _stands_apart(record: Record, below: Sequence[Record], options: ReadOptions) -> bool:
    """Whether a line as wide as the table is a comment, or is set off by a gap, above a clear header."""
    if len(below) < 2 or any(map(is_number, record.cells)):
        return False
    gap = below[0].line > record.line + 1 and below[1].line == below[0].line + 1
    signs = _signs(below[0], below[1:], options) if gap or record.remark else None
    return signs is not None and signs.header and bool(signs.names)


class _Signs(NamedTuple):
    """The columns in which a record has a name above numbers, and whether it is a header on the whole."""

    names: list[int]
    header: bool


def _signs(first: Record, below: Sequence[Record], options: ReadOptions) -> _Signs:
    """A word above numbers is a name. A number there is a value, and so is a word that comes again."""
    rows = [record for record in below if not record.remark and not is_rule(record)]
    others = _without_repeats(first, rows)
    names, values, telling = [], 0, False
    for column, cell in enumerate(first.cells):
        cells = [record.cells[column] for record in others if column < len(record.cells)]
        numbers = sum(map(is_number, cells[:30])) or sum(map(is_number, cells))
        numeric = not rows or (numbers and sum(map(is_word, cells[:30])) <= max(1, numbers // 4))
        recurs = cell in cells or (len(first.cells) == 1 and not numeric and len(others) < len(rows))
        if is_word(cell) and recurs:
            values += not numeric
        elif numeric and not (not column and is_blank(cell) and _is_index(cells)):
            telling = True
            values += is_number(cell)
            names += [column] * _is_name(cell, options)
    if not telling:
        return _Signs([], not values and not any(map(is_number, first.cells)))
    return _Signs(names, len(names) > values and (len(names) > 1 or not values))


def _without_repeats(first: Record, rows: Sequence[Record]) -> list[Record]:
    """Files that were joined repeat the header, perhaps in another order or spelling."""
    others = [record for record in rows if record.cells != first.cells]
    names = {*map(letters, first.cells)} - {""}
    if len(names) < 2 or len(names) < first.filled or any(map(is_number, first.cells)):
        return others
    apart = [record for record in others if not names <= {*map(letters, record.cells)}]
    # Words that other rows hold too are values, in whatever order they come.
    shared = any(names.intersection(map(letters, record.cells)) for record in apart)
    return apart if apart and not shared else others


def _is_name(cell: object, options: ReadOptions) -> bool:
    return is_word(cell) and trimmed(str(cell)) not in options.missing


def _is_index(cells: Sequence[object]) -> bool:
    """Whether this could be the index that pandas writes first, under no name."""
    return all(str(cell).strip().isdecimal() for cell in cells) and len({*cells}) == len(cells)


def _names_by_numbers(first: Record, below: Sequence[Record]) -> bool:
    """Whether this is a run of years over other values, or stands over the index that pandas writes."""
    cells = [str(cell).strip() for cell in first.cells if not is_blank(cell)]
    if len(below) < 3 or len({*cells}) < len(cells):
        return False
    if is_blank(first.cells[0]) and len(cells) == len(first.cells) - 1:
        return all(str(record.cells[0]) == str(row) for row, record in enumerate(below))
    years = [int(cell) for cell in cells if _YEAR.fullmatch(cell)]
    run = len(years) == sum(map(is_number, cells)) > 2 and years == [*range(years[0], years[0] + len(years))]
    return run and not any(_YEAR.fullmatch(str(cell).strip()) for cell in below[0].cells)


def _counts_columns(first: Record, below: Sequence[Record], file: str) -> bool:
    """Whether this is the header 0, 1, 2, ... that pandas gives to columns with no names."""
    columns = [i for i, cell in enumerate(first.cells) if is_number(cell)]
    if len(columns) < 2 or [str(first.cells[i]).strip() for i in columns] != [*map(str, range(len(columns)))]:
        return False
    cells = (cell for record in below for i in columns for cell in record.cells[i : i + 1])
    if any(is_number(cell) and not str(cell).strip(" -").isdecimal() for cell in cells):
        return True
    raise InputError(f"{file}, line {first.line}: 0, 1, ... could be the header or a row; {HEADER_FIX}")
