"""The 32-bit form of a forest that compares in float64.

All the float64 values that round to one float32 must go one way, so a cut among them moves to one end.
It moves to the end that leaves the likeliest of those values on its own side.
"""

from collections import Counter
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from silentwood.forest.model import LEAF, Forest, Tree
from silentwood.forest.order_keys import ABSENT, key_values, order_keys

Moves = Mapping[int, int | None]

# The midpoint of two float32 values ends in at least this many zero bits, unless one dwarfs the other.
_SPARE_BITS = 16


@dataclass(frozen=True)
class Origin:
    """What is known of a feature's values, where a pipeline's arithmetic has blurred the digits of its cuts.

    From the likeliest down, they are: `singles`, which are float32 already; the `known` categories; whole
    numbers; and decimals, of up to four digits or of more. Any other value goes `right`, or else left.
    """

    singles: bool
    known: Collection[float]
    short_decimals: bool
    long_decimals: bool
    right: bool


def rounded(wide: Forest, origins: Mapping[int, Origin] | None = None) -> Forest:
    """The forest at 32 bits, which keeps the one at 64 as its `wide`. `origins` are by feature."""
    trees = with_cuts_moved(
        wide, lambda i, tests: _moves(sorted(set().union(*tests)), (origins or {}).get(i))
    )
    return Forest(replace(wide.schema, bits=32, rounds_integers=False), trees, wide.base, wide.notes, wide)


def with_cuts_moved(forest: Forest, move: Callable[[int, set[tuple[int, ...]]], Moves]) -> tuple[Tree, ...]:
    """`move` takes a feature's index and tests, and gives each cut's new place, or None to drop it."""
    moved: dict[int, dict[tuple[int, ...], tuple[int, ...]]] = {LEAF: {(): ()}}
    for index, tests in forest.tests().items():
        moves = move(index, tests)
        moved[index] = {cuts: _moved(cuts, moves) for cuts in tests}
    return tuple(
        replace(tree, cuts=tuple(moved[i][c] for i, c in zip(tree.feature.tolist(), tree.cuts, strict=True)))
        for tree in forest.trees
    )


def _moved(cuts: tuple[int, ...], moves: Moves) -> tuple[int, ...]:
    # Two cuts that meet have no order key left between them, and cancel.
    counts = Counter(moves[cut] for cut in cuts)
    return tuple(cut for cut, count in counts.items() if cut is not None and count % 2)


def _moves(cuts: list[int], origin: Origin | None) -> Moves:
    numbers = [cut for cut in cuts if cut > ABSENT]
    values = key_values(numbers, 64).astype(np.float64)
    with np.errstate(over="ignore", under="ignore"):
        nearest = values.astype(np.float32)
        lower = np.nextafter(nearest, np.float32(-np.inf))
        # A cut that is at the top end already stays there.
        left = np.nextafter(values, np.inf).astype(np.float32) != nearest
        left |= _likeliest(values, nearest, origin) <= values
    places = order_keys(np.where(left, nearest, lower))
    ascending = np.maximum.accumulate(places).tolist()
    return {cut: cut for cut in cuts} | dict(zip(numbers, ascending, strict=True))


def _likeliest(
    values: NDArray[np.float64], nearest: NDArray[np.float32], origin: Origin | None
) -> NDArray[np.float64]:
    """For each of a feature's cuts, the value that a row most likely has if it rounds as the cut does."""
    decimals = nearest.astype(str).astype(np.float64)
    short = decimals == np.char.mod("%.4g", decimals).astype(np.float64)
    if origin is None:
        # A cut is a value of the data, or beside a short decimal that arithmetic has just missed.
        decimal = short | np.isclose(decimals, values, rtol=2.0**-44, atol=0)
        return np.where(_among_singles(values, nearest), nearest, np.where(decimal, decimals, values))
    decimal = short & origin.short_decimals | origin.long_decimals
    likeliest = np.where(decimal, decimals, np.inf if origin.right else values)
    likeliest = np.where(
        origin.singles | (np.isfinite(nearest) & (np.rint(nearest) == nearest)), nearest, likeliest
    )
    known = {} if origin.singles else {np.float32(number): number for number in sorted(origin.known)}
    return np.array(list(map(known.get, nearest, likeliest)), dtype=np.float64)


def _among_singles(values: NDArray[np.float64], nearest: NDArray[np.float32]) -> NDArray[np.bool_]:
    """For each of a feature's cuts, whether its digits show that it was made of float32 values."""
    # A library's `<`, or its nudge of a threshold, leaves a cut one float64 to the side.
    words = values.view(np.uint64) + np.uint64(1)
    single = words % np.uint64(1 << 29) <= 2
    between_singles = ~single & (words % np.uint64(1 << _SPARE_BITS) <= 2)
    trained_on_singles = 2 * between_singles.sum() >= (~single).sum()
    extreme = np.isinf(nearest) | (np.abs(nearest) < np.finfo(np.float32).tiny)
    among: NDArray[np.bool_] = trained_on_singles | single | between_singles | extreme
    return among
