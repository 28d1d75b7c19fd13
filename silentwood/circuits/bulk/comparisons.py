"""`key > cut` for the cuts of one feature, from its base-4 digits.

Over a span of digits, *above* is G = G_hi + E_hi G_lo and *equal* is E = E_hi E_lo. Each span's value is made
once for all the cuts, and only if one needs it.

If a cut's last digits are all 3, no key can exceed them, so they need no comparison. A cut is therefore moved
up over the order keys that no row has, and a test for a missing value or a category needs only a few digits.
"""

import math
from collections import Counter
from collections.abc import Iterable
from functools import cache
from itertools import pairwise

from silentwood.circuits.bulk.digits import QueryDigits
from silentwood.circuits.bulk.graph import ONE, ZERO, Form, Graph
from silentwood.circuits.bulk.layout import DIGIT_BITS, absent_key
from silentwood.forest.order_keys import ABSENT, MISSING, key_values, order_key
from silentwood.forest.schema import Feature

# Equality on this many digits is a difference of two *aboves*, since the cuts soon want all 15 of those.
_TABLE = 2
# So many leading digits hold a number's sign and exponent, and little else, so many cuts share them.
_SHARED = 6


def _moved(cut: int, categorical: bool, bits: int) -> int:
    """An equivalent cut that ends in as many 3s as the keys that no row has will allow."""
    if bits == 16:
        return cut
    if cut == MISSING:
        return absent_key(bits) - 1
    if cut == ABSENT or cut < order_key(-math.inf, bits):
        return 2 * absent_key(bits) - 1
    if categorical and abs(value := float(key_values(cut, bits))) < 1 << 24:
        return order_key(0 if cut < order_key(0, bits) else math.floor(value) + 1, bits) - 1
    # No row has the key of -0.
    return cut + (cut == (1 << bits - 1) - 2)


def cheapest_cuts(cuts: Iterable[int], feature: Feature, bits: int) -> tuple[int, ...]:
    """A node's cuts as they are compared here. Two that meet cancel."""
    moved = Counter(_moved(int(cut), feature.categories is not None, bits) for cut in cuts)
    return tuple(cut for cut, count in moved.items() if count % 2 and cut < (1 << bits) - 1)


class _Spans:
    """A span is its first digit, its count of digits, and a cut's value on them."""

    def __init__(self, graph: Graph, digits: QueryDigits, feature: int, lopsided: bool) -> None:
        self._graph = graph
        self._digits = digits
        self._first = feature * digits.count
        self._lopsided = lopsided
        self.above = cache(self._make_above)
        self._equal = cache(self._make_equal)

    def _make_above(self, start: int, size: int, value: int) -> Form:
        if value < 0 or value == (1 << DIGIT_BITS * size) - 1:
            return ONE if value < 0 else ZERO
        if size == 1:
            return self._digits.above(self._first + start, value)
        # The upper halves are written out, down to a table, so that they share one relinearisation.
        edges = {0, size, size // 2, *(size >> shift for shift in range(size) if size >> shift >= _TABLE)}
        if start == 0 and size // 2 > _SHARED:
            edges.add(_SHARED)
        products = []
        for low, high in pairwise(sorted(edges)):
            lower = self.above(start + low, high - low, _digits(value, size, low, high))
            if lower != ZERO:
                products.append((self._equal(start, low, _digits(value, size, 0, low)), lower))
        return self._graph.sum(products)

    def _make_equal(self, start: int, size: int, value: int) -> Form:
        if size <= _TABLE:
            return self.above(start, size, value - 1).minus(self.above(start, size, value))
        half = 1 << (size - 1).bit_length() - 1
        if self._lopsided and (start, size) == (0, _SHARED + _TABLE):
            half = _SHARED
        upper = self._equal(start, half, _digits(value, size, 0, half))
        return self._graph.sum(
            [(upper, self._equal(start + half, size - half, _digits(value, size, half, size)))]
        )


def _digits(value: int, size: int, low: int, high: int) -> int:
    """Digits `low` to `high` of the `size` that a value has, counted from the most significant."""
    return value >> DIGIT_BITS * (size - high) & (1 << DIGIT_BITS * (high - low)) - 1


def compare(
    graph: Graph, query: QueryDigits, feature: int, cuts: Iterable[int], depth: int
) -> dict[int, Form]:
    """The comparison with each cut, no deeper than `depth`."""
    cuts, digits = sorted(cuts), query.count
    # With a level to spare, the shared digits go first and each cut saves a product.
    prefixes = {_digits(cut, digits, 0, _SHARED) for cut in cuts}
    lopsided = digits == 16 and depth > digits.bit_length() and len(cuts) > len(prefixes) + 8
    spans = _Spans(graph, query, feature, lopsided)
    return {cut: spans.above(0, digits, cut) for cut in cuts}
