"""The options of every command that reads a file of rows.

@reads_rows
def command(rows: Path, *, reading: ReadOptions) -> None:
    order_keys = row_keys(schema, read_table(rows, reading), note)
"""

import inspect
import sys
from typing import Annotated, Any

import typer

from silentwood.cli.options.groups import Command, with_group
from silentwood.rows.options import ReadOptions
from silentwood.text import terminal_safe

_DELIMITER_WORDS = {"tab": "\t", "\\t": "\t", "space": " "}


def _option(metavar: str, description: str) -> Any:
    return typer.Option(metavar=metavar, help=description, rich_help_panel="Reading rows", show_default=False)


def _read_options(
    *,
    ignore: Annotated[list[str] | None, _option("COLUMN", "A column that is no feature. Repeatable.")] = None,
    categorical: Annotated[
        list[str] | None, _option("COLUMN", "Train on this column as categories. Repeatable.")
    ] = None,
    na: Annotated[list[str] | None, _option("TEXT", "Text that means no value. Repeatable.")] = None,
    header: Annotated[int | None, _option("LINE", "The line of the column names; 0 for none.")] = None,
    delimiter: Annotated[str | None, _option("CHARACTER", "What separates cells, or `tab`.")] = None,
    decimal: Annotated[str | None, _option("MARK", "The decimal mark: . or ,")] = None,
    encoding: Annotated[str | None, _option("NAME", "The text encoding, such as cp1250.")] = None,
    sheet: Annotated[str | None, _option("NAME", "The sheet of a workbook.")] = None,
    empty_rows: Annotated[str | None, _option("keep|skip", "Whether a row of empty cells is a row.")] = None,
    first_index: Annotated[int | None, _option("0|1", "A libsvm file's index for the first column.")] = None,
) -> ReadOptions:
    return ReadOptions(
        encoding=encoding,
        delimiter=_DELIMITER_WORDS.get(delimiter or "", delimiter),
        decimal=decimal,
        sheet=sheet,
        header=header,
        missing=tuple(text.strip() for text in na or ()),
        empty_rows=empty_rows,
        ignore=tuple(ignore or ()),
        categorical=tuple(categorical or ()),
        first_index=first_index,
    )


def reads_rows(command: Command) -> Command:
    """Give a command the reader's options, which reach it together as its parameter `reading`."""
    # Without labels there is no training, and a model says for itself what is categorical.
    trains = "label" in inspect.signature(command).parameters
    return with_group(command, "reading", _read_options, without=() if trains else ("categorical",))


def note(text: str) -> None:
    """Tell the user, on stderr, of something that was decided for them."""
    print(f"note: {terminal_safe(text)}", file=sys.stderr)
