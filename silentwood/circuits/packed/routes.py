"""The ways from a block's comparisons to its challenge, and what each costs.

Gathering masks the results and shifts them into *cells*: a row, and a column modulo the period. A path may
take a comparison from a cell whose column has its own residue modulo the stride. With a stride of 1 any
cell will do, but a shuffle touches every diagonal. With a stride of 32 a comparison needs a cell for each
segment that tests it, and a shuffle touches one diagonal in 32. Challenges are distributed alike on all.

A small model repeats its cells with a short period, and so needs fewer diagonals. With a stride of 16 two
segments share their cells, and with a stride of 1 all do, which suits paths with hundreds of cuts.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product

from silentwood.circuits.packed.diagonals import Axes, Diagonals, count
from silentwood.circuits.packed.layout import EVEN_STEP, ODD_STEP, RUNS, keyed

# Rough costs, in rotations at the low level.
_PASS_COST = 45.0
_MASK_COST = 0.08
_DIAGONAL_COST = 0.23

_SHORTEST_PERIOD = 32
# The counts of odd steps, of even steps and of quarters of a run whose sums are a route's shifts.
_SHIFTS = (
    *product((1, 2, 3, 4, 6, 8, 10, 12, EVEN_STEP), (1, 2), (1, 2)),
    *product((8, EVEN_STEP), (1, 2), (3, 4)),
    *product((8, EVEN_STEP), (3, 4), (1,)),
    *product((EVEN_STEP,), (8, 16), (1,)),
)


@dataclass(frozen=True, eq=False)
class Route:
    """Each result is shifted by the `babies`, then masked, and then shifted by the `giants`.

    The passes repeat every `spacing` columns, which saves the rotations that would repeat the cells.
    """

    diagonals: Diagonals
    spacing: int
    babies: Axes
    giants: Axes

    @classmethod
    def of(cls, diagonals: Diagonals, spacing: int, shifts: tuple[int, int, int], width: int) -> "Route":
        odd, even, quarters = shifts
        return cls(
            diagonals, spacing, ((EVEN_STEP, even), (width // RUNS // 4, quarters)), ((ODD_STEP, odd),)
        )

    @cached_property
    def repeats(self) -> list[int]:
        """The steps that repeat the cells along a row."""
        period = self.diagonals.period
        return [period << doubling for doubling in range((self.spacing // period).bit_length() - 1)]

    @cached_property
    def pass_cost(self) -> float:
        return _PASS_COST + count(self.babies) - 1 + _MASK_COST * count(self.babies + self.giants)


def _rotations(axes: Axes, width: int, *, giant: bool) -> int:
    return sum(
        (multiples - 1) * keyed(step, width)[1] * count(axes[index + 1 :] if giant else axes[:index])
        for index, (step, multiples) in enumerate(axes)
    )


def _fixed_cost(route: Route, width: int) -> float:
    diagonals = route.diagonals
    return (
        _rotations(route.giants, width, giant=True)
        + sum(keyed(step, width)[1] for step in route.repeats)
        + _rotations(diagonals.babies, width, giant=False)
        + _rotations(diagonals.giants, width, giant=True)
        + _DIAGONAL_COST * (diagonals.period // diagonals.stride)
    )


@cache
def routes(width: int, segments: int) -> dict[Route, float]:
    """Every route, with its cost but for the passes."""
    powers = [1 << bits for bits in range(width.bit_length())]
    shuffles = [
        Diagonals.of(period, stride)
        for stride, period in product(sorted({1, min(EVEN_STEP, segments), segments}), powers)
        if _SHORTEST_PERIOD <= period <= stride * width // 2
    ]
    found = [
        Route.of(diagonals, spacing, (odd, even, quarters), width)
        for diagonals, spacing, (odd, even, quarters) in product(shuffles, powers, _SHIFTS)
        if spacing >= max(diagonals.period, width // RUNS)
        and diagonals.stride <= EVEN_STEP * even <= diagonals.period
        and (quarters - 1) * width // RUNS // 4 < diagonals.period
    ]
    return {route: _fixed_cost(route, width) for route in found}
