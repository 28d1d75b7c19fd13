"""A text file to columns: choose its charset and its format, and read it a part at a time."""

import hashlib
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

from silentwood.errors import InputError
from silentwood.rows.columns import Columns
from silentwood.rows.expectation import Expectation
from silentwood.rows.files.arff import arff_records, is_arff
from silentwood.rows.files.charsets import borne_out, own_charset, refuse_joined_utf8, text_lines
from silentwood.rows.files.delimited import Dialect, delimited_records, dialect_of
from silentwood.rows.files.json_lines import is_json_lines, json_parts
from silentwood.rows.files.libsvm import is_libsvm, libsvm_parts
from silentwood.rows.files.rectangle import rectangle_parts
from silentwood.rows.files.source import Source
from silentwood.rows.options import Note, ReadOptions, unsaid

_OPENING_LINES = 1000
_OPENING_CHARACTERS = 4 << 20
_REFUSED = {
    r'\[\s*[\[{]|\{\s*"[^"\n]*"\s*:': "JSON, but not with a row on each line",
    r"(?i)<(\?xml|!doctype|html|table)\b": "XML or HTML",
    r"(?i)((--|/\*).*\n\s*+)*+(insert into |create table |pragma \w+=|begin transaction;)": "an SQL script",
    r"\\begin\{tab": "a LaTeX table",
    r"-\[ RECORD 1 \]|\*{5,} 1\. row \*": "a listing with a line for each cell",
    r"version https://git-lfs": "a Git LFS pointer to a file that has not been fetched",
}


def text_parts(
    source: Source, options: ReadOptions, expected: Expectation, room: float, note: Note
) -> Iterator[Columns]:
    """The model's words may choose the code page, but only one that gives the rows of the file's own."""
    own, foreign_line = own_charset(source, options.encoding)
    if foreign_line is None:
        yield from _parts(source, own, options, expected.width, room, note)
        return
    refuse_joined_utf8(source, expected.words, foreign_line)
    chosen = borne_out(source, expected.words)
    charset = chosen or own
    note(
        f"{source.file}, line {foreign_line}: not UTF-8, so the file is read as {charset}; --encoding names "
        "another"
    )
    if charset != own:
        outlines = [_outline(source, page, options, expected.width, room) for page in (own, charset)]
        if outlines[1] is not None and outlines[0] != outlines[1]:
            raise InputError(
                f"{source.file} has other rows as {charset} than as {own}; give --encoding, or use UTF-8"
            )
    for columns in _parts(source, charset, options, expected.width, room, note):
        yield replace(columns, guessed_charset=None if chosen else own)


def _outline(
    source: Source, charset: str, options: ReadOptions, width: int | None, room: float
) -> str | None:
    """A digest of which lines are rows, or None if the file cannot be read so."""
    digest = hashlib.sha256()
    try:
        for columns in _parts(source, charset, options, width, room, unsaid):
            digest.update("".join(f"{line}," for line in columns.lines or ()).encode())
    except InputError:
        return None
    return digest.hexdigest()


def _parts(
    source: Source, charset: str, options: ReadOptions, width: int | None, room: float, note: Note
) -> Iterator[Columns]:
    file, text = source.file, partial(text_lines, source, charset)
    opening = _opening(text(), options.header or 0)
    if not options.delimiter:
        if is_json_lines(opening):
            return json_parts(text, file, options, room, note)
        _refuse_other_text(opening, file)
        if is_libsvm(opening):
            return libsvm_parts(text, file, options, width, room)
        if is_arff(opening):
            options = replace(options, header=next((r.line for r in arff_records(text(), file)), None))
            return rectangle_parts(
                lambda _: arff_records(text(), file), file, options, Dialect(","), room, note
            )
    dialect = dialect_of(opening, options.delimiter, options.header)
    return rectangle_parts(
        lambda note: delimited_records(text(), dialect, file, note), file, options, dialect, room, note
    )


def _opening(lines: Iterator[str], header: int) -> list[str]:
    opening, size = [], 0
    for line in lines:
        opening.append(line)
        size += len(line) * (len(opening) > header)
        if len(opening) >= header + _OPENING_LINES or size > _OPENING_CHARACTERS:
            break
    return opening


def _refuse_other_text(opening: Sequence[str], file: str) -> None:
    start = "".join(line[:200] for line in opening[:40]).lstrip()
    for pattern, kind in _REFUSED.items():
        if re.match(pattern, start):
            raise InputError(f"{file} is {kind}; save the rows as CSV, TSV, Parquet or xlsx")
