"""Where each comparison of a block is computed, and where its result is gathered.

A *site* is a lane in one of the 16 runs of a query ciphertext. In each *pass* a site compares its lane's
feature with one cut, and holds the result in its first digit. Gathering masks the results and shifts them by
multiples of the odd step, so that no two fall on the same *cell*, a column modulo the period. The second
row counts as half a period further on. Choosing sites and shifts is a bipartite flow:

    source --cuts--> feature --passes--> site --1--> cell --1--> sink
"""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_flow

from silentwood.circuits.packed.layout import BABY_STEPS, ODD_STEP, RUNS, PackedLayout
from silentwood.circuits.paths import Comparison
from silentwood.fhe.interfaces import Values

_SHIFT_COUNTS = (1, 2, 3, 4, 6, 8, 10, 12, 16, 20, 24, 32, 48, 64)


@dataclass(frozen=True, eq=False)
class Placement:
    """`queries[p]` is the query ciphertext of pass p. The arrays go with the comparisons."""

    period: int
    shift_count: int
    queries: list[int]
    passes: Values
    slots: Values
    shifts: Values
    cells: Values


class _Sites:
    """The sites of the features that a block tests."""

    def __init__(self, comparisons: Sequence[Comparison], layout: PackedLayout) -> None:
        self.layout = layout
        features, self.demand = np.unique([feature for feature, _ in comparisons], return_counts=True)
        self.queries: list[int] = []
        parts = []
        for query in np.unique(features // layout.lanes).tolist():
            carried = layout.lane_features(query)
            lanes = np.flatnonzero(np.isin(carried, features))
            owners = np.searchsorted(features, carried[lanes])
            passes = int(np.ceil(self.demand[owners] / (2 * RUNS * np.bincount(owners)[owners])).max())
            slots = (np.arange(2 * RUNS)[:, np.newaxis] * layout.run + lanes).reshape(-1)
            parts.append(np.broadcast_arrays(np.tile(owners, 2 * RUNS), slots, len(self.queries), passes))
            self.queries += [query] * passes
        table = np.concatenate(parts, axis=1)
        # Sites in order of feature meet the comparisons in their own order.
        self.owners, self.slots, self.first_pass, self.passes = table[:, np.argsort(table[0], kind="stable")]

    def route(self, period: int, shift_count: int) -> Placement | None:
        features, sites = len(self.demand), len(self.slots)
        first_site, first_cell = 1 + features, 1 + features + sites
        sink = first_cell + period
        rows, columns = np.divmod(self.slots, self.layout.width)
        reach = ((columns - rows * (period // 2))[:, np.newaxis] - ODD_STEP * np.arange(shift_count)) % period
        site_nodes = first_site + np.arange(sites)
        edges = [
            (0, 1 + np.arange(features), self.demand),
            (1 + self.owners, site_nodes, self.passes),
            (np.repeat(site_nodes, shift_count), first_cell + reach.reshape(-1), 1),
            (first_cell + np.arange(period), sink, 1),
        ]
        tails, heads, room = np.concatenate(
            [np.broadcast_arrays(*edge) for edge in edges], axis=1, dtype=np.int32
        )
        flow = maximum_flow(csr_array((room, (tails, heads)), shape=(sink + 1, sink + 1)), 0, sink)
        if flow.flow_value < self.demand.sum():
            return None
        site, cells = (flow.flow[first_site:first_cell, first_cell:sink] > 0).nonzero()
        turn = np.arange(len(site)) - np.searchsorted(site, site)
        shifts = (reach[site] == cells[:, np.newaxis]).argmax(axis=1)
        passes = self.first_pass[site] + turn
        return Placement(
            period, shift_count, self.queries, passes, self.slots[site], shifts, cells.astype(np.int64)
        )


def place(comparisons: Sequence[Comparison], layout: PackedLayout) -> Placement | None:
    """The shortest period that holds these sorted comparisons with few shifts, or None if none does."""
    sites = _Sites(comparisons, layout)
    route = cache(sites.route)
    period = max(2 * BABY_STEPS, 1 << (len(comparisons) - 1).bit_length())
    while period <= layout.width:
        # A shift is a rotation and a mask for each pass. Past this many, twice the period costs less.
        most = period if period == layout.width else max(12, period // 8)
        counts = [count for count in _SHIFT_COUNTS if count <= most]
        found = bisect_left(counts, True, key=lambda count, period=period: route(period, count) is not None)  # type: ignore[misc]
        if found < len(counts):
            return route(period, counts[found])
        period *= 2
    return None
