"""A file of rows. Its content tells its format, never its name, so standard input is as good as a path."""

import bz2
import gzip
import lzma
import os
import sys
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

from silentwood.errors import InputError
from silentwood.rows.columns import Columns
from silentwood.rows.expectation import Expectation
from silentwood.rows.files.charsets import decode
from silentwood.rows.files.delimited import split
from silentwood.rows.files.header import arrange
from silentwood.rows.files.workbook import sheet_records
from silentwood.rows.objects import arrow_columns
from silentwood.rows.options import DEFAULTS, Note, ReadOptions
from silentwood.rows.text import terminal_safe

_COMPRESSED: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh91AY": bz2.decompress,
    b"\xfd7zXZ\0": lzma.decompress,
}
_REFUSED = {
    b"\xd0\xcf\x11\xe0": "an xls workbook, or one with a password",
    b"\x93NUMPY": "a NumPy array",
    b"ARROW1": "a Feather file",
    b"%PDF-": "a PDF",
}


@dataclass(frozen=True, eq=False)
class Table:
    """A file held in memory. It is parsed once it is known what model or label it is read for."""

    file: str
    content: bytes = field(repr=False)
    options: ReadOptions

    def columns(self, expected: Expectation, note: Note) -> Columns:
        """Parse the whole file."""
        if self.content.startswith(b"PAR1") and b"\0" in self.content:
            return replace(self._parquet(), file=self.file, options=self.options)
        if self.content.startswith(b"PK\x03\x04"):
            records = sheet_records(self.content, self.file, self.options.sheet, expected, note)
            return arrange(records, self.file, self.options, expected, note)
        text, guess = decode(self.content, self.file, self.options.encoding, expected, note)
        records, delimiter = split(text, self.file, self.options.delimiter, expected)
        columns = arrange(records, self.file, self.options, expected, note)
        return replace(columns, delimiter=delimiter, guessed_encoding=guess)

    def _parquet(self) -> Columns:
        import pyarrow
        import pyarrow.parquet

        try:
            table = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(self.content)).read(use_threads=False)
            return arrow_columns(table)
        except (pyarrow.ArrowException, OSError, ValueError):
            raise InputError(f"{self.file} is a damaged Parquet file; write or copy it again") from None


def read_table(path: str | os.PathLike[str], options: ReadOptions = DEFAULTS) -> Table:
    """Take in a CSV, TSV, Parquet or xlsx file, compressed or not. The path `-` is standard input."""
    piped = os.fspath(path) == "-"
    file = "standard input" if piped else terminal_safe(os.fspath(path))
    try:
        content = sys.stdin.buffer.read() if piped else Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {file}: {error.strerror}; give the path of a file of rows") from None
    for magic, decompress in _COMPRESSED.items():
        if content.startswith(magic):
            try:
                content = decompress(content)
            except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError):
                raise InputError(f"{file} is cut short or damaged; compress or copy it again") from None
    for magic, kind in _REFUSED.items():
        if content.startswith(magic):
            raise InputError(f"{file} is {kind}; save the rows as CSV, TSV, Parquet or xlsx")
    return Table(file, content, options)
