"""What the RNS evaluator asks of a device.

An array is (polynomials, moduli, degree) residues in NTT form, in the device's own memory, number type and
order. Unless a call says otherwise its moduli are the first of the ring's. No call changes an operand.
Every result is exact, and centred wherever a representative matters, so devices agree on each residue. The
one exception is a conversion from several primes within 2^-50 of a tie, where either side is right.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cache
from typing import Generic, Protocol, TypeVar

import numpy as np

from silentwood.fhe.backends.rns.ring import Conversion, Ring
from silentwood.fhe.interfaces import Item, Products, Result, Sum, Values, Weights
from silentwood.fhe.parameters import Digits


class Shaped(Protocol):
    @property
    def shape(self) -> tuple[int, int, int]: ...


Array = TypeVar("Array", bound=Shaped)


class Kernels(ABC, Generic[Array]):
    # Whether `combine` and `rotate` take digits of several primes.
    coarse = False

    def __init__(self, ring: Ring) -> None:
        self.ring = ring
        self.division, self._extension = cache(ring.division), cache(ring.extension)
        self._ones: dict[int, Array] = {}

    @abstractmethod
    def adopt(self, transformed: Values, moduli: Sequence[int]) -> Array:
        """Take in residues that are already in SEAL's NTT order, each below 2^51 in size."""

    @abstractmethod
    def forward(self, coefficients: Values, level: int) -> Array:
        """Take in and transform (polynomials, level or 1, degree) coefficients below 2^51 in size.

        A single row stands for the same integers under every prime.
        """

    @abstractmethod
    def inverse(self, a: Array, first: int = 0) -> Values:
        """The coefficients, in [0, modulus), of an array whose moduli begin at `first`."""

    @abstractmethod
    def linear(self, a: Array | None, b: Array, factors: Sequence[int]) -> Array:
        """`a + factors * b`, with a factor for each prime.

        Polynomials that `b` lacks count as zero, and its primes beyond those of `a` are ignored.
        """

    @abstractmethod
    def convert(self, x: Array, conversion: Conversion, w: Array | None = None) -> Array:
        """Apply a base conversion to each polynomial."""

    @abstractmethod
    def tensor(self, a: Array, b: Array, first: int = 0) -> Array:
        """(a0 b0, a0 b1 + a1 b0, a1 b1), under moduli that begin at `first`."""

    @abstractmethod
    def switch_key(self, a: Array, element: int, key: Array, plus: Array | None = None) -> Array:
        """Apply the automorphism (1 for none), switch the last of 2 or 3 polynomials, and add `plus`.

        Its centred residues are the digits. `key` is (2 * K, K + 1, degree) for some K at or above the
        level: a pair for each digit, under the first K primes and the special one.
        """

    def horner(self, a: Array, element: int, key: Array, terms: Sequence[Array | None]) -> Array:
        """`switch_key` for each of one or more terms. A device may round the first polynomial only once."""
        for term in terms:
            a = self.switch_key(a, element, key, term)
        return a

    def multiply(
        self, a: Array, others: Sequence[Array], key: Array, plus: Array | None, drop: bool
    ) -> list[Array]:
        """The relinearised products, with `plus` added to the first, and then without a prime if `drop`.

        `a` is rescaled from Q to an auxiliary modulus P, so that the tensor is scaled by t / P. The tensor
        then need only be right modulo P Q, and P need be no larger than Q.
        """
        q, p = range(a.shape[1]), self.ring.auxiliary(a.shape[1])
        a_p = self.convert(a, self.division(q, p, self.ring.product(p)))
        a_q = self.convert(a_p, self._extension(p, q))
        products = []
        for b in others:
            tensor_p = self.tensor(a_p, self.convert(b, self._extension(q, p)), p.start)
            tensor = self.convert(tensor_p, self.division(p, q, self.ring.plain_modulus), self.tensor(a_q, b))
            product, plus = self.switch_key(tensor, 1, key, plus), None
            products.append(
                self.convert(product, self.division(q[-1:], q[:-1]), product) if drop else product
            )
        return products

    @abstractmethod
    def encode(self, weights: Weights, level: int) -> Array:
        """The plaintexts that are not zero, in order, lifted from their centred coefficients."""

    @abstractmethod
    def products(self, ciphertexts: Sequence[Array], encoded: Array, chosen: Values) -> list[Array]:
        """For each row of `chosen`, the sum over c of ciphertext c times plaintext `chosen[row, c]`.

        An entry of -1 adds nothing. The level is the plaintexts', and the ciphertexts' may be higher.
        """

    def dot(self, ciphertexts: Sequence[Array], weights: Weights) -> list[Array]:
        """`encode`, then `products`. A device may fuse the two and never hold the plaintexts."""
        return self.products(ciphertexts, self.encode(weights, ciphertexts[0].shape[1]), weights.numbering)

    def each(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """`Evaluator.each`."""
        return list(map(function, items))

    def ahead(self, job: Callable[[], Result]) -> Callable[[], Result]:
        """`Evaluator.ahead`."""
        return job

    def _sum(self, total: Sum[Array], level: int) -> Array:
        if level not in self._ones:
            self._ones[level] = self.adopt(
                np.broadcast_to([[[1]], [[0]]], (2, level, self.ring.degree)), range(level)
            )
        inverses = [pow(self.ring.plain_modulus, -1, prime) for prime in self.ring.moduli[:level]]
        out = self.linear(None, self._ones[level], [total.constant * inverse for inverse in inverses])
        for array, factor in total.terms:
            out = self.linear(out, array, [factor] * level)
        return out

    def combine(
        self, products: Products[Array], plain: Sum[Array], levels: range, key: Array, digits: Digits
    ) -> Array:
        """`Evaluator.combine`, by a `key` with a pair for each of the `digits`.

        A device may fuse it, and its noise then differs though its slots do not.
        """
        level, tensors = levels.stop, None
        for a, b in products:
            tensor = self.tensor(self._sum(a, level), self._sum(b, level))
            tensors = self.linear(tensors, tensor, [self.ring.plain_modulus] * level)
        out = self._sum(plain, level)
        if tensors is not None:
            out = self.switch_key(tensors, 1, key, out)
        return self.convert(out, self.division(levels, range(levels.start)), out) if levels else out

    def rotate(self, a: Array, element: int, key: Array, digits: Digits, plus: Array | None) -> Array:
        """`switch_key` as a step of a batch: on the calling thread, and by a key as that of `combine`."""
        return self.switch_key(a, element, key, plus)

    @abstractmethod
    def stow(self, a: Array) -> memoryview:
        """The array's own words in the host's memory, good while it lives."""

    @abstractmethod
    def unstow(self, data: bytes, level: int) -> Array:
        """The pair of polynomials that gave these words."""

    @abstractmethod
    def rest(self) -> None:
        """Give back the working memory that is not in use."""
