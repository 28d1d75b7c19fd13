"""Modular arithmetic on integers and NumPy arrays, for moduli below 2^50."""

import math
from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from silentwood.fhe.interfaces import Values

Integers = TypeVar("Integers", int, Values)


def reduce_mod(values: Integers, modulus: int) -> Integers:
    """`values % modulus`. NumPy vectorises division by a scalar, but not the remainder."""
    return values - values // modulus * modulus


def centre(values: Integers, modulus: int) -> Integers:
    """The representatives in (-modulus / 2, modulus / 2]."""
    offset = (modulus - 1) // 2
    return reduce_mod(values + offset, modulus) - offset


def multiply_mod(a: Values, b: Values | int, modulus: int) -> Values:
    """The product in [0, modulus), for |a| < 2^50 and |b| <= modulus."""
    if modulus < 1 << 31:
        return reduce_mod(reduce_mod(a, modulus) * b, modulus)
    # The quotient is off by less than 2, so the difference is right although both terms wrap around.
    quotient = (a * (b / modulus)).astype(np.int64)
    return reduce_mod(a * b - quotient * modulus, modulus)


def scaling(values: Values, plain_modulus: int, primes: Sequence[int]) -> tuple[Values, list[int]]:
    """BFV's round(Q m / t), as integers and a factor for each prime of Q.

    It is (Q m - [Q m mod t]) / t, and under Q only its second term is left.
    """
    remainder = multiply_mod(values, math.prod(primes) % plain_modulus, plain_modulus)
    return centre(remainder, plain_modulus), [pow(-plain_modulus, -1, prime) for prime in primes]
