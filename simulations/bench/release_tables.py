"""This installation beside another release. They take turns, so that noise falls on both alike."""

import json
import statistics
import sys
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from time import monotonic

import numpy as np

from silentwood.children import Child
from silentwood.parties.server.offers import BULK_DISK_BYTES, BULK_MEMORY_BYTES
from silentwood.simulations.bench.cases import SLOW_SECONDS, Case
from silentwood.simulations.bench.grids import Exhibits, Measured, Measures, column, grid, megabytes, ratio
from silentwood.simulations.bench.harness import Harness
from silentwood.simulations.bench.jobs import run_job
from silentwood.simulations.bench.release_client import ReleaseClient
from silentwood.simulations.bench.release_planner import ReleasePlanner
from silentwood.simulations.bench.results import Cell
from silentwood.simulations.bench.subject import Subject
from silentwood.simulations.memory import resident
from silentwood.simulations.server_process import serving

_SIDES = ("theirs", "ours")


class Spinner:
    def spin(self) -> None:
        while True:
            pass


def _take_turns(harness: Harness, case: Case, sides: Mapping[str, tuple[Path, int]], busy: bool) -> Cell:
    """Each side is a Python and its server's threads. A fresh server's first query is a first `predict`'s."""
    subject, cap = Subject(harness.benchmarks, case, harness.scratch), harness.settings.cap_seconds
    deadline, stats, cell, clients = monotonic() + cap, harness.scratch / "stats.json", Cell(), {}
    with ExitStack() as processes:
        for side, (python, threads) in sides.items():
            client = processes.enter_context(Child(ReleaseClient, python=python))
            # Or its imports would share the cores with a server whose start is being timed.
            client.call("ready", deadline=deadline)
            arguments = ["--backend", case.backend, "--threads", str(threads)]
            server = processes.enter_context(serving(subject.model, arguments, timeout=cap, python=python))
            keys = harness.scratch / f"{side}.keys"
            keys.unlink(missing_ok=True)
            options: list[str | Path] = ["--keys", keys, "--stats", stats]
            job = run_job(subject, server, subject.test_rows(0, 1), options, deadline, python=python)
            first = json.loads(stats.read_bytes())["seconds"]
            cell[side] = {"ready": [server.ready_seconds], "predict": [job.seconds]}
            cell[side] |= {"first": [first], "seconds": [first] if first > SLOW_SECONDS else []}
            if not cell[side]["seconds"]:
                client.call("connect", server.address, keys, deadline=deadline)
                clients[side] = client
        if busy:
            processes.enter_context(Child(Spinner)).send("spin")
        # In the order ABBA. A side's first query here is not timed, as its client is new.
        each = (harness.settings.rows + 1) // 2
        for turn, side in enumerate([*clients, *reversed(clients)]):
            rows = subject.test_rows(1 + turn * each, each + (turn < len(clients)))
            seconds, scores = clients[side].call("ask", rows, deadline=deadline)
            subject.check(rows, np.array(scores))
            cell[side]["seconds"] += seconds[-each:]
    return cell


def _pythons(other: Path) -> dict[str, Path]:
    return dict(zip(_SIDES, (other, Path(sys.executable)), strict=True))


def _cells(harness: Harness, cases: Sequence[Case], busy: bool = False) -> Measured:
    def measure(case: Case, other: Path) -> Cell:
        sides = {side: (python, case.threads) for side, python in _pythons(other).items()}
        sides |= {f"{side}, one thread": (python, 1) for side, python in _pythons(other).items() if busy}
        return _take_turns(harness, case, sides, busy)

    kind = "busy" if busy else "release"
    return [harness.release_cell(f"{kind}/{case}", partial(measure, case)) for case in cases]


def _median(heading: str, cells: Measured, side: str, field: str = "seconds") -> Measures:
    return column(heading, cells, lambda cell: float(statistics.median(cell[side][field])))


def beside(quantity: str, theirs: Measures, ours: Measures) -> list[Measures]:
    """Both sides' columns under their headings, and the gain."""
    columns = [replace(theirs, heading=f"{quantity}: theirs"), replace(ours, heading="ours")]
    return [*columns, ratio("gain", theirs, ours)]


def _compared(quantity: str, cells: Measured, field: str = "seconds") -> list[Measures]:
    return beside(quantity, *(_median("", cells, side, field) for side in _SIDES))


def release_note(cells: Measured) -> str:
    # Some saved cells have the version under their side.
    named = (cell.get("release") or cell.get("theirs", {}).get("version") for cell in cells if cell)
    versions = ", ".join(sorted(set(filter(None, named))))
    return f"Theirs is the release {versions or 'named'}. Means of ratios are geometric."


def _note(cells: Measured) -> str:
    return f"Seconds. {release_note(cells)}"


def release(harness: Harness) -> Exhibits:
    names = harness.settings.chosen()
    untouched = _cells(harness, [harness.settings.untouched(name) for name in names])
    clustered = _cells(harness, [harness.settings.case(name) for name in names])
    warm = [*_compared("untouched", untouched), *_compared("clustered", clustered)]
    cold = _compared("a first predict", untouched, "predict")
    for side in _SIDES:
        first, later = _median("", untouched, side, "first"), _median("", untouched, side)
        cold.append(ratio(f"first query / later: {side}", first, later))
    method = "A first `predict` is a whole process that makes and uploads keys, and meets a fresh server."
    return [
        grid("Warm queries beside another release", names, warm, _note(untouched)),
        grid("First queries beside another release", names, cold, _note(untouched), method),
    ]


def random_forest(harness: Harness) -> Exhibits:
    names = harness.settings.chosen("adult")
    cells = _cells(harness, [harness.settings.untouched(name, library="random-forest") for name in names])
    columns = [*_compared("a query", cells), *_compared("serve ready", cells, "ready")]
    return [grid("A default RandomForest beside another release", names, columns, _note(cells))]


def _starts(harness: Harness, case: Case, other: Path) -> Cell:
    """Two for each side, in the order ABBA."""
    model, pythons = harness.benchmarks.default_model(case.benchmark, case.library), _pythons(other)
    arguments = ["--backend", case.backend, "--threads", str(case.threads)]
    cell: Cell = {side: {"ready": []} for side in _SIDES}
    for side in (*_SIDES, *reversed(_SIDES)):
        with serving(model, arguments, timeout=harness.settings.cap_seconds, python=pythons[side]) as server:
            cell[side]["ready"].append(server.ready_seconds)
    return cell


def ready(harness: Harness) -> Exhibits:
    names = harness.settings.chosen("adult")
    cases = [harness.settings.untouched(name, library="random-forest") for name in names]
    cells = [harness.release_cell(f"ready/{c}", partial(_starts, harness, c), repeated=False) for c in cases]
    title = "Until `serve` listens, beside another release: a default RandomForest"
    return [grid(title, names, _compared("serve ready", cells, "ready"), _note(cells))]


def _plan(harness: Harness, benchmark: str, python: Path = Path(sys.executable)) -> Cell:
    model = harness.benchmarks.default_model(benchmark, "random-forest")
    deadline = monotonic() + harness.settings.cap_seconds
    with Child(ReleasePlanner, python=python) as planner:
        pid = planner.call("load", model, deadline=deadline)
        before = resident(pid)
        seconds = planner.call("plan", BULK_MEMORY_BYTES, BULK_DISK_BYTES, deadline=deadline)
        most, kept = resident(pid, peak=True), resident(pid)
    cell: Cell = {"seconds": [seconds], "bound_bytes": BULK_MEMORY_BYTES}
    for field, after in (("most_bytes", most), ("kept_bytes", kept)):
        cell[field] = None if before is None or after is None else after - before
    return cell


def planning(harness: Harness) -> Exhibits:
    """Each side has a cell of its own, since the other release's may take minutes and never changes."""
    names, theirs, ours = harness.settings.chosen("adult"), [], []
    for name in names:
        plan, cell = partial(_plan, harness, name), f"plan/{name}/random-forest"
        theirs.append(harness.release_cell(f"{cell}/release", plan, repeated=False))
        ours.append(harness.cell(f"{cell}/ours", plan, repeated=False))
    columns = beside("seconds", column("", theirs), column("", ours))
    for quantity, field in (("most MB", "most_bytes"), ("MB kept", "kept_bytes")):
        columns += [column(f"{quantity}: theirs", theirs, megabytes(field))]
        columns += [column("ours", ours, megabytes(field))]
    columns.append(column("the bound on batches, MB", ours, megabytes("bound_bytes")))
    method = "Memory is what planning, with its imports, adds to a process that holds the model."
    title = "Planning a batch beside another release: a default RandomForest"
    return [grid(title, names, columns, release_note(theirs), method)]


def busy(harness: Harness) -> Exhibits:
    names, cores = harness.settings.chosen("breast", "spam"), harness.settings.cores
    cells = _cells(harness, [harness.settings.untouched(name) for name in names], busy=True)
    columns = []
    for side in _SIDES:
        one = _median(f"{side}: 1 thread", cells, f"{side}, one thread")
        every = _median(f"{cores} threads", cells, side)
        columns += [one, every, ratio("gain", one, every)]
    return [grid("Threads beside one busy process", names, columns, _note(cells))]
