"""Estimates of noise for `combine`, which multiplies noise by noise.

A polynomial of the ring can be read at the ring's complex roots, and there sums and products work on each
root alone. So at one root a ciphertext's noise is a number, and a step does plain arithmetic on such numbers:
it multiplies and adds its operands' noises, divides by the primes that it drops, and adds a rounding.

Steps that differ may still inherit one rounding, however far back, and then their noises add up in full and
not as independent ones do. A variance would forget that. So this evaluator does each step's own arithmetic,
at some hundreds of sample roots, with a Gaussian draw in place of each rounding. No kind of sharing needs a
rule of its own, since noise can be shared in only two ways:

1. Through an operand. The samples pass through the same sums and products as the noise does.
2. By rounding one ciphertext twice. The kernels are exact, so equal ciphertexts are rounded alike, in
   whatever order or grouping they were made. A draw is therefore chosen by a fingerprint of what is rounded.

A rounding is as large at a root as the secret key is, so noise can run away at one root while every answer
stays right. The samples take the largest powers that `SPECTRUM` lets a key have, and are weighed by the
largest share of the roots that may have each.

It is assumed that the roundings of different ciphertexts are independent Gaussians, and that the samples are
enough. The draws are fixed, so a model always gets the same estimate. No secret rests on them.
"""

import hashlib
import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from silentwood.fhe.backends.noise import ERROR, Estimate, EstimatingBackend, Estimator
from silentwood.fhe.interfaces import Products, Sum, Values
from silentwood.fhe.parameters import RELINEARISATION, SPECTRUM, KeyPlan, Parameters

# A noise at each sample root, scaled so that its mean square is a coefficient's variance.
Samples = NDArray[np.complex64]

_ROOTS_A_POWER = 128
_POWERS = np.repeat([power for power, _ in SPECTRUM], _ROOTS_A_POWER)
_SHARES = -np.diff([1, *(share for _, share in SPECTRUM)])
# The samples' mean is raised by so many of its standard errors.
_DOUBT = 3
_DRAWS = 1 << 17
# Fingerprints are residues of this prime.
_PRIME = (1 << 61) - 1


@cache
def _gaussians() -> Samples:
    """Fixed complex Gaussians of variance 1."""
    stream = hashlib.shake_128(b"sample roots").digest(8 * (_DRAWS + len(_POWERS)))
    size, turn = (np.frombuffer(stream, "<u4").reshape(2, -1) + 0.5) / 2**32
    drawn: Samples = (np.sqrt(-np.log(size)) * np.exp(2j * np.pi * turn)).astype(np.complex64)
    return drawn


def _draw(name: int) -> Samples:
    start = name % _DRAWS
    return _gaussians()[start : start + len(_POWERS)]


def _rounded(fingerprint: int, *how: int) -> tuple[Samples, int]:
    """The draw and the fingerprint of a rounding of this ciphertext. Its negative's are their negatives."""
    size = min(fingerprint % _PRIME, -fingerprint % _PRIME)
    name = hash((size, *how))
    return (_draw(name), name) if size == fingerprint % _PRIME else (-_draw(name), -name)


@dataclass(frozen=True, eq=False, slots=True)
class RootEstimate:
    """The `fingerprint` is a number that is added and multiplied as the ciphertext is, modulo a large prime.

    So equal ciphertexts have equal fingerprints, and others almost never do.
    """

    level: int
    noise: Samples
    fingerprint: int

    @property
    def deviation(self) -> float:
        """Of a coefficient. Noise that has run away is infinite."""
        if not np.isfinite(self.noise).all():
            return math.inf
        squares = np.abs(self.noise.astype(np.complex128)).reshape(-1, _ROOTS_A_POWER) ** 2
        error = math.sqrt(squares.var(axis=1) @ _SHARES**2 / _ROOTS_A_POWER)
        return math.sqrt(squares.mean(axis=1) @ _SHARES + _DOUBT * error)


class RootEstimator(Estimator):
    """What `load`, `rotate` and `combine` give can go on to those, or take a plaintext and be released."""

    def __init__(self, parameters: Parameters) -> None:
        super().__init__(parameters)
        self._rounding = np.sqrt((1 + _POWERS * 2 * parameters.degree / 3) / 12).astype(np.complex64)
        self._growth = parameters.plain_modulus * math.sqrt(parameters.degree)
        self._ones = np.ones(len(_POWERS), dtype=np.complex64)
        self._switching = cache(self._work_out_switching)

    def load(self, data: bytes) -> Any:
        name = int.from_bytes(hashlib.shake_128(data).digest(7), "little")
        return RootEstimate(super().load(data).level, math.sqrt(ERROR**2 + 1 / 12) * _draw(name), name)

    def _work_out_switching(self, level: int, quiet: bool) -> tuple[Samples, int]:
        """What a relinearisation multiplies its digits' draw by, and its transforms.

        Its digits are coarse unless it is `quiet`. They meet the key's error, which is the same in all steps.
        """
        primes = self.parameters.primes
        runs, specials = self.parameters.digits(level, fine=quiet)
        digits = [(primes[run.start : min(run.stop, level)], len(run)) for run in runs if run.start < level]
        sizes = sum(keys * (math.prod(digit) / math.prod(primes[-specials:])) ** 2 for digit, keys in digits)
        transforms = len(digits) * (level + specials) + 2 * specials
        return ERROR * math.sqrt(sizes * self.parameters.degree / 12) * _draw(0), transforms

    def _added(self, total: Sum[RootEstimate]) -> tuple[Samples, int]:
        """A sum's noise, and the fingerprint of its terms. Its constant is noise on one coefficient."""
        noise, fingerprint = self._ones * (total.constant / self._growth), 0
        for a, factor in total.terms:
            noise += a.noise if factor == 1 else factor * a.noise
            fingerprint += factor * a.fingerprint
        return noise, fingerprint

    def combine(
        self, products: Products[Any], plain: Sum[Any], levels: range, keys: KeyPlan, *, quiet: bool = False
    ) -> Any:
        level = levels.stop
        keys.require(RELINEARISATION, level)
        self.counts["multiplications"] += len(products)
        self.counts["relinearisations"] += bool(products)
        self.counts["transforms"] += 2 * level if products or levels else 0
        with np.errstate(over="ignore", invalid="ignore"):
            (noise, fingerprint), constant, quadratic = self._added(plain), plain.constant, 0
            for a, b in products:
                (left, x), (right, y) = self._added(a), self._added(b)
                noise += self._growth * left * right
                fingerprint += x * y + x * b.constant + a.constant * y
                # Constants do not reach the third polynomial, which is what relinearising cuts into digits.
                quadratic += x * y
                constant += a.constant * b.constant
            if products:
                switching, transforms = self._switching(level, quiet)
                self.counts["transforms"] += transforms
                draw, name = _rounded(quadratic, level, quiet)
                noise += (switching + self._rounding) * draw
                fingerprint += name
            if levels:
                # A constant changes the rounding of one coefficient only.
                draw, fingerprint = _rounded(fingerprint, level, levels.start)
                noise *= 1 / math.prod(self.parameters.primes[levels.start : level])
                noise += self._rounding * draw
        return RootEstimate(levels.start, noise, (fingerprint + constant) % _PRIME)

    def rotate(self, a: Any, step: int, keys: KeyPlan, plus: Any = None) -> Any:
        """A rotation moves each root's noise to another root, and switches keys as a product does.

        The noise is moved among the samples of one power, as if large noise always met a large secret again.
        """
        keys.require(self.parameters.galois_element(step), a.level)
        switching, transforms = self._switching(a.level, False)
        self.counts["rotations"] += 1
        self.counts["transforms"] += transforms + 2 * a.level
        draw, name = _rounded(a.fingerprint, a.level, -step)
        moved = np.roll(a.noise.reshape(-1, _ROOTS_A_POWER), 1, axis=1).reshape(-1)
        return RootEstimate(a.level, moved + (switching + self._rounding) * draw, name % _PRIME)

    def add_plain(self, a: Any, values: Values) -> Estimate:
        deviation = a.deviation * self._unit(a.level)
        return super().add_plain(Estimate(a.level, deviation, deviation), values)

    def rest(self) -> None:
        """Nothing is kept."""


class RootEstimatingBackend(EstimatingBackend):
    """`combined` is the ring that is estimated root by root."""

    bulk = True

    def __init__(self, combined: Parameters) -> None:
        self._combined = combined

    def evaluator(self, parameters: Parameters) -> Estimator:
        return (RootEstimator if parameters == self._combined else Estimator)(parameters)
