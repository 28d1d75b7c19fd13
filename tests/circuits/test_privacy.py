"""The seven privacy rules of docs/circuit.md, on the packed circuit.

Nothing can seed the randomness under test, so each statistical test fails by chance once in 10^9 runs.
"""

import random
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import silentwood
from silentwood.circuits.bcc import Distribution
from silentwood.circuits.packed import plan as planning
from silentwood.circuits.packed.layout import PackedLayout
from silentwood.circuits.packed.plan import PackedPlan
from silentwood.circuits.rehearsal import rehearse
from silentwood.errors import MalformedError
from silentwood.fhe import codec, randomness
from silentwood.fhe.backends.noise import FLOODING_BUDGET, EstimatingBackend
from silentwood.fhe.backends.registry import open_backend
from silentwood.fhe.client.keyring import SealKeyring
from silentwood.fhe.interfaces import reversed_polynomial
from silentwood.fhe.modular import centre
from silentwood.fhe.parameters import PACKED_PATHS, PACKED_SCORES, KeyPlan, Parameters, ntt_primes
from silentwood.forest.order_keys import order_keys
from silentwood.forest.schema import check_schema
from silentwood.parties import Client
from silentwood.rows.values import row_keys
from support import quick
from support.boosters import assert_margins, trained
from support.local import LocalRun
from support.rings import INSECURE_SCORES

CHANCE = 1e-10
T = PACKED_PATHS.plain_modulus


@pytest.fixture(scope="module")
def models():
    """A few stumps and a thick forest, with one manifest."""
    small, X = trained(rounds=6, depth=1)
    large, _ = trained(rounds=120, depth=6, rows=1500)
    plans = [PackedPlan(silentwood.load(model)) for model in (small, large)]
    assert plans[0].layout.manifest == plans[1].layout.manifest
    return plans, order_keys(X)


def challenges(plan, keys):
    run = LocalRun(plan)
    return np.array([run.query(row)[0][0] for row in keys])


def secret_coefficients(keyring):
    ring = keyring.plan.parameters
    kernels = open_backend("numba").evaluator(ring).kernels
    transformed = codec.unpack(keyring.secret(), 50).reshape(1, -1, ring.degree)[:, :1]
    return centre(kernels.inverse(kernels.adopt(transformed, range(1)))[0, 0], ring.primes[0])


def least_p_value(seen):
    """Over the places of the zeros, the gaps between them, and the other values' high and low bits."""
    seen = seen[:, :8192]
    zeros, values = np.nonzero(seen == 0)[1], seen[seen > 0] - 1
    counts = [np.bincount(x, minlength=64) for x in (zeros // 128, zeros % 64, values // 1024, values % 64)]
    pairs = int(((seen[:, ::2] == 0) & (seen[:, 1::2] == 0)).sum())
    repeats = int(((seen[1:] == 0) & (seen[:-1] == 0)).sum())
    return min(
        *(stats.chisquare(count).pvalue for count in counts),
        stats.binomtest(pairs, seen.size // 2, 1 / 64).pvalue,
        stats.binomtest(repeats, seen[1:].size, 1 / 64).pvalue,
    )


def test_1_and_2_every_model_and_row_gives_the_same_zeros_among_uniform_values(models):
    plans, keys = models
    for plan in plans:
        seen = challenges(plan, keys[:30])
        np.testing.assert_array_equal(seen[:, :8192], seen[:, 8192:])
        assert set((seen[:, :8192] == 0).sum(axis=1)) == {1024}
        assert least_p_value(seen) > CHANCE


def lopsided(count, honest=randomness.permutation):
    order = honest(count)
    order[:1500] = np.sort(order[:1500])
    return order


@pytest.mark.parametrize(
    ("name", "biased"),
    [
        ("permutation", lopsided),
        ("permutation", lambda count: np.random.default_rng(0).permutation(count)),
        ("non_zero", lambda modulus, count: 1 + randomness.below(modulus - 2000, count)),
    ],
)
def test_the_uniformity_test_fails_on_a_planted_bias(models, monkeypatch, name, biased):
    plans, keys = models
    monkeypatch.setattr(randomness, name, biased)
    assert least_p_value(challenges(plans[0], keys[:30])) < CHANCE


def test_1_a_false_path_is_never_zero():
    # At so small a modulus, sums of random edge values would cancel all the time.
    shuffle = Distribution(64, 8).shuffle(trees=3, paths=50, modulus=3)
    assert set(shuffle.factors) <= {1, 2}
    assert (np.delete(shuffle.padding, shuffle.positions) == 0).sum() == 8 - 3
    assert not shuffle.padding[shuffle.positions].any()


def test_1_each_slot_is_a_count_of_failures_times_its_own_random(models, monkeypatch):
    plans, keys = models
    drawn, draw = [], Distribution.shuffle
    monkeypatch.setattr(Distribution, "shuffle", lambda *rest: drawn.append(draw(*rest)) or drawn[-1])
    (seen,), (shuffle,) = challenges(plans[1], keys[:1]), drawn
    counts = seen[shuffle.positions] * [pow(int(factor), -1, T) for factor in shuffle.factors] % T
    assert counts.max() <= 6
    assert (counts == 0).sum() == plans[1].blocks[0].trees
    assert len(set(shuffle.factors)) > 0.9 * len(counts)


def test_2_shared_paths_keep_a_slot_in_each_tree():
    model, X = trained(features=2, rounds=40, depth=2, classes=3, max_bin=4)
    plan = PackedPlan(silentwood.load(model))
    slots = [path for tree in plan._forest.trees for path in tree.paths]
    assert len(set(slots)) < len(slots) < plan.figures()["paths"]
    assert set((challenges(plan, order_keys(X[:15]))[:, :8192] == 0).sum(axis=1)) == {1024}


def check_estimate(plan, backend, row):
    """Round by round, the least budget that SEAL measures before a release against the planner's."""
    estimating, run = plan.bind(EstimatingBackend()), LocalRun(plan, open_backend(backend))
    rehearse(estimating)
    measured = [[], []]
    for evaluator, keyring, budgets in zip(run.program.evaluators, run.keyrings, measured, strict=True):

        def release(a, keys, *, real=evaluator.release, e=evaluator, k=keyring, seen=budgets, **options):
            seen.append(k.noise_budget(e.residues(a)))
            return real(a, keys, **options)

        evaluator.release = release
    run.query(row)
    assert [len(budgets) for budgets in measured] == [plan.layout.challenges, plan.layout.results]
    for estimator, budgets in zip(estimating.evaluators, measured, strict=True):
        assert FLOODING_BUDGET <= int(estimator.budget) <= min(budgets) <= estimator.budget + 8


@pytest.mark.parametrize("backend", ["numba", pytest.param("seal", marks=pytest.mark.slow)])
def test_3_the_estimate_is_below_seals_measure_and_above_the_floor(models, backend):
    plans, keys = models
    check_estimate(plans[1], backend, keys[0])


@pytest.mark.slow
@pytest.mark.parametrize("bits", [16, 32])
def test_3_the_estimate_holds_for_full_blocks_and_several_classes(bits):
    model, X = trained(features=140, rounds=50, depth=8, rows=3000, classes=3, max_bin=64, learning_rate=0.1)
    forest = silentwood.load(model, bits=bits, ranges=X if bits == 16 else None)
    plan = PackedPlan(forest)
    assert plan.layout.challenges > 1
    check_estimate(plan, "numba", row_keys(forest.schema, X[:1])[0])


def widened(forest):
    """The forest at 64 bits, with each cut in both halves."""
    trees = [replace(t, cuts=[tuple(c << 32 | c for c in cuts) for cuts in t.cuts]) for t in forest.trees]
    return replace(forest, schema=replace(forest.schema, bits=64), trees=tuple(trees))


def test_3_the_estimate_holds_at_64_bits():
    model, X = trained(rounds=40, depth=6, rows=1500)
    plan = PackedPlan(widened(silentwood.load(model)))
    assert plan.layout.key_plans[0].parameters.secure
    check_estimate(plan, "numba", order_keys(X[0]).astype(np.uint64) * (2**32 + 1))


@pytest.mark.parametrize("scalar", [False, True])
def test_3_the_sanitiser_has_seals_distributions(scalar):
    drawn, prime = randomness.Sanitiser.draw(PACKED_SCORES, 3, scalar), PACKED_SCORES.primes[0]
    assert stats.chisquare(np.bincount(drawn.mask + 1, minlength=3)).pvalue > CHANCE
    errors = [centre(row, p) for row, p in zip(drawn.noise[1], PACKED_SCORES.primes, strict=False)]
    np.testing.assert_array_equal(errors[1:], errors[:-1])
    assert abs(errors[0].mean()) < 0.3
    assert abs(errors[0].std() - 3.24) < 0.2
    assert (np.abs(centre(drawn.noise[0, 0], prime)) > 100).sum() >= (1 if scalar else 8190)


@pytest.mark.parametrize("backend", ["numba", "seal"])
def test_3_a_score_is_rerandomised_and_flooded(backend):
    # One score has one coefficient, so this takes many of them, on a small ring.
    plan = KeyPlan(INSECURE_SCORES, 3)
    keyring, evaluator = SealKeyring(plan), open_backend(backend).evaluator(INSECURE_SCORES)
    keys = evaluator.load_keys(plan, keyring.evaluation_keys)
    a = evaluator.load(keyring.encrypt(np.zeros(256, dtype=np.int64)))
    released = [evaluator.release(evaluator.subtract(a, a), keys, scalar=True) for _ in range(400)]
    pairs = np.array([codec.unpack_released(data, INSECURE_SCORES, scalar=True) for data in released])
    prime = INSECURE_SCORES.primes[0]
    assert stats.kstest(pairs[:, 1, 0] / prime, "uniform").pvalue > CHANCE
    secret = secret_coefficients(keyring)
    noise = centre(pairs[:, 0, 0] + pairs[:, 1] @ reversed_polynomial(secret), prime) / prime * 2**40
    assert stats.kstest(noise, "uniform", (-0.25, 0.5)).pvalue > CHANCE


def test_3_a_noisy_block_is_halved_and_a_noisy_ring_refused(monkeypatch):
    model, X = trained(rounds=60, depth=6, rows=1500)
    forest = silentwood.load(model)
    demanded = PackedPlan(forest).figures()["noise_budget"] + 1
    monkeypatch.setattr(planning, "FLOODING_BUDGET", demanded)
    plan = PackedPlan(forest)
    assert plan.layout.manifest.blocks > 1
    assert plan.figures()["noise_budget"] >= demanded
    assert_margins(LocalRun(plan).scores(order_keys(X[:1])), model, X[:1])
    monkeypatch.setattr(planning, "FLOODING_BUDGET", 70)
    with pytest.raises(silentwood.ModelError):
        PackedPlan(silentwood.load(trained(rounds=1, depth=1)[0]))


@pytest.mark.parametrize("backend", ["numba", "seal"])
def test_3_a_release_is_rerandomised_and_flooded_to_a_quarter_of_delta(backend):
    plan = KeyPlan(PACKED_PATHS, 3)
    keyring, evaluator = SealKeyring(plan), open_backend(backend).evaluator(PACKED_PATHS)
    keys = evaluator.load_keys(plan, keyring.evaluation_keys)
    a = evaluator.load(keyring.encrypt(np.zeros(16384, dtype=np.int64)))
    # The worst case: a ciphertext that is all zeros before it is sanitised.
    released = [evaluator.release(evaluator.subtract(a, a), keys) for _ in range(2)]
    first, second = (codec.unpack_released(data, PACKED_PATHS, scalar=False) for data in released)
    prime = PACKED_PATHS.primes[0]
    for polynomial in (first[1], (first[1] - second[1]) % prime):
        assert stats.kstest(polynomial / prime, "uniform").pvalue > CHANCE

    # A plain modulus 64 times larger makes SEAL show the noise in steps of Δ/64.
    finer = replace(PACKED_PATHS, plain_modulus=64 * T)
    lens = SealKeyring.restore(KeyPlan(finer, 3), keyring.secret(), keyring.evaluation_keys)
    noise = centre(lens.decrypt(codec.pack_released(first, finer, scalar=False)), 64 * T) / 64
    assert 0.25 <= np.abs(noise).max() < 0.4
    assert abs(noise.std() - 0.25 / np.sqrt(3)) < 0.006


def test_3_flooding_is_uniform_in_every_bit():
    primes, modulus = PACKED_PATHS.primes[:3], PACKED_PATHS.modulus(3)
    residues = randomness.flooding(PACKED_PATHS, 3, 4000).astype(object)
    weights = [modulus // p * pow(modulus // p, -1, p) for p in primes]
    bound = modulus // (4 * T)
    shifted = (sum(row * weight for row, weight in zip(residues, weights, strict=True)) + bound) % modulus
    assert stats.kstest((shifted / (2 * bound)).astype(float), "uniform").pvalue > CHANCE
    assert shifted.max() < 2 * bound
    for bit in range(0, bound.bit_length() - 4, 4):
        assert (
            stats.chisquare(np.bincount((shifted >> bit & 15).astype(int), minlength=16)).pvalue > CHANCE / 40
        )


def test_4_the_rounds_have_independent_keys_of_128_bits(models):
    layout = models[0][0].layout
    assert [plan.parameters for plan in layout.key_plans] == [PACKED_PATHS, PACKED_SCORES]
    client = quick.greeted(quick.server(quick.forest()), Client)
    first, second = (secret_coefficients(keyring)[:8192] for keyring in client.keys().keyrings)
    assert stats.binomtest(int((first == second).sum()), 8192, 1 / 3).pvalue > CHANCE
    with pytest.raises(ValueError, match="128-bit"):
        Parameters("paths", 8192, T, ntt_primes(8192, 5))


@pytest.mark.parametrize("fill", [b"\x00", b"\xff", b"\x5a"])
def test_4_any_challenge_gets_a_reply_of_one_shape(models, fill):
    layout = models[0][0].layout
    first, second = (SealKeyring(KeyPlan(plan.parameters, 1)) for plan in layout.key_plans)
    reply = second.encrypt(layout.convert(first.decrypt(fill * codec.released_size(PACKED_PATHS, False))))
    assert len(reply) == codec.fresh_size(PACKED_SCORES)
    assert np.isfinite(
        layout.decode([second.decrypt_scalar(fill * codec.released_size(PACKED_SCORES, True))])
    ).all()


def test_4_a_class_label_too_long_to_write_unnoticed_is_refused(models):
    schema = models[0][0].layout.manifest.schema
    with pytest.raises(MalformedError, match="256 characters"):
        check_schema(replace(schema, classes=("no", "y" * 257)))


def test_5_only_the_score_leaves():
    residues = np.random.default_rng(0).integers(1, PACKED_SCORES.primes[0], (2, 8192))
    sent = codec.pack_released(residues, PACKED_SCORES, scalar=True)
    residues[0, 1:] = 0
    assert sent == codec.pack_released(residues, PACKED_SCORES, scalar=True)


def test_5_and_6_sizes_and_keys_follow_from_the_manifest(models):
    plans, keys = models
    transcripts = []
    for plan in plans:
        run = LocalRun(plan, open_backend("numba"))
        layout = PackedLayout(plan.layout.manifest)
        assert layout.key_plans == plan.layout.key_plans
        query = [run.keyrings[0].encrypt(values) for values in layout.encode(keys[0])]
        challenge, state = run.program.begin(run.keys, query, run.watch)
        seen = run.keyrings[0].decrypt(challenge[0])
        reply = [run.keyrings[1].encrypt(layout.convert(seen))]
        result = run.program.finish(run.keys, state, reply, run.watch)
        assert (seen[:8192] == 0).sum() == 1024
        assert [len(data) for data in result] == [codec.released_size(PACKED_SCORES, scalar=True)]
        transcripts.append([[len(data) for data in message] for message in (query, challenge, reply, result)])
    assert transcripts[0] == transcripts[1]


def test_7_seeding_python_and_numpy_repeats_nothing(models):
    plans, keys = models
    seen = []
    for _ in range(2):
        random.seed(0)
        np.random.seed(0)
        seen.append(challenges(plans[0], keys[:1]))
    assert (seen[0] == seen[1]).mean() < 0.05


def test_7_no_other_generator_is_near_a_ciphertext():
    core = Path(silentwood.__file__).parent
    sources = [path for folder in ("fhe", "circuits") for path in (core / folder).rglob("*.py")]
    # The GPU's start-up check draws fixed public vectors, and touches no query.
    sources = [path for path in sources if path.name != "known_answers.py"]
    assert len(sources) > 20
    pattern = re.compile(r"(np|numpy)\.random\b|^\s*(import|from) random\b", re.MULTILINE)
    assert [path.name for path in sources if pattern.search(path.read_text())] == []
