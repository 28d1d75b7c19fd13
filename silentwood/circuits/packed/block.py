"""One block's fixed plaintexts and path map: all that its evaluation needs besides a fresh shuffle."""

from collections import Counter
from dataclasses import dataclass
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from silentwood.circuits.packed.diagonals import count, offsets
from silentwood.circuits.packed.placement import Placement, place
from silentwood.circuits.packed.routes import Route
from silentwood.circuits.packed.segments import Segments
from silentwood.circuits.packed.selection import Selection
from silentwood.circuits.paths import terms_of
from silentwood.fhe.interfaces import Values, Weights


@dataclass(frozen=True, eq=False)
class Block:
    """`passes` goes by group, and a pass has selectors for each plane. `masks` has a row for each odd shift.

    `trees` and `sizes` count the trees and the paths of each segment. Path p counts `constants[p]` failures,
    plus `signs[i]` times cell `cells[i]` wherever `paths[i]` is p.
    """

    trees: Values
    sizes: Values
    route: Route
    passes: dict[int, list[list[Weights]]]
    masks: Weights
    constants: Values
    paths: NDArray[np.int16]
    cells: NDArray[np.int16]
    signs: NDArray[np.int8]
    leaves: Values


class Failures:
    """`Conditions.failures` for all of a block, as arrays.

    A comparison has a number in the forest, a feature and a cut. A term has a path, a comparison and a sign.
    """

    def __init__(self, segments: Segments) -> None:
        self.segments = segments
        trees = list(chain(*segments))
        terms, widths = terms_of(trees) if trees else (np.zeros(0, dtype=np.int64),) * 2
        self.paths = np.arange(len(widths), dtype=np.int16).repeat(widths)
        self.signs = (terms & 1).astype(np.int8) * np.int8(2) - np.int8(1)
        numbers = (terms >> 1).astype(np.intp)
        used = np.zeros(numbers.max(initial=-1) + 1, dtype=np.bool_)
        used[numbers] = True
        self.numbers = np.flatnonzero(used)
        places = np.empty(len(used), dtype=np.min_scalar_type(len(self.numbers)))
        places[self.numbers] = np.arange(len(self.numbers))
        self.terms = places.take(numbers)
        # A forest with no split still runs a comparison, so that its challenge is made like any other.
        self.features = trees[0].conditions.features[self.numbers] if len(terms) else np.zeros(1, np.int64)
        self.cuts = trees[0].conditions.cuts[self.numbers] if len(terms) else np.zeros(1, np.uint64)

        # A condition fails for key 0 if its first term takes a failure away.
        features, counted = self.features.astype(np.int32).take(self.terms), self.signs < 0
        counted[1:] &= (features[1:] != features[:-1]) | (self.paths[1:] != self.paths[:-1])
        self.constants = np.bincount(self.paths.compress(counted), minlength=len(widths))


def _repeated(slots: Values, spacing: int, width: int) -> Values:
    """Each slot at every multiple of the spacing along its row, on a new first axis."""
    return slots // width * width + slots % spacing + np.arange(0, width, spacing)[:, np.newaxis]


def _passes(
    placement: Placement, cuts: NDArray[np.uint64], selection: Selection
) -> dict[int, list[list[Weights]]]:
    layout = selection.layout
    passes: dict[int, list[list[Weights]]] = {group: [] for group in placement.groups}
    for index, group in enumerate(placement.groups):
        chosen = np.flatnonzero(placement.passes == index)
        sites, first = np.unique(placement.sites[chosen], return_index=True)
        copies = _repeated(sites, placement.route.spacing, layout.width)
        planes = layout.split(np.tile(cuts[placement.comparisons[chosen[first]]], len(copies)))
        passes[group].append([selection.selectors(copies.reshape(-1), digits) for digits in planes])
    return passes


def _masks(placement: Placement, width: int) -> Weights:
    """The columns are the baby shifts of each pass."""
    route, sites = placement.route, placement.sites
    giant, baby = np.divmod(placement.shifts, count(route.babies))
    columns = len(placement.groups) * count(route.babies)
    moved = sites // width * width + (sites - offsets(route.babies)[baby]) % width
    slots = _repeated(moved, route.spacing, width)
    cells = np.tile(giant * columns + placement.passes * count(route.babies) + baby, len(slots))
    return Weights.from_entries(count(route.giants), columns, cells, slots.reshape(-1), np.ones_like(cells))


def build_block(failures: Failures, selection: Selection, misses: Counter[Route]) -> Block | None:
    """The block for these paths, or None if their comparisons cannot be gathered. `misses` is `place`'s."""
    layout, segments = selection.layout, failures.segments
    sizes = np.array([sum(len(tree.leaves) for tree in trees) for trees in segments])
    of_term = np.repeat(np.arange(len(segments)), sizes).take(failures.paths)
    # Each term's place in a table of (comparisons, segments).
    places = failures.terms.astype(np.intp) * len(segments) + of_term
    tests = np.zeros((len(failures.cuts), len(segments)), dtype=np.bool_)
    tests.reshape(-1)[places] = True
    tests[~tests.any(axis=1), 0] = True
    placement = place(failures.features, tests, selection, misses)
    if placement is None:
        return None
    stride = placement.route.diagonals.stride
    cells = np.zeros((len(tests), stride), dtype=np.int16)
    cells[placement.comparisons, placement.cells % stride] = placement.cells
    no_leaves = np.zeros((0, layout.results), dtype=np.int64)
    return Block(
        trees=np.array([len(trees) for trees in segments]),
        sizes=sizes,
        route=placement.route,
        passes=_passes(placement, failures.cuts, selection),
        masks=_masks(placement, layout.width),
        constants=failures.constants,
        paths=failures.paths,
        cells=np.tile(cells, len(segments) // stride).take(places),
        signs=-failures.signs if selection.mirrored else failures.signs,
        leaves=np.concatenate([no_leaves, *(tree.leaves for trees in segments for tree in trees)]),
    )
