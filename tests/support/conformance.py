"""One suite for every backend. Subclass `Conformance` with a `backend` fixture, and `rings` to taste.

The oracle is integer arithmetic on the slots; SEAL makes the keys, encrypts and decrypts.
"""

import numpy as np
import pytest

from silentwood.errors import MalformedError
from silentwood.fhe.backends.clear import ClearBackend, ClearKeyring
from silentwood.fhe.client.keyring import SealKeyring
from silentwood.fhe.interfaces import Weights
from silentwood.fhe.parameters import PACKED_PATHS, PACKED_SCORES, SWAP, KeyPlan


class Bench:
    """An evaluator with a client's keys, and random vectors that include the extreme values."""

    def __init__(self, backend, plan):
        self.keyring = (ClearKeyring if isinstance(backend, ClearBackend) else SealKeyring)(plan)
        self.evaluator = backend.evaluator(plan.parameters)
        self.keys = self.evaluator.load_keys(plan, self.keyring.evaluation_keys)
        self.plan, self.degree, self.t = plan, plan.parameters.degree, plan.parameters.plain_modulus
        self.rng = np.random.default_rng(0)

    def vector(self):
        values = self.rng.integers(0, self.t, self.degree)
        values[:4] = 0, self.t - 1, self.t // 2, self.t // 2 + 1
        return values

    def fresh(self, level=99):
        values = self.vector()
        return values, self.evaluator.drop(self.evaluator.load(self.keyring.encrypt(values)), level)

    def check(self, ciphertext, expected):
        opened = self.keyring.decrypt(self.evaluator.release(ciphertext, self.keys))
        np.testing.assert_array_equal(opened, expected % self.t)

    def scalar(self, ciphertext):
        return self.keyring.decrypt_scalar(self.evaluator.release(ciphertext, self.keys, scalar=True))


def rotated(values, step):
    rows = values.reshape(2, -1)
    return (rows[::-1] if step == SWAP else np.roll(rows, -step, axis=1)).reshape(-1)


class Conformance:
    rings = (PACKED_PATHS, PACKED_SCORES)

    @pytest.fixture(scope="class")
    @classmethod
    def slots(cls, backend):
        return Bench(backend, KeyPlan(cls.rings[0], 3, 5, ((1, 5), (SWAP, 3), (-21, 2))))

    @pytest.fixture(scope="class")
    @classmethod
    def coefficients(cls, backend):
        return Bench(backend, KeyPlan(cls.rings[1], 3))

    @pytest.mark.parametrize("level", [5, 2, 1])
    def test_a_ciphertext_survives_dropping_and_release(self, slots, level):
        values, a = slots.fresh(level)
        slots.check(a, values)

    def test_sums_and_scaling(self, slots):
        (x, a), (y, b), z = slots.fresh(3), slots.fresh(3), slots.vector() - slots.t // 2
        e = slots.evaluator
        slots.check(
            e.add_plain(e.add(e.scale(a, -3), e.subtract(a, e.scale(b, 40000))), z), z - 2 * x - 40000 * y
        )
        slots.check(a, x)

    def test_a_plain_zero_is_an_ordinary_ciphertext(self, slots):
        x, a = slots.fresh(3)
        zero = slots.evaluator.subtract(a, a)
        slots.check(slots.evaluator.rotate(zero, SWAP, slots.keys), 0 * x)

    @pytest.mark.parametrize(("step", "level"), [(1, 5), (1, 1), (SWAP, 3), (-21, 2)])
    def test_rotation(self, slots, step, level):
        (x, a), (y, b) = slots.fresh(level), slots.fresh(level)
        slots.check(slots.evaluator.rotate(a, step, slots.keys, b), rotated(x, step) + y)

    @pytest.mark.parametrize(("step", "level"), [(SWAP, 4), (2, 1)])
    def test_a_missing_key_is_refused(self, slots, step, level):
        with pytest.raises(ValueError, match="no key"):
            slots.evaluator.rotate(slots.fresh(level)[1], step, slots.keys)

    @pytest.mark.parametrize("level", [5, 2])
    def test_multiplication(self, slots, level):
        (x, a), (y, b) = slots.fresh(level), slots.fresh(level)
        product, square = slots.evaluator.multiply(a, [b, a], slots.keys)
        slots.check(product, x * y)
        slots.check(square, x * x)

    @pytest.mark.parametrize(("level", "low"), [(5, 4), (3, 3), (4, 2)])
    def test_products_with_a_sum_and_a_drop(self, slots, level, low):
        (x, a), (y, b), (z, c), e = *(slots.fresh(level) for _ in range(3)), slots.evaluator
        first, second = e.multiply_add(a, [b, c], c, low, slots.keys)
        w, d = slots.fresh(low)
        slots.check(e.add(first, d), x * y + z + w)
        slots.check(second, x * z)

    @pytest.mark.parametrize("present", ["", "01", "1001"])
    def test_horners_rule(self, slots, present):
        (x, a), terms = slots.fresh(2), [slots.fresh(2) if there == "1" else (0, None) for there in present]
        for y, _ in terms:
            x = rotated(x, -21) + y
        slots.check(slots.evaluator.horner(a, -21, slots.keys, [b for _, b in terms]), x)

    @pytest.mark.parametrize("prepared", [False, True])
    def test_dot_products(self, slots, prepared):
        (x, a), (y, b) = slots.fresh(3), slots.fresh(3)
        grid = np.zeros((3, 2, slots.degree), dtype=np.int64)
        grid[0] = slots.vector(), -slots.vector()
        grid[2, 1, [0, -1]] = 1, -1
        weights = Weights.from_dense(grid)
        sums = slots.evaluator.dot([a, b], slots.evaluator.prepare(weights, 3) if prepared else weights)
        for total, row in zip(sums, grid, strict=True):
            slots.check(total, row[0] * x + row[1] * y)

    def test_a_scalar_of_slots_is_their_mean(self, slots):
        x, a = slots.fresh(2)
        assert slots.scalar(a) * slots.degree % slots.t == x.sum() % slots.t

    @pytest.mark.parametrize("terms", [0, 1, 100])
    def test_inner_products(self, coefficients, terms):
        bench = coefficients
        (x, a), (y, b), constant = bench.fresh(), bench.fresh(), bench.vector()[::-1]
        vectors = np.zeros((2, bench.degree), dtype=np.int64)
        vectors[0, :terms] = -bench.vector()[1 : terms + 1] // 3
        vectors[1, 7 : 7 + terms] = -bench.vector()[5 : terms + 5]
        total = bench.evaluator.add_plain(bench.evaluator.inner_product([a, b], vectors), constant)
        exact = (np.array([x, y]).astype(object) * vectors.astype(object)).sum() + int(constant[0])
        assert bench.scalar(total) == exact % bench.t

    def test_malformed_bytes_are_refused(self, slots):
        good, keys = slots.keyring.encrypt(slots.vector()), slots.keyring.evaluation_keys
        for bad in (b"", good[:-1], good + b"\0", good[:-8] + b"\xff" * 8):
            with pytest.raises(MalformedError):
                slots.evaluator.load(bad)
        for bad in (keys[:-1], keys + b"\0"):
            with pytest.raises(MalformedError):
                slots.evaluator.load_keys(slots.plan, bad)
