"""JSON lines to columns. Each line is a row: an object, whose keys name its cells, or an array of them.

A line may leave a key out, as Spark does for a null, so the file is read once for its keys before its rows.
"""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from silentwood.errors import InputError
from silentwood.rows.columns import Columns, object_cells
from silentwood.rows.files.records import Record, Tally, in_parts
from silentwood.rows.options import Note, ReadOptions
from silentwood.rows.spelling import folded
from silentwood.text import counted, quoted

_REMARKS = ("#", "//", "```")


class _RepeatedKeyError(Exception):
    pass


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(cells := dict(pairs)) < len(pairs):
        raise _RepeatedKeyError
    return cells


_DECODER = json.JSONDecoder(object_pairs_hook=_object)


def is_json_lines(opening: Sequence[str]) -> bool:
    """Whether the first line is a row. A whole table on one line holds nothing but arrays and objects."""
    first = next((line for line in map(str.strip, opening) if line and not line.startswith(_REMARKS)), "")
    try:
        row = json.loads(first) if first.startswith(("{", "[")) else None
    except (ValueError, RecursionError):
        return False
    cells = row.values() if isinstance(row, dict) else row or ()
    return row == {} or not all(isinstance(cell, dict | list) for cell in cells)


def json_parts(
    text: Callable[[], Iterable[str]], file: str, options: ReadOptions, room: float, note: Note
) -> Iterator[Columns]:
    """There is always one part."""
    keys, doubt = _keys(_rows(text(), file, Tally()), file)
    lacking, remarks = Tally(), Tally()

    def records() -> Iterator[Record]:
        for line, row, size in _rows(text(), file, remarks):
            if len(row) < len(keys):
                lacking.add(line)
            yield Record(line, row if isinstance(row, list) else [*map(row.get, keys)], size)

    start = 0
    for part in in_parts(records(), room):
        yield Columns(
            tuple(keys) or None,
            [*map(object_cells, zip(*(record.cells for record in part), strict=True))],
            len(part),
            file,
            options,
            start,
            [record.line for record in part],
            doubt=doubt,
        )
        start += len(part)
    remarks.tell(note, file, "passing over", "comment")
    lacking.tell(note, file, "reading a missing value for each key that is left out of", "row")


def _rows(lines: Iterable[str], file: str, remarks: Tally) -> Iterator[tuple[int, Any, int]]:
    """The line, the content and the size of each."""
    wanted = None
    for line, text in enumerate(map(str.strip, lines), 1):
        if not text or text.startswith(_REMARKS):
            if text:
                remarks.add(line)
            continue
        try:
            row = _DECODER.decode(text)
        except _RepeatedKeyError:
            raise InputError(f"{file}, line {line}: a key is given twice; remove one") from None
        except (ValueError, RecursionError):
            raise InputError(f"{file}, line {line}: not JSON; write one whole row on each line") from None
        shape = f"an array of {counted(len(row), 'value')}" if isinstance(row, list) else "an object"
        if shape != (wanted := wanted or shape) or not isinstance(row, dict | list):
            raise InputError(f"{file}, line {line}: not {wanted}, as the first row is; mend or remove it")
        yield line, row, len(text)


def _keys(rows: Iterable[tuple[int, Any, int]], file: str) -> tuple[list[str], str | None]:
    """The keys of all the rows. If they keep to no one order, also the refusal to take them by position."""
    places: dict[str, int] = {}
    spellings: dict[str, str] = {}
    doubt = None
    for line, row, _ in rows:
        if isinstance(row, list):
            break
        added = [key for key in row if key not in places]
        late = bool(places and added)
        for key in added:
            if (other := spellings.setdefault(folded(key), key)) not in row:
                raise InputError(
                    f"{file}, line {line}: {quoted(key)} where earlier lines have {quoted(other)}; spell "
                    "them alike"
                )
            places[key] = len(places)
        order = [*map(places.__getitem__, row)]
        if not doubt and (order != sorted(order) or (late and len(row) < len(places))):
            doubt = (
                f"{file}, line {line}: other keys than above, or another order, so the columns have no "
                "positions; give each row all the keys, in the order of training"
            )
    return list(places), doubt
