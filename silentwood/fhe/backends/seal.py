"""The reference backend: every operation is SEAL's own."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import tenseal.sealapi as seal

from silentwood.fhe import codec
from silentwood.fhe.codec import Seeded
from silentwood.fhe.interfaces import Backend, Evaluator, Prepared, Values, Weights, reversed_polynomial
from silentwood.fhe.modular import centre
from silentwood.fhe.parameters import RELINEARISATION, KeyPlan, Parameters
from silentwood.fhe.randomness import Sanitiser
from silentwood.fhe.sealio import evaluated, seal_context

SealObject = Any


@dataclass(frozen=True)
class SealKeys:
    plan: KeyPlan
    public: SealObject
    relinearisation: SealObject
    galois: SealObject


class SealEvaluator(Evaluator[SealObject, SealKeys]):
    def __init__(self, parameters: Parameters) -> None:
        super().__init__(parameters)
        self._context = seal_context(parameters)
        self._native = seal.Evaluator(self._context.native)

    def _whole_key(self, pairs: list[Seeded]) -> list[Seeded]:
        """SEAL wants every pair under every prime. What was cut is never read, so zeros serve."""
        top = self.parameters.top
        bodies = np.zeros((top, top + 1, self.parameters.degree), dtype=np.int64)
        for body, pair in zip(bodies, pairs, strict=False):
            body[codec.key_primes(self.parameters, len(pairs))] = pair.body
        return [Seeded(body, pairs[index % len(pairs)].seed) for index, body in enumerate(bodies)]

    def load_keys(self, plan: KeyPlan, data: bytes) -> SealKeys:
        material = codec.unpack_keys(data, plan)
        context = self._context
        # A seed expands differently under fewer primes, so expand first and cut afterwards.
        padded = np.pad(material.public.body, ((0, self.parameters.top - plan.public), (0, 0)))
        public = context.residues(context.expanded(Seeded(padded, material.public.seed)))[:, : plan.public]
        keys = {name: self._whole_key(pairs) for name, pairs in material.switching.items()}
        relinearisation = {0: keys.pop(RELINEARISATION)} if plan.relinearisation else {}
        galois = {element // 2: pairs for element, pairs in keys.items()}
        return SealKeys(
            plan,
            public,
            context.switching_keys(seal.RelinKeys(), relinearisation, len(relinearisation)),
            context.switching_keys(seal.GaloisKeys(), galois, self.parameters.degree if galois else 0),
        )

    def key_memory(self, plan: KeyPlan) -> int:
        top = self.parameters.top
        return 16 * self.parameters.degree * (top + len(plan.switching) * top * (top + 1))

    def load(self, data: bytes) -> SealObject:
        return self._context.expanded(codec.unpack_fresh(data, self.parameters))

    def residues(self, ciphertext: SealObject) -> Values:
        return self._context.residues(ciphertext)

    def release(self, ciphertext: SealObject, keys: SealKeys, *, scalar: bool = False) -> bytes:
        context = self._context
        level = min(ciphertext.coeff_modulus_size(), keys.plan.public)
        sanitiser = Sanitiser.draw(self.parameters, level, scalar)
        noise = sanitiser.noise % np.array(self.parameters.primes[:level])[:, np.newaxis]
        mask = context.polynomial(sanitiser.mask % self.parameters.plain_modulus)
        zero = evaluated(self._native.multiply_plain, context.ciphertext(keys.public[:, :level]), mask)
        hidden = self.add(self.add(self.drop(ciphertext, level), zero), context.ciphertext(noise))
        return codec.pack_released(self.residues(self.drop(hidden, 1))[:, 0], self.parameters, scalar)

    def add(self, a: SealObject, b: SealObject) -> SealObject:
        return evaluated(self._native.add, a, b)

    def subtract(self, a: SealObject, b: SealObject) -> SealObject:
        return evaluated(self._native.sub, a, b)

    def add_plain(self, a: SealObject, values: Values) -> SealObject:
        return evaluated(
            self._native.add_plain, a, self._context.plaintext(values % self.parameters.plain_modulus)
        )

    def scale(self, a: SealObject, factor: int) -> SealObject:
        # SEAL would not centre a constant, and so would multiply the noise by up to t.
        factor = centre(factor, self.parameters.plain_modulus)
        scaled = evaluated(self._native.multiply_plain, a, seal.Plaintext(f"{abs(factor):X}"))
        return scaled if factor > 0 else evaluated(self._native.negate, scaled)

    def multiply(self, a: SealObject, others: Sequence[SealObject], keys: SealKeys) -> list[SealObject]:
        keys.plan.require(RELINEARISATION, a.coeff_modulus_size())
        products = (evaluated(self._native.multiply, a, other) for other in others)
        return [evaluated(self._native.relinearize, product, keys.relinearisation) for product in products]

    def rotate(self, a: SealObject, step: int, keys: SealKeys, plus: SealObject | None = None) -> SealObject:
        element = self.parameters.galois_element(step)
        keys.plan.require(element, a.coeff_modulus_size())
        rotated = evaluated(self._native.apply_galois, a, element, keys.galois)
        return rotated if plus is None else self.add(rotated, plus)

    def drop(self, a: SealObject, level: int) -> SealObject:
        while a.coeff_modulus_size() > level:
            a = evaluated(self._native.mod_switch_to_next, a)
        return a

    def _encode(self, weights: Weights, row: int, column: int, level: int) -> SealObject:
        span = weights.span(row, column)
        slots = np.zeros(self.parameters.degree, dtype=np.int64)
        slots[weights.slots[span]] = weights.values[span] % self.parameters.plain_modulus
        plaintext = self._context.plaintext(slots)
        self._native.transform_to_ntt_inplace(plaintext, self._context.ids[level])
        return plaintext

    def prepare(self, weights: Weights, level: int) -> Prepared:
        cells = [(row, int(column)) for row in range(weights.rows) for column in weights.used(row)]
        return Prepared(weights, level, {cell: self._encode(weights, *cell, level) for cell in cells})

    def dot(self, ciphertexts: Sequence[SealObject], weights: Weights | Prepared) -> list[SealObject]:
        encoded = weights.encoded if isinstance(weights, Prepared) else {}
        grid = weights.weights if isinstance(weights, Prepared) else weights
        level = ciphertexts[0].coeff_modulus_size()
        transformed = [evaluated(self._native.transform_to_ntt, ciphertext) for ciphertext in ciphertexts]
        sums = []
        for row in range(grid.rows):
            total = None
            for column in map(int, grid.used(row)):
                plaintext = encoded[row, column] if encoded else self._encode(grid, row, column, level)
                product = evaluated(self._native.multiply_plain, transformed[column], plaintext)
                total = product if total is None else self.add(total, product)
            if total is None:
                total = self.subtract(transformed[0], transformed[0])
            sums.append(evaluated(self._native.transform_from_ntt, total))
        return sums

    def inner_product(self, ciphertexts: Sequence[SealObject], vectors: Values) -> SealObject:
        total = self.subtract(ciphertexts[0], ciphertexts[0])
        modulus = self.parameters.plain_modulus
        for ciphertext, vector in zip(ciphertexts, vectors, strict=True):
            if (terms := np.flatnonzero(vector % modulus)).size > 1:
                plaintext = self._context.polynomial(reversed_polynomial(vector) % modulus)
                total = self.add(total, evaluated(self._native.multiply_plain, ciphertext, plaintext))
            elif terms.size:
                # SEAL's shortcut for one term does not centre it, so shift and scale in two steps.
                shift = seal.Plaintext(f"1x^{-terms[0] % len(vector)}")
                shifted = evaluated(self._native.multiply_plain, ciphertext, shift)
                total = self.add(total, self.scale(shifted, int(vector[terms[0]]) * (-1 if terms[0] else 1)))
        return total


class SealBackend(Backend):
    name = "seal"

    def evaluator(self, parameters: Parameters) -> SealEvaluator:
        return SealEvaluator(parameters)
