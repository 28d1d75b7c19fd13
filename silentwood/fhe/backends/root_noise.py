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

A large forest has millions of steps, so one kernel walks the whole table of them. A step's samples take a row
of a pool, which serves another step after their last use.
"""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from silentwood.fhe.backends.noise import ERROR, Estimate, EstimatingBackend, Estimator
from silentwood.fhe.backends.root_samples import DRAWS, POWERS, ROOTS, ROOTS_A_POWER, sample
from silentwood.fhe.backends.step_table import HIGH, KIND, LOAD, LOW, PRODUCTS, QUIET, TURN, StepTable, Uses
from silentwood.fhe.interfaces import Values
from silentwood.fhe.parameters import RELINEARISATION, SPECTRUM, KeyPlan, Parameters

# A noise at each sample root, scaled so that its mean square is a coefficient's variance.
Samples = NDArray[np.complex64]

# What the samples of one ciphertext take, with its fingerprint and its place in the pool.
SAMPLE_BYTES = 8 * ROOTS + 16
_SHARES = -np.diff([1, *(share for _, share in SPECTRUM)])
# The samples' mean is raised by so many of its standard errors.
_DOUBT = 3


@cache
def _gaussians() -> NDArray[np.float32]:
    """Fixed complex Gaussians of variance 1: their real parts, and their imaginary ones."""
    stream = hashlib.shake_128(b"sample roots").digest(8 * (DRAWS + ROOTS))
    size, turn = (np.frombuffer(stream, "<u4").reshape(2, -1) + 0.5) / 2**32
    drawn = np.sqrt(-np.log(size)) * np.exp(2j * np.pi * turn)
    return np.array([drawn.real, drawn.imag], dtype=np.float32)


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
        squares = np.abs(self.noise.astype(np.complex128)).reshape(-1, ROOTS_A_POWER) ** 2
        error = math.sqrt(squares.var(axis=1) @ _SHARES**2 / ROOTS_A_POWER)
        return math.sqrt(squares.mean(axis=1) @ _SHARES + _DOUBT * error)


class RootEstimator(Estimator):
    """What `run` gives can take a plaintext, and then be released."""

    def run(
        self, steps: StepTable, results: Sequence[int], query: Sequence[bytes], keys: KeyPlan
    ) -> list[RootEstimate]:
        """The estimates of the steps `results`. Equal ciphertexts of a query have equal noise."""
        ring, levels = self.parameters, range(self.parameters.top + 1)
        self._count(steps, keys)
        uses = Uses(steps)
        uses.last[results] = len(steps)
        rows = uses.most_alive(np.arange(len(steps), dtype=np.int32))
        pool, prints = np.empty((rows, 2 * ROOTS), np.float32), np.empty(rows, np.int64)
        row_of = np.empty(len(steps), np.int32)
        sample(
            *steps.arrays,
            uses.last,
            row_of,
            np.arange(rows, dtype=np.int32),
            pool,
            prints,
            np.empty((2, 2 * ROOTS), np.float32),
            np.array(
                [int.from_bytes(hashlib.shake_128(data).digest(7), "little") for data in query], np.int64
            ),
            _gaussians(),
            np.sqrt((1 + POWERS * 2 * ring.degree / 3) / 12).astype(np.float32),
            np.array([[self._switching(level, quiet)[0] for quiet in (False, True)] for level in levels]),
            np.array([[1 / math.prod(ring.primes[low:high]) for high in levels] for low in levels]),
            math.sqrt(ERROR**2 + 1 / 12),
            ring.plain_modulus * math.sqrt(ring.degree),
        )
        estimates = []
        for step, row in zip(results, row_of[results], strict=True):
            noise = np.empty(ROOTS, np.complex64)
            noise.real, noise.imag = pool[row].reshape(2, -1)
            estimates.append(RootEstimate(steps.level(step), noise, int(prints[row])))
        return estimates

    def _switching(self, level: int, quiet: bool) -> tuple[float, int]:
        """How much noise a switch of keys makes from its digits and the key's error, and its transforms.

        Its digits are coarse unless it is `quiet`.
        """
        primes = self.parameters.primes
        groups, specials = cut = self.parameters.digits(level, fine=quiet)
        owns = zip(cut.under(level), groups, strict=False)
        digits = [([primes[index] for index in own], len(group)) for own, group in owns]
        sizes = sum(keys * (math.prod(digit) / math.prod(primes[-specials:])) ** 2 for digit, keys in digits)
        transforms = len(digits) * (level + specials) + 2 * specials
        return ERROR * math.sqrt(sizes * self.parameters.degree / 12), transforms

    def _count(self, steps: StepTable, keys: KeyPlan) -> None:
        """Add up the steps' work, and see that the keys allow it."""
        heads = steps.arrays[1]
        kinds, levels = heads[:, KIND], heads[:, HIGH]
        multiplies, turns, quiet = heads[:, PRODUCTS] > 0, kinds == TURN, kinds == QUIET
        self.counts["multiplications"] += int(heads[:, PRODUCTS].sum())
        self.counts["relinearisations"] += int(multiplies.sum())
        transformed = multiplies | turns | (kinds == LOAD) | (heads[:, LOW] < levels)
        self.counts["transforms"] += 2 * int(levels[transformed].sum())
        for fine in (False, True):
            for level, count in enumerate(
                np.bincount(levels[(multiplies | turns) & (quiet == fine)]).tolist()
            ):
                self.counts["transforms"] += count * self._switching(level, fine)[1]
        keys.require(RELINEARISATION, int(levels[multiplies].max(initial=0)))
        if turns.any():
            self.counts["rotations"] += int(turns.sum())
            keys.require(self.parameters.galois_element(1), int(levels[turns].max()))

    def add_plain(self, a: Any, values: Values) -> Estimate:
        deviation = a.deviation * self._unit(a.level)
        return super().add_plain(Estimate(a.level, deviation, deviation), values)


class RootEstimatingBackend(EstimatingBackend):
    """`combined` is the ring that is estimated root by root."""

    bulk = True

    def __init__(self, combined: Parameters) -> None:
        self._combined = combined

    def evaluator(self, parameters: Parameters) -> Estimator:
        return (RootEstimator if parameters == self._combined else Estimator)(parameters)
