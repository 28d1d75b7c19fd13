"""Cuts on a pipeline's outputs, pulled back through its stages to cuts on the raw columns.

A node goes right above an odd number of its cuts, so it is the exclusive or of their comparisons. Each
comparison is pulled back alone, and becomes such a test itself. Every order key is above `ALWAYS`, which is
how a test says that a missing value goes right.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from silentwood.errors import ModelError
from silentwood.forest.order_keys import ABSENT, MISSING, OrderKeys, order_keys
from silentwood.importers.moved_nodes import ALWAYS
from silentwood.importers.pipelines.lineage import Column, Stage
from silentwood.importers.routing import Cuts, Positions

RawCuts = dict[int, Cuts]

_MAX_PROBES = 1 << 20
# How many floats away from a crossing a rough stage is tried: every near one, and then ever fewer.
_AROUND = np.concatenate([np.arange(1, 49), (48 * 1.5 ** np.arange(1, 22)).astype(np.int64)])
_MAX_CROSSINGS = 255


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
    if columns[0].rough:
        owners, crossed, places = _every_crossing(stage, columns, owners, crossed, places)
    for owner, cut, place in zip(owners.tolist(), crossed.tolist(), places.tolist(), strict=True):
        found[owner][cut].append(place)
    return [{cut: tuple(test) for cut, test in tests.items()} for tests in found]


def _every_crossing(
    stage: Stage, columns: Sequence[Column], owners: Positions, cuts: OrderKeys, places: OrderKeys
) -> tuple[Positions, OrderKeys, OrderKeys]:
    """A rough stage may cross a cut several times. Search around each crossing, until no more turn up."""
    numeric = places > ABSENT
    kept = owners[~numeric], cuts[~numeric], places[~numeric]
    searches, which = np.unique(
        [owners[numeric].astype(np.uint64), cuts[numeric]], axis=1, return_inverse=True
    )
    owners, cuts, places, which = searches[0].astype(np.int64), searches[1], places[numeric], which.ravel()
    outputs = np.array([column.index for column in columns])[owners]
    # From one float of the stage's own type to the next, in order keys of 64 bits.
    unit = 1 << 52 - np.finfo(columns[0].dtype).nmant
    offsets = np.concatenate([[0, 1], _AROUND * unit, -_AROUND * unit]).clip(-1 << 51, 1 << 51)
    ends = order_keys([-np.inf, np.inf], 64)
    done_which, done_places = [which[:0]], [places[:0]]
    while len(places):
        counts = np.bincount(which, minlength=len(cuts))
        if counts.max() > _MAX_CROSSINGS:
            name = columns[owners[counts.argmax()]].raw.name
            raise ModelError(
                f"a step rounds column {name!r:.60} too coarsely to be folded into trees; fit it on float64"
            )
        probes = np.c_[
            (places[:, None] + offsets.astype(np.uint64)).clip(*ends), np.tile(ends, (len(places), 1))
        ]
        each = np.repeat(which, probes.shape[1])
        order = np.lexsort((probes.ravel(), each))
        probes, each = probes.ravel()[order], each[order]
        above = stage(outputs[each], probes) > cuts[each]
        at = np.flatnonzero((above[1:] != above[:-1]) & (each[1:] == each[:-1]))
        which = each[at]
        places = _bisected(stage, outputs[which], cuts[which], probes[at], probes[at + 1], above[at])
        done = (np.bincount(which, minlength=len(cuts)) <= counts)[which]
        done_which.append(which[done])
        done_places.append(places[done])
        which, places = which[~done], places[~done]
    which = np.concatenate(done_which)
    return (
        np.append(kept[0], owners[which]),
        np.append(kept[1], cuts[which]),
        np.concatenate([kept[2], *done_places]),
    )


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
