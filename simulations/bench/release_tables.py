"""This installation beside another release. Their queries take turns, so that noise falls on both alike."""

import json
import statistics
import sys
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from time import monotonic

import numpy as np

from silentwood.children import Child
from silentwood.simulations.bench.cases import SLOW_SECONDS, Case
from silentwood.simulations.bench.grids import Exhibits, Measured, Measures, column, grid, ratio
from silentwood.simulations.bench.harness import Harness
from silentwood.simulations.bench.jobs import run_job
from silentwood.simulations.bench.release_client import ReleaseClient
from silentwood.simulations.bench.results import Cell
from silentwood.simulations.bench.subject import Subject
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
            version = client.call("version", deadline=deadline)
            arguments = ["--backend", case.backend, "--threads", str(threads)]
            server = processes.enter_context(serving(subject.model, arguments, timeout=cap, python=python))
            keys = harness.scratch / f"{side}.keys"
            keys.unlink(missing_ok=True)
            options: list[str | Path] = ["--keys", keys, "--stats", stats]
            job = run_job(subject, server.address, subject.test_rows(0, 1), options, deadline, python=python)
            first = json.loads(stats.read_bytes())["seconds"]
            cell[side] = {"version": version, "ready": [server.ready_seconds], "predict": [job.seconds]}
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


def _cells(harness: Harness, cases: Sequence[Case], busy: bool = False) -> Measured:
    def cell(case: Case) -> Cell | None:
        name, other = f"{'busy' if busy else 'release'}/{case}", harness.settings.release_python
        if other is None:
            return harness.results.saved(name) or {"not_run": "name a release's Python with --release-python"}
        pythons = dict(zip(_SIDES, (other.absolute(), Path(sys.executable)), strict=True))
        sides = {side: (python, case.threads) for side, python in pythons.items()}
        sides |= {f"{side}, one thread": (python, 1) for side, python in pythons.items() if busy}
        return harness.cell(name, lambda: _take_turns(harness, case, sides, busy))

    return list(map(cell, cases))


def _median(heading: str, cells: Measured, side: str, field: str = "seconds") -> Measures:
    return column(heading, cells, lambda cell: float(statistics.median(cell[side][field])))


def _compared(quantity: str, cells: Measured, field: str = "seconds") -> list[Measures]:
    theirs, ours = (
        _median(f"{quantity}: theirs", cells, "theirs", field),
        _median("ours", cells, "ours", field),
    )
    return [theirs, ours, ratio("gain", theirs, ours)]


def _note(cells: Measured) -> str:
    versions = sorted({cell["theirs"]["version"] for cell in cells if cell and "theirs" in cell})
    return f"Seconds. Theirs is the release {', '.join(versions) or 'named'}. Means of ratios are geometric."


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


def busy(harness: Harness) -> Exhibits:
    names, cores = harness.settings.chosen("breast", "spam"), harness.settings.cores
    cells = _cells(harness, [harness.settings.untouched(name) for name in names], busy=True)
    columns = []
    for side in _SIDES:
        one = _median(f"{side}: 1 thread", cells, f"{side}, one thread")
        every = _median(f"{cores} threads", cells, side)
        columns += [one, every, ratio("gain", one, every)]
    return [grid("Threads beside one busy process", names, columns, _note(cells))]
