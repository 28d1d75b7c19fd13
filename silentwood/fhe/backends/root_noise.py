"""Estimates of noise for `combine`, which multiplies noise by noise.

That happens at each root of the ring on its own, and rounding is as large there as the secret is. So noise
can run away at one root while the rest, and every answer, stay right. Here it is a variance at each power in
`SPECTRUM`, scaled so that the mean over the roots is a coefficient's. Variances grow with the power, so the
mean by the spectrum's shares bounds that of every key that a client keeps.

Roundings are taken as independent, except that equal steps on equal operands give equal noise. A long sum can
hold one product many times, so a step that drops no prime lists its parts, and equal ones add in full.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from silentwood.fhe.backends.noise import ERROR, Estimate, EstimatingBackend, Estimator
from silentwood.fhe.interfaces import Products, Sum, Values
from silentwood.fhe.parameters import RELINEARISATION, SPECTRUM, KeyPlan, Parameters

Variances = NDArray[np.float64]
# The name of each independent part of a noise, and its signed deviation.
Parts = tuple[Values, NDArray[np.float64]]

_POWERS = np.array([power for power, _ in SPECTRUM], dtype=np.float64)
_SHARES = -np.diff([1, *(share for _, share in SPECTRUM)])
_NONE = np.zeros(len(_POWERS))


@dataclass(frozen=True, eq=False)
class RootEstimate:
    """`name` is equal for equal noise. `errors` counts the fresh errors that it is a product of.

    The noise is the sum of its `parts` and those of `earlier`.
    """

    level: int
    variances: Variances
    name: int
    errors: int = 0
    parts: tuple[Parts, ...] = ()
    earlier: "RootEstimate | None" = None

    def _all_parts(self) -> Iterator[Parts]:
        estimate: RootEstimate | None = self
        while estimate is not None:
            yield from estimate.parts or [
                (np.array([estimate.name]), np.sqrt([estimate.variances @ _SHARES]))
            ]
            estimate = estimate.earlier

    @property
    def deviation(self) -> float:
        """Of a coefficient. Noise that has run away is infinite, and must not cancel to NaN."""
        if not np.isfinite(self.variances).all():
            return math.inf
        names, deviations = map(np.concatenate, zip(*self._all_parts(), strict=True))
        return float(np.linalg.norm(np.bincount(np.unique(names, return_inverse=True)[1], deviations)))


def _name(total: Sum[RootEstimate]) -> int:
    return hash((total.constant, *sorted((a.name, factor) for a, factor in total.terms)))


def _variances(total: Sum[RootEstimate]) -> Variances:
    variances = _NONE
    for a, factor in total.terms:
        variances = variances + (a.variances if abs(factor) == 1 else a.variances * factor**2)
    return variances


def _columns(total: Sum[RootEstimate]) -> tuple[Values, Values, Variances]:
    terms = total.terms
    variances = np.array([a.variances for a, _ in terms]).reshape(-1, len(_POWERS))
    names, factors = np.array([(a.name, factor) for a, factor in terms], dtype=np.int64).reshape(-1, 2).T
    return names, factors, variances


class RootEstimator(Estimator):
    """What `load` and `combine` give can be combined again, or take a plaintext and then be released."""

    def __init__(self, parameters: Parameters) -> None:
        super().__init__(parameters)
        self._rounding = (1 + _POWERS * 2 * parameters.degree / 3) / 12
        self._growth = parameters.plain_modulus**2 * parameters.degree
        self._switching = cache(self._work_out_switching)

    def load(self, data: bytes) -> Any:
        level = super().load(data).level
        return RootEstimate(level, np.full(len(_POWERS), ERROR**2 + 1 / 12), hash(data), errors=1)

    def _work_out_switching(self, level: int, quiet: bool) -> tuple[Variances, int]:
        """The noise and the transforms of relinearising, by coarse digits unless it is `quiet`."""
        primes = self.parameters.primes
        runs, specials = self.parameters.digits(level, fine=quiet)
        digits = [(primes[run.start : min(run.stop, level)], len(run)) for run in runs if run.start < level]
        sizes = sum(keys * (math.prod(digit) / math.prod(primes[-specials:])) ** 2 for digit, keys in digits)
        transforms = len(digits) * (level + specials) + 2 * specials
        variances = self._rounding + sizes * ERROR**2 * self.parameters.degree / 12
        return variances, transforms

    def _moment(self, a: Sum[RootEstimate], b: Sum[RootEstimate]) -> int:
        """A product's variance over that of independent operands: the moments of a complex Gaussian."""
        first, second = (max((x.errors for x, _ in total.terms), default=0) for total in (a, b))
        if first and second:
            return math.comb(first + second, first)
        return 1 if {x.name for x, _ in a.terms}.isdisjoint(x.name for x, _ in b.terms) else 2

    def combine(
        self, products: Products[Any], plain: Sum[Any], levels: range, keys: KeyPlan, *, quiet: bool = False
    ) -> Any:
        level = levels.stop
        keys.require(RELINEARISATION, level)
        sums = [*chain(*products), plain]
        # No noise changes with the order of terms, products or operands, or with an added constant.
        pairs = sorted(tuple(sorted(map(_name, pair))) for pair in products)
        name = hash((level, levels.start, quiet, _name(Sum(plain.terms)), *pairs))
        self.counts["multiplications"] += len(products)
        self.counts["transforms"] += 2 * level if products or levels else 0
        # A constant is a remainder below t / 2 on one coefficient.
        constant = 0.25 / self.parameters.degree
        own, transforms = self._switching(level, quiet) if products else (_NONE, 0)
        self.counts["transforms"] += transforms
        self.counts["relinearisations"] += bool(products)
        own = own + constant
        variances, parts = own + _variances(plain), []
        with np.errstate(over="ignore", invalid="ignore"):
            for a, b in products:
                growth, left, right = self._growth * self._moment(a, b), _variances(a), _variances(b)
                variances = variances + growth * (left + constant) * (right + constant)
                if not levels:
                    own = own + growth * constant * (left + right)
                    (m, j, u), (n, k, v) = _columns(a), _columns(b)
                    deviations = np.outer(j, k) * np.sqrt(growth * (u * _SHARES) @ v.T)
                    parts.append((np.outer(m | 1, n | 1).reshape(-1), deviations.reshape(-1)))
        if levels:
            dropped = float(math.prod(self.parameters.primes[levels.start : level]))
            return RootEstimate(levels.start, variances / dropped**2 + self._rounding, name)
        earlier = next((a for a, factor in plain.terms if a.parts and factor == 1), None)
        names, factors, rest = _columns(Sum([term for term in plain.terms if term[0] is not earlier]))
        parts += [(names, factors * np.sqrt(rest @ _SHARES)), (np.array([name]), np.sqrt([own @ _SHARES]))]
        errors = sum(a.errors for total in sums for a, _ in total.terms)
        return RootEstimate(level, variances, name, errors, tuple(parts), earlier)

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
