"""The site and the pass in which each comparison of a block is computed, and the cells that it goes to.

A comparison is *wanted* at the residues, modulo the stride, of the segments that test it. A shift takes a
result to one residue, so a site reaches few cells at each, or none. The choice is greedy, with sets of
sites as the bits of integers. A comparison that no site can take to all its residues is computed again.

A large forest makes a million such choices, and short integers are quicker. So each *family* of lanes numbers
its own sites. A family is the lanes of one feature of the last group, and every feature's lanes are in one.
"""

from bisect import bisect_left
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from silentwood.circuits.packed.diagonals import Axes, offsets
from silentwood.circuits.packed.routes import Route, routes
from silentwood.circuits.packed.selection import Selection
from silentwood.fhe.interfaces import Values

# A greedy choice seldom fills more of the cells than this, so a route that needs more is not tried.
_MOST_LOAD = 0.92
# The blocks of one model are alike, so a route counts as this much dearer each time that it fails.
_MISS_COST = 8.0
# One that has served starts again from this count, since a failed trial costs as much as a good one.
_SERVED = -5
_SCATTER = 1237


@dataclass(frozen=True, eq=False)
class Placement:
    """`groups[p]` is the group of pass p. The arrays have an entry for each cell that is filled."""

    route: Route
    groups: list[int]
    comparisons: Values
    passes: Values
    sites: Values
    shifts: Values
    cells: Values


class _Family(NamedTuple):
    """Its sites' ascending indices in the grid, and the row and the column of each."""

    indices: list[int]
    places: list[list[int]]


@lru_cache(maxsize=8)
def _families(starts: tuple[int, ...], lanes: int, count: int, width: int) -> list[_Family]:
    """For a grid whose rows start at these slots."""
    slots = np.add.outer(starts, np.arange(lanes)).reshape(-1)
    members = (np.flatnonzero(np.arange(len(slots)) % lanes % count == family) for family in range(count))
    return [_Family(own.tolist(), np.column_stack(np.divmod(slots[own], width)).tolist()) for own in members]


class _Demand:
    """The features of a block's comparisons, set against the lanes that carry them.

    `ranks` gives each comparison's feature as an index into the other arrays and lists.
    """

    def __init__(self, features: Values, selection: Selection) -> None:
        layout = selection.layout
        self.selection = selection
        tested, self.firsts, self.ranks, cuts = np.unique(
            features, return_index=True, return_inverse=True, return_counts=True
        )
        self.groups: list[int] = (tested // layout.lanes).tolist()
        self.carriers = np.array([layout.lane_features(group) for group in self.groups]) == tested[:, None]
        self.lanes = self.carriers.sum(axis=1)
        self.family_count = (len(layout.manifest.schema.features) - 1) % layout.lanes + 1
        self.families: list[int] = (tested % layout.lanes % self.family_count).tolist()
        # For each group, the most comparisons that one lane must take.
        self._most: dict[int, float] = {}
        for group, load in zip(self.groups, (cuts / self.lanes).tolist(), strict=True):
            self._most[group] = max(self._most.get(group, 0), load)

    def own_sites(self, sites_of_lane: int) -> list[int]:
        """Each feature's, among those of its family: all, or those of one lane."""
        lanes, count = self.selection.layout.lanes, self.family_count
        own = []
        for first, carriers in zip(self.carriers.argmax(axis=1).tolist(), self.lanes.tolist(), strict=True):
            kin = len(range(first % count, lanes, count))
            every = (1 << kin * sites_of_lane) - 1
            own.append(every if carriers == kin else every // ((1 << kin) - 1) << first // count)
        return own

    def passes(self, spacing: int) -> dict[int, int]:
        """The fewest passes for each group."""
        sites = len(self.selection.sites(spacing))
        return {group: int(np.ceil(most / sites)) for group, most in self._most.items()}


def fewest_passes(features: Values, selection: Selection) -> int:
    return sum(_Demand(features, selection).passes(selection.layout.width).values())


def _follow(
    route: Route, demand: _Demand, wanted: Sequence[list[int]], spare_passes: int
) -> Placement | None:
    layout, period, stride = demand.selection.layout, route.diagonals.period, route.diagonals.stride
    grid = demand.selection.sites(route.spacing)
    families = _families(tuple(grid[:, 0].tolist()), layout.lanes, demand.family_count, layout.width)
    shifts: list[list[int]] = [[] for _ in range(stride)]
    for shift in offsets(route.babies + route.giants).tolist():
        shifts[shift % stride].append(shift)

    passes, size = demand.passes(route.spacing), grid.size
    # For each family and residue, the sites that are not yet known to reach only filled cells.
    hopes = [[(1 << len(family.indices)) - 1] * stride for family in families]
    own = demand.own_sites(len(grid))
    vacant = own.copy()
    filled = [bytearray(period), bytearray(period)]
    # For each result: its comparison, its turn at its site, that site, and how many of `columns` it fills.
    results: list[int] = []
    columns: list[int] = []

    # A feature that could compute each comparison afresh for each residue need not look for the best site.
    counts = np.fromiter(map(len, wanted), np.int64)
    supply = demand.lanes * len(grid) * [passes[group] for group in demand.groups]
    room = supply - np.add.reduceat(counts, demand.firsts)
    order = np.lexsort((-counts, (room.clip(max=0) / demand.lanes)[demand.ranks]))
    states = [
        (group, *families[family], hopes[family], [0] * len(families[family].indices), short)
        for group, family, short in zip(demand.groups, demand.families, (room < 0).tolist(), strict=True)
    ]
    for index, feature in zip(order.tolist(), demand.ranks[order].tolist(), strict=True):
        group, indices, places, hopeful, turns, short = states[feature]
        left = wanted[index]
        # The search starts somewhere else each time, so that no feature fills the cells of another.
        earlier = (1 << bisect_left(indices, len(columns) * _SCATTER % size)) - 1
        while True:
            sites, served = vacant[feature], []
            for residue in left:
                if fewer := sites & hopeful[residue]:
                    sites = fewer
                    served.append(residue)
            if not served:
                if not spare_passes or not all(own[feature] & hopeful[residue] for residue in left):
                    return None
                spare_passes, passes[group] = spare_passes - 1, passes[group] + 1
                for other, its_group in enumerate(demand.groups):
                    if its_group == group:
                        vacant[other] = own[other]
                continue
            site = (sites & earlier or sites).bit_length() - 1
            row, start = places[site]
            taken, found = filled[row], []
            for residue in served:
                for shift in shifts[(start - residue) % stride]:
                    if not taken[column := (start - shift) % period]:
                        found.append(column)
                        break
                else:
                    hopeful[residue] ^= 1 << site
            if not found or (short and len(found) < len(served)):
                continue
            for column in found:
                taken[column] = 1
            columns += found
            results += index, turns[site], indices[site], len(found)
            turns[site] += 1
            if turns[site] == passes[group]:
                vacant[feature] ^= 1 << site
            if len(found) == len(left):
                break
            left = left.copy()
            for column in found:
                left.remove(column % stride)
            earlier = (1 << bisect_left(indices, len(columns) * _SCATTER % size)) - 1
    return _placement(route, demand, passes, np.array(results).reshape(-1, 4), np.array(columns))


def _placement(
    route: Route, demand: _Demand, passes: dict[int, int], results: Values, columns: Values
) -> Placement:
    """What `_follow` chose, with an entry for each cell."""
    period, grid = route.diagonals.period, demand.selection.sites(route.spacing)
    comparisons, turns, indices, _ = results.repeat(results[:, -1], axis=0).T
    groups = [group for group in sorted(passes) for _ in range(passes[group])]
    in_pass = np.searchsorted(groups, demand.groups)[demand.ranks[comparisons]] + turns
    sites = grid.reshape(-1)[indices]
    rows, starts = np.divmod(sites, demand.selection.layout.width)
    # Of several shifts that go equally far, the first is taken.
    distances, firsts = np.unique(offsets(route.babies + route.giants) % period, return_index=True)
    shifts = firsts[distances.searchsorted((starts - columns) % period)]
    return Placement(route, groups, comparisons, in_pass, sites, shifts, rows * period + columns)


def _ways(lanes: int, stride: int, shifts: Axes) -> NDArray[np.float64]:
    """As (lanes, residues), how many of the shifts take the one to the other."""
    counts = np.bincount(offsets(shifts) % stride, minlength=stride).astype(np.float64)
    return counts[(np.arange(lanes)[:, np.newaxis] - np.arange(stride)) % stride]


def place(
    features: Values, tests: NDArray[np.bool_], selection: Selection, misses: Counter[Route]
) -> Placement | None:
    """The cheapest placement that is found, if any is.

    `features` goes with the block's comparisons, and `tests` says as (comparisons, segments) who tests them.
    `misses` counts the times that each route has failed the model's blocks since it last served one.
    """
    demand, layout = _Demand(features, selection), selection.layout
    carriers = demand.carriers.astype(np.float64)
    fewest = cache(lambda spacing: sum(demand.passes(spacing).values()))
    # The sites of a lane that one shift takes to different cells.
    apart = cache(lambda period: len(selection.sites(max(period, layout.run << selection.mirrored))))

    @cache
    def wanted(stride: int) -> NDArray[np.bool_]:
        return np.asarray(tests.reshape(len(tests), -1, stride).any(axis=1))

    @cache
    def listed(stride: int) -> list[list[int]]:
        residues, ends = np.nonzero(wanted(stride))[1].tolist(), wanted(stride).sum(axis=1).cumsum().tolist()
        return [residues[start:end] for start, end in pairwise((0, *ends))]

    @cache
    def needs(stride: int) -> Values:
        """The cells that each feature needs at each residue."""
        return np.add.reduceat(wanted(stride), demand.firsts, dtype=np.int64)

    @cache
    def crowding(stride: int, shifts: Axes) -> float:
        """The most cells that a feature needs at a residue, for each way that its lanes have there."""
        ways = carriers @ _ways(layout.lanes, stride, shifts)
        return float((needs(stride) / np.maximum(ways, 1e-9)).max())

    @cache
    def roomy(period: int, stride: int) -> bool:
        return bool(needs(stride).sum(axis=0).max() <= _MOST_LOAD * 2 * period // stride)

    # A route may first add no pass. It comes up again, with leave to add one, once that would be as cheap.
    fixed = routes(layout.width, layout.distribution.segments)
    known = list(fixed)
    passes = np.array([fewest(route.spacing) for route in known]) + np.arange(2)[:, np.newaxis]
    costs = np.array(list(fixed.values())) + np.array([route.pass_cost for route in known]) * passes
    costs += _MISS_COST * np.array([misses.get(route, 0) for route in known])
    for trial in np.argsort(costs.T, axis=None, kind="stable").tolist():
        route, spare = known[trial >> 1], trial & 1
        period, stride = route.diagonals.period, route.diagonals.stride
        if roomy(period, stride) and crowding(stride, route.babies + route.giants) <= apart(period):
            if placement := _follow(route, demand, listed(stride), spare):
                misses[route] = _SERVED
                return placement
            misses[route] += 1
    return None
