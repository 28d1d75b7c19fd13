"""The planner's evaluator: it runs a circuit on estimates of noise, and counts the work.

Noise is a standard deviation in units of Δ, with the usual heuristic that coefficients are independent.
Each rule takes the noisier of SEAL and the RNS evaluator. Tests hold the outcome against SEAL's measure.

It also takes the terms of a sum as uncorrelated, unless they are rotations of one ciphertext. Terms may share
noise and still be uncorrelated, if each was rotated by its own step or multiplied by its own plaintext: a
plaintext's coefficients are as good as random. A circuit that sums anything else must allow for it.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from silentwood.fhe.interfaces import Backend, Evaluator, Prepared, Values, Weights
from silentwood.fhe.modular import centre
from silentwood.fhe.parameters import RELINEARISATION, KeyPlan, Parameters

# A budget of b bits, as SEAL counts it, keeps noise under Δ / 2^(b + 1). Flooding at Δ/4 then exceeds it
# by 2^54: 40 bits of statistical security, and 14 for the coefficients.
FLOODING_BUDGET = 55

ERROR = math.sqrt(21 / 2)
# The largest of a polynomial's coefficients is about 4.3 deviations. The rest allows for an unlucky key.
_TAIL = 12


@dataclass(frozen=True)
class Estimate:
    """`spread` is the deviation of a typical coefficient, and `peak` that of the worst one.

    They part when rotations of one `origin` are summed, which adds some coefficients to themselves.
    `depth` counts the powers of the secret in the noise, whose moments grow as a factorial.
    """

    level: int
    spread: float
    peak: float
    depth: int = 0
    origin: object = field(default_factory=object)

    @property
    def budget(self) -> float:
        """The bits that SEAL would measure, at the least."""
        return -math.log2(2 * _TAIL * self.peak) if self.peak else math.inf


class Estimator(Evaluator[Estimate, KeyPlan]):
    """After a run, `budget` is the least before any release, and `counts` is the work.

    Among the counts, "transforms" are the NTTs that the RNS evaluator takes on a CPU.
    """

    def __init__(self, parameters: Parameters) -> None:
        super().__init__(parameters)
        self.budget = math.inf
        self.counts: Counter[str] = Counter()

    def _unit(self, level: int) -> float:
        return self.parameters.plain_modulus / self.parameters.modulus(level)

    def _disturbed(self, a: Estimate, deviation: float, level: int) -> Estimate:
        noise = deviation * self._unit(level)
        return Estimate(level, math.hypot(a.spread, noise), math.hypot(a.peak, noise), a.depth, a.origin)

    def _switched(self, a: Estimate) -> Estimate:
        """SEAL's digits are uniform in [0, prime), and each multiplies a key's error."""
        self.counts["transforms"] += a.level * a.level + 3 * a.level + 2
        digits = ERROR * math.sqrt(self.parameters.degree * a.level / 3)
        return self._disturbed(a, math.hypot(digits, self.parameters.rounding_noise), a.level)

    def _weighted(self, ciphertexts: Sequence[Estimate], norms: NDArray[np.floating[Any]]) -> list[Estimate]:
        """A sum for each row of norms."""
        level, depth = ciphertexts[0].level, max(a.depth for a in ciphertexts)
        spreads = [math.hypot(*row) for row in (norms * [a.spread for a in ciphertexts]).tolist()]
        return [Estimate(level, spread, spread, depth) for spread in spreads]

    def load_keys(self, plan: KeyPlan, data: bytes) -> KeyPlan:
        return plan

    def key_memory(self, plan: KeyPlan) -> int:
        return 0

    def load(self, data: bytes) -> Estimate:
        top = self.parameters.top
        self.counts["transforms"] += 2 * top
        return self._disturbed(Estimate(top, 0, 0), math.hypot(ERROR, 0.5), top)

    def release(self, ciphertext: Estimate, keys: KeyPlan, *, scalar: bool = False) -> bytes:
        flooded = self.drop(ciphertext, keys.public)
        self.counts["transforms"] += 5 * flooded.level + 2
        # The encryption of zero has noise of its own, which the flooding must drown too.
        zero = ERROR * math.sqrt(1 + 4 * self.parameters.degree / 3)
        self.budget = min(self.budget, self._disturbed(flooded, zero, flooded.level).budget)
        return b""

    def add(self, a: Estimate, b: Estimate) -> Estimate:
        spread, depth = math.hypot(a.spread, b.spread), max(a.depth, b.depth)
        if a.origin is b.origin:
            return Estimate(a.level, spread, a.peak + b.peak, depth, a.origin)
        return Estimate(a.level, spread, math.hypot(a.peak, b.peak), depth)

    def subtract(self, a: Estimate, b: Estimate) -> Estimate:
        return self.add(a, b)

    def add_plain(self, a: Estimate, values: Values) -> Estimate:
        self.counts["transforms"] += a.level + self.parameters.batched
        return self._disturbed(a, 0.5, a.level)

    def scale(self, a: Estimate, factor: int) -> Estimate:
        size = abs(centre(factor, self.parameters.plain_modulus))
        return replace(a, spread=a.spread * size, peak=a.peak * size)

    def multiply(self, a: Estimate, others: Sequence[Estimate], keys: KeyPlan) -> list[Estimate]:
        keys.require(RELINEARISATION, a.level)
        self.counts["multiplications"] += len(others)
        self.counts["transforms"] += a.level * (6 + 8 * len(others))
        parameters = self.parameters
        growth = parameters.plain_modulus * math.sqrt(parameters.degree) * parameters.rounding_noise
        # The RNS evaluator rounds the first operand as it moves it to the auxiliary primes.
        a = self._disturbed(a, parameters.rounding_noise, a.level)
        products = []
        for b in others:
            # By the peaks, since the sum of an operand's own rotations is not as even as fresh noise.
            spread = growth * math.hypot(*(x.peak * math.sqrt(x.depth + 1) for x in (a, b)))
            products.append(self._switched(Estimate(a.level, spread, spread, max(a.depth, b.depth) + 1)))
        return products

    def rotate(self, a: Estimate, step: int, keys: KeyPlan, plus: Estimate | None = None) -> Estimate:
        keys.require(self.parameters.galois_element(step), a.level)
        self.counts["rotations"] += 1
        return self._switched(a) if plus is None else self.add(self._switched(a), plus)

    def multiply_add(
        self, a: Estimate, others: Sequence[Estimate], plus: Estimate | None, level: int, keys: KeyPlan
    ) -> list[Estimate]:
        self.counts["transforms"] -= 2 * a.level * len(others) * (level < a.level)
        return super().multiply_add(a, others, plus, level, keys)

    def horner(self, a: Estimate, step: int, keys: KeyPlan, terms: Sequence[Estimate | None]) -> Estimate:
        self.counts["transforms"] -= (a.level + 1) * len(terms[1:])
        return super().horner(a, step, keys, terms)

    def drop(self, a: Estimate, level: int) -> Estimate:
        if level >= a.level:
            return a
        self.counts["transforms"] += 2 * a.level
        dropped = self._disturbed(a, self.parameters.rounding_noise, level)
        return replace(dropped, depth=max(a.depth, int(dropped.spread > 1.1 * a.spread)))

    def prepare(self, weights: Weights, level: int) -> Prepared:
        return Prepared(weights, level, None)

    def dot(self, ciphertexts: Sequence[Estimate], weights: Weights | Prepared) -> list[Estimate]:
        grid = weights.weights if isinstance(weights, Prepared) else weights
        self.counts["plaintext_products"] += grid.plaintexts
        if not isinstance(weights, Prepared):
            self.counts["transforms"] += grid.plaintexts * (1 + ciphertexts[0].level)
        norm = self.parameters.plain_modulus * math.sqrt(self.parameters.degree / 12)
        return self._weighted(ciphertexts, norm * (grid.numbering >= 0))

    def inner_product(self, ciphertexts: Sequence[Estimate], vectors: Values) -> Estimate:
        self.counts["transforms"] += len(ciphertexts) * ciphertexts[0].level
        modulus, level = self.parameters.plain_modulus, ciphertexts[0].level
        weights = centre(vectors, modulus).astype(np.float64)
        (total,) = self._weighted(ciphertexts, np.linalg.norm(weights, axis=1)[np.newaxis])
        # The messages are zeros and ones. Every one is encrypted as Δ rounded by the same fraction, and those
        # add up in full: to that fraction of the result, which is below t.
        fraction = abs(centre(self.parameters.modulus(level), modulus)) / modulus
        rounding = fraction * min(modulus, float(np.abs(weights).sum())) * self._unit(level)
        return replace(total, peak=total.peak + rounding / _TAIL)


class EstimatingBackend(Backend):
    """Bind a plan to this, and run it once on empty bytes with its key plans as the keys."""

    name = "estimate"

    def evaluator(self, parameters: Parameters) -> Estimator:
        return Estimator(parameters)
