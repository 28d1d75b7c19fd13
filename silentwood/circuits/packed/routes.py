"""The ways from a block's comparisons to its challenge, and what each costs.

Gathering masks the results and shifts them into *cells*: a row, and a column modulo the period. A path may
take a comparison from a cell whose column has its own residue modulo the stride. With a stride of 1 any
cell will do, but a shuffle touches every diagonal. With a stride of 32 a comparison needs a cell for each
segment that tests it, and a shuffle touches one diagonal in 32. Challenges are distributed alike on all.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import product

from silentwood.circuits.packed.diagonals import Axes, Diagonals, count
from silentwood.circuits.packed.layout import EVEN_STEP, ODD_STEP, PackedLayout

# Rough costs, in rotations at the low level.
PASS_COST = 45.0
_MASK_COST = 0.08
_DIAGONAL_COST = 0.23

_SHORTEST_PERIOD = 32
_SHIFT_COUNTS = (1, 2, 4, 8, 16, 32, 64, 96, 128, 256)


@dataclass(frozen=True)
class Route:
    """The passes repeat every `spacing` columns, which saves the rotations that would repeat the cells."""

    diagonals: Diagonals
    spacing: int
    shifts: int

    @cached_property
    def giants(self) -> Axes:
        """The shifts that follow the masks."""
        return ((ODD_STEP, min(self.shifts, EVEN_STEP)),)

    @cached_property
    def babies(self) -> Axes:
        """The shifts of each result, before the masks."""
        return ((EVEN_STEP, self.shifts // count(self.giants)),)

    @cached_property
    def repeats(self) -> list[int]:
        """The steps that repeat the cells along a row."""
        period = self.diagonals.period
        return [period << doubling for doubling in range((self.spacing // period).bit_length() - 1)]

    @property
    def pass_cost(self) -> float:
        return PASS_COST + count(self.babies) - 1 + _MASK_COST * self.shifts


def _rotations(axes: Axes, layout: PackedLayout, *, giant: bool) -> int:
    return sum(
        (multiples - 1) * layout.keyed(step)[1] * count(axes[index + 1 :] if giant else axes[:index])
        for index, (step, multiples) in enumerate(axes)
    )


def _fixed_cost(route: Route, layout: PackedLayout) -> float:
    diagonals = route.diagonals
    return (
        _rotations(route.giants, layout, giant=True)
        + sum(layout.keyed(step)[1] for step in route.repeats)
        + _rotations(diagonals.babies, layout, giant=False)
        + _rotations(diagonals.giants, layout, giant=True)
        + _DIAGONAL_COST * (diagonals.period // diagonals.stride)
    )


@lru_cache(maxsize=1)
def routes(layout: PackedLayout) -> dict[Route, float]:
    """Every route, with its cost but for the passes."""
    segments = layout.distribution.segments
    powers = [1 << bits for bits in range(layout.width.bit_length())]
    shuffles = [
        Diagonals.of(period, stride)
        for stride, period in product(sorted({1, min(EVEN_STEP, segments), segments}), powers)
        if _SHORTEST_PERIOD <= period <= stride * layout.width // 2
    ]
    found = [
        Route(diagonals, spacing, shifts)
        for diagonals, spacing, shifts in product(shuffles, powers, _SHIFT_COUNTS)
        if spacing >= max(diagonals.period, layout.run) and diagonals.stride <= shifts <= diagonals.period
    ]
    return {route: _fixed_cost(route, layout) for route in found}
