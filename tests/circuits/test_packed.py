"""The packed circuit on `clear`, against XGBoost. On small rings, small models take many blocks."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import silentwood
from silentwood.circuits.manifest import Manifest
from silentwood.circuits.packed import program
from silentwood.circuits.packed.diagonals import Diagonals
from silentwood.circuits.packed.plan import PackedPlan
from silentwood.circuits.paths import Comparison, Condition, failures, path_forest
from silentwood.circuits.registry import CIRCUITS, compile_plan, layout_for
from silentwood.circuits.scores import choose_scale
from silentwood.circuits.watch import AbandonedError
from silentwood.errors import MalformedError
from silentwood.fhe.backends.registry import open_backend
from silentwood.forest.model import LEAF, Forest, Tree
from silentwood.forest.order_keys import order_keys
from silentwood.forest.schema import Feature, Schema
from support.boosters import assert_margins, edge_rows, trained
from support.local import LocalRun
from support.rings import INSECURE_RINGS, INSECURE_WIDE_RINGS


def schema(features, bits=32):
    return Schema(tuple(Feature(f"x{i}", i) for i in range(features)), features, False, 1, bits=bits)


def stump(feature, cuts, left=0.0, right=1.0):
    links = np.array([[feature, LEAF, LEAF], [1, 0, 0], [2, 0, 0]], dtype=np.int32)
    return Tree(*links, [tuple(cuts), (), ()], np.array([[0.0], [left], [right]]))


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
    forest = Forest(schema(1, 64), (stump(0, [5]),), np.zeros(1))
    with pytest.raises(silentwood.ModelError, match="only the packed one compares 64"):
        compile_plan(forest, circuit)
    with pytest.raises(MalformedError, match="64"):
        layout_for(Manifest(forest.schema, circuit, 28, 1, 1))


def test_a_tree_too_big_for_a_block_is_split():
    model, X = trained(3, 1, 0, rows=600, classes=0, min_child_weight=0, reg_lambda=0)
    plan = PackedPlan(silentwood.load(model), INSECURE_RINGS)
    assert plan.figures()["paths"] > 2 * plan.layout.width
    rows = edge_rows(model, X, 8)
    assert_margins(LocalRun(plan).scores(order_keys(rows)), model, rows)


def test_a_path_that_no_block_holds_is_refused():
    forest = Forest(schema(1), (stump(0, range(2, 300)),), np.zeros(1))
    with pytest.raises(silentwood.ModelError, match="more comparisons than a block"):
        PackedPlan(forest, INSECURE_RINGS)


def test_plaintexts_past_the_memory_limit_are_encoded_for_each_query(monkeypatch):
    monkeypatch.setattr(program, "PREPARED_BYTES", 400_000)
    model, X = trained()
    run = LocalRun(PackedPlan(silentwood.load(model), INSECURE_RINGS), open_backend("numba"))
    assert_margins(run.scores(order_keys(X[:2])), model, X[:2])


@pytest.mark.parametrize("period", [2**bits for bits in range(5, 14)])
def test_diagonals_use_each_plaintext_once_in_each_row(period):
    diagonals = Diagonals.of(period, 8192)
    assert len({*zip(diagonals.plaintext, diagonals.row_start, strict=True)}) == period
    assert max(diagonals.shape) <= max(16, 2 * min(diagonals.shape))


conditions = st.builds(
    Condition, st.just(0), st.booleans(), st.sets(st.integers(0, 9)).map(sorted).map(tuple)
)


@given(conditions, conditions)
def test_conditions_combine_and_count_their_failures(a, b):
    def holds(condition, key):
        return condition.starts_true ^ (sum(key > cut for cut in condition.cuts) % 2 == 1)

    constant, terms = failures((a.both(b),))
    for key in range(11):
        count = constant + sum(sign * (key > cut) for (_, cut), sign in terms)
        assert count == (not (holds(a, key) and holds(b, key)))


def test_equal_trees_merge_and_share_their_comparison():
    trees = (stump(0, [5], 1, 2), stump(0, [5], 10, 20), stump(1, [5], 7, 7))
    paths = path_forest(Forest(schema(2), trees, np.array([100.0])), 0, 100)
    (tree,) = paths.trees
    assert (tree.comparisons, sorted(tree.leaves[:, 0])) == ({Comparison(0, 5)}, [11, 22])
    assert (paths.base.tolist(), paths.paths, paths.shared_paths) == ([107], 6, 2)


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
