"""A folded pipeline at 32 bits, for clients that have no other width.

The values that round to one float32 must go one way. A step's rounding leaves a cut a little to the side of
the value that made it, so the likeliest of those values is chosen to speak for them.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from silentwood.forest.model import Forest
from silentwood.forest.order_keys import ABSENT, key_values, order_keys
from silentwood.forest.pipelines.columns import Raw
from silentwood.forest.rounding import Moves, rounded, with_cuts_moved


def narrowed(wide: Forest, raws: Sequence[Raw], final: Forest, midpoints: bool) -> Forest:
    """`final` is the pipeline's last step alone. `wide` is kept unless the steps make 32 bits exact."""
    # scikit-learn's trees split midway between values that are far apart, where another decimal often lies.
    digits = 9 if midpoints and not final.wide else 4
    own = final.wide.tests().values() if final.wide else ()
    unmoved = {cut for tests in own for test in tests for cut in test}

    def move(index: int, tests: set[tuple[int, ...]]) -> Moves:
        places, raw = {cut: cut for test in tests for cut in test}, raws[index]
        numbers = sorted(cut for cut in places if cut > ABSENT)
        if raw.vocabulary is not None or unmoved.issuperset(numbers):
            return places
        # A threshold that is a value of the data sends it right in XGBoost, as the edge of a bin does.
        return places | _singles(numbers, 4 if raw.binned else digits, not midpoints or raw.binned)

    narrow = rounded(replace(wide, trees=with_cuts_moved(wide, move)))
    return replace(narrow, wide=wide if any(raw.fine and raw.vocabulary is None for raw in raws) else None)


def _singles(cuts: Collection[int], digits: int, lean_right: bool) -> dict[int, int]:
    """Each cut moved to the highest float32 that is to go left of it.

    The likeliest value is one that two cuts single out, or else a decimal of few `digits`, or a whole number.
    """
    words = np.array(cuts, dtype=np.uint64)
    values = key_values(words, 64)
    nearest = values.astype(np.float32)
    decimals = nearest.astype(str).astype(np.float64)
    short = decimals == np.char.mod(f"%.{digits}g", decimals).astype(np.float64)
    alone = np.isin(words - np.uint64(1), words), np.isin(words + np.uint64(1), words)
    sides = [alone[0], ~alone[1], decimals <= values, nearest <= values]
    left = np.select([*alone, short & (np.abs(nearest) < 1 << 24), nearest % 1 == 0], sides, not lean_right)
    left |= np.nextafter(values, np.inf).astype(np.float32) != nearest
    places = np.where(left, nearest, np.nextafter(nearest, np.float32(-np.inf)))
    return dict(zip(cuts, np.maximum.accumulate(order_keys(places, 64)).tolist(), strict=True))
