"""A folder of Parquet files, as Spark, Dask and Arrow write a data set: its files, in the order of the rows.

A folder within it that is called `region=north` gives its rows a column `region`, which its files leave out.
"""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

from silentwood.errors import InputError
from silentwood.rows.files.source import Source, open_source
from silentwood.rows.options import Note
from silentwood.text import counted, terminal_safe

_NULL = "__HIVE_DEFAULT_PARTITION__"
_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,17}")
_VERSIONED = "keeps files of rows that have been deleted or replaced; export the table as plain Parquet"
_REFUSED = {
    "_delta_log": f"is a Delta table, which {_VERSIONED}",
    ".hoodie": f"is a Hudi table, which {_VERSIONED}",
    "_temporary": "is still being written, or was left unfinished; try again once it is complete",
}


class Folder:
    """`file` is what messages call it. `keys` are the columns that the names of inner folders give."""

    def __init__(self, path: Path) -> None:
        self.file = terminal_safe(str(path))
        self._path = path
        self._stamps = self._listing()
        self._paths = sorted(self._stamps, key=_natural)
        if not self._paths:
            raise InputError(f"cannot read {self.file}: it is a folder with no Parquet files; give a file")
        spelt = [_partition(file.relative_to(path)) for file in self._paths]
        self.keys = tuple(spelt[0])
        if any(each.keys() != {*self.keys} for each in spelt):
            raise InputError(f"the folders in {self.file} name different columns; give one data set")
        whole = {k for k in self.keys if all(each[k] == _NULL or _WHOLE.fullmatch(each[k]) for each in spelt)}
        self._constants = [
            {
                key: None if text == _NULL else int(text) if key in whole else text
                for key, text in each.items()
            }
            for each in spelt
        ]

    def files(self, note: Note) -> Iterator[tuple[Source, dict[str, int | str | None]]]:
        """Each file, opened in its turn, with the values that its folders give to all its rows."""
        first, last = (terminal_safe(str(self._paths[end].relative_to(self._path))) for end in (0, -1))
        note(f"{self.file}: reading {counted(len(self._paths), 'file')}, from {first} to {last}")
        return zip(map(open_source, self._paths), self._constants, strict=True)

    def check_unchanged(self) -> None:
        """Refuse a folder that was written to, of which a reading may have missed some rows."""
        if self._listing() != self._stamps:
            raise InputError(f"{self.file} changed while it was being read; try again once it is complete")

    def _listing(self) -> dict[Path, tuple[int, int]]:
        try:
            return {path: (path.stat().st_size, path.stat().st_mtime_ns) for path in _walk(self._path)}
        except OSError as error:
            name = terminal_safe(str(error.filename))
            raise InputError(f"cannot read {name}: {error.strerror}; mend it, or move it") from None


def _walk(folder: Path) -> Iterator[Path]:
    """Writers keep checksums and markers, such as `_SUCCESS`, under names that begin with `.` or `_`."""
    for name in os.listdir(folder):
        path = folder / name
        if name in _REFUSED:
            raise InputError(f"{terminal_safe(str(folder))} {_REFUSED[name]}")
        if not name.startswith((".", "_")) or ("=" in name and path.is_dir()):
            yield from _walk(path) if path.is_dir() else [path]


def _natural(path: Path) -> tuple[list[list[int | str]], Path]:
    """Dask's `part.10` comes after its `part.9`."""
    names = (enumerate(re.split("([0-9]+)", name)) for name in path.parts)
    return [[int(text) if index % 2 else text for index, text in name] for name in names], path


def _partition(path: Path) -> dict[str, str]:
    pairs = (name.partition("=") for name in path.parts[:-1])
    return {unquote(key): unquote(text) for key, equals, text in pairs if equals}
