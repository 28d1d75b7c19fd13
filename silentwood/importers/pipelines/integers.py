"""Whether a pipeline handed LightGBM an array of integers, which it rounds to float32.

That matters above 16,777,216, as for dates such as 20240105. A client rounds an array of integers itself, but
cannot know that the steps make one of its frame.
"""

import numpy as np

from silentwood.forest.schema import Schema
from silentwood.importers.pipelines.tracing import Trace
from silentwood.importers.pipelines.training_types import Splits, threshold_sizes

# So many large thresholds in one column tell whether its numbers were rounded.
_ENOUGH = 8
_ROUNDED = (
    "training is taken to have held only whole numbers, which LightGBM rounded to float32, so every value is "
    "rounded so; --dtype float64 answers as for a frame of floats"
)
_UNROUNDED = (
    "nothing shows whether training held integers, which LightGBM rounds to float32 above 16777216, so rows "
    "are taken as floats; --dtype float32 answers as for a frame of integers"
)


def were_rounded(traced: Trace, last: Schema, splits: Splits, dtype: str | None) -> tuple[bool, list[str]]:
    """By the owner's word, or a step's record, or else the thresholds; and a note if it was not stated."""
    if traced.names is None or not may_round(traced, last) or not _could_be_rounded(splits):
        return False, []
    raws = {column.raw for column in traced.columns if column.source and column.source.intact}
    if dtype or any(raw.recorded for raw in raws):
        return dtype == "float32", []
    whole = all(raw.whole for raw in raws) or _shows_rounding(splits)
    return whole, [_ROUNDED if whole else _UNROUNDED]


def may_round(traced: Trace, schema: Schema) -> bool:
    """LightGBM rounds an array of integers, and it is given one only if no step has made floats of them."""
    given = (column.source or column for column in traced.columns)
    whole = all(not c.raw.averaged if c.intact else c.dtype.kind in "biu" for c in given)
    return schema.rounds_integers and whole and not schema.named


def _could_be_rounded(splits: Splits) -> bool:
    """Whether LightGBM's thresholds lie midway between whole numbers, and large ones between float32s."""
    cuts = threshold_sizes(splits.cuts)
    large = cuts[cuts > 1 << 24]
    halves = large / np.spacing((large / 2).astype(np.float32))
    whole, aligned = (np.isclose(each, np.rint(each), rtol=1e-14, atol=0) for each in (2 * cuts, halves))
    # A midpoint is finer where the lower of its two values is.
    return bool(whole.all() and len(large) and aligned.mean() >= 0.9)


def _shows_rounding(splits: Splits) -> bool:
    """Whether thresholds that could be rounded are too many, and too uneven, to be so by chance.

    Floats such as two dates, or prices in hundreds, are all float32s without any rounding. But they are few,
    or they are all multiples of something other than float32's own step.
    """
    for cuts in splits.cuts:
        sizes = threshold_sizes([cuts])
        large = np.unique(np.rint(2 * sizes[(sizes > 1 << 24) & (sizes < 1 << 61)])).astype(np.int64)
        if len(large) >= _ENOUGH:
            step = int(np.gcd.reduce(np.diff(large)))
            if step.bit_count() == 1 and step <= np.spacing(np.float32(large[0])):
                return True
    return False
