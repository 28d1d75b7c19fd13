"""What a pipeline was fitted on: float32 or float64, dense or sparse.

A scaler rounds in the type of its input, and a step given a sparse matrix leaves out its zeros. So one
number can get several answers, and a query does not say which is meant. The rows of training decide. Few
steps keep a record of them, but the trees do, since each threshold is a value that the steps gave, or lies
midway between two. Where the trees do not tell, the rows are dense and float64.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from silentwood.errors import ModelError
from silentwood.forest.model import Forest
from silentwood.forest.order_keys import ABSENT, MISSING, OrderKeys, key_values, order_keys
from silentwood.forest.schema import MAX_COLUMNS
from silentwood.importers.pipelines.lineage import Column, RowKind, Stage
from silentwood.importers.pipelines.raw_cuts import combined, pulled_back
from silentwood.importers.pipelines.tracing import Trace
from silentwood.importers.routing import Cuts

Tracer = Callable[[RowKind], Trace]

# How many of a step's columns, and of each one's cuts, are weighed.
_WITNESSES, _SAMPLE = 16, 48
# Two neighbouring values of the training data are looked for up to this many units apart.
_FURTHEST = 8
# Derived features are numbered from MAX_COLUMNS on.
_EVERY_COLUMN = range(2 * MAX_COLUMNS)


@dataclass(frozen=True)
class Splits:
    """A forest's `tests` and `cuts` by column. It splits at `midpoints`, or else at values of the data."""

    tests: Sequence[Collection[Cuts]]
    cuts: Sequence[Collection[int]]
    bits: int
    midpoints: bool


def splits_of(forest: Forest, midpoints: bool) -> Splits:
    tested = forest.tests()
    tests = [tested.get(index, set()) for index in range(len(forest.schema.features))]
    return Splits(tests, [set().union(*each) for each in tests], forest.schema.bits, midpoints)


def threshold_sizes(cuts: Sequence[Collection[int]]) -> NDArray[np.floating]:
    """The sizes of 64-bit cuts, but for those that a library sets beside 0 and beyond every number."""
    sizes: NDArray[np.floating] = np.abs(
        key_values([cut for each in cuts for cut in each if cut > ABSENT], 64)
    )
    return sizes.compress((sizes > 1e-30) & (sizes < 1e30))


def as_fitted(trace: Tracer, splits: Splits, dtype: str | None) -> Trace:
    """The trace of rows like those of training, or of the `dtype` that the owner states."""
    rows = RowKind(_EVERY_COLUMN if dtype == "float32" else (), stated=dtype is not None)
    dense = trace(rows)
    if dtype is None and (singles := _singles(dense, trace(RowKind(_EVERY_COLUMN)), splits)):
        dense = trace(rows := RowKind(singles))
    if dense.names is not None:
        return dense
    try:
        sparse = trace(rows._replace(sparse=True))
    except ModelError:
        return dense
    if not splits.midpoints and _sense(sparse, splits) > _sense(dense, splits):
        return sparse
    scaled = [i for i, column in enumerate(dense.columns) if any(c.arithmetic for c in column.lineage())]
    return sparse if _by_round_numbers(dense, sparse, scaled, splits)[0] else dense


def _sense(traced: Trace, splits: Splits) -> int:
    """XGBoost does not split where it parts no rows. A test counts 2 if it parts numbers, and 1 for NaN."""
    pairs = zip(splits.tests, pulled_back(traced.columns, splits.cuts), strict=True)
    tests = (combined(test, pulled) for own, pulled in pairs for test in own)
    return sum(2 if max(t, default=0) > ABSENT else (MISSING in t) != (ABSENT in t) for t in tests)


def _singles(double: Trace, single: Trace, splits: Splits) -> set[int]:
    """The raw columns that were float32. Those that first meet in one step had one type there."""
    doubts: dict[Stage | None, list[int]] = defaultdict(list)
    for index, columns in enumerate(zip(double.columns, single.columns, strict=True)):
        pairs = zip(*(column.lineage() for column in columns), strict=True)
        if differing := [one.stage for one, other in pairs if one.arithmetic != other.arithmetic]:
            doubts[differing[-1]].append(index)
    usual = {raw.recorded for raw in double.raws} - {None} == {"float32"}
    singles: set[int] = set()
    for group in doubts.values():
        raws = {double.columns[index].raw for index in group}
        verdict, others = _by_round_numbers(double, single, group, splits)
        if verdict is None:
            verdict = usual or _by_bits(double, single, others, splits)
        if verdict or all(raw.recorded == "float32" for raw in raws):
            singles |= {raw.position for raw in raws}
    # A column that no tree tests tells nothing, but as float64 it would widen the others in its step.
    tested = {column.raw.position for column, cuts in zip(double.columns, splits.cuts, strict=True) if cuts}
    return singles and singles | (set(range(double.width)) - tested)


def _sample(cuts: Collection[int]) -> list[int]:
    numbers = sorted(cut for cut in cuts if cut > ABSENT)
    return numbers[:: len(numbers) // _SAMPLE + 1]


def _by_round_numbers(
    first: Trace, second: Trace, indices: Sequence[int], splits: Splits
) -> tuple[bool | None, list[int]]:
    """Whether the second trace is the true one, if these columns tell; and those that are of other numbers.

    Counts and short decimals give a threshold to its last bit in the true trace, and less often in another.
    """
    numeric = [index for index in indices if first.columns[index].raw.vocabulary is None]
    chosen = sorted(numeric, key=lambda index: -len(splits.cuts[index]))[:_WITNESSES]
    pulled = pulled_back([first.columns[i] for i in chosen], [_sample(splits.cuts[i]) for i in chosen])
    against, favour, others = 0, 0, []
    for index, tests in zip(chosen, pulled, strict=True):
        places = {cut: test[-1] for cut, test in tests.items() if test and test[-1] > ABSENT}
        cuts, middles = np.array([*places], dtype=np.uint64), key_values([*places.values()], 64)
        one, other = (_gaps(traced.columns[index], cuts, middles, splits) for traced in (first, second))
        if 2 * (np.minimum(one, other) <= _FURTHEST).sum() > len(cuts):
            against, favour = against + int((one < other).sum()), favour + int((other < one).sum())
        elif len(cuts) > 2 or (splits.bits == 64 and not first.columns[index].raw.binned):
            others.append(index)
    # A midpoint that is cut to float32 often comes out the same by chance, so it takes more of them to tell.
    chance = 2.5 * (favour + against) ** 0.5 if splits.midpoints and splits.bits == 32 else 0
    return (favour > against if abs(favour - against) > chance else None), others


def _gaps(
    column: Column, cuts: OrderKeys, middles: NDArray[np.floating], splits: Splits
) -> NDArray[np.int64]:
    """For each cut, the least gap between two round numbers, on either side of its middle, that give it."""
    bits, midpoints = splits.bits, splits.midpoints
    halves = 2 * middles * 10.0 ** np.arange(4)[:, None]
    whole = (np.abs(halves - np.rint(halves)) < 0.01) & (np.abs(halves) < 2e5)
    # The fewest decimals that the column's values can have.
    decimals = int(np.argmax(whole.sum(axis=1) >= 0.9 * len(cuts)))
    doubled = np.rint(halves[decimals])
    gaps = np.arange(midpoints and bits == 32, 1 + midpoints * _FURTHEST)[:, None]
    ends = np.stack([doubled - gaps, doubled + gaps]) / (2 * 10.0**decimals)
    values = key_values(column.values(order_keys(ends.ravel(), 64)), bits)
    thresholds = values.astype(np.float64).reshape(ends.shape).mean(axis=0)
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


def _by_bits(double: Trace, single: Trace, indices: Sequence[int], splits: Splits) -> bool:
    """Whether thresholds on numbers that are not round bear the marks of float32 arithmetic.

    Numbers that fit a float32 are often held as float64, so a threshold that they explain is no evidence.
    """
    columns = [double.columns[index] for index in indices]
    pulled = pulled_back(columns, [_sample(splits.cuts[index]) for index in indices])
    places = [{cut: test[-1] for cut, test in tests.items() if test} for tests in pulled]
    if splits.bits == 64:
        # As a float64, a float32 or the midpoint of two ends in zeros. So does any short number.
        telling = [
            [
                cut
                for cut, at in each.items()
                if not (_ends_in_zeros(cut, 40, 1) or _ends_in_zeros(at, 16, 64))
            ]
            for each in places
        ]
        marked = [_ends_in_zeros(word, 16, 1) for word in threshold_sizes(telling).view(np.uint64).tolist()]
        return sum(marked) > max(1, len(marked) / 2)
    if splits.midpoints:
        return False
    # It skips some values. XGBoost's thresholds are all among the rest, which their neighbours are by chance.
    steps, cuts = range(9), list(map(_unexplained, columns, places))
    singles = [single.columns[index] for index in indices]
    pulled = pulled_back(singles, [{cut + step for cut in each for step in steps} for each in cuts])
    reached = np.array(
        [
            [tests[cut + step - 1] != tests[cut + step] for step in steps[1:]]
            for each, tests in zip(cuts, pulled, strict=True)
            for cut in each
        ]
    )
    return bool(len(reached) and reached[:, 0].all() and reached.mean(axis=1).prod() < 1e-3)


def _ends_in_zeros(word: int, count: int, slack: int) -> bool:
    """Whether a float64's bits or its order key do, give or take `slack`."""
    return (word + slack) % (1 << count) <= 2 * slack


def _unexplained(column: Column, places: Mapping[int, int]) -> list[int]:
    """XGBoost's cuts, but for those that lie just under what the column makes of some float32."""
    nearest = key_values([*places.values()], 64).astype(np.float32)
    made = [column.values(order_keys(each, 64)).tolist() for each in (nearest, np.nextafter(nearest, np.inf))]
    return [cut for cut, *values in zip(places, *made, strict=True) if cut + 1 not in values]
