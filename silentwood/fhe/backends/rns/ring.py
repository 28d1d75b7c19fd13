"""The constants of RNS arithmetic, as plain integers that any kernels can lay out their own way.

In SEAL's NTT order, entry j of a transform is the polynomial at root ** (2 * reverse(j) + 1), where the
root is the least primitive 2N-th root of unity and `reverse` turns the bits of j around.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count

import numpy as np

from silentwood.fhe.interfaces import Values
from silentwood.fhe.modular import multiply_mod
from silentwood.fhe.parameters import Parameters, ntt_primes


def _powers(base: int, length: int, modulus: int) -> Values:
    powers = np.ones(1, dtype=np.int64)
    while len(powers) < length:
        powers = np.concatenate((powers, multiply_mod(powers, pow(base, len(powers), modulus), modulus)))
    return powers


@dataclass(frozen=True, eq=False)
class Conversion:
    """From a polynomial x under the `sources`, to `post * z + own * w` under each of the `targets`.

    z is the centred representative of `scale * x`, and w an optional second polynomial. With y[i] the
    centred x[i] * pre[i], and v the integer nearest to the sum of y[i] / source[i]:

        out[j] = sum(y[i] * matrix[j][i]) + v * wrap[j] + w[j] * own[j]

    The sources are the last rows of x, and the targets the first rows of w.
    """

    sources: range
    targets: range
    pre: list[int]
    matrix: list[list[int]]
    wrap: list[int]
    own: list[int]


class Ring:
    """Moduli go by index: the primes of the parameters, as many auxiliary ones, then t if it has slots."""

    def __init__(self, parameters: Parameters) -> None:
        self.degree = parameters.degree
        self.special = parameters.top
        self.plain_modulus = parameters.plain_modulus
        spare = ntt_primes(self.degree, 2 * len(parameters.primes))
        auxiliary = [prime for prime in reversed(spare) if prime not in parameters.primes][: parameters.top]
        self.moduli = (
            *parameters.primes,
            *auxiliary,
            *([parameters.plain_modulus] if parameters.batched else []),
        )
        self.plain = range(2 * parameters.top + 1, len(self.moduli))
        self.reverse = np.zeros(1, dtype=np.int64)
        while len(self.reverse) < self.degree:
            self.reverse = np.concatenate((2 * self.reverse, 2 * self.reverse + 1))

    def auxiliary(self, level: int) -> range:
        return range(self.special + 1, self.special + 1 + level)

    def product(self, indices: range) -> int:
        return math.prod(self.moduli[index] for index in indices)

    def twiddles(self, index: int) -> tuple[Values, Values]:
        """Powers of the root and of its inverse, in bit-reversed order. Butterfly block k uses entry k."""
        modulus = self.moduli[index]
        candidates = (pow(base, (modulus - 1) // (2 * self.degree), modulus) for base in count(2))
        some_root = next(root for root in candidates if pow(root, self.degree, modulus) == modulus - 1)
        root = int(_powers(some_root, 2 * self.degree, modulus)[1::2].min())
        forward, inverse = (_powers(pow(root, sign, modulus), self.degree, modulus) for sign in (1, -1))
        return forward[self.reverse], inverse[self.reverse]

    def automorphism(self, element: int) -> Values:
        """For each entry of the transform of p(X ** element), the entry of the transform of p(X)."""
        return self.reverse[(2 * self.reverse + 1) * element % (2 * self.degree) // 2]

    @cached_property
    def slot_entries(self) -> Values:
        """The entry of a plaintext's transform that holds each slot."""
        exponents = _powers(3, self.degree // 2, 2 * self.degree)
        return self.reverse[np.concatenate((exponents, 2 * self.degree - exponents)) // 2]

    def conversion(
        self, sources: range, targets: range, scale: int, post: Sequence[int], own: Sequence[int]
    ) -> Conversion:
        whole = self.product(sources)
        cofactors = [whole // self.moduli[index] for index in sources]
        pre = [
            scale * pow(cofactor, -1, self.moduli[index]) % self.moduli[index]
            for index, cofactor in zip(sources, cofactors, strict=True)
        ]
        ends = [(self.moduli[index], factor) for index, factor in zip(targets, post, strict=True)]
        matrix = [[cofactor * factor % prime for cofactor in cofactors] for prime, factor in ends]
        return Conversion(
            sources, targets, pre, matrix, [-whole * factor % prime for prime, factor in ends], list(own)
        )

    def extension(self, sources: range, targets: range) -> Conversion:
        """The same centred integers under other primes."""
        return self.conversion(sources, targets, 1, [1] * len(targets), [0] * len(targets))

    def division(self, sources: range, targets: range, scale: int = 1) -> Conversion:
        """round(scale * x / S) for the product S of the sources. w is x under the targets.

        w may be left out where the targets' product divides the scale.
        """
        inverses = [(pow(self.product(sources), -1, self.moduli[j]), self.moduli[j]) for j in targets]
        post = [-inverse % prime for inverse, prime in inverses]
        return self.conversion(
            sources, targets, scale, post, [scale * inverse % prime for inverse, prime in inverses]
        )
