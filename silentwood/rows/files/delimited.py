"""Delimited text to records, each with the line it starts on. A damaged quote is an error, never a merge."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from silentwood.errors import InputError
from silentwood.rows.expectation import Expectation
from silentwood.rows.files.records import Record
from silentwood.rows.spelling import number, spells_missing

# A comma comes last, and so loses a tie, as it is also a decimal mark.
_DELIMITERS = "\t;|,"
_DECLARATION = re.compile(r'"?sep=([^"\r\n])"?[^\S\r\n]*(?=[\r\n])', re.IGNORECASE)
# Rows that were copied from Markdown come between fences.
_FENCE = re.compile(r"```\w*")
_SAMPLE_RECORDS = 200


def split(text: str, file: str, delimiter: str | None, expected: Expectation) -> tuple[list[Record], str]:
    """The records of a text, blank lines aside, and the delimiter between their cells."""
    if declared := _DECLARATION.match(text):
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    delimiter = delimiter or _sniff(text, expected)
    return list(_records(text, file, delimiter)), delimiter


def _records(text: str, file: str, delimiter: str, strict: bool = True) -> Iterator[Record]:
    lines: Iterator[str] = io.StringIO(text, newline="")
    if delimiter == " ":
        lines = (line.strip(" \r\n") + "\n" for line in lines)
    # Spaces after a delimiter may belong to a category, so they go only where they hide a quote.
    padded = delimiter == " " or f'{delimiter} "' in text
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=padded, strict=strict)
    line = 1
    try:
        for cells in reader:
            if len(cells) > 1 or (cells and not cells[0].isspace() and not _FENCE.fullmatch(cells[0])):
                yield Record(line, cells)
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f'{file}, line {line}: a quote (") opens a cell and does not close at its end; close it, and '
            "double any quote inside a cell"
        ) from None


def _sniff(text: str, expected: Expectation) -> str:
    """The delimiter that gives the most records one width."""
    if expected.width == 1 and _one_column_of_numbers(text):
        return ";"
    agreement = {delimiter: _agreement(text, delimiter) for delimiter in _DELIMITERS}
    best = max(agreement, key=agreement.__getitem__)
    if agreement[best]:
        return best
    return " " if expected.width != 1 and _agreement(text, " ") else ","


def _agreement(text: str, delimiter: str) -> int:
    widths: list[int] = []
    with suppress(InputError):
        records = islice(_records(text, "", delimiter, strict=False), _SAMPLE_RECORDS)
        widths.extend(len(record.cells) for record in records)
    for width, count in Counter(width for width in widths if width > 1).most_common(1):
        body = widths[widths.index(width) :]
        if 2 * body.count(1) <= len(body):
            return count
    return 0


def _one_column_of_numbers(text: str) -> bool:
    """Whether the commas of a file are decimal marks under a single name."""
    header, *lines = text.strip().splitlines() or [""]
    if any(delimiter in header for delimiter in _DELIMITERS) or "," not in text:
        return False
    return all(number(line, ",") is not None or spells_missing(line) for line in lines)
