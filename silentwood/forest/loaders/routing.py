"""From a library's rule for one split to cuts on order keys.

Cuts are canonical: each is the highest key, among those that an input can have, of a run of keys that go
the same way. So equal tests share their cuts, and no cut is spent on keys that never occur.
"""

import math
import struct
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

from silentwood.forest.order_keys import ABSENT, MISSING, order_key
from silentwood.forest.schema import Feature

_LARGEST = float.fromhex("0x1.fffffep127")
_SMALLEST = 2.0**-149


class Split(NamedTuple):
    """A node's test as its library stores it. `mode` is LightGBM's kind of missing value."""

    feature: int
    threshold: float
    default_left: bool
    categories: frozenset[int] | None = None
    mode: int = 0


@dataclass(frozen=True)
class Rule:
    """How a library routes.

    `goes_left` is its own decision on a float of `bits` bits, with NaN for a missing value. It may change
    only at the split's threshold, at the ends of its categories, and at `edges`. `sparse_zeros` says that an
    entry absent from a sparse matrix is 0, and `unseen_missing` that an unseen category is a missing value.
    """

    goes_left: Callable[[Split, float], bool]
    edges: tuple[float, ...] = ()
    sparse_zeros: bool = True
    unseen_missing: bool = True
    bits: int = 32


def route(split: Split, feature: Feature, rule: Rule) -> tuple[tuple[int, ...], bool]:
    """The split's cuts, and whether a missing value takes the library's left branch."""
    ends = _run_ends(split, rule)
    absent = 0.0 if rule.sparse_zeros else math.nan
    if feature.categories is None:
        probes = [(order_key(value, rule.bits), value) for value in ends]
    else:
        count = len(feature.categories)
        unseen = math.nan if rule.unseen_missing else count
        codes = sorted({math.floor(end) for end in (*ends, count - 1) if 0 <= end < count})
        probes = [
            *((order_key(code, rule.bits), code) for code in codes),
            (order_key(count, rule.bits), unseen),
        ]
        if rule.sparse_zeros:
            absent = feature.categories.index(0) if 0 in feature.categories else unseen
    probes = [(MISSING, math.nan), (ABSENT, absent), *probes]
    sides = [rule.goes_left(split, value) for _, value in probes]
    cuts = tuple(probes[index][0] for index in range(len(probes) - 1) if sides[index] != sides[index + 1])
    return cuts, sides[0]


def _run_ends(split: Split, rule: Rule) -> list[float]:
    """Ascending values, among which is the last of every run that goes one way."""
    edges: Iterable[float] = [split.threshold]
    if split.categories is not None:
        edges = {-1, *split.categories, *(category + 1 for category in split.categories)}
    ends = {math.inf}
    for edge in (*edges, *rule.edges):
        if not math.isnan(edge):
            # Whether the test is < or <=, and whichever way the edge rounds, one of the two ends its run.
            if rule.bits == 64:
                ends |= {edge, math.nextafter(edge, -math.inf)}
            else:
                ends |= {nearest := _rounded(edge), _below(nearest)}
    return sorted(ends)


def _rounded(value: float) -> float:
    if abs(value) > _LARGEST:
        return math.copysign(math.inf, value)
    return float(struct.unpack("f", struct.pack("f", value))[0])


def _below(value: float) -> float:
    """The next float32 down."""
    if value == 0:
        return -_SMALLEST
    if value == -math.inf:
        return value
    (bits,) = struct.unpack("I", struct.pack("f", value))
    return float(struct.unpack("f", struct.pack("I", bits - 1 if value > 0 else bits + 1))[0])
