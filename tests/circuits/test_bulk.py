"""The bulk circuit against the native libraries, mostly on `clear` and on small rings."""

from dataclasses import replace
from itertools import product

import lightgbm
import numpy as np
import pytest
import xgboost
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from sklearn.ensemble import AdaBoostClassifier, RandomForestClassifier

import silentwood
from silentwood.circuits.bulk.layout import RINGS, longest_path
from silentwood.circuits.bulk.plan import describe
from silentwood.circuits.registry import compile_plan
from silentwood.errors import BackendError, ModelError
from silentwood.fhe.backends.registry import open_backend
from silentwood.fhe.backends.rns.cpu.device import CpuKernels
from silentwood.fhe.backends.rns.kernels import Kernels
from silentwood.forest.order_keys import key_type, order_key, order_keys
from silentwood.forest.schema import Feature
from support.batches import assert_batch, batch_scores, forest_of, ladder, small_plan
from support.boosters import assert_margins, edge_rows, trained
from support.local import LocalRun
from support.natives import assert_matches, awkward, frame, keys_of, sample
from support.paper import tree_of


@settings(max_examples=5)
@given(
    st.integers(1, 4), st.integers(1, 3), st.integers(1, 9), st.sampled_from([0, 2, 3]), st.integers(0, 99)
)
def test_random_models(features, rounds, depth, classes, seed):
    model, X = trained(features, rounds, depth, classes=classes, seed=seed)
    rows = edge_rows(model, X, 256, seed)
    assert_margins(batch_scores(small_plan(silentwood.load(model)), order_keys(rows)), model, rows)


@pytest.mark.parametrize(
    "model",
    [
        AdaBoostClassifier(n_estimators=8, learning_rate=1.2, random_state=0),
        RandomForestClassifier(2, random_state=0),
        lightgbm.LGBMClassifier(n_estimators=2, zero_as_missing=True, verbose=-1),
    ],
    ids=lambda model: type(model).__name__,
)
def test_other_libraries_at_their_widest(model):
    X, labels, _ = sample(classes=3)
    forest = silentwood.load(model.fit(X, labels))
    rows = awkward(forest, X, (0.0, -1e-45, 1e-35), copies=1)[::3]
    forest = forest.wide or forest
    assert_matches(forest, model, rows, batch_scores(small_plan(forest), keys_of(forest, rows)))


@pytest.mark.parametrize("library", ["xgboost", "lightgbm"])
def test_categories(library):
    X, labels = frame(rows=250)
    if library == "xgboost":
        model = xgboost.XGBClassifier(n_estimators=4, enable_categorical=True, max_cat_to_onehot=1)
    else:
        model = lightgbm.LGBMClassifier(n_estimators=3, min_data_per_group=2, cat_smooth=1, verbose=-1)
    forest = silentwood.load(model.fit(X, labels))
    forest = forest.wide or forest
    assert_matches(forest, model, X, batch_scores(small_plan(forest), keys_of(forest, X)))


def test_an_absent_entry_is_no_missing_value():
    X, labels, _ = sample(gaps=0.2)
    model = lightgbm.LGBMClassifier(n_estimators=3, verbose=-1).fit(X, labels)
    forest, rows = silentwood.load(model).wide, sparse.csr_matrix(X)
    assert_matches(forest, model, rows, batch_scores(small_plan(forest), keys_of(forest, rows)))


@pytest.mark.parametrize("bits", [16, 32, 64])
def test_every_digit_decides_a_comparison(bits):
    cut = 0x8F07A5C3_1E96D24B >> (64 - bits)
    keys = [cut, 0, *(cut ^ 1 << bit for bit in range(bits - 1)), cut + 1, cut - 1]
    rows = np.array(keys, dtype=key_type(bits))[:, None]
    scores = batch_scores(small_plan(forest_of([ladder([cut])], bits=bits)), rows)
    assert scores[:, 0].tolist() == [key > cut for key in keys]


@pytest.mark.parametrize(("bits", "depth"), [(32, 8), (32, 16), (64, 4)])
def test_many_cuts_on_one_feature(bits, depth):
    values = np.sort(np.random.default_rng(0).normal(size=48)).astype(np.float32)
    cuts = [int(key) for key in order_keys([*values, -np.inf, -1e-45, 0], bits)]
    forest = forest_of([ladder(sorted(cuts[i : i + depth])) for i in range(0, len(cuts), depth)], bits=bits)
    keys = [cut + step for cut in cuts[:-3] for step in (-1, 0, 1)] + cuts[-3:] + [0, 1]
    rows = np.array(keys, dtype=key_type(bits))[:, None]
    assert (batch_scores(small_plan(forest), rows) == forest.scores(rows)).all()


def test_a_condition_of_many_cuts():
    cuts = tuple(order_key(value) for value in range(1, 81))
    forest = forest_of([ladder([cuts, order_key(40), cuts[::3]])])
    rows = order_keys(np.arange(0, 82, 0.5))[:, None]
    assert (batch_scores(small_plan(forest), rows) == forest.scores(rows)).all()


@pytest.mark.parametrize("leftwards", [False, True])
@pytest.mark.parametrize(
    ("bits", "depth", "circuit"),
    [(32, 16, "bulk"), (32, 17, "bulk-deep"), (64, 8, "bulk"), (64, 64, "bulk-deep"), (16, 32, "bulk")],
)
def test_the_longest_paths_of_each_ring(bits, depth, circuit, leftwards):
    cuts = [(0xC0 << bits - 8) + 37 * index for index in range(depth)]
    forest = forest_of([ladder(cuts[::-1] if leftwards else cuts, leftwards=leftwards)], bits=bits)
    rows = np.array([*cuts, cuts[-1] + 1], dtype=key_type(bits))[:, None]
    plan = small_plan(forest)
    assert plan.layout.manifest.circuit == describe(forest).circuit == circuit
    assert sorted(batch_scores(plan, rows)[:, 0]) == list(range(depth + 1))


def test_equal_products_are_made_once():
    """An oblivious tree has the same condition at every node of a depth."""
    cuts, leaves = [order_key(0)] * 6, np.random.default_rng(0).random(64)

    def node(depth, leaf, shift):
        if depth == 6:
            return [leaves[leaf]]
        feature = (depth + shift * leaf) % 6
        return feature, (cuts[depth],), node(depth + 1, 2 * leaf, shift), node(depth + 1, 2 * leaf + 1, shift)

    rows = order_keys(np.array(list(product((-1, 1), repeat=6))))
    counts = []
    for shift in (0, 1):
        forest = forest_of([tree_of(node(0, 0, shift))], features=6)
        plan = small_plan(forest)
        np.testing.assert_allclose(batch_scores(plan, rows), forest.scores(rows), atol=1e-8)
        counts.append(plan.figures()["relinearisations"])
    assert counts[0] < counts[1] - 20


def test_a_deeper_tree_is_refused_by_its_depth():
    assert longest_path(RINGS["bulk-deep"][0], 32) == 128
    with pytest.raises(ModelError, match=r"a tree is 129 deep, .* at most 128"):
        describe(forest_of([ladder([order_key(value) for value in range(129)])]))


@pytest.mark.parametrize("trees", [[], [ladder([], [2.5])], [ladder([order_key(1)], [2.5, 2.5])]])
def test_a_forest_that_decides_nothing(trees):
    rows = order_keys([[0], [2]])
    assert batch_scores(small_plan(forest_of(trees)), rows).tolist() == [[2.5 * len(trees)]] * 2


def test_a_row_gets_the_very_score_that_it_gets_alone():
    model, X = trained(features=3, rounds=4, depth=4, classes=3)
    forest, rows = silentwood.load(model), order_keys(edge_rows(model, X, 3))
    assert (batch_scores(small_plan(forest), rows) == LocalRun(compile_plan(forest)).scores(rows)).all()


@pytest.mark.parametrize("threads", [1, 3])
def test_encrypted(threads):
    assert_batch(open_backend("numba", threads), depth=9)


def test_encrypted_without_the_fused_kernel(monkeypatch):
    monkeypatch.setattr(CpuKernels, "combine", Kernels.combine)
    monkeypatch.setattr(CpuKernels, "coarse", False)
    assert_batch(open_backend("numba", 1))


def test_a_batch_gives_its_memory_back_though_its_keys_stay():
    run = LocalRun(small_plan(forest_of([ladder([order_key(1)])] * 40)), open_backend("numba", 1))
    run.query(order_keys([[0]]))
    assert not run.keys[0].public._home


@pytest.mark.parametrize("bits", [32, 64])
def test_any_cut_of_a_categorical_feature(bits):
    cuts = [order_key(code, bits) + step for code in (-1, 0, 1, 300) for step in (-2, -1, 0, 1)]
    forest = forest_of([ladder([cut], [0, 2**index]) for index, cut in enumerate(cuts)], bits=bits)
    coded = replace(forest.schema, features=(Feature("x", 0, tuple(range(400))),))
    rows = order_keys([np.nan, 0, 1, 2, 299, 300, 301], bits)[:, None]
    assert (batch_scores(small_plan(replace(forest, schema=coded)), rows) == forest.scores(rows)).all()


def test_seal_has_no_bulk():
    with pytest.raises(BackendError, match="no bulk"):
        small_plan(forest_of([])).bind(open_backend("seal"))
