"""The records of one sheet of an xlsx workbook. A formula counts for the value that was saved with it."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from silentwood.errors import InputError
from silentwood.rows.expectation import Expectation
from silentwood.rows.files.records import Record
from silentwood.rows.options import Note
from silentwood.rows.spelling import folded, is_blank
from silentwood.rows.text import listed, quoted

_SAMPLE_RECORDS = 50

Sheets = dict[str, list[tuple[Any, ...]]]


def sheet_records(
    content: bytes, file: str, sheet: str | None, expected: Expectation, note: Note
) -> list[Record]:
    """The rows of the sheet that is named, or else of the only one that can be meant, all equally wide."""
    with _reading(file):
        sheets = _saved_cells(content, file, sheet)
    title = _choose(sheets, file, expected, note)
    rows = sheets[title]
    width = max(map(len, rows), default=0)
    grid = [[*(cell.value for cell in row), *[None] * (width - len(row))] for row in rows]
    if any(None in row for row in grid):
        # Only a second, slower reading can tell an empty cell from a formula or from part of a merged one.
        with _reading(file):
            written = _workbook(content)[title]
        _refuse_uncomputed(rows, written, file)
        _fill_merged(grid, written)
    margin = next((i for i in range(width) if not all(is_blank(row[i]) for row in grid)), 0)
    # Empty columns to the left are a margin, unless the model needs them to make up its count.
    margin = min(margin, max(0, width - (expected.width or 0)))
    return [Record(line, row[margin:]) for line, row in enumerate(grid, 1)]


@contextmanager
def _reading(file: str) -> Iterator[None]:
    """A damaged archive fails in zipfile, zlib, the XML parser or openpyxl, each in its own way."""
    try:
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions, which have no bearing on values.
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except Exception:
        raise InputError(f"{file} is a zip archive but no readable xlsx; save it as xlsx or CSV") from None


def _workbook(content: bytes, **options: bool) -> Any:
    import openpyxl

    return openpyxl.load_workbook(io.BytesIO(content), **options)


def _saved_cells(content: bytes, file: str, title: str | None) -> Sheets:
    """The cells of the sheet with this title, or of every visible one."""
    book = _workbook(content, read_only=True, data_only=True)
    sheets: Sheets = {}
    for sheet in book.worksheets:
        if folded(sheet.title) == folded(title) if title else sheet.sheet_state == "visible":
            # Some writers state a size that cuts the sheet short.
            sheet.reset_dimensions()
            sheets[sheet.title] = list(sheet.iter_rows())
    if not sheets:
        raise InputError(f"{file} has no such sheet; give --sheet and one of {listed(book.sheetnames)}")
    return sheets


def _choose(sheets: Sheets, file: str, expected: Expectation, note: Note) -> str:
    filled = [title for title, rows in sheets.items() if any(c.value is not None for r in rows for c in r)]
    if len(filled) < 2:
        return (filled or list(sheets))[0]
    fitting = [
        title
        for title in filled
        if any(expected.share_named(c.value for c in row) == 1 for row in sheets[title][:_SAMPLE_RECORDS])
    ]
    if len(fitting) != 1:
        raise InputError(f"{file} has several sheets; give --sheet and one of {listed(fitting or filled)}")
    note(f"{file}: reading sheet {quoted(fitting[0])}, the only one with the expected columns")
    return fitting[0]


def _refuse_uncomputed(rows: list[tuple[Any, ...]], written: Any, file: str) -> None:
    for line, row in enumerate(rows, 1):
        for column, cell in enumerate(row, 1):
            # A formula that gave empty text is saved with the type "str".
            if cell.value is None and cell.data_type != "str" and written.cell(line, column).data_type == "f":
                raise InputError(
                    f"{file}, line {line}, column {cell.column_letter}: a formula with no saved value; open "
                    "the workbook in a spreadsheet and save it again"
                )


def _fill_merged(grid: list[list[Any]], written: Any) -> None:
    """A cell that is merged down several rows is saved in the first alone, and shows for them all."""
    for merged in written.merged_cells.ranges:
        top, column = merged.min_row - 1, slice(merged.min_col - 1, merged.min_col)
        for row in grid[top + 1 : merged.max_row]:
            if any(cell is not None for cell in row):
                row[column] = grid[top][column]
