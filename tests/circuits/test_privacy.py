"""The seven privacy rules of docs/circuit.md, on the packed circuit. test_sanitising.py has more of rule 3.

Nothing can seed the randomness under test, so each statistical test fails by chance once in 10^9 runs.
"""

import random
import re
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import silentwood
from silentwood.circuits.bcc import Distribution
from silentwood.circuits.packed import placement
from silentwood.circuits.packed import plan as planning
from silentwood.circuits.packed.layout import PackedLayout
from silentwood.circuits.packed.plan import PackedPlan
from silentwood.circuits.packed.routes import routes
from silentwood.circuits.packed.selection import Selection
from silentwood.circuits.paths import path_forest
from silentwood.errors import MalformedError
from silentwood.fhe import codec, randomness
from silentwood.fhe.backends.registry import open_backend
from silentwood.fhe.client.keyring import SealKeyring
from silentwood.fhe.parameters import PACKED_PATHS, PACKED_SCORES, KeyPlan, Parameters, ntt_primes
from silentwood.forest.order_keys import order_keys
from silentwood.forest.schema import check_schema
from silentwood.parties import Client
from silentwood.rows.values import row_keys
from support import quick
from support.boosters import assert_margins, trained
from support.forests import complete, forest, stump
from support.hostile import estimated_budgets, measured_budgets
from support.local import LocalRun
from support.paper import small_plan
from support.rings import INSECURE_RINGS
from support.secrets import secret_coefficients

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


def zeros_by_segment(seen):
    return set((seen[:, :8192] == 0).reshape(-1, 256, 32).sum(axis=1).flat)


def least_p_value(seen):
    """Over the places of the zeros, how they go together, and the other values' high and low bits."""
    values = seen[:, :8192][seen[:, :8192] > 0] - 1
    # As (challenges, places, segments).
    zero = (seen[:, :8192] == 0).reshape(-1, 256, 32)
    places = np.nonzero(zero)[1]
    counts = [np.bincount(x, minlength=64) for x in (places // 4, places % 64, values // 1024, values % 64)]
    together = [
        (zero[:, ::2] & zero[:, 1::2], 32 * 31 / (256 * 255)),
        (zero[..., ::2] & zero[..., 1::2], 1 / 64),
        (zero[..., :16] & zero[..., 16:], 1 / 64),
        (zero[1:] & zero[:-1], 1 / 64),
    ]
    return min(
        *(stats.chisquare(count).pvalue for count in counts),
        *(stats.binomtest(int(both.sum()), both.size, chance).pvalue for both, chance in together),
    )


def assert_one_distribution(seen):
    np.testing.assert_array_equal(seen[:, :8192], seen[:, 8192:])
    assert zeros_by_segment(seen) == {32}
    assert least_p_value(seen) > CHANCE


def test_1_and_2_every_model_and_row_gives_the_same_zeros_among_uniform_values(models):
    plans, keys = models
    for plan in plans:
        assert_one_distribution(challenges(plan, keys[:20]))


@pytest.mark.parametrize("stride", [1, 16, 32])
def test_1_and_2_every_route_gives_that_distribution(monkeypatch, stride):
    def only(*shape):
        return {route: cost for route, cost in routes(*shape).items() if route.diagonals.stride == stride}

    monkeypatch.setattr(placement, "routes", only)
    model, X = trained(rounds=10, depth=3)
    plan = PackedPlan(silentwood.load(model))
    assert plan.blocks[0].route.diagonals.stride == stride
    assert_one_distribution(challenges(plan, order_keys(X[:12])))


def lopsided(count, honest=randomness.permutation):
    order = honest(count)
    order[:1500] = np.sort(order[:1500])
    return order


def alike_in_every_segment(count, honest=randomness.permutation):
    return (32 * honest(count // 32)[:, None] + np.arange(32)).reshape(-1)


def only_turned(count):
    return (
        (32 * np.arange(count // 32)[:, None] + 32 * randomness.below(256, 32) + np.arange(32)) % count
    ).ravel()


@pytest.mark.parametrize(
    ("name", "biased"),
    [
        ("permutation", lopsided),
        ("permutation", alike_in_every_segment),
        ("permutation", only_turned),
        ("permutation", lambda count: np.random.default_rng(0).permutation(count)),
        ("non_zero", lambda modulus, count: 1 + randomness.below(modulus - 2000, count)),
    ],
)
def test_the_uniformity_test_fails_on_a_planted_bias(models, monkeypatch, name, biased):
    plans, keys = models
    monkeypatch.setattr(randomness, name, biased)
    assert least_p_value(challenges(plans[0], keys[:12])) < CHANCE


@pytest.mark.parametrize("circuit", ["packed", "paper"])
def test_7_each_block_has_a_permutation_and_randoms_of_its_own(circuit):
    # The blocks have one shape and the row goes left in every tree, so only the draws tell them apart.
    model = forest(1, [stump(0, [cut]) for cut in range(2, 50 if circuit == "packed" else 258)], bits=16)
    run = LocalRun(PackedPlan(model, INSECURE_RINGS) if circuit == "packed" else small_plan(model))
    distribution = run.layout.distribution if circuit == "packed" else Distribution(256, 128)
    seen = np.array([run.query(np.uint32([0]))[0] for _ in range(3)])[..., : distribution.slots]
    assert seen.shape[1] > 1
    for a, b in combinations(seen.transpose(1, 0, 2), 2):
        both = (a == 0) & (b == 0)
        chance = (distribution.zeros / distribution.slots) ** 2
        assert stats.binomtest(int(both.sum()), both.size, chance).pvalue > CHANCE
        assert sum(np.isin(x[x > 0], y).sum() for x, y in zip(a, b, strict=True)) < 16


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
    assert (counts == 0).sum() == plans[1].blocks[0].trees.sum()
    assert len(set(shuffle.factors)) > 0.9 * len(counts)


def test_2_shared_paths_keep_a_slot_in_each_tree():
    model, X = trained(features=2, rounds=40, depth=2, classes=3, max_bin=4)
    loaded = silentwood.load(model)
    plan = PackedPlan(loaded)
    slots = [path for tree in path_forest(loaded, 28).trees for path in tree.paths]
    assert len(set(slots)) < len(slots) < plan.figures()["paths"]
    assert zeros_by_segment(challenges(plan, order_keys(X[:15]))) == {32}


def check_estimate(plan, backend, row):
    """Round by round, the least budget that SEAL measures before a release against the planner's."""
    measured, _ = measured_budgets(plan, row, open_backend(backend))
    for estimate, budget in zip(estimated_budgets(plan), measured, strict=True):
        assert 55 <= int(estimate) <= budget <= estimate + 8


@pytest.mark.parametrize("backend", ["numba", pytest.param("seal", marks=pytest.mark.slow)])
def test_3_the_estimate_is_below_seals_measure_and_above_the_floor(models, backend):
    plans, keys = models
    check_estimate(plans[1], backend, keys[0])


@pytest.mark.slow
@pytest.mark.parametrize("bits", [16, 32])
def test_3_the_estimate_holds_for_full_blocks_and_several_classes(bits):
    model, X = trained(features=140, rounds=50, depth=8, rows=3000, classes=3, max_bin=64, learning_rate=0.1)
    loaded = silentwood.load(model, bits=bits, ranges=X if bits == 16 else None)
    plan = PackedPlan(loaded)
    assert plan.layout.challenges > 1
    check_estimate(plan, "numba", row_keys(loaded.schema, X[:1])[0])


@pytest.mark.slow
def test_3_the_estimate_holds_for_paired_passes():
    plan = PackedPlan(forest(20, [complete(10, 1, np.random.default_rng(0))]))
    assert plan.selection.paired
    check_estimate(plan, "numba", np.full(20, 2**31, dtype=np.uint32))


def widened(narrow):
    """The forest at 64 bits, with each cut in both halves."""
    trees = [replace(t, cuts=[tuple(c << 32 | c for c in cuts) for cuts in t.cuts]) for t in narrow.trees]
    return replace(narrow, schema=replace(narrow.schema, bits=64), trees=tuple(trees))


@pytest.mark.parametrize("backend", ["numba", pytest.param("seal", marks=pytest.mark.slow)])
def test_3_the_estimate_holds_for_a_mirrored_pass(backend):
    model, X = trained(rounds=40, depth=6, rows=1500, max_bin=16)
    plan = PackedPlan(silentwood.load(model))
    assert plan.selection.mirrored
    check_estimate(plan, backend, order_keys(X[0]))


@pytest.mark.parametrize(
    "kind", [{}, {"mirrored": True}, pytest.param({"paired": True}, marks=pytest.mark.slow)], ids=str
)
def test_3_the_estimate_holds_at_64_bits(monkeypatch, kind):
    monkeypatch.setattr(planning, "_selections", lambda _, layout: [Selection(layout, **kind)])
    model, X = trained(rounds=40, depth=6, rows=1500)
    plan = PackedPlan(widened(silentwood.load(model)))
    assert plan.layout.key_plans[0].parameters.secure
    check_estimate(plan, "numba", order_keys(X[0]).astype(np.uint64) * (2**32 + 1))


def test_3_a_noisy_block_is_halved_and_a_noisy_ring_refused(monkeypatch):
    monkeypatch.setattr(planning, "_selections", lambda _, layout: [Selection(layout)])
    model, X = trained(rounds=60, depth=6, rows=1500)
    loaded = silentwood.load(model)
    demanded = PackedPlan(loaded).figures()["noise_budget"] + 1
    monkeypatch.setattr(planning, "FLOODING_BUDGET", demanded)
    plan = PackedPlan(loaded)
    assert plan.layout.manifest.blocks > 1
    assert plan.figures()["noise_budget"] >= demanded
    assert_margins(LocalRun(plan).scores(order_keys(X[:1])), model, X[:1])
    monkeypatch.setattr(planning, "FLOODING_BUDGET", 70)
    with pytest.raises(silentwood.ModelError):
        PackedPlan(silentwood.load(trained(rounds=1, depth=1)[0]))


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
