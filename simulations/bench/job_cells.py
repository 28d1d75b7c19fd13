"""A job's cell: one `predict` process on a file of rows, against a fresh server, in one way."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Literal

from silentwood.circuits.registry import compile_bulk
from silentwood.parties.server.offers import BULK_DISK_BYTES, BULK_MEMORY_BYTES
from silentwood.simulations.bench.cases import Case
from silentwood.simulations.bench.grids import Measured
from silentwood.simulations.bench.harness import Harness, kernel_times
from silentwood.simulations.bench.jobs import run_job
from silentwood.simulations.bench.results import Cell

# How a job sends its rows: as the client chooses, or all singly, in short batches or in full ones.
JobWay = Literal["auto", "rows", "short", "bulk"]

BATCH = 16384
METHOD = (
    "The whole `predict` process, with its keys, against a fresh server. Every second row has cells that are "
    "missing, or on or next to a threshold. The client's memory is the sum of its processes' peaks."
)
_OPTIONS: dict[JobWay, list[str]] = {
    "auto": [],
    "rows": ["--no-bulk"],
    "short": ["--batches", "short"],
    "bulk": ["--batches", "full"],
}


def job_cell(harness: Harness, case: Case, count: int = BATCH, way: JobWay = "bulk") -> Cell | None:
    """If the client is known to choose this very way, the job with no option stands for it."""
    name = _name(harness, case, count, way)
    if ways_taken(harness, case, count).keys() == {way} and harness.results.saved(name) is None:
        return job_cell(harness, case, count, "auto")
    return harness.cell(name, lambda: _measure(harness, case, count, way), repeated=False)


def release_job_cell(harness: Harness, case: Case, count: int) -> Cell | None:
    """The other release's client, with no option, against its own server."""
    return harness.release_cell(
        _name(harness, case, count, "release"),
        lambda python: _measure(harness, case, count, "auto", python),
        repeated=False,
    )


def ways_taken(harness: Harness, case: Case, count: int) -> Mapping[JobWay, int]:
    """The queries of each way that a saved job with no option made. No network changes the choice."""
    near = replace(case, rtt_ms=None, bandwidth_mbit=None)
    cell = harness.results.saved(_name(harness, near, count, "auto")) or {}
    return dict(cell.get("ways", {}))


def _name(harness: Harness, case: Case, count: int, kind: str) -> str:
    return f"job/{kind}/{harness.settings.placed(case)}/{count}"


def _measure(harness: Harness, case: Case, count: int, way: JobWay, python: Path | None = None) -> Cell:
    with harness.served(case, python=python) as (subject, server, deadline):
        job = run_job(subject, server, subject.hard_rows(count), _OPTIONS[way], deadline, python=python)
        cell: Cell = {
            "seconds": [job.seconds],
            "answers": count,
            "as_native": job.native,
            "peak_bytes": server.memory(peak=True),
            "client_peak_bytes": job.peak_bytes,
        }
        if case.rtt_ms is not None:
            return cell | harness.link()
        scrape = server.metrics()
    cell["bytes"] = scrape.bytes
    if python is not None:
        return cell
    cell["ways"] = _ways(scrape.values)
    if count == BATCH and cell["ways"].keys() == {"bulk"} and case.answer == "scores":
        plan = compile_bulk(subject.forest, BULK_MEMORY_BYTES, BULK_DISK_BYTES)
        cell |= kernel_times("rotation", "ntt") | {"transforms": plan.figures()["transforms"]}
    return cell


def _ways(metrics: Mapping[str, float]) -> dict[JobWay, int]:
    rows, batches, short = (
        int(metrics[f"silentwood_{name}_total"]) for name in ("queries", "batches", "short_batches")
    )
    counts: dict[JobWay, int] = {"bulk": batches - short, "short": short, "rows": rows}
    return {way: count for way, count in counts.items() if count}


def checked(cells: Measured, others: str = "are the model's for the row as rounded") -> list[str]:
    answers, same = (sum((cell or {}).get(field, 0) for cell in cells) for field in ("answers", "as_native"))
    rest = "" if same == answers else f" The others {others}."
    return [f"{same:,} of {answers:,} answers are the native library's.{rest}"] if answers else []
