"""A backend that encrypts nothing, for exhaustive tests and for checking a model. No server offers it.

It keeps levels and checks keys as the real ones do, so a circuit that runs here asks for nothing more there.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from silentwood.errors import MalformedError
from silentwood.fhe.backend import Backend, Evaluator, Keyring, Prepared, Values, Weights
from silentwood.fhe.codec import expect_size
from silentwood.fhe.modular import multiply_mod, reduce_mod
from silentwood.fhe.parameters import RELINEARISATION, SWAP, KeyPlan, Parameters
from silentwood.fhe.randomness import below

_KEY_BYTES = 32


class Slots(NamedTuple):
    """`values` are sums of fewer than 2^20 terms below t: only a product or a release reduces them."""

    values: Values
    level: int
    terms: int = 1


def _unpack(data: bytes, count: int) -> Values:
    expect_size("a ciphertext", data, 8 * count)
    return np.frombuffer(data, dtype=np.int64)


class ClearEvaluator(Evaluator[Slots, KeyPlan]):
    def _reduced(self, values: Values) -> Values:
        return reduce_mod(values, self.parameters.plain_modulus)

    def _sum(self, values: Values, a: Slots, b: Slots) -> Slots:
        if a.level != b.level:
            raise ValueError(f"the operands are at levels {a.level} and {b.level}")
        terms = a.terms + b.terms
        return Slots(values, a.level, terms) if terms < 1 << 20 else Slots(self._reduced(values), a.level)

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
        return Slots(values, self.parameters.top)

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
        return self.add(a, Slots(self._reduced(values), a.level))

    def scale(self, a: Slots, factor: int) -> Slots:
        return Slots(self._product(a.values, factor % self.parameters.plain_modulus), a.level)

    def multiply(self, a: Slots, others: Sequence[Slots], keys: KeyPlan) -> list[Slots]:
        keys.require(RELINEARISATION, a.level)
        factor = self._reduced(a.values)
        return [self._sum(self._product(other.values, factor), a, other) for other in others]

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
        return Prepared(weights, level, None)

    def dot(self, ciphertexts: Sequence[Slots], weights: Weights | Prepared) -> list[Slots]:
        grid = weights.weights if isinstance(weights, Prepared) else weights
        levels = {ciphertext.level for ciphertext in ciphertexts}
        if len(levels | ({weights.level} if isinstance(weights, Prepared) else set())) != 1:
            raise ValueError("the operands are at different levels")
        degree = self.parameters.degree
        rows, columns = np.divmod(
            np.repeat(np.arange(len(grid.starts) - 1), np.diff(grid.starts)), grid.columns
        )
        inputs = np.concatenate([ciphertext.values for ciphertext in ciphertexts])
        sums = np.zeros(grid.rows * degree, dtype=np.int64)
        products = self._product(inputs[columns * degree + grid.slots], grid.values)
        np.add.at(sums, rows * degree + grid.slots, products)
        return [Slots(row, ciphertexts[0].level, grid.columns) for row in sums.reshape(-1, degree)]

    def inner_product(self, ciphertexts: Sequence[Slots], vectors: Values) -> Slots:
        # The other coefficients cannot be released, so they are left at zero.
        values = np.zeros(self.parameters.degree, dtype=np.int64)
        for ciphertext, vector in zip(ciphertexts, vectors, strict=True):
            values[0] = self._reduced(
                values[0] + self._product(ciphertext.values, self._reduced(vector)).sum()
            )
        return Slots(values, ciphertexts[0].level)


class ClearBackend(Backend):
    name = "clear"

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
