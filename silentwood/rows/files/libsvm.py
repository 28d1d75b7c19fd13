"""libsvm's text, `label index:value ...`, to sparse columns. Each line is a row, and its label is unread."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from silentwood.errors import InputError
from silentwood.rows.columns import Columns
from silentwood.rows.files.records import Record, in_parts
from silentwood.rows.options import ReadOptions
from silentwood.rows.sparse import sparse_columns

_ROW = re.compile(r"(?:[-+\d.,eE]+(?:\s+|$))?(?:qid:\d+(?:\s+|$))?((?:\d{1,9}:[-+.\w]+(?:\s+|$))*)", re.ASCII)


def is_libsvm(opening: Sequence[str]) -> bool:
    """Whether a file opens with such rows. One pair alone could be a time of day."""
    rows = [text for _, text in _rows(opening)][:20]
    return all(map(_ROW.fullmatch, rows)) and any(":" in text and len(text.split()) > 1 for text in rows)


def libsvm_parts(
    text: Callable[[], Iterable[str]], file: str, options: ReadOptions, width: int | None, room: float
) -> Iterator[Columns]:
    """The rows, as `width` columns, since the file does not say how many it has."""
    if width is None:
        raise InputError(f"{file} is in libsvm's form, which only a model's rows may take; save it as CSV")
    first = _first_index(_records(text(), file, width), file, width, options.first_index)
    start = 0
    for part in in_parts(_records(text(), file, width), room):
        rows = np.repeat(np.arange(len(part)), [len(record.cells) // 2 for record in part])
        pairs = np.array([cell for record in part for cell in record.cells], np.float64).reshape(-1, 2)
        indices = pairs[:, 0].astype(np.intp) - first
        if (outside := (indices < 0) | (indices >= width)).any():
            raise InputError(
                f"{file}, line {part[rows[outside.argmax()]].line}: an index outside the model's {first} to "
                f"{width - 1 + first}; check the file, and --first-index"
            )
        columns = sparse_columns(len(part), width, rows, indices, pairs[:, 1])
        yield replace(
            columns, file=file, start=start, lines=[record.line for record in part], options=options
        )
        start += len(part)


def _rows(lines: Iterable[str]) -> Iterator[tuple[int, str]]:
    rows = enumerate((line.partition("#")[0].strip() for line in lines), 1)
    return ((line, text) for line, text in rows if text)


def _records(lines: Iterable[str], file: str, width: int) -> Iterator[Record]:
    """Each has an index and a value, in turn. Its size allows for the row that it will fill."""
    for line, text in _rows(lines):
        try:
            if not (row := _ROW.fullmatch(text)) or "_" in text:
                raise ValueError
            cells = [*map(float, row[1].replace(":", " ").split())]
        except ValueError:
            raise InputError(f"{file}, line {line}: not a libsvm row; write label index:value ...") from None
        if 2 * len({*cells[::2]}) < len(cells):
            raise InputError(f"{file}, line {line}: an index is given twice; remove one")
        yield Record(line, cells, 32 * min(width, 8192))


def _first_index(records: Iterable[Record], file: str, width: int, stated: int | None) -> int:
    """XGBoost and LightGBM count from 0, libsvm itself from 1, and scikit-learn either way."""
    if stated is not None:
        return stated
    for record in records:
        indices = record.cells[::2]
        if 0 in indices or width in indices:
            return int(0 not in indices)
    raise InputError(
        f"{file} is in libsvm's form, and its indices could count from 0 or from 1; give --first-index 0 if "
        "XGBoost or LightGBM read the training file, or 1 if scikit-learn read one that counts from 1"
    )
