"""One block's fixed plaintexts and path map: all that its evaluation needs besides a fresh shuffle."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from silentwood.circuits.packed.diagonals import Diagonals
from silentwood.circuits.packed.layout import RUNS, PackedLayout
from silentwood.circuits.packed.placement import place
from silentwood.circuits.paths import Comparison, PathSet, failures
from silentwood.fhe.interfaces import Values, Weights


@dataclass(frozen=True, eq=False)
class Block:
    """Each pass names its group and has selectors for each plane. `masks` has a row for each shift.

    Path p counts `constants[p]` failures, plus `signs[i]` times cell `cells[i]` wherever `paths[i]` is p.
    """

    trees: int
    comparisons: int
    passes: list[tuple[int, list[Weights]]]
    masks: Weights
    period: int
    diagonals: Diagonals
    constants: Values
    paths: Values
    cells: Values
    signs: Values
    leaves: Values


def _selectors(slots: Values, digits: Values, layout: PackedLayout) -> Weights:
    """Weights on the 8 rotations of a query that give each site's digits *greater* and *equal* to its cut's.

    The rows are greater, greater to be swapped, equal, and equal to be swapped: a site sees the 8 digit
    values of its own row, and gets the other 8 from the slot opposite.
    """
    own = slots + layout.lanes * np.arange(layout.digits)[:, np.newaxis]
    grid = np.zeros((2, 2, RUNS, 2 * layout.width), dtype=np.int64)
    for side, at in enumerate((own, own ^ layout.width)):
        row, run = np.divmod(at // layout.run, RUNS)
        for rotation in range(RUNS):
            value = RUNS * row + (run + rotation) % RUNS
            grid[0, side, rotation, at] = value > digits
            grid[1, side, rotation, at] = value == digits
    return Weights.from_dense(grid.reshape(4, RUNS, -1))


def build_block(trees: Sequence[PathSet], layout: PackedLayout) -> Block | None:
    """The block for these trees, or None if their comparisons cannot be gathered."""
    # A forest with no split still runs a comparison, so that its challenge is made like any other.
    comparisons = sorted(frozenset[Comparison]().union(*(tree.comparisons for tree in trees))) or [
        Comparison(0, 0)
    ]
    placement = place(comparisons, layout)
    if placement is None:
        return None
    cuts = np.array([cut for _, cut in comparisons], dtype=np.uint64)
    passes = []
    for index, query in enumerate(placement.queries):
        chosen = placement.passes == index
        planes = layout.split(cuts[chosen])
        passes.append((query, [_selectors(placement.slots[chosen], digits, layout) for digits in planes]))
    mask_cells = placement.shifts * len(passes) + placement.passes
    masks = Weights.from_entries(
        placement.shift_count, len(passes), mask_cells, placement.slots, np.ones_like(mask_cells)
    )

    cell = dict(zip(comparisons, placement.cells.tolist(), strict=True))
    # A shared path is worked out once, but has a slot in each of its trees.
    counted = cache(failures)
    counts = [counted(path) for tree in trees for path in tree.paths]
    terms = [(path, cell[term], sign) for path, (_, signed) in enumerate(counts) for term, sign in signed]
    paths, cells, signs = np.array(terms, dtype=np.int64).reshape(-1, 3).T.copy()
    no_leaves = np.zeros((0, layout.results), dtype=np.int64)
    return Block(
        trees=len(trees),
        comparisons=len(comparisons),
        passes=passes,
        masks=masks,
        period=placement.period,
        diagonals=Diagonals.of(placement.period, layout.width),
        constants=np.array([constant for constant, _ in counts], dtype=np.int64),
        paths=paths,
        cells=cells,
        signs=signs,
        leaves=np.concatenate([no_leaves, *(tree.leaves for tree in trees)]),
    )
