"""What a user can tell the reader, and how the reader tells the user what it decided."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

from silentwood.errors import InputError

Note = Callable[[str], None]


def warn(note: str) -> None:
    """Give a note to a Python caller."""
    warnings.warn(note, stacklevel=2)


def unsaid(note: str) -> None:
    """Drop a note, which another reading of the same file gives."""


@dataclass(frozen=True)
class ReadOptions:
    """Each settles something that is otherwise worked out from the file.

    `header` is the line that holds the column names, or 0 for none. `missing` adds spellings of a missing
    value. `empty_rows` says whether a row of empty cells is a row to `keep` or to `skip`. Columns in `ignore`
    are no features, and those in `categorical` are text to a model that is yet to be trained.
    `first_index` is that of a libsvm file's first column. `encoding`, named as its flag is, is a charset.
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    header: int | None = None
    missing: tuple[str, ...] = ()
    empty_rows: str | None = None
    ignore: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    first_index: int | None = None

    def __post_init__(self) -> None:
        if self.encoding is not None:
            try:
                b"0".decode(self.encoding, "replace")
            except (LookupError, ValueError):
                raise InputError(
                    f"--encoding {self.encoding!r} is unknown; use a name such as utf-8, cp1252 or shift_jis"
                ) from None
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise InputError("--delimiter takes one character other than a quote, or the word tab")
        if self.decimal not in (None, ".", ","):
            raise InputError("--decimal takes '.' or ','")
        if self.header is not None and self.header < 0:
            raise InputError("--header takes a line number, or 0 for a file with no header")
        if self.empty_rows not in (None, "keep", "skip"):
            raise InputError("--empty-rows takes keep or skip")
        if self.first_index not in (None, 0, 1):
            raise InputError("--first-index takes 0 or 1")


DEFAULTS = ReadOptions()
