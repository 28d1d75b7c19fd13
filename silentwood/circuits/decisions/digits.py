"""How a masked score is written, so that the server can test it against an edge.

Round 2 works mod T, which is about 2^40, so a masked score is a point on a circle. Its first digit says which
of 5 *sectors* of the circle it is in, and 19 more give its place in the sector, in base 4.

A score s under a mask r is above an edge c if the point s + r is at or after the point c + 1 + r. "After" has
a meaning on a circle only for points that are near each other: here, at most two sectors apart.
"""

import numpy as np

from silentwood.fhe.interfaces import Values

SECTORS = 5
DIGITS = 20
# The furthest that a score may be from an edge: two sectors, of which the circle's last is a little short.
REACH = 2 * ((1 << 40) // SECTORS - SECTORS)

# The client sends a 0 or a 1 for each of these *flags*: whether that digit has that value. A digit with no
# flag set is 0.
FLAG_DIGITS = np.repeat(np.arange(DIGITS), [SECTORS - 1] + [3] * (DIGITS - 1))
FLAG_VALUES = np.concatenate((np.arange(1, SECTORS), np.tile([1, 2, 3], DIGITS - 1)))
FLAGS = len(FLAG_DIGITS)


def digits_of(points: Values, modulus: int) -> Values:
    """As (`DIGITS`, points), from the sector down. Any integers will do."""
    sector, place = np.divmod(points % modulus, -(-modulus // SECTORS))
    return np.vstack((sector, place >> 2 * np.arange(DIGITS - 1)[::-1, np.newaxis] & 3))


def one_hot(points: Values, modulus: int) -> Values:
    """As (`FLAGS`, points)."""
    flags = digits_of(points, modulus)[FLAG_DIGITS] == FLAG_VALUES[:, np.newaxis]
    return np.asarray(flags, dtype=np.int64)
