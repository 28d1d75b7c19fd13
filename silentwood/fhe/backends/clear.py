"""A backend that encrypts nothing, for exhaustive tests and for checking a model. No server offers it.

It keeps levels and checks keys as the real ones do, so a circuit that runs here asks for nothing more there.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from silentwood.errors import MalformedError
from silentwood.fhe.codec import expect_size
from silentwood.fhe.interfaces import (
    Backend,
    Evaluator,
    Keyring,
    Prepared,
    Products,
    Sum,
    Values,
    Weights,
    shared_level,
)
from silentwood.fhe.modular import multiply_mod, reduce_mod
from silentwood.fhe.parameters import RELINEARISATION, SWAP, KeyPlan, Parameters
from silentwood.fhe.randomness import below

_KEY_BYTES = 32
# The sum of two values below this is still an int64.
_ROOMY = 1 << 62


class Slots(NamedTuple):
    """`values` are at most `bound` in size, and are reduced only where they must be."""

    values: Values
    level: int
    bound: int


def _level(*operands: Slots | Prepared) -> int:
    return shared_level(operand.level for operand in operands)


def _unpack(data: bytes, count: int) -> Values:
    expect_size("a ciphertext", data, 8 * count)
    return np.frombuffer(data, dtype=np.int64)


class ClearEvaluator(Evaluator[Slots, KeyPlan]):
    def _reduced(self, values: Values) -> Values:
        return reduce_mod(values, self.parameters.plain_modulus)

    def _slots(self, reduced: Values, level: int) -> Slots:
        return Slots(reduced, level, self.parameters.plain_modulus)

    def _sum(self, values: Values, a: Slots, b: Slots) -> Slots:
        level, bound = _level(a, b), a.bound + b.bound
        return Slots(values, level, bound) if bound < _ROOMY else self._slots(self._reduced(values), level)

    def _product(self, a: Values, b: Values | int) -> Values:
        return multiply_mod(self._reduced(a), b, self.parameters.plain_modulus)

    def load_keys(self, plan: KeyPlan, data: bytes) -> KeyPlan:
        expect_size("the evaluation keys", data, _KEY_BYTES)
        return plan

    def key_memory(self, plan: KeyPlan) -> int:
        return _KEY_BYTES

    def load(self, data: bytes) -> Slots:
        values = _unpack(data, self.parameters.degree)
        if values.min() < 0 or values.max() >= self.parameters.plain_modulus:
            raise MalformedError("a value is not below the plain modulus")
        return self._slots(values, self.parameters.top)

    def release(self, ciphertext: Slots, keys: KeyPlan, *, scalar: bool = False) -> bytes:
        values = self._reduced(ciphertext.values)
        if scalar and self.parameters.batched:
            values = self._product(
                values.sum(keepdims=True), pow(len(values), -1, self.parameters.plain_modulus)
            )
        return (values[:1] if scalar else values).tobytes()

    def add(self, a: Slots, b: Slots) -> Slots:
        return self._sum(a.values + b.values, a, b)

    def subtract(self, a: Slots, b: Slots) -> Slots:
        return self._sum(a.values - b.values, a, b)

    def add_plain(self, a: Slots, values: Values) -> Slots:
        return self.add(a, self._slots(self._reduced(values), a.level))

    def scale(self, a: Slots, factor: int) -> Slots:
        return self._slots(self._product(a.values, factor % self.parameters.plain_modulus), a.level)

    def multiply(self, a: Slots, others: Sequence[Slots], keys: KeyPlan) -> list[Slots]:
        keys.require(RELINEARISATION, a.level)
        factor = self._reduced(a.values)
        return [self._slots(self._product(b.values, factor), _level(a, b)) for b in others]

    def rotate(self, a: Slots, step: int, keys: KeyPlan, plus: Slots | None = None) -> Slots:
        keys.require(self.parameters.galois_element(step), a.level)
        rows = a.values.reshape(2, -1)
        shift = step % rows.shape[1]
        moved = rows[::-1] if step == SWAP else np.concatenate((rows[:, shift:], rows[:, :shift]), axis=1)
        rotated = a._replace(values=moved.reshape(-1))
        return rotated if plus is None else self.add(rotated, plus)

    def drop(self, a: Slots, level: int) -> Slots:
        return a._replace(level=min(level, a.level))

    def prepare(self, weights: Weights, level: int) -> Prepared:
        """For each entry, its place among all the inputs' slots and among all the sums'."""
        counts = np.diff(weights.starts)
        rows, columns = np.divmod(np.arange(len(counts)), weights.columns)
        places = [
            np.repeat(part * self.parameters.degree, counts) + weights.slots for part in (columns, rows)
        ]
        return Prepared(weights, level, places)

    def dot(self, ciphertexts: Sequence[Slots], weights: Weights | Prepared) -> list[Slots]:
        prepared = weights if isinstance(weights, Prepared) else self.prepare(weights, ciphertexts[0].level)
        _level(prepared, *ciphertexts)
        grid, (sources, targets), modulus = prepared.weights, prepared.encoded, self.parameters.plain_modulus
        inputs = np.concatenate([ciphertext.values for ciphertext in ciphertexts])[sources]
        bound = max(ciphertext.bound for ciphertext in ciphertexts) * int(np.abs(grid.values).max(initial=1))
        if bound * grid.columns < _ROOMY:
            products = inputs * grid.values
        else:
            products, bound = self._product(inputs, grid.values), modulus
        sums = np.zeros((grid.rows, self.parameters.degree), dtype=np.int64)
        np.add.at(sums.reshape(-1), targets, products)
        return [Slots(row, prepared.level, bound * grid.columns) for row in sums]

    def inner_product(self, ciphertexts: Sequence[Slots], vectors: Values) -> Slots:
        # The other coefficients cannot be released, so they are left at zero.
        values = np.zeros(self.parameters.degree, dtype=np.int64)
        for ciphertext, vector in zip(ciphertexts, vectors, strict=True):
            values[0] = self._reduced(
                values[0] + self._product(ciphertext.values, self._reduced(vector)).sum()
            )
        return self._slots(values, ciphertexts[0].level)

    def _remainders(self, total: Sum[Slots], level: int) -> Values:
        modulus = self.parameters.plain_modulus
        values = np.full(self.parameters.degree, total.constant)
        for a, factor in total.terms:
            if a.level < level:
                raise ValueError(f"an operand at level {a.level} cannot serve at {level}")
            values += self._product(a.values, -factor * self.parameters.modulus(a.level) % modulus)
        return self._reduced(values)

    def combine(
        self,
        products: Products[Slots],
        plain: Sum[Slots],
        levels: range,
        keys: KeyPlan,
        *,
        quiet: bool = False,
    ) -> Slots:
        level, modulus = levels.stop, self.parameters.plain_modulus
        total = self._remainders(plain, level)
        for a, b in products:
            keys.require(RELINEARISATION, level)
            total += self._product(self._remainders(a, level), self._remainders(b, level))
        return self._slots(
            self._product(total, pow(-self.parameters.modulus(level), -1, modulus)), levels.start
        )

    def stow(self, ciphertext: Slots) -> memoryview:
        return self._reduced(ciphertext.values).data

    def unstow(self, data: bytes, level: int) -> Slots:
        return self._slots(_unpack(data, self.parameters.degree), level)

    def rest(self) -> None:
        """Nothing is kept."""


class ClearBackend(Backend):
    name = "clear"
    bulk = True

    def evaluator(self, parameters: Parameters) -> ClearEvaluator:
        return ClearEvaluator(parameters)


class ClearKeyring(Keyring):
    def __init__(self, plan: KeyPlan) -> None:
        self.plan = plan
        self._identity = below(256, _KEY_BYTES).astype(np.uint8).tobytes()

    @property
    def evaluation_keys(self) -> bytes:
        return self._identity

    def encrypt(self, values: Values) -> bytes:
        return values.astype(np.int64).tobytes()

    def decrypt(self, data: bytes) -> Values:
        return reduce_mod(_unpack(data, self.plan.parameters.degree), self.plan.parameters.plain_modulus)

    def decrypt_scalar(self, data: bytes) -> int:
        return int(_unpack(data, 1)[0]) % self.plan.parameters.plain_modulus
