"""The steps of a batch on the CPU: against SEAL's slots, and against Python's integers at their extremes."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from silentwood.fhe.backends.registry import open_backend
from silentwood.fhe.backends.rns.cpu.team import Team
from silentwood.fhe.interfaces import Sum
from silentwood.fhe.modular import centre
from silentwood.fhe.parameters import KeyPlan
from support.batches import SMALL_RINGS
from support.conformance import Bench, rotated

RINGS = [paths for paths, _ in SMALL_RINGS.values()]


class Exact:
    """A step by the book, in Python's integers. Only the transforms are the kernels' own, and are SEAL's."""

    def __init__(self, ring):
        self.ring, self.kernels = ring, open_backend("numba", 1).evaluator(ring).kernels
        self.primes = np.array(ring.primes, dtype=object)[:, None]
        self.rng = np.random.default_rng(0)

    def extreme(self, count, share):
        """By quarters: this share of each prime, its negative, either of those, and anything between."""
        array = self.kernels.forward(np.zeros((count, 1, self.ring.degree), dtype=np.int64), len(self.primes))
        units = self.rng.uniform(-1, 1, (4, count, len(self.primes), self.ring.degree // 4))
        units[0], units[1], units[2] = 1, -1, np.sign(units[2])
        sizes = share * self.primes.astype(float) - self.rng.integers(4, size=array.shape)
        array.array[:] = np.trunc(np.concatenate(units, axis=-1) * sizes)
        return array

    def residues(self, array):
        return array.array.astype(np.int64).astype(object)

    def lifted(self, transform, indices):
        """The transform under every prime of the centred polynomial that has this one under some primes."""
        array = self.extreme(1, 0)
        array.array[0] = transform % self.primes
        rows, primes = self.kernels.inverse(array)[0].astype(object), self.ring.primes
        whole = math.prod(primes[i] for i in indices)
        total = sum(rows[i] * (whole // primes[i] * pow(whole // primes[i], -1, primes[i])) for i in indices)
        coefficients = (centre(total, whole) % self.primes).astype(np.int64)
        return self.residues(self.kernels.forward(coefficients[None], len(primes)))[0]

    def inverses(self, value):
        return np.array([[pow(value, -1, p) if value % p else 0] for p in self.ring.primes], dtype=object)

    def added(self, total):
        pair = np.zeros((2, len(self.primes), self.ring.degree), dtype=object)
        pair[0] += total.constant * self.inverses(self.ring.plain_modulus)
        return pair + sum(factor * self.residues(a) for a, factor in total.terms)

    def step(self, products, plain, levels, key, digits):
        level, primes, t = levels.stop, self.ring.primes, self.ring.plain_modulus
        specials = range(len(primes) - digits.specials * bool(products), len(primes))
        pair, third = self.added(plain), 0
        for (a0, a1), (b0, b1) in (map(self.added, product) for product in products):
            pair, third = pair + t * np.stack([a0 * b0, a0 * b1 + a1 * b0]), third + t * a1 * b1
        pair *= math.prod(primes[i] for i in specials)
        for index, group in enumerate(digits.groups if products else ()):
            if own := [i for i in group if i < level]:
                digit = self.lifted(third * math.prod(primes[i] for i in specials[:-1]), own)
                pair += digit * self.residues(key)[2 * index : 2 * index + 2]
        if sources := [*levels, *specials]:
            pair -= np.stack([self.lifted(side, sources) for side in pair])
        return (pair * self.inverses(math.prod(primes[i] for i in sources)) % self.primes)[:, : levels.start]


@pytest.mark.parametrize(
    "ring", [RINGS[0], pytest.param(RINGS[1], marks=pytest.mark.slow)], ids=["bulk", "deep"]
)
@pytest.mark.parametrize(
    ("count", "low", "level", "fine"),
    [
        *((0, 3, 3, False), (0, 3, 4, False), (0, 1, -1, False)),
        *((1, 1, 2, False), (1, 3, 4, False), (1, -3, -2, False), (2, -2, -1, False), (1, -1, -1, True)),
        *((9, 3, 3, False), (1, 2, -2, False)),
    ],
)
def test_a_step_is_exact_at_the_extremes(ring, count, low, level, fine):
    exact, levels = Exact(ring), range(low % len(ring.primes), level % len(ring.primes))
    digits = ring.digits(levels.stop, fine=fine)
    key, a, b, c = exact.extreme(2 * len(digits.groups), 0.5), *(exact.extreme(2, 0.625) for _ in range(3))
    # A float just holds a sum of weight 8 under the widest primes, and of 64 under the widest narrow ones.
    sums = [
        *(Sum([(a, 1)]), Sum([(b, 1)]), Sum([(a, 1)], -32768), Sum([(a, -1)]), Sum([], 7), Sum([])),
        *(Sum([(a, weight - 3), (b, 1), (c, 1)], 1) for weight in (8, 9, 15, 64, 65, 105, 1 << 21, 1 << 44)),
        Sum([(a, 32767), (b, 32768), (c, -32765)] * 20, 32768),
    ]
    for turn in range(0, len(sums), 2 * count + 1):
        *factors, plain = (sums[(turn + index) % len(sums)] for index in range(2 * count + 1))
        arguments = list(zip(factors[::2], factors[1::2], strict=True)), plain, levels, key, digits
        result, primes = exact.residues(exact.kernels.combine(*arguments)), exact.primes[: levels.start]
        np.testing.assert_array_equal(result % primes, exact.step(*arguments))
        assert (8 * abs(result) <= 5 * primes).all()


@pytest.mark.parametrize(("factor", "constant"), [(1 << 45, 0), (1, -1 << 47)])
def test_a_sum_that_would_not_be_exact_is_refused(factor, constant):
    exact = Exact(RINGS[0])
    a, digits = exact.extreme(2, 0.5), RINGS[0].digits(3, fine=False)
    with pytest.raises(ValueError, match="too large"):
        exact.kernels.combine((), Sum([(a, factor)], constant), range(3, 3), a, digits)


def rotating(ring, level=None):
    plan = KeyPlan(ring, 3, ring.top, ((1, level or ring.top),), combining=True)
    return Bench(open_backend("numba", 2), plan)


@pytest.mark.parametrize("ring", RINGS, ids=lambda ring: ring.name)
def test_a_rotation_in_a_batch_has_seals_slots_and_stays_on_its_thread(ring, monkeypatch):
    bench, seal = rotating(ring), open_backend("seal").evaluator(ring)
    ours, theirs = bench.evaluator, seal.load_keys(bench.plan, bench.keyring.evaluation_keys)
    values = bench.vector()
    sent = bench.keyring.encrypt(values)
    expected = bench.keyring.decrypt(seal.release(seal.rotate(seal.load(sent), 1, theirs), theirs))
    operands = [ours.drop(ours.load(sent), level) for level in range(3, ring.top + 1)]
    with monkeypatch.context() as patch, ThreadPoolExecutor(3) as pool:
        patch.delattr(Team, "run")
        results = list(pool.map(lambda a: ours.rotate(a, 1, bench.keys), operands))
        summed = ours.horner(operands[-1], 1, bench.keys, [None, operands[-1]])
    for result in results:
        bench.check(result, expected)
    bench.check(summed, rotated(values, 2) + values)


@pytest.mark.parametrize(("level", "forms"), [(None, 2), (4, 1)])
def test_a_batchs_keys_take_the_memory_that_is_counted(level, forms):
    bench = rotating(RINGS[0], level)
    keys = [bench.keys.public, *(key for each in bench.keys.switching.values() for key in each.values())]
    assert sum(key.array.nbytes for key in keys) == bench.evaluator.key_memory(bench.plan)
    assert len(bench.keys.switching[3]) == forms
    values, a = bench.fresh(4)
    bench.check(bench.evaluator.rotate(a, 1, bench.keys), rotated(values, 1))
