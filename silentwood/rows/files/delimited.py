"""Delimited text to records, each with the line it starts on. A damaged quote is an error, never a merge."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice, pairwise

from silentwood.errors import InputError
from silentwood.rows.files.records import Record, text_record
from silentwood.rows.options import Note
from silentwood.rows.spelling import is_word, number, spells_missing
from silentwood.text import counted

# A comma comes last, and so loses a tie, as it is also a decimal mark.
_DELIMITERS = "\t;|\u2502,"
_DECLARATION = re.compile(r'"?sep=([^"\r\n])"?[^\S\r\n]*[\r\n]+', re.IGNORECASE)
# What Markdown, the clients of databases, and pandas or Spark on a screen, put around a table.
_FRAME = re.compile(
    r"```\w*|\\\.|[+|]?-{2,}(\+-{2,})*\+(-{2,}\|?)?|[\u2500-\u257f]{3,}|\(\d+ rows?( affected)?\)"
    r"|\d+ rows? (in set.*|selected\.?)|\[\d+ rows x \d+ columns\]|only showing top \d+ rows?"
)
_UNDERLINE = re.compile(r" *-{2,}( +-+)+\s*")
_SAMPLE_RECORDS = 200


@dataclass(frozen=True)
class Dialect:
    """How a file writes its cells.

    `padded` has spaces before its quotes, `escaped` writes a quote in a cell as \\", and `quoted` opens each
    line with one. An `aligned` table is padded for the screen. `starts` are its columns, if only a line of
    dashes marks them.
    """

    delimiter: str
    padded: bool = False
    escaped: bool = False
    quoted: bool = False
    aligned: bool = False
    starts: tuple[int, ...] = ()


def dialect_of(opening: Sequence[str], delimiter: str | None, header: int | None) -> Dialect:
    """The dialect that the opening lines of a file show, from the line of its `header` if that is given."""
    if opening and (declared := _DECLARATION.fullmatch(opening[0])):
        opening, delimiter = ["", *opening[1:]], delimiter or declared[1]
    lines = [line for line in opening[max(0, (header or 0) - 1) :] if line.strip()]
    table = [line for line in lines if not _FRAME.fullmatch(line.strip())]
    if not delimiter and len(table) > 1 and _UNDERLINE.fullmatch(table[1]):
        return Dialect(
            " ", aligned=True, starts=(0, *(gap.end() for gap in re.finditer("- +(?=-)", table[1])))
        )
    delimiter = delimiter or _sniff([line for line in table if not line.startswith("# ")] or table)
    text = "".join(table)
    dialect = Dialect(
        delimiter,
        # Spaces after a delimiter may belong to a category, so they go only where they hide a quote.
        padded=not _has_empty_cells(table) if delimiter == " " else f'{delimiter} "' in text,
        quoted=all(line.startswith('"') for line in table),
        aligned=delimiter in "|\u2502" and len(table) < len(lines),
    )
    escaped = replace(dialect, escaped=True)
    return escaped if '\\"' in text and _reach(table, escaped) > _reach(table, dialect) else dialect


def delimited_records(lines: Iterable[str], dialect: Dialect, file: str, note: Note) -> Iterator[Record]:
    """The records of a text, but for blank lines and the frame around a table."""
    framing, first = 0, 0
    for record in _cut(lines, dialect.starts, file) if dialect.starts else _split(lines, dialect, file):
        cells = record.cells
        if len(cells) == 1 or (record.size < 40 and dialect.delimiter == " "):
            text = " ".join(map(str, cells)).strip()
            if _FRAME.fullmatch(text):
                framing, first = framing + 1, first or record.line
                continue
            if not text and cells == [cells[0]] and cells[0]:
                continue
        yield text_record(record.line, [str(cell).strip() for cell in cells]) if dialect.aligned else record
    if framing:
        note(f"{file}, line {first}: passing over {counted(framing, 'line')} around the table")


def _split(lines: Iterable[str], dialect: Dialect, file: str, strict: bool = True) -> Iterator[Record]:
    lines = ("\n" if not i and _DECLARATION.fullmatch(line) else line for i, line in enumerate(lines))
    if dialect.delimiter == " " and dialect.padded:
        lines = (line.strip(" \r\n") + "\n" for line in lines)
    if dialect.escaped:
        lines = (re.sub(r'\\(["\\])', lambda m: '""' if m[1] == '"' else "\\", line) for line in lines)
    reader = csv.reader(lines, delimiter=dialect.delimiter, skipinitialspace=dialect.padded, strict=strict)
    line = 1
    try:
        for cells in reader:
            if cells:
                yield text_record(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        fault = (
            'a quote (") opens a cell and does not close at its end; close it, and double any quote inside'
        )
        if "limit" in str(error):
            fault = f"a cell of over {csv.field_size_limit():,} characters, or {fault}"
        raise InputError(f"{file}, line {line}: {fault} a cell") from None


def _cut(lines: Iterable[str], starts: Sequence[int], file: str) -> Iterator[Record]:
    for line, text in enumerate(lines, 1):
        if _FRAME.fullmatch(text.strip()):
            yield text_record(line, [text])
        elif any(text[start - 1 : start].strip() for start in starts[1:]):
            raise InputError(f"{file}, line {line}: a cell runs past its column's dashes; export it as CSV")
        elif text.strip():
            yield text_record(line, [text[start:stop] for start, stop in pairwise([*starts, len(text)])])


def _sample(lines: Sequence[str], dialect: Dialect, strict: bool = False) -> list[Record]:
    records: list[Record] = []
    with suppress(InputError):
        records.extend(islice(_split(lines, dialect, "", strict), _SAMPLE_RECORDS))
    return records


def _has_empty_cells(lines: Sequence[str]) -> bool:
    """Whether each space parts two cells, as pandas writes them, since runs of spaces give uneven rows."""
    samples = (_sample(lines, Dialect(" ", padded)) for padded in (False, True))
    each, runs = ({len(record.cells) for record in records} for records in samples)
    return len(each) == 1 < len(runs) and each == {max(runs)}


def _reach(lines: Sequence[str], dialect: Dialect) -> int:
    """How many records are read before a quote goes wrong."""
    return len(_sample(lines, dialect, strict=True))


def _sniff(lines: Sequence[str]) -> str:
    """The delimiter that gives the most records one width."""
    if _one_column_of_numbers(lines):
        return ";"
    agreement = {delimiter: _agreement(_sample(lines, Dialect(delimiter))) for delimiter in _DELIMITERS}
    best = max(agreement, key=agreement.__getitem__)
    if agreement[best]:
        return best
    # Spaces are also found within the cells of a single column of text.
    records = _sample(lines, Dialect(" ", padded=True))
    even = _agreement(records) == len(records) or all(line.startswith('"') for line in lines)
    numeric = sum(not all(map(is_word, record.cells)) for record in records if len(record.cells) > 1)
    return " " if _agreement(records) and (even or 2 * numeric >= _agreement(records)) else ","


def _agreement(records: Sequence[Record]) -> int:
    widths = [len(record.cells) for record in records]
    for width, count in Counter(width for width in widths if width > 1).most_common(1):
        body = widths[widths.index(width) :]
        if 2 * body.count(1) <= len(body):
            return count
    return 0


def _one_column_of_numbers(lines: Sequence[str]) -> bool:
    """Whether the commas of a file are decimal marks under a single name."""
    header, *body = lines or [""]
    if any(delimiter in header for delimiter in _DELIMITERS) or not any("," in line for line in body):
        return False
    return all(number(line, ",") is not None or spells_missing(line.replace('"', "")) for line in body)
