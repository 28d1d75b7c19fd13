"""Whether a pipeline's steps round in float32 or in float64.

A scaler rounds in the type of its input, so one number can get two answers, and a query does not say its
type. The type of training decides. StandardScaler keeps no record of it, but the trees do, since each
threshold is a scaled value of the training data, or lies midway between two.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Sequence

import numpy as np
from numpy.typing import NDArray

from silentwood.forest.order_keys import ABSENT, OrderKeys, key_values, order_keys
from silentwood.forest.pipelines.columns import Column, Stage
from silentwood.forest.pipelines.pulling import pulled_back
from silentwood.forest.pipelines.tracing import Trace
from silentwood.forest.schema import MAX_COLUMNS

EVERY_COLUMN = range(MAX_COLUMNS)

# How many of a step's columns, and of each one's cuts, are weighed.
_WITNESSES, _SAMPLE = 16, 48
# Two neighbouring values of the training data are looked for up to this many units apart.
_FURTHEST = 8


def as_fitted(
    trace: Callable[[Collection[int]], Trace], cuts: Sequence[Collection[int]], midpoints: bool
) -> Trace:
    """The trace with each raw column of its type in training. `trace` takes those that are float32.

    `cuts` are the forest's, by column. Unless it splits at `midpoints`, it splits at values of the data.
    """
    double, single = trace(()), trace(EVERY_COLUMN)
    doubts: dict[Stage | None, list[int]] = defaultdict(list)
    for index, columns in enumerate(zip(double.columns, single.columns, strict=True)):
        pairs = zip(*(column.lineage() for column in columns), strict=True)
        if differing := [one.stage for one, other in pairs if one.arithmetic != other.arithmetic]:
            doubts[differing[-1]].append(index)
    # Where the trees do not tell, the columns are taken to be like those of which a step has a record.
    usual = {raw.recorded for raw in double.raws} - {None} == {"float32"}
    singles: set[int] = set()
    for group in doubts.values():
        numeric = [index for index in group if double.columns[index].raw.vocabulary is None]
        chosen = sorted(numeric, key=lambda index: -len(cuts[index]))[:_WITNESSES]
        doubles, others = ([traced.columns[index] for index in chosen] for traced in (double, single))
        verdict = _is_single(doubles, others, [_sample(cuts[index]) for index in chosen], midpoints)
        if usual if verdict is None else verdict:
            singles |= {double.columns[index].raw.position for index in group}
    return trace(singles) if singles else double


def _sample(cuts: Collection[int]) -> list[int]:
    numbers = sorted(cut for cut in cuts if cut > ABSENT)
    return numbers[:: len(numbers) // _SAMPLE + 1]


def _bits(column: Column) -> int:
    return 8 * column.dtype.itemsize


def _is_single(
    doubles: Sequence[Column], singles: Sequence[Column], cuts: Sequence[list[int]], midpoints: bool
) -> bool | None:
    """Whether the thresholds on these columns came from float32 arithmetic, or None if they do not tell.

    Counts and short decimals give a threshold to its last bit in the right type, and less often in the other.
    """
    for_double = for_single = 0
    others = []
    for index, tests in enumerate(pulled_back(doubles, cuts)):
        places = {cut: test[-1] for cut, test in tests.items() if test and test[-1] > ABSENT}
        own, middles = np.array([*places], dtype=np.uint64), key_values([*places.values()], 64)
        double = _gaps(doubles[index], own, middles, 64, midpoints)
        single = _gaps(singles[index], own, middles, 32, midpoints)
        if 2 * (np.minimum(double, single) <= _FURTHEST).sum() > len(own):
            for_double, for_single = (
                for_double + (double < single).sum(),
                for_single + (single < double).sum(),
            )
        elif len(own) > 2:
            others.append(index)
    wide = any(_bits(column) == 64 for column in doubles)
    # A midpoint that is cut to float32 often comes out the same by chance, so it takes more of them to tell.
    if abs(for_single - for_double) > 2.5 * (midpoints and not wide) * (for_single + for_double) ** 0.5:
        return bool(for_single > for_double)
    if not others or (midpoints and not wide):
        return None
    cuts = [cuts[index] for index in others]
    return (_by_spare_bits(cuts) if wide else _by_reach([singles[index] for index in others], cuts)) or None


def _gaps(
    column: Column, cuts: OrderKeys, middles: NDArray[np.floating], raw_bits: int, midpoints: bool
) -> NDArray[np.int64]:
    """For each cut, the least gap between two round numbers, on either side of its middle, that give it."""
    bits = _bits(column)
    halves = 2 * middles * 10.0 ** np.arange(4)[:, None]
    whole = (np.abs(halves - np.rint(halves)) < 0.01) & (np.abs(halves) < 2e5)
    # The fewest decimals that the column's values can have.
    decimals = int(np.argmax(whole.sum(axis=1) >= 0.9 * len(cuts)))
    doubled = np.rint(halves[decimals])
    gaps = np.arange(midpoints and bits == 32, 1 + midpoints * _FURTHEST)[:, None]
    ends = np.stack([doubled - gaps, doubled + gaps]) / (2 * 10.0**decimals)
    raw = order_keys(key_values(order_keys(ends.ravel(), raw_bits), raw_bits), 64)
    thresholds = key_values(column.values(raw), bits).astype(np.float64).reshape(ends.shape).mean(axis=0)
    nearest = order_keys(thresholds, bits)
    if bits == 64:
        # LightGBM nudges a midpoint up.
        given = cuts - nearest <= 1
    else:
        # scikit-learn goes left up to a midpoint, and XGBoost below a value.
        given = nearest - (not midpoints or key_values(nearest) > thresholds) == cuts
    given &= whole[decimals] & ((doubled + gaps) % 2 == 0)
    least: NDArray[np.int64] = np.where(given, gaps, _FURTHEST + 1).min(axis=0)
    return least


def _by_spare_bits(cuts: Sequence[list[int]]) -> bool:
    """As a float64, a float32 or the midpoint of two ends in zeros."""
    words = np.abs(key_values([cut for each in cuts for cut in each], 64)).view(np.uint64)
    return bool(2 * ((words + np.uint64(1)) % np.uint64(1 << 16) <= 2).sum() > len(words))


def _by_reach(singles: Sequence[Column], cuts: Sequence[list[int]]) -> bool:
    """Float32 arithmetic skips some values. Are XGBoost's thresholds all among the rest, beyond chance?"""
    steps = range(9)
    pulled = pulled_back(singles, [{cut + step for cut in each for step in steps} for each in cuts])
    reached = np.array(
        [
            [tests[cut + step - 1] != tests[cut + step] for step in steps[1:]]
            for each, tests in zip(cuts, pulled, strict=True)
            for cut in each
        ]
    )
    chance = np.maximum(reached.mean(axis=1), 1 / len(steps)).prod()
    return bool(reached[:, 0].all() and chance < 1e-3)
