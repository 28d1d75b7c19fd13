"""The planners' estimates of noise against SEAL's measure, above all where noises are alike.

To try more seeds: `PYTHONPATH=tests python tests/circuits/test_flooding_margin.py CIRCUIT FIRST LAST`.
The circuit is packed, bulk or bulk-short.
"""

import sys
from contextlib import suppress
from itertools import combinations, compress, product

import numpy as np
import pytest

import silentwood
from silentwood.circuits.bulk.layout import RINGS, chained
from silentwood.circuits.bulk.plan import BulkPlan
from silentwood.circuits.bulk.program import evaluate
from silentwood.circuits.registry import compile_bulk
from silentwood.errors import ModelError
from silentwood.fhe.backends import root_samples
from silentwood.fhe.backends.noise import Estimator
from silentwood.fhe.backends.registry import open_backend
from silentwood.fhe.backends.root_noise import RootEstimator
from silentwood.fhe.backends.step_table import COMBINE, LOAD, TURN, StepTable
from silentwood.fhe.client import keyring as keyrings
from silentwood.fhe.interfaces import Sum
from silentwood.fhe.parameters import KeyPlan
from silentwood.forest.order_keys import MISSING, order_key, order_keys
from support import paper
from support.batches import forest_of, ladder, small_plan
from support.boosters import assert_margins, edge_rows, trained
from support.hostile import FULL, estimated_budgets, hostile_forest, margins, measured_budgets
from support.rings import INSECURE_SCORES


@pytest.mark.parametrize(
    "seed", [7, 14, 28, 30, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(31, 43))]
)
def test_a_hostile_batch_is_no_noisier_than_its_estimate(seed):
    assert min(margins(hostile_forest(seed), "bulk")) > 0


@pytest.mark.parametrize(
    "seed", [14, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(31, 36))]
)
def test_a_hostile_short_batch_is_no_noisier_than_its_estimate(seed):
    assert min(margins(hostile_forest(seed), "bulk-short")) > 0


def both_ways(plan, keyring, steps, results, query):
    """The residues that the kernels make in these steps, and their estimates."""
    real, made = open_backend("numba", 1).evaluator(plan.parameters), {}
    keys = real.load_keys(plan, keyring.evaluation_keys)
    for index in range(len(steps)):
        made[index] = evaluate(real, steps.filled(index, made), query, keys)
    estimates = RootEstimator(plan.parameters).run(steps, results, query, plan)
    return [real.residues(made[index]) for index in results], estimates


def test_the_estimate_follows_the_noise_of_rotations():
    """With so small a special prime, they are far noisier than the ciphertext that they turn."""
    plan = KeyPlan(chained("insecure_turning", 256, 47, 8, 32, 20), 3, 11, ((1, 11),), combining=True)
    keyring, steps = keyrings.SealKeyring(plan), StepTable()
    steps.append(LOAD, 11, 11, (), Sum([]))
    for index in range(15):
        steps.append(TURN, 11, 11, (), Sum([(index, 1)]))
    real, estimates = both_ways(plan, keyring, steps, [0, 15], [keyring.encrypt(np.arange(256))])
    fresh, measured = map(keyring.noise_budget, real)
    estimated = RootEstimator(plan.parameters).add_plain(estimates[1], None).budget
    assert estimated <= measured < min(estimated + 5, fresh - 20)


@pytest.mark.parametrize("seed", [0, 1, 3, 5, 6, 9])
def test_a_hostile_row_is_no_noisier_than_its_estimate(seed):
    assert min(margins(hostile_forest(seed, trees=16), "packed")) > 0


def near_copies(count):
    """Trees of four long conditions. The first and the third each differ from tree to tree, by two cuts."""
    pairs = np.random.default_rng(5).permutation(np.arange(1 << 15, 3 << 14, 4))[:200, None] + [0, 1]
    a, b, c, d, extra = np.split(pairs, [30, 60, 90, 120])

    def tree(i, j):
        tests = (np.r_[a, extra[[i]]], b, np.r_[c, extra[[40 + j]]], d)
        return ladder([tuple(np.sort(test, axis=None).tolist()) for test in tests], [0, 0, 0, 0, FULL])

    # The deep tree leaves no level in which to quieten the conditions.
    deep = ladder(list(range(9, 26)), np.zeros(18))
    return forest_of([*(tree(*divmod(index, 32)) for index in range(count)), deep], bits=16)


def test_trees_that_differ_but_inherit_one_noise_get_no_batch():
    compile_bulk(near_copies(8), 2 << 30, 8 << 30)
    with pytest.raises(ModelError, match="flooding"):
        compile_bulk(near_copies(1023), 2 << 30, 8 << 30)


def test_equal_products_add_in_full_whatever_their_order():
    cuts, leaves = [order_key(value) for value in range(1, 5)], [0, 0, 0, 0, FULL]
    orders = [[cuts[index ^ flip] for index in range(4)] for flip in range(4)]
    one, many = (
        estimated_budgets(small_plan(forest_of([ladder(order, leaves) for order in chosen])))[0]
        for chosen in (orders[:1], orders * 16)
    )
    assert one - 6.1 < many < one - 5.5


@pytest.mark.parametrize("levels", [range(3, 3), range(3, 4), range(10, 11)])
def test_fingerprints_are_equal_just_where_ciphertexts_are(levels):
    """The estimate lets equal roundings cancel, so the kernels must round equal ciphertexts alike."""
    plan = small_plan(forest_of([ladder([1])])).layout.key_plans[0]
    keyring, steps = keyrings.SealKeyring(plan), StepTable()
    query = [keyring.encrypt(np.arange(256)) for _ in range(3)]
    a, b, c = (steps.append(LOAD, 11, 11, (), Sum([], index)) for index in range(3))

    def step(*products, plain=()):
        return steps.append(COMBINE, levels.start, levels.stop, products, Sum(plain))

    def negated(x):
        return steps.append(COMBINE, levels.start, levels.start, (), Sum([(x, -1)]))

    results = [
        step((Sum([(a, 1), (b, 1)], 5), Sum([(c, 1)]))),
        step((Sum([(c, 1)]), Sum([(b, 1), (a, 1)], 5))),
        step((Sum([(a, 1)]), Sum([(c, 1)])), (Sum([(b, 1)]), Sum([(c, 1)])), plain=[(c, 5)]),
        negated(step((Sum([(a, 1), (b, 1)], 5), Sum([(c, -1)])))),
        step((Sum([(a, 1), (b, 1)], 6), Sum([(c, 1)]))),
        step((Sum([(a, 1), (b, -1)], 5), Sum([(c, 1)]))),
    ]
    real, estimates = both_ways(plan, keyring, steps, results, query)
    estimates = list(combinations(estimates, 2))
    equal = [np.array_equal(x, y) for x, y in combinations(real, 2)]
    assert sum(equal) == 6 and equal == [x.fingerprint == y.fingerprint for x, y in estimates]
    assert all(np.allclose(x.noise, y.noise, rtol=1e-3) for x, y in compress(estimates, equal))


def test_samples_are_kept_until_their_last_use():
    plan = small_plan(hostile_forest(7, trees=4), short=True)
    steps, sums, keys = plan._recipe.steps, plan._recipe.sums, plan.layout.key_plans[0]
    query, estimator = [b"%d" % index for index in range(plan.layout.queries)], RootEstimator(keys.parameters)
    everything = estimator.run(steps, list(range(len(steps))), query, keys)
    for step, estimate in zip(sums, estimator.run(steps, sums, query, keys), strict=True):
        assert estimate.fingerprint == everything[step].fingerprint
        assert np.array_equal(estimate.noise, everything[step].noise)


def test_fingerprints_are_multiplied_exactly():
    prime = (1 << 61) - 1
    edges = [0, 1, (1 << 31) - 1, 1 << 31, 1 << 60, prime - (1 << 31), prime - 1]
    for a, b, plus in product(edges, [*edges, -32768, prime + 32768], edges):
        assert root_samples._multiply_add(a, b, plus) == (a * b + plus) % prime


def test_the_estimate_sees_noise_run_away_on_smaller_levels():
    """Levels of 30 bits would do if all coefficients were independent."""
    forest = silentwood.load(trained(features=2, rounds=2, depth=7)[0])
    compile_bulk(forest, 2 << 30, 0)
    with pytest.raises(ModelError, match="flooding"):
        BulkPlan(forest, 2 << 30, 0, {"bulk": (chained("narrow", 16384, 50, 8, 30, 38), RINGS["bulk"][1])})


def test_the_ones_of_a_reply_are_rounded_alike():
    ring = KeyPlan(INSECURE_SCORES, 3)
    keyring, weights = keyrings.SealKeyring(ring), np.full((200, 256), 1 << 23)
    reply = [keyring.encrypt(np.ones(256, dtype=np.int64)) for _ in weights]
    real, estimator = open_backend("numba", 1).evaluator(ring.parameters), Estimator(ring.parameters)
    total, estimate = (e.inner_product(list(map(e.load, reply)), weights) for e in (real, estimator))
    assert int(estimate.budget) <= keyring.noise_budget(real.residues(total))


def test_the_baseline_allows_for_trees_with_the_same_noise():
    forest = forest_of([ladder([MISSING], [0, FULL])] * 256)
    plan = paper.small_plan(forest, "baseline")
    assert plan.budget < measured_budgets(plan, np.uint32([9]))[0][0]


def measured_scores(plan, rows, monkeypatch):
    """Holds each estimate against SEAL's budget, under a secret whose worst root is near the bound."""
    within = keyrings._within_spectrum
    monkeypatch.setattr(keyrings, "_within_spectrum", lambda powers: within(powers) and powers.max() > 11.3)
    budgets, scores = measured_budgets(plan, rows, open_backend("numba"))
    for estimate, measured in zip(estimated_budgets(plan), budgets, strict=True):
        assert 55 <= int(estimate) <= measured < estimate + 6
    return scores[: len(rows)]


@pytest.mark.slow
@pytest.mark.parametrize(("rounds", "depth"), [(2, 16), (300, 3)], ids=["deep", "large"])
def test_the_estimate_holds_against_seal(rounds, depth, monkeypatch):
    model, X = trained(features=2, rounds=rounds, depth=depth, rows=1500)
    plan, rows = compile_bulk(silentwood.load(model), 2 << 30, 8 << 30), edge_rows(model, X, 16384)
    assert_margins(measured_scores(plan, order_keys(rows), monkeypatch), model, rows)


@pytest.mark.slow
@pytest.mark.parametrize("short", [False, True])
@pytest.mark.parametrize(("bits", "depth", "copies"), [(32, 16, 100), (64, 64, 1)])
def test_the_estimate_holds_on_the_noisiest_trees(bits, depth, copies, short, monkeypatch):
    """A path that always goes left is the longest sum, and the copies of a tree have the same noise."""
    cuts = [(1, (0xC0 << bits - 8) + 37 * index) for index in range(depth)]
    leaves = np.random.default_rng(0).random(depth + 1)
    forest = forest_of([ladder(cuts, leaves, leftwards=True)] * copies, bits=bits)
    rows = np.array([[0], *([cut] for _, cut in cuts)], dtype=np.uint64)
    plan = compile_bulk(forest, 2 << 30, 8 << 30, short)
    np.testing.assert_allclose(measured_scores(plan, rows, monkeypatch), forest.scores(rows), atol=1e-6)


if __name__ == "__main__":
    circuit, first, last = sys.argv[1:]
    for seed in range(int(first), int(last) + 1):
        # The small packed ring cannot hold the longest conditions.
        with suppress(ModelError):
            found = margins(hostile_forest(seed, 16 if circuit == "packed" else 256), circuit)
            print(seed, *found.round(1), flush=True)
