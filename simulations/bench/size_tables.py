"""A job's time by its rows: each way of sending them, beside the client's own choice.

At each size the job with no option runs first. A way is then forced only if it might compete with that, to
judge by its own times at the smaller sizes. Otherwise 100,000 single rows alone would take hours. If those
sizes are too few to judge a long job by, two small trials are run first.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

from silentwood.simulations.bench.cases import Case
from silentwood.simulations.bench.grids import (
    Exhibits,
    Measured,
    Measures,
    column,
    megabytes,
    provenance,
    ratio,
    seconds,
    was_run,
)
from silentwood.simulations.bench.harness import Harness
from silentwood.simulations.bench.job_cells import BATCH, METHOD, JobWay, checked, job_cell, ways_taken
from silentwood.simulations.bench.results import Cell, ResultTable, figure
from silentwood.simulations.plots import Chart

# With 16 features the client changes its way after 50 rows and after 6144. At 20,000 it mixes two ways.
_SIZES = (1, 50, 60, 1000, 6000, 7000, 20_000, 100_000)
_RTT_MS, _BANDWIDTH_MBIT = 40, 50
_HEADINGS: dict[JobWay, str] = {
    "rows": "single rows",
    "short": "short batches",
    "bulk": "full batches",
    "auto": "automatic",
}
_ROWS_A_QUERY: dict[JobWay, int] = {"rows": 1, "short": BATCH // 16, "bulk": BATCH}
# Enough queries to show what each further one adds.
_TRIAL_QUERIES: dict[JobWay, int] = {"rows": 20, "short": 2, "bulk": 2}
_FAR_SECONDS = 10
_FAR_SLOWER = f"expected to take twice the automatic job's time, or {_FAR_SECONDS} s more"
_SHARED = "Where the automatic job went wholly in one way, it is that way's figure too."


def _queries(way: JobWay, count: int) -> int:
    return math.ceil(count / _ROWS_A_QUERY[way])


def _expected_seconds(
    way: JobWay, count: int, smaller: Mapping[int, Cell | None], measure: Callable[[int], Cell | None]
) -> float:
    """By the line through a way's first and last jobs so far, against their numbers of queries."""
    if any(cell and cell.get("cap") for cell in smaller.values()):
        return math.inf
    known = {size: cell for size, cell in smaller.items() if was_run(cell)}
    tried, trial = {_queries(way, size) for size in known}, _TRIAL_QUERIES[way]
    if _queries(way, count) > 3 * trial and (len(tried) < 2 or max(tried) < trial):
        known |= {size: measure(size) for size in (1, trial * _ROWS_A_QUERY[way])}
    points = sorted(
        (_queries(way, size), seconds(cell)) for size, cell in known.items() if cell and was_run(cell)
    )
    if not points:
        return 0
    (fewest, first), (most, last) = points[0], points[-1]
    slope = max(0, last - first) / (most - fewest) if most > fewest else 0
    return last + slope * (_queries(way, count) - most)


def _cells(harness: Harness, case: Case, sizes: Sequence[int]) -> dict[JobWay, Measured]:
    cells: dict[JobWay, dict[int, Cell | None]] = {way: {} for way in _HEADINGS}
    for count in sizes:
        cells["auto"][count] = chosen = job_cell(harness, case, count, "auto")
        for way in _ROWS_A_QUERY:
            measure = partial(job_cell, harness, case, way=way)
            if chosen is None:
                cell = measure(count)
            elif not was_run(chosen) or ways_taken(harness, case, count).keys() == {way}:
                cell = chosen
            else:
                most = seconds(chosen) + min(seconds(chosen), _FAR_SECONDS)
                far = _expected_seconds(way, count, cells[way], measure) > most
                cell = {"not_run": _FAR_SLOWER} if far else measure(count)
            cells[way][count] = cell
    return {way: list(by_size.values()) for way, by_size in cells.items()}


def _described(taken: Mapping[JobWay, int]) -> str:
    kinds: dict[JobWay, str] = {"bulk": "full", "short": "short", "rows": "single"}
    return " + ".join(f"{taken[way]:,} {kind}" for way, kind in kinds.items() if way in taken)


def _exhibits(harness: Harness, case: Case) -> Exhibits:
    sizes, near = harness.settings.sizes or _SIZES, case.rtt_ms is None
    cells = _cells(harness, case, sizes)
    times = [column(heading, cells[way]) for way, heading in _HEADINGS.items()]
    by_size = zip(*(c.values for c in times), strict=True)
    best = Measures("", [min(filter(None, each), default=None) for each in by_size])
    columns = [*times, ratio("automatic / best", times[-1], best)]
    if near:
        costs = {"its MB": "bytes", "server peak MB": "peak_bytes", "client peak MB": "client_peak_bytes"}
        columns += [column(heading, cells["auto"], megabytes(field)) for heading, field in costs.items()]
    rows = [
        [f"{count:,}", *(figure(c.values[at]) for c in columns), _described(ways_taken(harness, case, count))]
        for at, count in enumerate(sizes)
    ]
    where = "on loopback" if near else f"over {case.bandwidth_mbit:g} Mbit/s and {case.rtt_ms:g} ms"
    title = f"A job's seconds by its rows: {case.benchmark}, {where}"
    distinct = list({id(cell): cell for each in cells.values() for cell in each}.values())
    notes = [METHOD, _SHARED, *checked(distinct), *provenance(distinct)]
    name, series = f"jobs-{case.benchmark}{'' if near else '-link'}", {c.heading: c.values for c in times}
    return [
        ResultTable(title, ["rows", *(c.heading for c in columns), "it sent"], rows, notes),
        Chart(name, title, "growth", sizes, series, "seconds", "rows", broad=[_HEADINGS["auto"]]),
    ]


def jobs(harness: Harness, link: bool) -> Exhibits:
    exhibits = Exhibits()
    for case in map(harness.settings.untouched, harness.settings.chosen("pendigits")):
        exhibits += _exhibits(harness, case)
        if link:
            exhibits += _exhibits(harness, replace(case, rtt_ms=_RTT_MS, bandwidth_mbit=_BANDWIDTH_MBIT))
    return exhibits
