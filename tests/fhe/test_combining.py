"""The steps of a batch on the CPU: against SEAL's slots, and against Python's integers at their extremes."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from silentwood.fhe.backends.registry import open_backend
from silentwood.fhe.backends.rns.cpu.team import Team
from silentwood.fhe.parameters import KeyPlan
from support.batches import SMALL_RINGS
from support.conformance import Bench, rotated

RINGS = [paths for paths, _ in SMALL_RINGS.values()]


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
