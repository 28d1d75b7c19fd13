"""The 16-bit mode: each numeric feature is clamped to a published range, and rounded to even levels in it.

Keys 0 and 1 stay `MISSING` and `ABSENT`, and levels or category codes follow from 2. A level goes through
every tree as one value that rounds to it does, so the quantised forest is the original on nudged rows.
"""

import math
from dataclasses import replace
from decimal import Decimal
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike, NDArray

from silentwood.errors import InputError
from silentwood.forest import links
from silentwood.forest.model import Forest
from silentwood.forest.order_keys import ABSENT, MISSING, OrderKeys, key_values, order_keys
from silentwood.forest.rounding import with_cuts_moved
from silentwood.forest.schema import Feature, Schema

_FIRST = ABSENT + 1
_STEPS = (1 << 16) - 1 - _FIRST

Singles = NDArray[np.float32]
Bound = float | NDArray[np.float64]


def quantised_keys(schema: Schema, values: ArrayLike) -> OrderKeys:
    """16-bit keys for (rows, published features) of numbers, category codes and NaN."""
    low, high = np.array([_range(feature) for feature in schema.features]).T
    floats = _floats(values)
    return np.where(np.isnan(floats), MISSING, _levels(floats, low, high) + _FIRST).astype(np.uint32)


def quantise(forest: Forest, values: ArrayLike) -> Forest:
    """The forest at 16 bits, with ranges that cover `values`. Its notes give the agreement on them."""
    if forest.schema.bits != 32:
        raise InputError("the forest is already at 16 bits; load the original model again")
    floats = _floats(values)
    if floats.ndim != 2 or floats.shape[1] != len(forest.schema.features) or not len(floats):
        raise InputError(
            f"ranges need at least one row of the model's {len(forest.schema.features)} features"
        )
    tests = forest.tests()
    samples = [np.append(column, _markers(tests.get(index, set()))) for index, column in enumerate(floats.T)]
    features = tuple(map(_ranged, forest.schema.features, samples))
    trees = with_cuts_moved(
        forest, lambda index, cuts: _moves(features[index], samples[index], sorted(set().union(*cuts)))
    )
    quantised = Forest(replace(forest.schema, features=features, bits=16), trees, forest.base)
    notes = (
        "16 bits: clients learn each numeric feature's range, rounded outward; values outside it are clamped",
        _agreement(forest, quantised, floats),
    )
    return replace(quantised, notes=forest.notes + notes)


def _floats(values: ArrayLike) -> Singles:
    with np.errstate(over="ignore"):
        return np.asarray(values, dtype=np.float32)


def _range(feature: Feature) -> tuple[float, float]:
    """A feature with categories has no range of its own, and in this one each code is its own level."""
    return (0.0, _STEPS) if feature.low is None or feature.high is None else (feature.low, feature.high)


def _levels(values: Singles, low: Bound, high: Bound) -> NDArray[np.float64]:
    clamped = np.clip(values.astype(np.float64), low, high)
    # A server chooses the range, and so could choose which values underflow.
    with np.errstate(under="ignore"):
        levels: NDArray[np.float64] = np.rint((clamped - low) / (high - low) * _STEPS)
    return levels


def _markers(tests: set[tuple[int, ...]]) -> Singles:
    """Numbers that a node singles out, as it does a missing marker. Clamping must not swallow them."""
    # Two neighbouring numbers are one key apart, or two across the key that -0 does not use.
    keys = {high for cuts in tests for low, high in pairwise(cuts) if low > ABSENT and high - low <= 2}
    return _floats(key_values(sorted(keys)))


def _ranged(feature: Feature, values: Singles) -> Feature:
    """Both ends move out to round numbers, so that the range does not quote the extreme rows."""
    if feature.categories is not None:
        return feature
    finite = values[np.isfinite(values)]
    if not len(finite):
        return replace(feature, low=-1.0, high=1.0)
    least, most = Decimal(float(finite.min())), Decimal(float(finite.max()))
    step = Decimal(10) ** ((most - least or abs(most) or Decimal(1)).adjusted() - 1)
    # A level is left free beyond each end, so that a clamped value stays apart from the extreme rows.
    margin = step / 64
    low, high = math.floor((least - margin) / step), math.ceil((most + margin) / step)
    return replace(feature, low=float(low * step), high=float(high * step))


def _moves(feature: Feature, values: Singles, cuts: list[int]) -> dict[int, int | None]:
    """Each cut at 16 bits, or None for one that no key can be above."""
    if feature.categories is None:
        delegates = _delegates(*_range(feature), values)
    else:
        delegates = np.arange(len(feature.categories) + 1, dtype=np.float32)
    keys = np.concatenate([[MISSING, ABSENT], order_keys(delegates)])
    moved = np.searchsorted(keys, cuts, side="right") - 1
    return {cut: new if new < len(keys) - 1 else None for cut, new in zip(cuts, moved.tolist(), strict=True)}


def _delegates(low: float, high: float, values: Singles) -> Singles:
    """The value that speaks for each level: its rows' median, or else a whole number in it, or its centre.

    Thresholds often are values from the data, and whole numbers are category codes and markers.
    """
    levels = np.arange(_STEPS + 1)
    centres = _floats(low + (high - low) / _STEPS * levels)
    delegates = np.where(_levels(np.rint(centres), low, high) == levels, np.rint(centres), centres)
    delegates[[0, -1]] = centres[[0, -1]]
    seen = np.sort(values[np.isfinite(values)])
    occupied, starts, counts = np.unique(_levels(seen, low, high), return_index=True, return_counts=True)
    delegates[occupied.astype(np.intp)] = seen[starts + counts // 2]
    return np.maximum.accumulate(delegates)


def _agreement(original: Forest, quantised: Forest, values: Singles) -> str:
    before = original.scores(order_keys(values))
    after = quantised.scores(quantised_keys(quantised.schema, values))
    rows = len(values)
    unchanged = f"the same scores on {(before == after).all(axis=1).sum()} of {rows} rows"
    change = f"the largest change in a score is {np.abs(before - after).max():.3g}"
    if original.schema.classes is None:
        return f"agreement with the original model: {unchanged}; {change}"
    equal = links.predict(original.schema, before) == links.predict(original.schema, after)
    same = int(equal.reshape(rows, -1).all(axis=1).sum())
    percent = math.floor(same * 10_000 / rows) / 100
    return f"agreement with the original model: {percent:.2f}% of labels, and {unchanged}; {change}"
