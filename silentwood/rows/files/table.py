"""A file of rows. Its content tells its format, never its name, so standard input is as good as a path.

Which rows a file has follows from the file and the user's options alone. A model, which a server may have
made up, gives the cells their meaning or has the file refused, and can do nothing else.
"""

import math
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from silentwood.errors import InputError
from silentwood.rows.columns import Columns
from silentwood.rows.expectation import Expectation
from silentwood.rows.files.folder import Folder
from silentwood.rows.files.parquet import is_parquet, parquet_parts
from silentwood.rows.files.source import Source, open_source
from silentwood.rows.files.text_formats import text_parts
from silentwood.rows.files.workbook import check_size, workbook_parts
from silentwood.rows.options import DEFAULTS, Note, ReadOptions

# About how much memory one part of a file takes.
PART_BYTES = 8 << 20
_REFUSED = {
    rb"\xd0\xcf\x11\xe0": "an xls workbook, or one with a password",
    rb"\x93NUMPY": "a NumPy array",
    rb"ARROW1|FEA1.{0,4}\0|\xff{4}..\0\0": "a Feather or Arrow file",
    rb"%PDF-": "a PDF",
    rb"SQLite format 3\0|.{8}DUCK.\0": "a database",
    rb"<stata_dta>|[n-s][\x01\x02]\x01\0": "a Stata file",
    rb"\$FL[23]@": "an SPSS file",
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": "a SAS file",
    rb"RD[XA][23]\n|X\n\0\0\0": "a file of R objects",
    rb"MATLAB \d\.\d MAT": "a MATLAB file",
    rb"\x89HDF": "an HDF5 file",
    rb"\x80[\x02-\x05]": "a pickle",
    rb"Obj\x01": "an Avro file",
    rb"ORC.{0,40}\0": "an ORC file",
    rb"\x01\xab\xff\xff": "a saved DMatrix",
    rb"_+LightGBM_Binary": "a saved LightGBM Dataset",
    rb".{257}ustar(\0|  \0)|7z\xbc\xaf|Rar!\x1a|\x04\x22\x4d\x18": "a tar, 7z, rar or lz4 archive",
}


@dataclass(frozen=True, eq=False)
class Table:
    """A file, or a folder of Parquet files, that has been opened. Each reading of it starts afresh."""

    source: Source | Folder
    options: ReadOptions

    def parts(self, expected: Expectation, note: Note, room: float | None = None) -> Iterator[Columns]:
        """The rows in order, in one part or more. The file has been checked only once they run out."""
        source, room = self.source, room or PART_BYTES
        try:
            if isinstance(source, Folder) or is_parquet(source):
                yield from parquet_parts(source, self.options, room, note)
            elif source.start.startswith(b"PK\x03\x04"):
                yield from workbook_parts(source, self.options, room, note)
            else:
                yield from text_parts(source, self.options, expected, room, note)
        except InputError:
            source.check_unchanged()
            raise
        source.check_unchanged()

    def columns(self, expected: Expectation, note: Note) -> Columns:
        """The whole file in memory, for a model's owner."""
        [columns] = self.parts(expected, note, math.inf)
        return columns


def read_table(path: str | os.PathLike[str], options: ReadOptions = DEFAULTS) -> Table:
    """Open a file of rows, compressed or not, or a folder of Parquet. The path `-` is standard input."""
    if os.fspath(path) != "-" and os.path.isdir(path):
        return Table(Folder(Path(path)), options)
    source = open_source(path)
    for magic, kind in _REFUSED.items():
        if re.match(magic, source.start, re.DOTALL):
            raise InputError(f"{source.file} is {kind}; save the rows as CSV, TSV, Parquet or xlsx")
    if source.start.startswith(b"PK\x03\x04"):
        check_size(source)
    return Table(source, options)
