"""Cuts on a pipeline's outputs, pulled back through its stages to cuts on the raw columns.

A node goes right above an odd number of its cuts, so it is the exclusive or of their comparisons. Each
comparison is pulled back alone, and becomes such a test itself. Every order key is above `ALWAYS`, which is
how a test says that a missing value goes right.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from silentwood.forest.order_keys import ABSENT, MISSING, OrderKeys, order_keys
from silentwood.importers.pipelines.lineage import Column, Stage
from silentwood.importers.routing import Cuts, Positions

ALWAYS = -1
RawCuts = dict[int, Cuts]

_MAX_PROBES = 1 << 20


def combined(cuts: Cuts, tests: RawCuts) -> Cuts:
    """The exclusive or of the tests that these cuts have become."""
    if len(cuts) == 1 and cuts[0] != ALWAYS:
        return tests[cuts[0]]
    odd: set[int] = set()
    for cut in cuts:
        odd.symmetric_difference_update((ALWAYS,) if cut == ALWAYS else tests[cut])
    return tuple(sorted(odd))


def pulled_back(columns: Sequence[Column], cuts: Iterable[Collection[int]]) -> list[RawCuts]:
    """For each column and each of its cuts, the test on the raw column that is true above the cut."""
    reached = list(columns)
    results: list[RawCuts] = [{cut: (cut,) for cut in each} for each in cuts]
    while True:
        groups: dict[Stage, list[int]] = defaultdict(list)
        for index, column in enumerate(reached):
            if column.stage is not None and results[index]:
                groups[column.stage].append(index)
        if not groups:
            return results
        for stage, members in groups.items():
            wanted = [sorted(set().union(*results[index].values()) - {ALWAYS}) for index in members]
            moved = _through(stage, [reached[index] for index in members], wanted)
            for index, tests in zip(members, moved, strict=True):
                results[index] = {cut: combined(test, tests) for cut, test in results[index].items()}
                reached[index] = reached[index].source or reached[index]


def _grid(column: Column) -> OrderKeys:
    """Ascending values of the column's source, with the stage monotone from each to the next."""
    assert column.source is not None
    if column.source.vocabulary is not None:
        numbers = np.arange(len(column.source.vocabulary) + 1.0)
    else:
        edges = np.array([*column.edges, -np.inf, np.inf])
        numbers = np.concatenate([np.nextafter(edges, -np.inf), edges, np.nextafter(edges, np.inf)])
    return np.append(np.array([MISSING, ABSENT], dtype=np.uint64), np.unique(order_keys(numbers, 64)))


def _through(stage: Stage, columns: Sequence[Column], cuts: Sequence[Sequence[int]]) -> list[RawCuts]:
    """Find between which points of its grid each cut is crossed, and then exactly where."""
    shared = {column.source: column for column in columns}
    grids = {source: _grid(column) for source, column in shared.items()}
    count = max(1, _MAX_PROBES // max(map(len, grids.values())))
    found: list[dict[int, list[int]]] = []
    crossings = []
    for start in range(0, len(columns), count):
        batch = columns[start : start + count]
        sizes = [len(grids[column.source]) for column in batch]
        probes = np.concatenate([grids[column.source] for column in batch])
        results = stage(np.repeat([column.index for column in batch], sizes), probes)
        for column, values in zip(batch, np.split(results, np.cumsum(sizes)[:-1]), strict=True):
            grid, own = grids[column.source], np.array(cuts[len(found)], dtype=np.uint64)
            above = values > own[:, None]
            which, points = np.nonzero(above[:, 1:] != above[:, :-1])
            low, high = grid[points], grid[points + 1]
            # No value lies between two codes, or below the least number.
            coded = column.source is not None and column.source.vocabulary is not None
            high = np.where(coded | (low <= ABSENT), low, high)
            crossings.append((np.full(len(which), len(found)), own[which], low, high, above[which, points]))
            found.append({c: [ALWAYS] * a for c, a in zip(own.tolist(), above[:, 0].tolist(), strict=True)})
    owners, crossed, lows, highs, sides = map(np.concatenate, zip(*crossings, strict=True))
    outputs = np.array([column.index for column in columns])[owners]
    places = _bisected(stage, outputs, crossed, lows, highs, sides)
    for owner, cut, place in zip(owners.tolist(), crossed.tolist(), places.tolist(), strict=True):
        found[owner][cut].append(place)
    return [{cut: tuple(test) for cut, test in tests.items()} for tests in found]


def _bisected(
    stage: Stage, outputs: Positions, cuts: OrderKeys, low: OrderKeys, high: OrderKeys, sides: OrderKeys
) -> OrderKeys:
    """For each cut, the last value from `low` on whose output is on the same side of it."""
    # Many stages leave most values alone, and then these two guesses settle it.
    guesses = [cuts + np.uint64(1), cuts]
    while len(pending := np.flatnonzero(high - low > 1)):
        middle = low[pending] + (high[pending] - low[pending]) // np.uint64(2)
        if guesses:
            guess = guesses.pop()[pending]
            middle = np.where((low[pending] < guess) & (guess < high[pending]), guess, middle)
        same = (stage(outputs[pending], middle) > cuts[pending]) == sides[pending]
        low[pending[same]] = middle[same]
        high[pending[~same]] = middle[~same]
    return low
