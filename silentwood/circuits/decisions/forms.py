"""The secret linear forms with which the server decides, drawn afresh for each row of each query.

A *test* asks whether the client's point is at or after one of the server's own. The first digit in which the
two differ settles that, or the last digit if none does. The server knows its own digits, so "the client's
digit differs from mine" is a linear form in the client's one-hot flags, and so is any other fact about one
digit.

For each digit the server makes a *count*: the earlier digits that differ, plus 1 unless this digit *stops*
the test. It is zero only where all earlier digits agree and this one stops. With three digits, stopping where
the client's digit is above:

    the server's digits   2 1 3
    the client's digits   2 3 0
    the counts            1 0 2

Each count is multiplied by its own non-zero random, so only whether it is zero shows. The place of the zero
would tell how near the points are, so the counts go out under a fresh cyclic shift.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from silentwood.circuits.decisions.digits import DIGITS, FLAG_DIGITS, FLAG_VALUES, SECTORS, digits_of
from silentwood.fhe import randomness
from silentwood.fhe.interfaces import Values
from silentwood.fhe.modular import centre

Factors = NDArray[np.signedinteger]
# Whether something holds of each value that each of the client's digits could have: (digits, values, rows).
Fact = NDArray[np.bool_]


class Forms(NamedTuple):
    """`factors` is (forms, inputs, rows), each below t in size, and `constants` is (forms, rows)."""

    factors: Factors
    constants: Values

    def times(self, scalars: Values) -> "Forms":
        """Each by its own scalar of (forms, rows). No factor may be above 1 in size."""
        return Forms(self.factors * scalars.astype(np.int32)[:, np.newaxis], self.constants * scalars)


def _blinded(counts: Forms, modulus: int) -> Forms:
    """Zero where a count is zero, and else uniform among the other values."""
    return counts.times(randomness.non_zero(modulus, counts.constants.size).reshape(counts.constants.shape))


def _shifted(rows: int) -> Values:
    """Which digit goes at each place of a test's answer, as (places, rows)."""
    return (np.arange(DIGITS)[:, np.newaxis] + randomness.below(DIGITS, rows)) % DIGITS


class _Test:
    """The facts about the client's digits, against the server's point in each row, in a fresh order."""

    def __init__(self, points: Values, circle: int) -> None:
        own, values = digits_of(points, circle)[:, np.newaxis], np.arange(SECTORS)[:, np.newaxis]
        self.differs: Fact = values != own
        self.above: Fact = values > own
        self.above[0] = (values - own[0] - 1) % SECTORS < SECTORS // 2
        self.above[-1] |= ~self.differs[-1]
        self.settles = self.differs.copy()
        self.settles[-1] = True
        self._digit_at = _shifted(len(points))

    def _summed(self, fact: Fact, chosen: NDArray[np.bool_]) -> Forms:
        """For each place, how many of its `chosen` digits, as (places, digits, rows), a fact holds of."""
        steps = fact[FLAG_DIGITS, FLAG_VALUES].astype(np.int8) - fact[FLAG_DIGITS, 0]
        return Forms(chosen[:, FLAG_DIGITS] * steps, (chosen & fact[:, 0]).sum(axis=1))

    def here(self, fact: Fact) -> Forms:
        """For each place, 1 if a fact holds of its digit."""
        return self._summed(fact, np.arange(DIGITS)[:, np.newaxis] == self._digit_at[:, np.newaxis])

    def counts(self, stops: Fact) -> Forms:
        earlier = np.arange(DIGITS)[:, np.newaxis] < self._digit_at[:, np.newaxis]
        return _added(self._summed(self.differs, earlier), self.here(~stops))


def _added(a: Forms, b: Forms) -> Forms:
    return Forms(a.factors + b.factors, a.constants + b.constants)


def open_test(points: Values, circle: int, modulus: int) -> Forms:
    """`DIGITS` forms. One is zero if the client's point is at or after the server's, and else none."""
    test = _Test(points, circle)
    return _blinded(test.counts(test.above), modulus)


def masked_test(points: Values, circle: int, modulus: int, masks: Values, classes: int) -> list[Forms]:
    """`DIGITS` forms of which exactly one is zero, and then a *payload* for each of them.

    The zero's payload is the test's outcome plus the row's mask, mod `classes`. The others are uniform.
    """
    test = _Test(points, circle)
    counts = test.counts(test.settles)
    shape = counts.constants.shape
    cover = counts.times(centre(randomness.below(modulus, counts.constants.size), modulus).reshape(shape))
    payloads = _added(
        cover, test.here(test.above).times(np.broadcast_to((masks + 1) % classes - masks, shape))
    )
    return [_blinded(counts, modulus), Forms(payloads.factors, payloads.constants + masks)]


def first_unbeaten(masks: Values, modulus: int) -> Forms:
    """A form for each class, which is zero only for the first class with no losses.

    The inputs are the losses of every class but the last, which has none: each plus its mask, and one-hot.
    `masks` is (classes - 1, rows).
    """
    classes, rows = len(masks) + 1, masks.shape[1]
    unbeaten = masks[:, np.newaxis] == np.arange(classes)[:, np.newaxis]
    # The earlier classes that are unbeaten, plus 1 unless this one is.
    signs = np.tri(classes, classes - 1, -1, dtype=np.int8) - np.eye(classes, classes - 1, dtype=np.int8)
    factors = (signs[:, :, np.newaxis, np.newaxis] * unbeaten).reshape(classes, -1, rows)
    constants = np.ones((classes, rows), dtype=np.int64)
    constants[-1] = 0
    return _blinded(Forms(factors, constants), modulus)
