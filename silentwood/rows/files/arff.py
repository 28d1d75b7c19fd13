"""Weka's ARFF to records. Its attributes make the header."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence

from silentwood.errors import InputError
from silentwood.rows.files.records import Record, text_record

_ATTRIBUTE = re.compile(r"""@attribute\s+('(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|[^\s{]+)""", re.IGNORECASE)
_RELATION = re.compile(r"@relation\s", re.IGNORECASE)
_OPENING_QUOTE = re.compile(r"""(?:^|,)\s*(['"])""")


def is_arff(opening: Sequence[str]) -> bool:
    """Whether these opening lines declare a relation."""
    first = next((line for line in map(str.strip, opening) if line and not line.startswith("%")), "")
    return bool(_RELATION.match(first))


def arff_records(lines: Iterable[str], file: str) -> Iterator[Record]:
    """The names, on the line of `@data`, and then the rows. Files that were joined have the names again."""
    names: list[str] = []
    first: list[str] | None = None
    in_data = False
    for line, text in enumerate(map(str.strip, lines), 1):
        if not text or text.startswith("%"):
            continue
        if _RELATION.match(text):
            names, in_data = [], False
        elif in_data:
            if text.startswith("{"):
                raise InputError(f"{file}, line {line}: a sparse ARFF row; save the rows dense, or as CSV")
            yield text_record(line, _cells(text, file, line))
        elif attribute := _ATTRIBUTE.match(text):
            names.append(_cells(attribute[1], file, line)[0])
        elif in_data := text.lower().startswith("@data"):
            if names != (first := first or names):
                raise InputError(
                    f"{file}, line {line}: a second relation, with other attributes or another order; give "
                    "each by itself"
                )
            yield text_record(line, names)


def _cells(text: str, file: str, line: int) -> list[str]:
    quote = opening[1] if (opening := _OPENING_QUOTE.search(text)) else "'"
    try:
        return next(csv.reader([text], quotechar=quote, escapechar="\\", skipinitialspace=True, strict=True))
    except csv.Error:
        raise InputError(f"{file}, line {line}: a quote opens a cell and does not close at its end") from None
