"""One sheet of an xlsx workbook, held whole. A formula counts for the value that was saved with it."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from silentwood.errors import InputError
from silentwood.rows.columns import Columns
from silentwood.rows.files.records import Record
from silentwood.rows.files.rectangle import rectangle_parts
from silentwood.rows.files.source import Source
from silentwood.rows.options import Note, ReadOptions
from silentwood.rows.spelling import folded, is_blank, is_number, is_word
from silentwood.text import listed, quoted

MOST_BYTES = 100_000_000
MOST_CELLS = 10_000_000
_SAMPLE_ROWS = 50
_TOO_LARGE = "since a workbook is held in memory; save the rows as CSV or Parquet, which may be of any size"

SheetCells = list[list[Any]]


def check_size(source: Source) -> None:
    """Refuse a workbook that is too large, by its table of contents."""
    with _reading(source.file):
        members = zipfile.ZipFile(source.stream()).infolist()
    size = sum(member.file_size for member in members if member.filename.endswith(".xml"))
    if size > MOST_BYTES:
        raise InputError(
            f"{source.file} unpacks to {size / 1e6:,.0f} MB, and the limit is {MOST_BYTES / 1e6:.0f} MB, "
            + _TOO_LARGE
        )


def workbook_parts(source: Source, options: ReadOptions, room: float, note: Note) -> Iterator[Columns]:
    """The rows of the sheet that is named, or else of the one that the workbook is built around."""
    import openpyxl

    file = source.file
    with _reading(file):
        book = openpyxl.load_workbook(source.stream(), read_only=True, data_only=True)
        grids = _grids(book, file, options.sheet)
        title, doubt = _choose(grids, file, note)
        grid = grids[title]
        grids.clear()
        width = _spanned(grid, title, file)
        for row in filter(None, grid):
            row += [None] * (width - len(row))
        if any(None in row for row in grid):
            _read_markup(book[title], grid, file)

    def records(_: Note) -> Iterator[Record]:
        empty = [None] * width
        for line, row in enumerate(grid, 1):
            yield Record(line, row or empty, sum(not is_blank(cell) for cell in row))

    for columns in rectangle_parts(records, file, options, None, room, note):
        yield replace(columns, doubt=doubt or columns.doubt)


@contextmanager
def _reading(file: str) -> Iterator[None]:
    """A damaged archive fails in zipfile, zlib, the XML parser or openpyxl, each in its own way."""
    try:
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions, which have no bearing on values.
            warnings.simplefilter("ignore")
            yield
    except (InputError, MemoryError):
        raise
    except Exception:
        raise InputError(f"{file} is a zip archive but no readable xlsx; save it as xlsx or CSV") from None


def _check_cells(cells: int, file: str) -> None:
    if cells > MOST_CELLS:
        raise InputError(f"{file} spans over {MOST_CELLS:,} cells, which is the limit, {_TOO_LARGE}")


def _spanned(grid: SheetCells, title: str, file: str) -> int:
    """The sheet's width. If its span from A1 is too large, cells that are only formatted are cut off."""
    from openpyxl.utils import get_column_letter

    if len(grid) * max(map(len, grid), default=0) > MOST_CELLS:
        for row in filter(None, grid):
            del row[Record(0, row, 0).reach :]
        while grid and not grid[-1]:
            grid.pop()
    width = max(map(len, grid), default=0)
    if len(grid) * width > MOST_CELLS:
        raise InputError(
            f"{file}: sheet {quoted(title)} spans A1:{get_column_letter(width)}{len(grid)}, and the limit is "
            f"{MOST_CELLS:,} cells; delete any stray cell far from the table, or else save the rows as CSV "
            "or Parquet, which may be of any size"
        )
    return width


def _grids(book: Any, file: str, title: str | None) -> dict[str, SheetCells]:
    """The values of the sheet with this title, or of every visible one."""
    grids: dict[str, SheetCells] = {}
    cells = 0
    # One cell far down comes after a million of these.
    empty: list[Any] = []
    for sheet in book.worksheets:
        if folded(sheet.title) == folded(title) if title else sheet.sheet_state == "visible":
            # Some writers state a size that cuts the sheet short.
            sheet.reset_dimensions()
            grids[sheet.title] = []
            for row in sheet.iter_rows(values_only=True):
                grids[sheet.title].append(list(row) if row else empty)
                _check_cells(cells := cells + len(row) + 1, file)
    if not grids:
        raise InputError(f"{file} has no such sheet; give --sheet and one of {listed(book.sheetnames)}")
    return grids


def _choose(grids: dict[str, SheetCells], file: str, note: Note) -> tuple[str, str | None]:
    """The largest sheet, of those with numbers if any. With rivals, also the refusal that is due in doubt."""
    sizes = {title: _size(grid) for title, grid in grids.items()}
    filled = [title for title in grids if sizes[title][1]]
    if len(filled) < 2:
        return (filled or list(grids))[0], None
    chosen = max(filled, key=sizes.__getitem__)
    refusal = f"{file} has several sheets; give --sheet and one of {listed(filled)}"
    names = max(_words(grids[chosen]), key=len)
    for other in filled:
        if other != chosen and any(2 * len(words & names) > len(names) for words in _words(grids[other])):
            raise InputError(refusal)
    note(f"{file}: reading sheet {quoted(chosen)}, the largest; --sheet names another")
    return chosen, refusal


def _size(grid: SheetCells) -> tuple[bool, int]:
    grid = [*filter(None, grid)]
    cells = sum(not is_blank(cell) for row in grid for cell in row)
    return any(is_number(cell) for row in grid for cell in row), cells


def _words(grid: SheetCells) -> list[set[str]]:
    return [{folded(cell) for cell in row if is_word(cell)} for row in grid[:_SAMPLE_ROWS]]


def _read_markup(sheet: Any, grid: SheetCells, file: str) -> None:
    """Only a sheet's XML tells an empty cell from a formula with no value, or from part of a merged cell."""
    from openpyxl.utils import range_boundaries
    from openpyxl.xml.functions import iterparse

    with sheet._get_source() as markup:
        for _, element in iterparse(markup):
            space, _, tag = element.tag.rpartition("}")
            if tag == "row":
                for cell in element:
                    # A formula that gave empty text is saved with the type "str".
                    formula = cell.find(space + "}f") is not None and cell.get("t") != "str"
                    if formula and not cell.findtext(space + "}v") and cell.find(space + "}is") is None:
                        letter = cell.get("r", "").rstrip("0123456789")
                        raise InputError(
                            f"{file}, line {element.get('r')}, column {letter}: a formula with no saved "
                            "value; open the workbook in a spreadsheet and save it again"
                        )
                element.clear()
            elif tag == "mergeCell":
                # A cell that is merged down several rows is saved in the first alone, and shows for them all.
                left, top, _, bottom = range_boundaries(element.get("ref"))
                for row in grid[top:bottom]:
                    if grid[top - 1] and any(cell is not None for cell in row):
                        row[left - 1 : left] = grid[top - 1][left - 1 : left]
