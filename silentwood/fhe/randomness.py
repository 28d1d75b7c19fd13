"""All randomness that privacy rests on. It comes from the operating system, and nothing can seed it."""

import os
from dataclasses import dataclass

import numpy as np

from silentwood.fhe.interfaces import Values
from silentwood.fhe.modular import multiply_mod, reduce_mod
from silentwood.fhe.parameters import Parameters

_LIMB_BITS = 48


def _bits(width: int, count: int) -> Values:
    """Words that begin `size` bytes apart overlap, but their low `width` bits do not."""
    size = -(-width // 8)
    words: Values = np.ndarray(count, "<i8", os.urandom(size * count + 8), strides=size)
    return words & (1 << width) - 1


def below(bound: int, count: int) -> Values:
    """Uniform integers in [0, bound), by rejection. `bound` is from 2 to 2^63."""
    width = (bound - 1).bit_length()
    drawn = _bits(width, count)
    rejected = np.flatnonzero(drawn > bound - 1)
    while len(rejected):
        drawn[rejected] = _bits(width, len(rejected))
        rejected = rejected[drawn[rejected] > bound - 1]
    return drawn


def padded(values: Values, length: int, bound: int) -> Values:
    """Each row of `values`, and after it uniform integers in [0, bound), up to `length` in all."""
    spare = length - values.shape[1]
    return np.hstack((values, below(bound, len(values) * spare).reshape(len(values), spare)))


def non_zero(modulus: int, count: int) -> Values:
    """Uniform integers in [1, modulus)."""
    return 1 + below(modulus - 1, count)


def permutation(count: int) -> Values:
    """A uniform permutation: the order of distinct random tags."""
    while True:
        tags = _bits(63, count)
        order = np.argsort(tags)
        if np.diff(tags[order]).all():
            return order


def _error(count: int) -> Values:
    """SEAL's error distribution: a centred binomial of 21 pairs, with deviation 3.24."""
    return np.bitwise_count(_bits(42, count)).astype(np.int64) - 21


def flooding(parameters: Parameters, level: int, count: int) -> Values:
    """Residues, as (level, count), of uniform integers in [-B, B), where B is Δ/4 cut to 46 bits."""
    bound = parameters.modulus(level) // (4 * parameters.plain_modulus)
    low_bits = max(0, bound.bit_length() - 46)
    top = bound >> low_bits
    limbs = [(below(2 * top, count) - top, low_bits)]
    limbs += [(_bits(min(_LIMB_BITS, low_bits - at), count), at) for at in range(0, low_bits, _LIMB_BITS)]
    residues = np.zeros((level, count), dtype=np.int64)
    for row, prime in zip(residues, parameters.primes, strict=False):
        for limb, shift in limbs:
            row += multiply_mod(limb, pow(2, shift, prime), prime) if shift else limb
        row[:] = reduce_mod(row, prime)
    return residues


@dataclass(frozen=True, eq=False)
class Sanitiser:
    """What hides a circuit: a ciphertext gains `mask` times the public key, plus `noise`.

    `mask` is ternary. `noise` is (2, level, degree) residues, not quite reduced: errors, and on the first
    polynomial flooding.
    """

    mask: Values
    noise: Values

    @classmethod
    def draw(cls, parameters: Parameters, level: int, scalar: bool) -> "Sanitiser":
        """For a scalar, only the one coefficient of the first polynomial that will be sent gets noise."""
        degree = parameters.degree
        sent = 1 if scalar else degree
        noise = np.zeros((2, level, degree), dtype=np.int64)
        noise[0, :, :sent] = flooding(parameters, level, sent) + _error(sent)
        noise[1] = _error(degree)
        return cls(below(3, degree) - 1, noise)
