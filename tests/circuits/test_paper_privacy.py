"""What a client of the paper's circuits sees, and what it does not."""

import random
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import kstest

from silentwood.circuits import registry
from silentwood.circuits.bcc import Distribution
from silentwood.circuits.paper import plan as planning
from silentwood.circuits.watch import Watch
from silentwood.errors import ModelError
from silentwood.fhe.backends.clear import ClearBackend, ClearEvaluator
from silentwood.fhe.backends.noise import FLOODING_BUDGET
from silentwood.fhe.parameters import ntt_primes
from support.local import LocalRun
from support.paper import BLIND, CIRCUITS, forest_of, insecure_parameters, random_forest, small_plan

every_circuit = pytest.mark.parametrize("circuit", CIRCUITS)
every_blind_circuit = pytest.mark.parametrize("circuit", BLIND)

# The first two trees share the path x0 <= 5 and x1 <= 7, and the last repeats the first.
FIRST = (0, (5,), (1, (7,), [1.0], [2.0]), [3.0])
SHARING = forest_of([FIRST, (1, (7,), (0, (5,), [4.0], [5.0]), [6.0]), FIRST], bits=16)
CORNERS = np.array([[5, 7], [5, 8], [6, 7], [6, 8]], dtype=np.uint32)


@pytest.fixture
def shuffles(monkeypatch):
    drawn, draw = [], Distribution.shuffle
    monkeypatch.setattr(Distribution, "shuffle", lambda *args: drawn.append(draw(*args)) or drawn[-1])
    return drawn


@every_blind_circuit
def test_each_slot_is_a_count_of_failures_times_its_own_random(circuit, shuffles):
    run = LocalRun(small_plan(SHARING, circuit))
    (seen,), _ = run.query(CORNERS[3])
    (shuffle,) = shuffles
    inverses = [pow(int(factor), -1, 65537) for factor in shuffle.factors]
    counts = seen[shuffle.positions] * inverses % 65537
    assert [sorted(tree) for tree in counts.reshape(-1, 3).tolist()] == [[0, 1, 2]] * (len(counts) // 3)
    np.testing.assert_array_equal(
        np.delete(seen, shuffle.positions), np.delete(shuffle.padding, shuffle.positions)
    )


@every_blind_circuit
def test_half_of_every_block_is_zero_whatever_the_model_and_the_row(circuit):
    large, keys = random_forest(trees=20, depth=4, features=4, bits=16)
    for forest, rows in [(SHARING, CORNERS), (forest_of([]), CORNERS[:1]), (large, keys[:2])]:
        run = LocalRun(small_plan(forest, circuit))
        zeros = [int((block == 0).sum()) for row in rows for block in run.query(row)[0]]
        assert zeros == [128] * len(rows) * run.layout.challenges
    assert run.layout.challenges > 1


def test_paths_land_anywhere_and_false_ones_take_any_value(shuffles):
    run = LocalRun(small_plan(SHARING))
    seen = [run.query(CORNERS[3])[0][0] for _ in range(60)]
    positions = np.concatenate([shuffle.positions for shuffle in shuffles])
    values = np.concatenate([block[shuffle.positions] for block, shuffle in zip(seen, shuffles, strict=True)])
    assert kstest((positions + 0.5) / 256, "uniform").pvalue > 1e-8
    assert kstest(values[values > 0] / 65537, "uniform").pvalue > 1e-8


@every_blind_circuit
def test_no_seed_repeats_a_shuffle(circuit):
    def zeros():
        random.seed(0)
        np.random.seed(0)
        return LocalRun(small_plan(SHARING, circuit)).query(CORNERS[0])[0][0] == 0

    assert (zeros() != zeros()).any()


@every_circuit
def test_everything_leaves_through_release_and_scores_only_as_scalars(circuit):
    released = []

    class Recording(ClearEvaluator):
        def release(self, ciphertext, keys, *, scalar=False):
            released.append((super().release(ciphertext, keys, scalar=scalar), scalar))
            return released[-1][0]

    class RecordingBackend(ClearBackend):
        def evaluator(self, parameters):
            return Recording(parameters)

    forest, keys = random_forest(outputs=3)
    run = LocalRun(small_plan(forest, circuit), RecordingBackend())
    query = [run.keyrings[0].encrypt(values) for values in run.layout.encode(keys[0])]
    challenges, state = run.program.begin(run.keys, query, Watch())
    reply = [run.keyrings[-1].encrypt(run.layout.convert(run.keyrings[0].decrypt(c))) for c in challenges]
    results = run.program.finish(run.keys, state, reply, Watch())
    assert len(results) == 3
    assert released == [(data, False) for data in challenges] + [(data, True) for data in results]


@every_circuit
def test_a_plan_without_room_for_flooding_is_refused(circuit):
    first, *others = insecure_parameters(circuit)
    narrow = replace(first, primes=(first.primes[0], *ntt_primes(256, first.top, below=1 << 30)))
    with pytest.raises(ModelError, match=f"flooding needs {FLOODING_BUDGET}"):
        planning.PaperPlan(SHARING, circuit, [narrow, *others])


@every_circuit
def test_the_client_derives_secure_keys_and_sizes_from_the_manifest_alone(circuit):
    shallow, deep = (random_forest(trees=9, depth=depth, features=200)[0] for depth in (3, 5))
    layouts = [registry.compile_plan(forest, circuit).layout for forest in (shallow, deep)]
    layouts.append(registry.layout_for(layouts[0].manifest))
    assert len({(each.key_plans, each.queries, each.challenges, each.results) for each in layouts}) == 1
    assert len(layouts[0].key_plans) == (1 if circuit == "baseline" else 2)
    assert all(keys.parameters.secure for keys in layouts[0].key_plans)


@every_blind_circuit
def test_the_client_answers_any_challenge_in_the_same_shape(circuit):
    layout = small_plan(SHARING, circuit).layout
    for challenge in (np.zeros(256, np.int64), np.full(256, 65536), np.arange(256)):
        np.testing.assert_array_equal(layout.convert(challenge), challenge == 0)
    assert np.isfinite(layout.decode([layout.key_plans[-1].parameters.plain_modulus - 1])).all()


@pytest.mark.parametrize(("cuts", "published"), [(1, 1), (3, 4), (4, 4), (5, 8), (300, 256)])
def test_the_repetition_leaks_the_most_cuts_on_a_feature_rounded_up_and_capped(cuts, published):
    forest = forest_of([(0, (cut + 2,), [0.0], [1.0]) for cut in range(cuts)])
    assert registry.compile_plan(forest, "paper").layout.manifest.repetition == published
