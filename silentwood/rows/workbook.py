"""The records of one sheet of an xlsx workbook. A formula counts for the value that was saved with it."""

import io
import warnings
from typing import Any

from silentwood.errors import InputError
from silentwood.rows.expectation import Expectation
from silentwood.rows.options import Note
from silentwood.rows.records import Record
from silentwood.rows.spelling import folded, is_blank
from silentwood.rows.text import listed, quoted

_SAMPLE_RECORDS = 50

Sheets = dict[str, list[tuple[Any, ...]]]


def sheet_records(
    content: bytes, file: str, sheet: str | None, expected: Expectation, note: Note
) -> list[Record]:
    """The rows of the sheet that is named, or else of the only one that can be meant, all equally wide."""
    sheets = _sheets(content, file, sheet, formulas=False)
    title = _choose(sheets, file, expected, note)
    rows = sheets[title]
    if any(cell.value is None for row in rows for cell in row):
        _refuse_uncomputed(rows, _sheets(content, file, title, formulas=True)[title], file)
    width = max(map(len, rows), default=0)
    grid = [[*(cell.value for cell in row), *[None] * (width - len(row))] for row in rows]
    margin = next((i for i in range(width) if not all(is_blank(row[i]) for row in grid)), 0)
    # Empty columns to the left are a margin, unless the model needs them to make up its count.
    margin = min(margin, max(0, width - (expected.width or 0)))
    return [Record(line, row[margin:]) for line, row in enumerate(grid, 1)]


def _sheets(content: bytes, file: str, title: str | None, formulas: bool) -> Sheets:
    """The cells of the sheet with this title, or of every visible one."""
    import openpyxl

    sheets: Sheets = {}
    try:
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions, which have no bearing on values.
            warnings.simplefilter("ignore")
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=not formulas)
            for sheet in book.worksheets:
                if folded(sheet.title) == folded(title) if title else sheet.sheet_state == "visible":
                    # Some writers state a size that cuts the sheet short.
                    sheet.reset_dimensions()
                    sheets[sheet.title] = list(sheet.iter_rows())
    except (
        Exception
    ):  # A damaged archive fails in zipfile, zlib, the XML parser or openpyxl, each in its way.
        raise InputError(f"{file} is a zip archive but no readable xlsx; save it as xlsx or CSV") from None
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


def _refuse_uncomputed(values: list[tuple[Any, ...]], formulas: list[tuple[Any, ...]], file: str) -> None:
    for value_row, formula_row in zip(values, formulas, strict=True):
        for value, formula in zip(value_row, formula_row, strict=True):
            # A formula that gave empty text is saved with the type "str".
            if formula.data_type == "f" and value.value is None and value.data_type != "str":
                raise InputError(
                    f"{file}, line {formula.row}, column {formula.column_letter}: a formula with no saved "
                    "value; open the workbook in a spreadsheet and save it again"
                )
