"""Whole jobs beside another release: each side's `predict`, with no option, against its own fresh server."""

from collections.abc import Sequence
from functools import partial

from silentwood.simulations.bench.cases import Case
from silentwood.simulations.bench.grids import Exhibits, Measured, column, grid, megabytes, ratio, seconds
from silentwood.simulations.bench.harness import Harness
from silentwood.simulations.bench.job_cells import BATCH, METHOD, checked, job_cell, release_job_cell
from silentwood.simulations.bench.release_tables import beside, release_note
from silentwood.simulations.bench.results import ResultTable, figure

_CLIENT_PEAK = megabytes("client_peak_bytes")
_QUANTITIES = {
    "seconds": seconds,
    "MB": megabytes("bytes"),
    "server peak MB": megabytes("peak_bytes"),
    "client peak MB": _CLIENT_PEAK,
}


def _cells(harness: Harness, cases: Sequence[Case], count: int) -> tuple[Measured, Measured]:
    """Theirs and ours. Each goes first for every second case, so that a machine's drift favours neither."""
    sides = (partial(release_job_cell, harness), partial(job_cell, harness, way="auto"))
    pairs = []
    for turn, case in enumerate(cases):
        step = -1 if turn % 2 else 1
        pairs.append([side(case, count) for side in sides[::step]][::step])
    theirs, ours = zip(*pairs, strict=True)
    return theirs, ours


def _table(title: str, names: Sequence[str], theirs: Measured, ours: Measured) -> ResultTable:
    columns, of_means = [], []
    for quantity, read in _QUANTITIES.items():
        old, new, gain = beside(quantity, column("", theirs, read), column("", ours, read))
        columns += [old, new, gain]
        if len(names) > 1 and old.overall and new.overall:
            of_means.append(f"{quantity} {figure(old.overall / new.overall)}")
    notes = [f"Their mean over ours: {', '.join(of_means)}."] if of_means else []
    return grid(title, names, columns, release_note(theirs), *notes, METHOD, *checked([*theirs, *ours]))


def _growth(
    count: int, names: Sequence[str], few: Sequence[Measured], many: Sequence[Measured]
) -> ResultTable:
    columns = []
    for side, *cells in zip(("theirs", "ours"), few, many, strict=True):
        small = column(f"{side}: {count:,} rows", cells[0], _CLIENT_PEAK)
        large = column(f"{10 * count:,} rows", cells[1], _CLIENT_PEAK)
        columns += [small, large, ratio("ratio", large, small)]
    return grid("The client's peak MB at ten times the rows", names, columns, release_note(few[0]))


def _exhibits(harness: Harness, model: str, cases: Sequence[Case], usual: Sequence[int]) -> Exhibits:
    names, exhibits = [case.benchmark for case in cases], Exhibits()
    cells = {count: _cells(harness, cases, count) for count in harness.settings.sizes or usual}
    for count, sides in cells.items():
        title = f"A job of {count:,} row{'s' * (count > 1)} beside another release: {model}"
        exhibits.append(_table(title, names, *sides))
    return exhibits + [_growth(n, names, cells[n], cells[10 * n]) for n in cells if 10 * n in cells]


def benchmarks(harness: Harness) -> Exhibits:
    cases = [harness.settings.untouched(name) for name in harness.settings.chosen()]
    return _exhibits(harness, "untouched", cases, (1, 1000, BATCH))


def wide(harness: Harness) -> Exhibits:
    names = harness.settings.chosen("breast")
    cases = [harness.settings.untouched(name, library="lightgbm", bits=64) for name in names]
    return _exhibits(harness, "a default LightGBM model", cases, (2000,))


def long(harness: Harness) -> Exhibits:
    cases = [harness.settings.untouched(name) for name in harness.settings.chosen("pendigits")]
    return _exhibits(harness, "untouched", cases, (BATCH, 10 * BATCH))
