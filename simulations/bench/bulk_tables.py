"""Whole files: what a row costs in full batches, and what a batch does to single rows beside it."""

import statistics
import time
from dataclasses import replace
from functools import partial

from silentwood.children import Child
from silentwood.rows.values import row_keys
from silentwood.simulations.bench.cases import Case
from silentwood.simulations.bench.grids import (
    Exhibits,
    column,
    floor_seconds,
    grid,
    megabytes,
    ratio,
)
from silentwood.simulations.bench.harness import Harness
from silentwood.simulations.bench.job_cells import BATCH, METHOD, checked, job_cell
from silentwood.simulations.bench.jobs import run_job
from silentwood.simulations.bench.results import Cell, ResultTable
from silentwood.simulations.client_process import Asker

# Single rows come this seldom beside a batch, so that they sample all its stages and do not stretch it.
_PAUSE_SECONDS = 1.0


def _seconds_a_row(cell: Cell) -> float:
    return float(cell["seconds"][0] / cell["answers"])


def _kilobytes_a_row(cell: Cell) -> float:
    return float(cell["bytes"] / cell["answers"] / 1e3)


def _files(harness: Harness, title: str, cases: list[Case], larger: bool = False) -> ResultTable:
    """A `larger` model is set beside the untouched benchmark of the same data."""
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
    if larger:
        usual = column("the benchmark, s", [job_cell(harness, harness.settings.untouched(n)) for n in names])
        columns += [usual, ratio("times that", columns[0], usual)]
    return grid(f"{BATCH:,} rows in bulk: {title}", names, columns, METHOD, *checked(cells))


def bulk(harness: Harness, clustered: bool) -> Exhibits:
    cases = [replace(harness.settings.case(name), clustered=clustered) for name in harness.settings.chosen()]
    return [_files(harness, "clustered" if clustered else "untouched", cases)]


def large(harness: Harness) -> Exhibits:
    settings = harness.settings
    rounds, depth = 10 * settings.rounds, settings.depth + 1
    cases = [settings.untouched(name, rounds=rounds, depth=depth) for name in settings.chosen("spam")]
    return [_files(harness, f"{rounds} rounds of depth {depth}", cases, larger=True)]


def catboost(harness: Harness) -> Exhibits:
    names = harness.settings.chosen("telescope")
    cases = [harness.settings.untouched(name, library="catboost") for name in names]
    return [_files(harness, "a default CatBoost model", cases, larger=True)]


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
        run_job(subject, server, subject.hard_rows(BATCH), ["--bulk"], deadline, meanwhile=meanwhile)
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
    return [grid("A default LightGBM model at 32 and 64 bits", names, columns, METHOD, *notes)]
