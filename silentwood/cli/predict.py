"""`silentwood predict`: a file of rows in, and a line of CSV out for each as its answer arrives.

No query is sent until the whole file has been checked.
"""

import json
import sys
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, nullcontext
from pathlib import Path
from typing import Annotated, Any, BinaryIO, cast

import typer

from silentwood.cli.destination import OutputFile, StandardOutput
from silentwood.cli.journal import Identity, journal_of
from silentwood.cli.options.connection import connects
from silentwood.cli.options.rows import note, reads_rows
from silentwood.errors import InputError, SilentWoodError, writing
from silentwood.parties.terms import BATCH_SIZES
from silentwood.rows.checked import CheckedRows, check_rows
from silentwood.rows.files.table import read_table
from silentwood.rows.options import ReadOptions
from silentwood.rows.output import OutputLines
from silentwood.timing import evenly
from silentwood.transport.addresses import DEFAULT_ADDRESS
from silentwood.transport.client.choice import MANY_ROWS
from silentwood.transport.client.job_options import IN_FLIGHT, Bulk
from silentwood.transport.client.progress import logged
from silentwood.transport.client.remote import Answer, ConnectOptions, connect

_READ = ("rows", "keys", "token_file", "tls_ca", "tls_cert", "tls_key")
_RUN_ROWS = 1024
# The processor time allowed for writing a run of lines, and for each figure in it.
_RUN_SECONDS = 1e-3
_FIGURE_SECONDS = 3e-6


def _file(description: str, *names: str) -> Any:
    return typer.Option(*names, metavar="FILE", help=description)


@connects
@reads_rows
def command(
    context: typer.Context,
    rows: Annotated[
        str, typer.Argument(metavar="ROWS", help="A file of rows, a folder of Parquet, or - for stdin.")
    ],
    server: Annotated[str, typer.Option(metavar="HOST:PORT", help="The server to ask.")] = DEFAULT_ADDRESS,
    output: Annotated[
        Path | None,
        _file("Write .csv, .tsv or .csv.gz here, in a way that can be resumed.", "--output", "-o"),
    ] = None,
    resume: Annotated[bool, typer.Option("--resume", help="Go on after the rows that -o has.")] = False,
    raw: Annotated[bool, typer.Option("--raw", help="Write margins, and not predictions.")] = False,
    keep: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN", help="Copy a column to the output. Repeatable.")
    ] = None,
    bulk: Annotated[
        bool | None, typer.Option(help="Send rows in batches, or one by one.", show_default="by their count")
    ] = None,
    batches: Annotated[
        str | None, typer.Option(metavar="short|full", help="As --bulk, with batches of this size alone.")
    ] = None,
    strict: Annotated[
        bool, typer.Option("--strict", help="Stop at an unseen category, or if the model changes.")
    ] = False,
    stats: Annotated[Path | None, _file("Write each row's time and bytes as a line of JSON.")] = None,
    batch_stats: Annotated[Path | None, _file("Write each batch's time and bytes as a line of JSON.")] = None,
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
    """Predict privately for each row of a file, and write CSV."""
    output = None if output == Path("-") else output
    if resume and output is None:
        raise InputError("--resume needs -o FILE, the output of the job to go on with")
    way = _way(bulk, batches)
    file = OutputFile(output) if output else None
    written = {"-o": output, "-o's journal": output and journal_of(output), "--stats": stats}
    if file and file.lines != output:
        written["-o's unfinished lines"] = file.lines
    _protect({**written, "--batch-stats": batch_stats}, [context.params[name] for name in _READ])
    # Queries that overlap wait for each other, which would count towards each one's time.
    in_flight = in_flight or (1 if stats or batch_stats else IN_FLIGHT)
    table, checking = read_table(rows, reading), logged(note)
    with _finished(file), connect(server, **connecting) as remote, ExitStack() as stack:
        if raw and remote.schema.decides:
            raise InputError("this server gives only decisions, and no margins; leave out --raw")
        checked = stack.enter_context(
            check_rows(
                remote.schema,
                table,
                note,
                keep=keep or (),
                strict=strict,
                max_bytes=connecting["max_bytes"],
                watch=lambda count: checking(f"{count:,} rows checked"),
            )
        )
        lines = OutputLines(remote.schema, raw, checked.kept_names)
        if stats and way is None:
            way = False
            if len(checked) >= MANY_ROWS:
                note("--stats times rows one by one; --bulk or --batch-stats may be much quicker")
        if way:
            remote._job((), {"bulk": way})  # Refuse what is not on offer before any file is touched.
        row_log, batch_log = (
            p and stack.enter_context(p.open("ab", buffering=0)) for p in (stats, batch_stats)
        )
        if file:
            job = Identity(remote._client.terms.digest.hex(), raw, len(checked), checked.fingerprint)
            file.open(job, lines.header(), remote.mark, resume, strict, note)
        for log in (row_log, batch_log):
            if log and not (file and file.done) and Path(log.name).is_file():
                log.truncate(0)
        destination = file or StandardOutput(lines.header())
        stack.enter_context(_accounted(destination, len(checked)))
        # A lone row is over before a bar could be drawn.
        watched = sys.stderr.isatty() and (len(checked) > 1 or bool(way))
        answers = remote._job(
            checked,
            {"bulk": way, "strict": strict, "in_flight": in_flight, "progress": watched or logged(note)},
            first=destination.done,
            origin=1,
        ).answers()
        for answer in stack.enter_context(closing(answers)):
            _write(destination, lines, checked, answer)
            if row_log:
                _log(row_log, _shares(answer))
            if batch_log and answer.scores.ndim > 1:
                _log(batch_log, [{"rows": answer.rows, **_costs(answer)}])


def _way(bulk: bool | None, batches: str | None) -> Bulk:
    if batches is None:
        return bulk
    if batches not in BATCH_SIZES:
        raise InputError(f"--batches is short or full, not {batches!r}")
    if bulk is False:
        raise InputError("--batches cannot go with --no-bulk: leave one out")
    return cast(Bulk, batches)


@contextmanager
def _finished(file: OutputFile | None) -> Iterator[None]:
    """The time to compress a file depends on the scores, so it is spent once the server has been left."""
    with closing(file) if file else nullcontext():
        yield
        if file:
            file.finish()


def _protect(written: dict[str, Path | None], read: list[object]) -> None:
    """No file that is written may be one that is read, or one that is written already."""
    taken = [Path("/dev/stdin" if path == "-" else str(path)).expanduser() for path in read if path]
    for option, path in written.items():
        if path is None or (path.exists() and not path.is_file()):
            continue
        if any(_same(path, other) for other in taken):
            raise InputError(f"{option} would overwrite {path}, which this command uses; name another file")
        if folder := next((other for other in taken if other.resolve() in path.resolve().parents), None):
            raise InputError(f"{option} would add {path} to the rows in {folder}; name a file outside it")
        taken.append(path)


def _same(path: Path, other: Path) -> bool:
    try:
        return path.samefile(other) if path.exists() else path.resolve() == other.resolve()
    except OSError:
        return False


def _write(
    destination: StandardOutput | OutputFile, lines: OutputLines, checked: CheckedRows, answer: Answer
) -> None:
    table = answer.scores.reshape(answer.rows, -1)
    for start in range(0, answer.rows, _RUN_ROWS):
        scores, first = table[start : start + _RUN_ROWS], destination.done
        # Some scores take longer to write than others, and the threads that encrypt share the interpreter
        # with this one. Unpadded, the difference would show in when the next message leaves.
        writing = _RUN_SECONDS + _FIGURE_SECONDS * (lines.figures + 2) * len(scores)
        with evenly(writing + lines.formula_seconds(len(scores))):
            destination.write(lines.text(checked.kept(first, first + len(scores)), scores), answer.mark)


def _costs(answer: Answer) -> dict[str, Any]:
    return {name: getattr(answer, name) for name in ("seconds", "bytes_sent", "bytes_received", "key_bytes")}


def _shares(answer: Answer) -> list[dict[str, Any]]:
    """Each row's part of an answer's costs. They add up to the whole, and the first row has the keys."""
    return [
        {
            "seconds": answer.seconds / answer.rows,
            "bytes_sent": (answer.bytes_sent + row) // answer.rows,
            "bytes_received": (answer.bytes_received + row) // answer.rows,
            "key_bytes": 0 if row else answer.key_bytes,
        }
        for row in range(answer.rows)
    ]


def _log(file: BinaryIO, records: list[dict[str, Any]]) -> None:
    rest = memoryview("".join(json.dumps(record) + "\n" for record in records).encode())
    with writing(file.name):
        while rest:
            rest = rest[file.write(rest) :]


@contextmanager
def _accounted(destination: StandardOutput | OutputFile, total: int) -> Iterator[None]:
    """Say how far a job came, if it is cut short."""
    try:
        yield
    except BrokenPipeError:
        raise
    except (KeyboardInterrupt, SilentWoodError, OSError):
        if destination.done:
            note(f"stopped after {destination.done} of {total} rows, {destination.advice}")
        raise
