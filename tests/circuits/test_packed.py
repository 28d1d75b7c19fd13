"""The packed circuit on `clear`, against XGBoost. On small rings, small models take many blocks."""

import os

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import silentwood
from silentwood.circuits.manifest import Manifest
from silentwood.circuits.packed import placement, program
from silentwood.circuits.packed import plan as planning
from silentwood.circuits.packed.diagonals import Diagonals, offsets
from silentwood.circuits.packed.plan import PackedPlan
from silentwood.circuits.packed.routes import Route
from silentwood.circuits.packed.selection import Selection
from silentwood.circuits.registry import CIRCUITS, compile_plan, layout_for
from silentwood.circuits.rehearsal import rehearse
from silentwood.circuits.scores import choose_scale
from silentwood.circuits.watch import AbandonedError
from silentwood.errors import MalformedError
from silentwood.fhe.backends.noise import EstimatingBackend
from silentwood.fhe.backends.registry import open_backend
from silentwood.forest.model import Forest
from silentwood.forest.order_keys import order_keys
from support.boosters import assert_margins, edge_rows, trained
from support.forests import chain, complete, forest, near_cuts, schema, stump
from support.local import LocalRun
from support.rings import INSECURE_RINGS, INSECURE_WIDE_RINGS


@settings(max_examples=15)
@given(
    st.integers(1, 7), st.integers(1, 12), st.integers(1, 8), st.sampled_from([0, 2, 3]), st.integers(0, 99)
)
def test_random_models_on_a_small_ring(features, rounds, depth, classes, seed):
    model, X = trained(features, rounds, depth, classes=classes, seed=seed)
    rows = edge_rows(model, X, 6, seed)
    plan = PackedPlan(silentwood.load(model), INSECURE_RINGS)
    assert_margins(LocalRun(plan).scores(order_keys(rows)), model, rows)


@pytest.mark.parametrize(("features", "rounds", "depth"), [(1, 3, 1), (10, 40, 6), (129, 20, 5)])
def test_rows_at_the_edges(features, rounds, depth):
    model, X = trained(features, rounds, depth)
    rows = edge_rows(model, X, 20)
    assert_margins(LocalRun(PackedPlan(silentwood.load(model))).scores(order_keys(rows)), model, rows)


@pytest.mark.parametrize("bits", [16, 32, 64])
def test_every_digit_decides_a_comparison(bits):
    cut = 0x8F07A5C3_1E96D24B >> (64 - bits)
    keys = [cut, 0, 2**bits - 1, *(cut ^ 1 << bit for bit in range(bits)), cut + 1, cut - 1]
    run = LocalRun(PackedPlan(Forest(schema(1, bits), (stump(0, [cut]),), np.zeros(1))))
    rows = np.array(keys, dtype=np.uint64 if bits == 64 else np.uint32)[:, None]
    assert run.scores(rows)[:, 0].tolist() == [key > cut for key in keys]


@pytest.mark.parametrize("backend", ["clear", "numba", "seal"])
def test_64_bits_in_several_groups(backend):
    cuts = [0, 1, 2**32 - 1, 2**32, 2**63 - 1, 2**63, 0xC1734D6E90000001, 2**64 - 2, 2**64 - 1]
    trees = tuple(stump(feature, [cut], 0, 2**feature) for feature, cut in enumerate(cuts))
    plan = PackedPlan(Forest(schema(len(cuts), 64), trees, np.zeros(1)), INSECURE_WIDE_RINGS)
    rows = [[min(max(cut + step, 0), 2**64 - 1) for cut in cuts] for step in (-1, 0, 1)]
    scores = LocalRun(plan, None if backend == "clear" else open_backend(backend)).scores(np.uint64(rows))
    assert scores[:, 0].tolist() == [0, 0, 255]


@pytest.mark.parametrize("circuit", CIRCUITS[1:])
def test_the_papers_circuits_refuse_64_bits(circuit):
    model = forest(1, [stump(0, [5])], 64)
    with pytest.raises(silentwood.ModelError, match="only the packed one compares 64"):
        compile_plan(model, circuit)
    with pytest.raises(MalformedError, match="64"):
        layout_for(Manifest(model.schema, circuit, 28, 1, 1))


def test_a_tree_too_big_for_a_block_is_split():
    model, X = trained(3, 1, 0, rows=600, classes=0, min_child_weight=0, reg_lambda=0)
    plan = PackedPlan(silentwood.load(model), INSECURE_RINGS)
    assert plan.figures()["paths"] > 2 * plan.layout.width
    rows = edge_rows(model, X, 8)
    assert_margins(LocalRun(plan).scores(order_keys(rows)), model, rows)


def test_a_path_that_no_block_holds_is_refused():
    with pytest.raises(silentwood.ModelError, match="more comparisons than a block"):
        PackedPlan(forest(1, [stump(0, range(2, 300))]), INSECURE_RINGS)


def test_plaintexts_past_the_memory_limit_are_encoded_for_each_query(monkeypatch):
    monkeypatch.setattr(program, "PREPARED_BYTES", 400_000)
    model, X = trained()
    run = LocalRun(PackedPlan(silentwood.load(model), INSECURE_RINGS), open_backend("numba"))
    assert_margins(run.scores(order_keys(X[:2])), model, X[:2])


def assert_exact(plan, model, rows, backend=None):
    np.testing.assert_array_equal(LocalRun(plan, backend).scores(rows), model.scores(rows))


@pytest.mark.parametrize("stride", [1, 2, 4, 8, 16, 32])
@pytest.mark.parametrize("period", [2**bits for bits in range(5, 13)])
def test_diagonals_reach_each_multiple_of_the_stride_once(period, stride):
    diagonals = Diagonals.of(period, stride)
    assert sorted(offsets(diagonals.babies + diagonals.giants) % period) == list(range(0, period, stride))


@pytest.mark.parametrize(
    ("bits", "features", "stride", "period", "spacing", "shifts", "kind"),
    [
        (16, 3, 1, 128, 1024, (4, 1, 1), {}),
        (16, 3, 32, 2048, 4096, (16, 2, 2), {}),
        (32, 3, 16, 512, 2048, (8, 2, 1), {"paired": True}),
        (32, 3, 32, 8192, 8192, (16, 2, 1), {"paired": True}),
        (32, 500, 8, 1024, 8192, (16, 8, 1), {}),
        (64, 3, 32, 1024, 1024, (16, 2, 3), {"paired": True}),
        (16, 3, 1, 128, 1024, (4, 1, 1), {"mirrored": True}),
        (32, 500, 8, 1024, 8192, (16, 8, 1), {"mirrored": True}),
        (64, 3, 32, 2048, 4096, (16, 2, 2), {"mirrored": True}),
    ],
)
def test_each_kind_of_route_is_exact(monkeypatch, bits, features, stride, period, spacing, shifts, kind):
    rng = np.random.default_rng(0)
    route = Route.of(Diagonals.of(period, stride), spacing, shifts, 8192)
    monkeypatch.setattr(placement, "routes", lambda *_: {route: 0})
    monkeypatch.setattr(planning, "_selections", lambda _, layout: [Selection(layout, **kind)])
    model = forest(features, [complete(3, features, rng, bits) for _ in range(12)], bits)
    plan = PackedPlan(model)
    assert [block.route for block in plan.blocks] == [route]
    assert_exact(plan, model, near_cuts(model, 6, rng))


@pytest.mark.parametrize(("bits", "rings"), [(32, INSECURE_RINGS), (64, INSECURE_WIDE_RINGS)])
@pytest.mark.parametrize("backend", ["numba", "seal"])
@pytest.mark.parametrize(("kind", "depth", "tested", "rows"), [("paired", 8, 1, 1), ("mirrored", 2, 2, 4)])
def test_many_cuts_take_paired_passes_and_few_a_mirrored_one(bits, rings, backend, kind, depth, tested, rows):
    rng = np.random.default_rng(1)
    model = forest(2, [complete(depth, tested, rng, bits)], bits)
    plan = PackedPlan(model, rings)
    assert getattr(plan.selection, kind)
    assert_exact(plan, model, near_cuts(model, rows, rng), open_backend(backend))


def test_a_mirrored_pass_never_costs_a_block(monkeypatch):
    model = forest(2, [complete(3, 2, np.random.default_rng(1))])
    plan = PackedPlan(model)
    assert plan.selection.mirrored
    monkeypatch.setattr(planning, "FLOODING_BUDGET", plan._budget + 0.1)
    plan = PackedPlan(model)
    assert (plan.selection.mirrored, len(plan.blocks)) == (False, 1)


@pytest.mark.parametrize(("features", "segments"), [(196, 32), (197, 16), (400, 8)])
def test_a_path_that_tests_every_feature_fits_a_segment(features, segments):
    model = forest(features, [chain([(index % features, 5 + index) for index in range(features + 40)])])
    plan = PackedPlan(model)
    assert plan.layout.distribution.segments == segments
    rows = np.where(np.arange(features) < np.array([[0], [features - 1], [features]]), 5 + features + 20, 0)
    assert_exact(plan, model, rows.astype(np.uint32))


def test_a_path_with_more_cuts_than_a_segment_has_cells():
    model = forest(1, [stump(0, range(2, 1200, 2))])
    assert_exact(PackedPlan(model), model, np.uint32([[2], [3], [700], [701], [1199]]))


def test_trees_are_split_to_fill_a_block():
    # Whole, one to a segment, only 32 of these would fit.
    rng = np.random.default_rng(2)
    model = forest(8, [complete(7, 8, rng) for _ in range(50)])
    plan = PackedPlan(model)
    assert plan.layout.challenges == 1
    assert_exact(plan, model, near_cuts(model, 2, rng))


def test_a_plan_draws_nothing_and_counts_for_the_fullest_shuffle(monkeypatch):
    model = forest(3, [stump(0, [5]), stump(2, [7])])
    with monkeypatch.context() as patch:
        patch.setattr(os, "urandom", None)
        plan = PackedPlan(model)
    for _ in range(5):
        budget, counts = rehearse(plan.bind(EstimatingBackend()))
        assert budget >= plan._budget
        assert all(count <= plan.figures()[name] for name, count in counts.items())


@pytest.mark.parametrize("size", [1e-30, 1e-3, 2047.999999, 2048.0, 1e30])
def test_the_largest_possible_score_does_not_overflow(size):
    trees = (stump(0, [5], -size / 2, size / 2), stump(1, [5], -size / 2, size / 2))
    run = LocalRun(PackedPlan(Forest(schema(2), trees, np.zeros(1)), INSECURE_RINGS))
    scores = run.scores(np.array([[0, 0], [9, 9]], dtype=np.uint32))
    np.testing.assert_allclose(scores[:, 0], [-size, size], rtol=1e-7, atol=1e-29)


def test_a_leaf_that_is_not_finite_is_refused():
    with pytest.raises(silentwood.ModelError, match="finite"):
        choose_scale(Forest(schema(1), (stump(0, [5], np.inf),), np.zeros(1)), 2**40)


def test_an_abandoned_query_stops():
    run = LocalRun(PackedPlan(Forest(schema(1), (stump(0, [5]),), np.zeros(1)), INSECURE_RINGS))
    run.watch.abandon()
    with pytest.raises(AbandonedError):
        run.scores(np.zeros((1, 1), dtype=np.uint32))
