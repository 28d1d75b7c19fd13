"""`silentwood bench`: the benchmark tables, measured through two real processes, saved and resumed."""

import os
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from silentwood.cli.simulate import CongestionOption, LinkOption, unwind_on_termination
from silentwood.cores import usable_cores
from silentwood.errors import InputError, SilentWoodError

_TABLES = (
    "speed (the default), kernels, threads, scaling, startup, capacity; for files, bulk, bulk-clustered, "
    "bulk-large, bulk-catboost, jobs, jobs-loopback, mixed, wide; decisions, decisions-rows; release, "
    "release-jobs, release-long, release-wide, release-forest, release-ready, release-plan, release-busy; "
    "comparison, concrete; the paper's bits, ablation, trees, depths, rtt, bytes, overhead, clustering, "
    "clustering-default; or all."
)
_SIZE_DIGITS = 9


def _option(metavar: str, description: str, **more: Any) -> Any:
    return typer.Option(metavar=metavar, help=description, **more)


def _names(text: str) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name.strip().lower() for name in text.split(",") if name.strip()))


def _sizes(text: str) -> tuple[int, ...]:
    for word in (words := _names(text)):
        if not (word.isdecimal() and len(word) <= _SIZE_DIGITS and int(word)):
            raise InputError(f"--sizes takes numbers of rows, as in 1,1000,16384, and {word!r} is not one")
    return tuple(sorted(set(map(int, words))))


def _keep_to(cores: int, usable: int) -> None:
    """Child processes inherit the choice, so every party and peer gets the same cores."""
    if cores > usable:
        raise InputError(f"--cores is {cores}, but only {usable} can be used here")
    if cores < usable:
        if not hasattr(os, "sched_setaffinity"):
            raise InputError("this system cannot keep processes to some cores: leave --cores out")
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])


def command(
    tables: Annotated[list[str] | None, typer.Argument(metavar="[TABLE]...", help=_TABLES)] = None,
    *,
    benchmarks: Annotated[str, _option("NAME,...", "Default: all 13, or a table's own few.")] = "",
    sizes: Annotated[str, _option("N,...", "Rows a job, for jobs and the releases' jobs.")] = "",
    data: Annotated[Path | None, _option("FOLDER", "Holds NAME.csv.gz. Default: fetch from OpenML.")] = None,
    work: Annotated[Path, _option("FOLDER", "For models, fetched data and results.")] = Path("bench-work"),
    results: Annotated[Path | None, _option("FILE", "Default: results.json in the work folder.")] = None,
    rows: Annotated[int, _option("N", "Timed queries a cell; fewer where they are slow.", min=1)] = 5,
    cap: Annotated[float, _option("SECONDS", "A cell that takes longer is shown as not run.", min=0.1)] = 600,
    again: Annotated[
        list[str] | None, _option("PATTERN", "Measure anew the cells whose names match, as '*/spam/*' does.")
    ] = None,
    saved: Annotated[bool, typer.Option("--saved", help="Show what is saved, and measure nothing.")] = False,
    markdown: Annotated[bool, typer.Option("--markdown", help="Print the tables as Markdown.")] = False,
    plots: Annotated[Path | None, _option("FOLDER", "Draw the charts here, as PNG.")] = None,
    circuits: Annotated[str, _option("NAME,...", "For the paper's tables.")] = "packed,paper",
    backend: Annotated[str, _option("NAME", "For the tables that do not compare backends.")] = "numba",
    cores: Annotated[int | None, _option("N", "For all processes together. Default: all.", min=1)] = None,
    rounds: Annotated[int, _option("N", "Boosting rounds.", min=1)] = 100,
    depth: Annotated[int, _option("N", "The trees' greatest depth.", min=1)] = 7,
    rtt: Annotated[
        float | None, _option("MS", "For bits, ablation, trees and depths. Default: loopback.", min=0)
    ] = None,
    link: LinkOption = "auto",
    congestion: CongestionOption = None,
    clients: Annotated[int, _option("N", "Clients at once, for capacity.", min=2)] = 16,
    queries: Annotated[int, _option("N", "Queries from short-lived clients, for capacity.", min=1)] = 1000,
    concrete_python: Annotated[Path | None, _option("FILE", "A Python with concrete-ml 1.9.0.")] = None,
    release_python: Annotated[Path | None, _option("FILE", "A Python with another release.")] = None,
) -> None:
    """Measure the benchmark tables. Cells are saved as they come, and a later run resumes."""
    from silentwood.simulations.bench.cases import RunSettings
    from silentwood.simulations.bench.catalogue import TABLES
    from silentwood.simulations.bench.datasets import Benchmarks
    from silentwood.simulations.bench.harness import Harness
    from silentwood.simulations.bench.results import Results, ResultTable

    wanted = list(TABLES) if tables and "all" in tables else tables or ["speed"]
    for name in wanted:
        if name not in TABLES:
            raise InputError(f"there is no table {name!r}: choose from {', '.join(TABLES)}, or all")
    settings = RunSettings(
        benchmarks=_names(benchmarks),
        sizes=_sizes(sizes),
        circuits=_names(circuits),
        backend=backend,
        cores=cores or usable_cores(),
        rows=rows,
        cap_seconds=cap,
        rounds=rounds,
        depth=depth,
        rtt_ms=rtt,
        link=link,
        congestion=congestion,
        clients=clients,
        queries=queries,
        concrete_python=concrete_python,
        release_python=release_python,
    )
    path = results or work / "results.json"
    if not saved:
        _keep_to(settings.cores, usable_cores())
    elif not path.exists():
        raise InputError(f"nothing is saved in {path}: name the file with --results, or leave --saved out")
    if plots is not None:
        plots.mkdir(parents=True, exist_ok=True)
    unwind_on_termination()
    store = Results(path, again=again or (), measuring=not saved)
    with Harness(settings, Benchmarks(work, data), store) as harness:
        for name in wanted:
            for exhibit in TABLES[name](harness):
                if isinstance(exhibit, ResultTable) and markdown:
                    print(exhibit.markdown(), flush=True)
                elif isinstance(exhibit, ResultTable):
                    exhibit.show()
                elif plots is not None and not exhibit.empty:
                    exhibit.save(picture := plots / f"{exhibit.name}.png")
                    print(f"drew {picture}", file=sys.stderr)
    if harness.failures:
        raise SilentWoodError(f"{len(harness.failures)} of the cells failed, first {harness.failures[0]}")
