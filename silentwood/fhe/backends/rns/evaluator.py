"""BFV in residue number systems, on any device's kernels.

It reads SEAL's ciphertexts and keys, and SEAL decrypts what it writes. It never sees a secret key.
Ciphertexts stay in NTT form between operations.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any, Generic

import numpy as np

from silentwood.fhe import codec
from silentwood.fhe.backends.rns.kernels import Array, Kernels
from silentwood.fhe.backends.rns.ring import Ring
from silentwood.fhe.backends.rns.seeds import expand_seed
from silentwood.fhe.codec import Seeded
from silentwood.fhe.interfaces import (
    Backend,
    Evaluator,
    Item,
    Prepared,
    Products,
    Result,
    Sum,
    Values,
    Weights,
    reversed_polynomial,
    shared_level,
)
from silentwood.fhe.modular import centre, reduce_mod, scaling
from silentwood.fhe.parameters import RELINEARISATION, Digits, KeyPlan, Parameters
from silentwood.fhe.randomness import Sanitiser


@dataclass(frozen=True)
class RnsKeys(Generic[Array]):
    """Each switching key by its name, in each form that is used: with a pair for each of some digits."""

    plan: KeyPlan
    public: Array
    switching: dict[int, dict[Digits, Array]]


class RnsEvaluator(Evaluator[Array, RnsKeys[Array]]):
    def __init__(self, parameters: Parameters, kernels: Kernels[Array]) -> None:
        super().__init__(parameters)
        self.kernels = kernels
        self._ring = kernels.ring
        self._division = kernels.division
        self._fine = parameters.digits(parameters.top, fine=True)

    def _pairs(self, pairs: Sequence[Seeded], primes: Sequence[int], kept: Sequence[int]) -> Values:
        """Both polynomials of each pair, end to end. Seeds expand under all `primes`."""
        whole = np.empty((2 * len(pairs), len(kept), self.parameters.degree), dtype=np.int64)
        for index, pair in enumerate(pairs):
            whole[2 * index] = pair.body
            uniform = expand_seed(pair.seed, primes, self.parameters.degree)
            np.take(uniform, kept, axis=0, out=whole[2 * index + 1], mode="clip")
        return whole

    def _fresh(self, pair: Seeded) -> Array:
        level = len(pair.body)
        return self.kernels.forward(self._pairs([pair], self.parameters.primes[:-1], range(level)), level)

    def load_keys(self, plan: KeyPlan, data: bytes) -> RnsKeys[Array]:
        material = codec.unpack_keys(data, plan)

        def expand(name: int) -> dict[Digits, Array]:
            pairs = material.switching[name]
            kept = codec.key_primes(self.parameters, len(pairs))
            whole = self._pairs(pairs, self.parameters.primes, kept)

            def grouped(digits: Digits) -> Values:
                # Each pair carries the old secret under its own prime alone, so pairs add up.
                paired = whole.reshape(len(pairs), 2, len(kept), -1)
                sums = [paired[list(group)].sum(axis=0) for group in digits.groups]
                rows: Values = np.concatenate(sums) % np.array(self.parameters.primes)[:, np.newaxis]
                return rows

            return {
                digits: self.kernels.adopt(whole if digits == self._fine else grouped(digits), kept)
                for digits in self._forms(plan, name)
            }

        names = list(material.switching)
        switching = dict(zip(names, self.each(expand, names), strict=True))
        return RnsKeys(plan, self._fresh(material.public), switching)

    def _coarse(self, plan: KeyPlan, name: int) -> bool:
        """Whether a key serves the steps of a batch by coarse digits, for which it needs every prime."""
        return plan.combining and self.kernels.coarse and plan.switching[name] == self.parameters.top

    def _forms(self, plan: KeyPlan, name: int) -> set[Digits]:
        if not self._coarse(plan, name):
            return {self._fine}
        return {*self.parameters.coarse_digits, *([self._fine] if name == RELINEARISATION else [])}

    def key_memory(self, plan: KeyPlan) -> int:
        rows = plan.public
        for name, level in plan.switching.items():
            rows += sum(len(digits.under(level)) for digits in self._forms(plan, name)) * (level + 1)
        return 16 * self.parameters.degree * rows

    def load(self, data: bytes) -> Array:
        return self._fresh(codec.unpack_fresh(data, self.parameters))

    def residues(self, ciphertext: Array) -> Values:
        return self.kernels.inverse(ciphertext)

    def _flooded_zero(self, keys: RnsKeys[Array], level: int, scalar: bool) -> Array:
        kernels, sanitiser = self.kernels, Sanitiser.draw(self.parameters, level, scalar)
        mask = kernels.forward(sanitiser.mask.reshape(1, 1, -1), level)
        (zero,) = kernels.products([keys.public], mask, np.zeros((1, 1), dtype=np.int64))
        return self.add(zero, kernels.forward(sanitiser.noise, level))

    def releaser(self, keys: RnsKeys[Array], *, scalar: bool = False) -> Callable[[Array], bytes]:
        # A second use finds the list empty, and fails.
        unused = [self.ahead(partial(self._flooded_zero, keys, keys.plan.public, scalar))]
        return lambda ciphertext: self.release(ciphertext, keys, scalar=scalar, _zero=unused.pop()())

    def release(
        self, ciphertext: Array, keys: RnsKeys[Array], *, scalar: bool = False, _zero: Array | None = None
    ) -> bytes:
        ciphertext = self.drop(ciphertext, keys.plan.public)
        hidden = self.add(ciphertext, _zero or self._flooded_zero(keys, ciphertext.shape[1], scalar))
        return codec.pack_released(self.residues(self.drop(hidden, 1))[:, 0], self.parameters, scalar)

    def add(self, a: Array, b: Array) -> Array:
        return self.kernels.linear(a, b, [1] * _level(a, b))

    def subtract(self, a: Array, b: Array) -> Array:
        return self.kernels.linear(a, b, [-1] * _level(a, b))

    def add_plain(self, a: Array, values: Values) -> Array:
        level, modulus = a.shape[1], self.parameters.plain_modulus
        values = reduce_mod(values, modulus)
        if self.parameters.batched:
            entries = np.empty_like(values)
            entries[self._ring.slot_entries] = values
            message = self.kernels.adopt(entries.reshape(1, 1, -1), self._ring.plain)
            division = self._division(self._ring.plain, range(level), self.parameters.modulus(level))
            return self.kernels.linear(a, self.kernels.convert(message, division), [1] * level)
        remainder, factors = scaling(values, modulus, self.parameters.primes[:level])
        return self.kernels.linear(a, self.kernels.forward(remainder.reshape(1, 1, -1), level), factors)

    def scale(self, a: Array, factor: int) -> Array:
        return self.kernels.linear(None, a, [centre(factor, self.parameters.plain_modulus)] * a.shape[1])

    def multiply(self, a: Array, others: Sequence[Array], keys: RnsKeys[Array]) -> list[Array]:
        return self.multiply_add(a, others, None, a.shape[1], keys)

    def multiply_add(
        self, a: Array, others: Sequence[Array], plus: Array | None, level: int, keys: RnsKeys[Array]
    ) -> list[Array]:
        keys.plan.require(RELINEARISATION, _level(a, plus, *others))
        key = keys.switching[RELINEARISATION][self._fine]
        products = self.kernels.multiply(a, others, key, plus, level < a.shape[1])
        return [self.drop(product, level) for product in products]

    def rotate(self, a: Array, step: int, keys: RnsKeys[Array], plus: Array | None = None) -> Array:
        return self.horner(a, step, keys, [plus])

    def horner(self, a: Array, step: int, keys: RnsKeys[Array], terms: Sequence[Array | None]) -> Array:
        element = self.parameters.galois_element(step)
        keys.plan.require(element, _level(a, *terms))
        if not self._coarse(keys.plan, element):
            return self.kernels.horner(a, element, keys.switching[element][self._fine], terms) if terms else a
        digits = self.parameters.digits(a.shape[1], fine=False)
        for term in terms:
            a = self.kernels.rotate(a, element, keys.switching[element][digits], digits, term)
        return a

    def drop(self, a: Array, level: int) -> Array:
        if level >= a.shape[1]:
            return a
        return self.kernels.convert(a, self._division(range(level, a.shape[1]), range(level)), a)

    def prepare(self, weights: Weights, level: int) -> Prepared:
        return Prepared(weights, level, self.kernels.encode(weights, level))

    def dot(self, ciphertexts: Sequence[Array], weights: Weights | Prepared) -> list[Array]:
        grid = weights.weights if isinstance(weights, Prepared) else weights
        if len(ciphertexts) != grid.columns:
            raise ValueError(f"{grid.columns} columns of weights cannot take {len(ciphertexts)} ciphertexts")
        if isinstance(weights, Prepared):
            _level(weights.encoded, *ciphertexts)
            return self.kernels.products(ciphertexts, weights.encoded, grid.numbering)
        _level(*ciphertexts)
        return self.kernels.dot(ciphertexts, weights)

    def inner_product(self, ciphertexts: Sequence[Array], vectors: Values) -> Array:
        polynomials = np.stack([reversed_polynomial(vector) for vector in vectors])[:, np.newaxis]
        plaintexts = self.kernels.forward(
            centre(polynomials, self.parameters.plain_modulus), _level(*ciphertexts)
        )
        return self.kernels.products(ciphertexts, plaintexts, np.arange(len(vectors)).reshape(1, -1))[0]

    def each(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        return self.kernels.each(function, items)

    def ahead(self, job: Callable[[], Result]) -> Callable[[], Result]:
        return self.kernels.ahead(job)

    def combine(
        self,
        products: Products[Array],
        plain: Sum[Array],
        levels: range,
        keys: RnsKeys[Array],
        *,
        quiet: bool = False,
    ) -> Array:
        level = levels.stop
        keys.plan.require(RELINEARISATION, level)
        # Kernels check no bounds.
        if any(a.shape[1] < level for total in chain([plain], *products) for a, _ in total.terms):
            raise ValueError(f"an operand is below level {level}")
        digits = self.parameters.digits(level, fine=quiet or not self._coarse(keys.plan, RELINEARISATION))
        return self.kernels.combine(products, plain, levels, keys.switching[RELINEARISATION][digits], digits)

    def stow(self, ciphertext: Array) -> memoryview:
        return self.kernels.stow(ciphertext)

    def unstow(self, data: bytes, level: int) -> Array:
        return self.kernels.unstow(data, level)

    def rest(self) -> None:
        self.kernels.rest()


def _level(*arrays: Array | None) -> int:
    return shared_level(array.shape[1] for array in arrays if array is not None)


class RnsBackend(Backend):
    """The RNS evaluator on the kernels that `device` makes for a ring."""

    bulk = True

    def __init__(self, name: str, device: Callable[[Ring], Kernels[Any]], threads: int = 1) -> None:
        self.name = name
        self.threads = threads
        self._device = device

    def evaluator(self, parameters: Parameters) -> RnsEvaluator[Any]:
        return RnsEvaluator(parameters, self._device(Ring(parameters)))
