"""`silentwood predict`: a file of rows in, and a line of CSV out for each as its answer arrives.

No query is sent until the whole file has been checked.
"""

import csv
import io
import json
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Annotated, TextIO

import typer

from silentwood.cli.options.connection import connects
from silentwood.cli.options.rows import note, reads_rows
from silentwood.errors import InputError, SilentWoodError
from silentwood.rows.expectation import Expectation
from silentwood.rows.files.table import read_table
from silentwood.rows.matching import match
from silentwood.rows.options import ReadOptions
from silentwood.rows.output import Output
from silentwood.rows.values import matched_values, value_keys
from silentwood.transport.addresses import DEFAULT_ADDRESS
from silentwood.transport.client.remote import IN_FLIGHT, Answer, ConnectOptions, connect

_STATS = ("seconds", "bytes_sent", "bytes_received", "key_bytes")


@connects
@reads_rows
def command(
    rows: Annotated[str, typer.Argument(metavar="ROWS", help="CSV, TSV, Parquet or xlsx; - for stdin.")],
    server: Annotated[str, typer.Option(metavar="HOST:PORT", help="The server to ask.")] = DEFAULT_ADDRESS,
    raw: Annotated[bool, typer.Option("--raw", help="Write margins, and not predictions.")] = False,
    stats: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write each row's time and bytes as a line of JSON.")
    ] = None,
    keep: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN", help="Copy a column to the output. Repeatable.")
    ] = None,
    in_flight: Annotated[
        int | None,
        typer.Option(
            metavar="N", min=1, help="Queries under way at once.", show_default=f"{IN_FLIGHT}; 1 with --stats"
        ),
    ] = None,
    *,
    reading: ReadOptions,
    connecting: ConnectOptions,
) -> None:
    """Predict privately for each row of a file, and write CSV to stdout."""
    # Queries that overlap wait for each other, which would count towards each one's time.
    in_flight = in_flight or (1 if stats else IN_FLIGHT)
    table = read_table(rows, reading)
    _protect_inputs(stats, rows, connecting.get("keys"))
    with connect(server, **connecting) as remote, ExitStack() as stack:
        schema = remote.schema
        columns = table.columns(Expectation.of(schema), note)
        kept = [columns.find(name, "--keep") for name in keep or ()]
        keys = value_keys(schema, matched_values(schema, columns, match(schema, columns, note, kept), note))
        if not columns.rows:
            note(f"{columns.source} has a header and no rows")

        log = stack.enter_context(stats.open("w", encoding="utf-8")) if stats else None
        output = Output(schema, raw, columns, kept)
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")
        _write_line(output.header())
        with _progress(columns.rows) as advance:
            for row, answer in enumerate(remote.stream(keys, in_flight)):
                _write_line(output.line(row, answer.scores))
                advance()
                if log:
                    _write_stats(log, answer)


def _protect_inputs(stats: Path | None, *inputs: object) -> None:
    if stats and any(stats.resolve() == Path(str(path)).resolve() for path in inputs if path):
        raise InputError(f"--stats would overwrite {stats}, which this command reads; name another file")


def _write_line(cells: list[str]) -> None:
    # One write for the whole line, so that an interrupt never leaves half of one.
    csv.writer(sys.stdout, lineterminator="\n").writerow(cells)
    sys.stdout.flush()


def _write_stats(log: TextIO, answer: Answer) -> None:
    log.write(json.dumps({name: getattr(answer, name) for name in _STATS}) + "\n")
    log.flush()


@contextmanager
def _progress(total: int) -> Iterator[Callable[[], None]]:
    """Count finished rows: in a bar on a terminal, and in a note if the job is cut short."""
    done = 0
    try:
        with _bar(total) as show:

            def advance() -> None:
                nonlocal done
                done += 1
                show()

            yield advance
    except (KeyboardInterrupt, SilentWoodError):
        if done:
            note(f"stopped after {done} of {total} rows, which are in the output")
        raise


@contextmanager
def _bar(total: int) -> Iterator[Callable[[], None]]:
    if total < 2 or not sys.stderr.isatty():
        yield lambda: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

    parts = BarColumn(), MofNCompleteColumn(), "rows", TimeRemainingColumn()
    console = Console(stderr=True, soft_wrap=True)
    # Lines bound for the same terminal go above the bar. Those bound for a file must be left alone.
    with Progress(*parts, console=console, transient=True, redirect_stdout=sys.stdout.isatty()) as progress:
        task = progress.add_task("", total=total)
        yield lambda: progress.advance(task)
