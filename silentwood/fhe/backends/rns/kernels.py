"""What the RNS evaluator asks of a device.

An array is (polynomials, moduli, degree) residues in NTT form, in the device's own memory, number type and
order. Unless a call says otherwise its moduli are the first of the ring's. No call changes an operand.
Every result is exact, and centred wherever a representative matters, so devices agree on each residue. The
one exception is a conversion from several primes within 2^-50 of a tie, where either side is right.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Generic, Protocol, TypeVar

from silentwood.fhe.backends.rns.ring import Conversion, Ring
from silentwood.fhe.interfaces import Values, Weights


class Shaped(Protocol):
    @property
    def shape(self) -> tuple[int, int, int]: ...


Array = TypeVar("Array", bound=Shaped)


class Kernels(ABC, Generic[Array]):
    def __init__(self, ring: Ring) -> None:
        self.ring = ring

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
        """`a + factors * b`, with a factor for each prime. Polynomials that `b` lacks count as zero."""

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
