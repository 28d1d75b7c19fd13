"""Whole files: what a row costs in bulk, how that grows, and what a batch does to single rows beside it."""

import statistics
import time
from dataclasses import replace
from functools import partial

from silentwood.children import Child
from silentwood.circuits.registry import compile_bulk
from silentwood.parties.server.offers import BULK_DISK_BYTES, BULK_MEMORY_BYTES
from silentwood.rows.values import row_keys
from silentwood.simulations.bench.cases import Case
from silentwood.simulations.bench.grids import (
    Exhibits,
    Measured,
    column,
    floor_seconds,
    grid,
    megabytes,
    provenance,
    ratio,
)
from silentwood.simulations.bench.harness import Harness, kernel_times
from silentwood.simulations.bench.jobs import run_job
from silentwood.simulations.bench.results import Cell, ResultTable, figure
from silentwood.simulations.client_process import Asker
from silentwood.simulations.plots import Chart

BATCH = 16384
_ROW_BY_ROW = (1, 10, 100)
_IN_BULK = (1, BATCH, 10 * BATCH)
# Single rows come this seldom beside a batch, so that they sample all its stages and do not stretch it.
_PAUSE_SECONDS = 1.0
_METHOD = (
    "The whole `predict` process, with its keys. Every second row has cells that are missing, or on or next "
    "to a threshold. The client's memory is the sum of its processes' peaks."
)


def job_cell(harness: Harness, case: Case, count: int = BATCH, bulk: bool = True) -> Cell | None:
    def measure() -> Cell:
        with harness.served(case) as (subject, server, deadline):
            options = ["--bulk" if bulk else "--no-bulk"]
            job = run_job(subject, server.address, subject.hard_rows(count), options, deadline)
            cell = {
                "seconds": [job.seconds],
                "answers": count,
                "as_native": job.native,
                "bytes": server.metrics().bytes,
                "peak_bytes": server.memory(peak=True),
                "client_peak_bytes": job.peak_bytes,
            }
        cell |= kernel_times("rotation", "ntt")
        if bulk and count == BATCH and case.answer == "scores":
            plan = compile_bulk(subject.forest, BULK_MEMORY_BYTES, BULK_DISK_BYTES)
            cell["transforms"] = plan.figures()["transforms"]
        return cell

    return harness.cell(f"job/{'bulk' if bulk else 'rows'}/{case}/{count}", measure)


def _seconds_a_row(cell: Cell) -> float:
    return float(cell["seconds"][0] / cell["answers"])


def _kilobytes_a_row(cell: Cell) -> float:
    return float(cell["bytes"] / cell["answers"] / 1e3)


def checked(cells: Measured, others: str = "are the model's for the row as rounded") -> list[str]:
    answers, same = (sum((cell or {}).get(field, 0) for cell in cells) for field in ("answers", "as_native"))
    rest = "" if same == answers else f" The others {others}."
    return [f"{same:,} of {answers:,} answers are the native library's.{rest}"] if answers else []


def _files(harness: Harness, title: str, cases: list[Case]) -> ResultTable:
    cells = [job_cell(harness, case) for case in cases]
    floor = partial(floor_seconds, harness.settings.cores)
    columns = [
        column("seconds", cells),
        column("R a row", cells, lambda cell: _seconds_a_row(cell) / cell["rotation_seconds"]),
        column("kB a row", cells, _kilobytes_a_row),
        column("server peak MB", cells, megabytes("peak_bytes")),
        column("client peak MB", cells, megabytes("client_peak_bytes")),
        column("times floor", cells, lambda cell: cell["seconds"][0] / floor(cell)),
    ]
    names = [case.benchmark for case in cases]
    return grid(f"{BATCH:,} rows in bulk: {title}", names, columns, _METHOD, *checked(cells))


def bulk(harness: Harness, clustered: bool) -> Exhibits:
    cases = [replace(harness.settings.case(name), clustered=clustered) for name in harness.settings.chosen()]
    return [_files(harness, "clustered" if clustered else "untouched", cases)]


def large(harness: Harness) -> Exhibits:
    settings = harness.settings
    rounds, depth = 10 * settings.rounds, settings.depth + 1
    cases = [settings.untouched(name, rounds=rounds, depth=depth) for name in settings.chosen("spam")]
    return [_files(harness, f"{rounds} rounds of depth {depth}", cases)]


def jobs(harness: Harness) -> Exhibits:
    exhibits = Exhibits()
    for name in harness.settings.chosen("pendigits"):
        case = harness.settings.untouched(name)
        ways = {
            "row by row": {count: job_cell(harness, case, count, bulk=False) for count in _ROW_BY_ROW},
            "in bulk": {count: job_cell(harness, case, count) for count in _IN_BULK},
        }
        cells = [cell for way in ways.values() for cell in way.values()]
        columns = [
            column("seconds", cells),
            column("MB", cells, megabytes("bytes")),
            column("server peak MB", cells, megabytes("peak_bytes")),
            column("client peak MB", cells, megabytes("client_peak_bytes")),
        ]
        labels = [f"{way}: {count:,}" for way in ways for count in ways[way]]
        rows = [[label, *(figure(c.values[at]) for c in columns)] for at, label in enumerate(labels)]
        title, places = f"A job's time by its rows: {name}", sorted({*_ROW_BY_ROW, *_IN_BULK})
        series = {way: column("", [ways[way].get(count) for count in places]).values for way in ways}
        exhibits += [
            ResultTable(title, ["rows", *(c.heading for c in columns)], rows, [_METHOD, *provenance(cells)]),
            Chart(f"jobs-{name}", title, "growth", places, series, "seconds", "rows"),
        ]
    return exhibits


def _beside_a_batch(harness: Harness, case: Case) -> Cell:
    with harness.served(case) as (subject, server, deadline), Child(Asker) as client:
        schema, _ = client.call("connect", server.address, deadline=deadline)

        def ask(start: int, count: int) -> list[float]:
            rows = subject.test_rows(start, count)
            answers = client.call("ask", row_keys(schema, rows), deadline=deadline)
            subject.check(rows, answers.scores)
            return list(answers.seconds)

        def meanwhile() -> None:
            beside.extend(ask(len(beside), 1))
            time.sleep(_PAUSE_SECONDS)

        alone, beside = ask(0, 1 + harness.settings.rows)[1:], list[float]()
        run_job(subject, server.address, subject.hard_rows(BATCH), ["--bulk"], deadline, meanwhile=meanwhile)
    return {"seconds": alone, "beside": beside}


def mixed(harness: Harness) -> Exhibits:
    names = harness.settings.chosen("elevators")
    cases = map(harness.settings.untouched, names)
    cells = [harness.cell(f"mixed/{case}", partial(_beside_a_batch, harness, case)) for case in cases]
    alone = column("alone", cells)
    usual = column("beside a batch, median", cells, lambda cell: statistics.median(cell["beside"]))
    worst = column("slowest", cells, lambda cell: max(cell["beside"]))
    columns = [alone, usual, ratio("ratio", usual, alone), worst, ratio("ratio", worst, alone)]
    note = "Seconds for one client's row, while another's `predict --bulk` runs on the same cores."
    return [grid("A single row while a batch runs", names, columns, note)]


def wide(harness: Harness) -> Exhibits:
    names = harness.settings.chosen("breast")
    cases = [[harness.settings.untouched(n, library="lightgbm", bits=b) for n in names] for b in (32, 64)]
    queries = [[harness.queries(case) for case in at_width] for at_width in cases]
    # Whole batches on either ring.
    files = [[job_cell(harness, case, 2 * BATCH) for case in at_width] for at_width in cases]
    columns = []
    for quantity, (narrow, exact), read in (
        ("a query, s", queries, lambda cell: statistics.median(cell["seconds"])),
        ("in bulk, ms a row", files, lambda cell: 1000 * _seconds_a_row(cell)),
    ):
        pair = column(f"{quantity}: 32 bits", narrow, read), column("64 bits", exact, read)
        columns += [*pair, ratio("ratio", pair[1], pair[0])]
    columns += [column("kB a row: 32 bits", files[0], _kilobytes_a_row)]
    columns += [column("64 bits", files[1], _kilobytes_a_row)]
    notes = [
        f"At {bits} bits, {said}"
        for bits, cells in zip((32, 64), files, strict=True)
        for said in checked(cells)
    ]
    return [grid("A default LightGBM model at 32 and 64 bits", names, columns, _METHOD, *notes)]
