"""A folded pipeline at 32 bits, for clients that have no other width.

The values that round to one float32 must go one way. A step's rounding leaves a cut a little to the side of
the value that made it, so the likeliest of those values is chosen to speak for them.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from silentwood.forest.model import Forest
from silentwood.forest.order_keys import ABSENT, key_values, order_keys
from silentwood.forest.rounding import Moves, rounded, with_cuts_moved
from silentwood.importers.pipelines.columns import Raw
from silentwood.importers.pipelines.steps import numbers_among
from silentwood.importers.pipelines.tracing import Trace


def narrowed(wide: Forest, traced: Trace, final: Forest, midpoints: bool) -> Forest:
    """`final` is the pipeline's last step alone. `wide` is kept unless the steps make 32 bits exact."""
    own = final.wide.tests().values() if final.wide else ()
    unmoved = {cut for tests in own for test in tests for cut in test}

    def move(index: int, tests: set[tuple[int, ...]]) -> Moves:
        places, raw = {cut: cut for test in tests for cut in test}, traced.raws[index]
        cuts = sorted(cut for cut in places if cut > ABSENT)
        if raw.vocabulary is not None or unmoved.issuperset(cuts):
            return places
        values = key_values(cuts, 64)
        nearest = values.astype(np.float32)
        single = raw.recorded == "float32" or raw.position in traced.journal.rows.singles
        left = (nearest if single else _likeliest(nearest, raw, midpoints, final.wide is not None)) <= values
        left |= np.nextafter(values, np.inf).astype(np.float32) != nearest
        highest = order_keys(np.where(left, nearest, np.nextafter(nearest, np.float32(-np.inf))), 64)
        return places | dict(zip(cuts, np.maximum.accumulate(highest).tolist(), strict=True))

    narrow = rounded(replace(wide, trees=with_cuts_moved(wide, move)))
    needed = any(raw.fine and raw.vocabulary is None for raw in traced.raws)
    return replace(narrow, wide=wide if needed else None)


def _likeliest(nearest: NDArray[np.float32], raw: Raw, midpoints: bool, doubles: bool) -> NDArray[np.float64]:
    """The value that speaks for each float32: a category, a whole number, a short decimal, or one end."""
    # A value of the data that is a threshold goes right in XGBoost, as the edge of a bin does.
    likeliest = np.full(len(nearest), np.inf if raw.binned or not midpoints else -np.inf)
    if raw.binned or midpoints:
        decimals = nearest.astype(str).astype(np.float64)
        short = decimals == np.char.mod("%.4g", decimals).astype(np.float64)
        # scikit-learn's trees split midway between values that are far apart, where a third often lies.
        likeliest = np.where(short | (not doubles and not raw.binned), decimals, likeliest)
    likeliest = np.where(nearest % 1 == 0, nearest, likeliest)
    known = {np.float32(n): n for n in sorted(numbers_among([*(raw.categories or ()), *raw.markers]))}
    return np.array(list(map(known.get, nearest, likeliest)))
