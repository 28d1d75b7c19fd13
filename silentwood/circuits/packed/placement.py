"""The site and the pass in which each comparison of a block is computed, and the cells that it goes to.

A comparison is *wanted* at the residues, modulo the stride, of the segments that test it. A shift takes a
result to one residue, so a site reaches few cells at each, or none. The choice is greedy, with sets of
sites as the bits of integers. A comparison that no site can take to all its residues is computed again.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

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


class _Demand:
    """The features of a block's comparisons, set against the lanes that carry them."""

    def __init__(self, features: Values, selection: Selection) -> None:
        layout = selection.layout
        self.selection = selection
        self.features: list[int] = features.tolist()
        self.lanes: dict[int, int] = {}
        # For each group, the most comparisons that one lane must take.
        self._most: dict[int, float] = {}
        carriers = []
        for feature, cuts in zip(
            *(part.tolist() for part in np.unique(features, return_counts=True)), strict=True
        ):
            group = feature // layout.lanes
            carriers.append(layout.lane_features(group) == feature)
            lanes = np.flatnonzero(carriers[-1]).tolist()
            self.lanes[feature] = sum(1 << lane for lane in lanes)
            self._most[group] = max(self._most.get(group, 0), cuts / len(lanes))
        self.carriers = np.array(carriers, dtype=np.float64)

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
    rows, columns = (part.tolist() for part in np.divmod(grid.reshape(-1), layout.width))
    every_site = (1 << grid.size) - 1
    first_lane = every_site // ((1 << layout.lanes) - 1)
    own_sites = {feature: lanes * first_lane for feature, lanes in demand.lanes.items()}
    shifts: list[list[tuple[int, int]]] = [[] for _ in range(stride)]
    for number, shift in enumerate(offsets(route.babies + route.giants).tolist()):
        shifts[shift % stride].append((number, shift))

    passes = demand.passes(route.spacing)
    turns = {group: [0] * grid.size for group in passes}
    vacant = dict.fromkeys(passes, every_site)
    # For each residue, the sites that are not yet known to reach only filled cells.
    hopeful = [every_site] * stride
    filled = bytearray(2 * period)
    entries: list[tuple[int, ...]] = []

    # A feature that could compute each comparison afresh for each residue need not look for the best site.
    room = {f: lanes.bit_count() * len(grid) * passes[f // layout.lanes] for f, lanes in demand.lanes.items()}
    for feature, residues in zip(demand.features, wanted, strict=True):
        room[feature] -= len(residues)

    shortage = {feature: min(0, room[feature]) / lanes.bit_count() for feature, lanes in demand.lanes.items()}
    urgency = [-len(residues) for residues in wanted], [shortage[feature] for feature in demand.features]
    for index in np.lexsort(urgency).tolist():
        feature, left = demand.features[index], wanted[index]
        group = feature // layout.lanes
        while left:
            sites, served = vacant[group] & own_sites[feature], []
            for residue in left:
                if fewer := sites & hopeful[residue]:
                    sites = fewer
                    served.append(residue)
            if not served:
                if not spare_passes or not all(own_sites[feature] & hopeful[residue] for residue in left):
                    return None
                spare_passes, passes[group], vacant[group] = spare_passes - 1, passes[group] + 1, every_site
                continue
            # The search starts somewhere else each time, so that no feature fills the cells of another.
            site = (sites & (1 << len(entries) * _SCATTER % grid.size) - 1 or sites).bit_length() - 1
            start, column = rows[site] * period, columns[site]
            found = {}
            for residue in served:
                for number, shift in shifts[(column - residue) % stride]:
                    if not filled[cell := start + (column - shift) % period]:
                        found[residue] = number, cell
                        break
                else:
                    hopeful[residue] ^= 1 << site
            if not found or (len(found) < len(served) and room[feature] < 0):
                continue
            for number, cell in found.values():
                filled[cell] = True
                entries.append((index, group, turns[group][site], site, number, cell))
            turns[group][site] += 1
            if turns[group][site] == passes[group]:
                vacant[group] ^= 1 << site
            left = [residue for residue in left if residue not in found]

    comparisons, owners, turn, taken, numbers, cells = np.array(entries, dtype=np.int64).T
    groups = [group for group in sorted(passes) for _ in range(passes[group])]
    in_pass = np.searchsorted(groups, owners) + turn
    return Placement(route, groups, comparisons, in_pass, grid.reshape(-1)[taken], numbers, cells)


def place(
    features: Values, tests: NDArray[np.bool_], selection: Selection, misses: Counter[Route]
) -> Placement | None:
    """The cheapest placement that is found, if any is.

    `features` goes with the block's comparisons, and `tests` says as (comparisons, segments) who tests them.
    `misses` counts the times that each route has failed the model's blocks since it last served one.
    """
    demand, layout = _Demand(features, selection), selection.layout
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
        return np.add.reduceat(wanted(stride), np.unique(features, return_index=True)[1], dtype=np.int64)

    @cache
    def crowding(stride: int, shifts: Axes) -> float:
        """The most cells that a feature needs at a residue, for each way that its lanes have there."""
        reached = (np.arange(layout.lanes)[:, np.newaxis] - offsets(shifts)) % stride
        ways = demand.carriers @ (reached[..., np.newaxis] == np.arange(stride)).sum(axis=1)
        return float((needs(stride) / np.maximum(ways, 1e-9)).max())

    @cache
    def roomy(period: int, stride: int) -> bool:
        return bool(needs(stride).sum(axis=0).max() <= _MOST_LOAD * 2 * period // stride)

    # A route may first add no pass. It comes up again, with leave to add one, once that would be as cheap.
    trials = [
        (cost + route.pass_cost * (fewest(route.spacing) + spare), spare, route)
        for route, cost in routes(layout.width, layout.distribution.segments).items()
        for spare in (0, 1)
    ]
    trials.sort(key=lambda trial: trial[0] + _MISS_COST * misses.get(trial[2], 0))
    for _, spare, route in trials:
        period, stride = route.diagonals.period, route.diagonals.stride
        if roomy(period, stride) and crowding(stride, route.babies + route.giants) <= apart(period):
            if placement := _follow(route, demand, listed(stride), spare):
                misses[route] = _SERVED
                return placement
            misses[route] += 1
    return None
