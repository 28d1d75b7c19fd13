"""A short batch gives each row the score that a full one gives it, on both rings and at every width."""

from functools import partial

import numpy as np
import pytest

import silentwood
from silentwood.circuits.bulk.layout import longest_path
from silentwood.circuits.registry import describe_bulk, layout_for
from silentwood.fhe.backends.registry import open_backend
from silentwood.forest.order_keys import key_type, order_keys
from support.batches import SMALL_RINGS, assert_batch, batch_scores, forest_of, ladder, short_plan, small_plan
from support.boosters import assert_margins, edge_rows, trained
from support.decisions import assert_decisions, batch_plan, decided, keys_for, labelled


def test_a_row_gets_the_very_score_that_it_gets_in_a_full_batch():
    model, X = trained(features=3, rounds=3, depth=4, classes=3)
    forest, rows = silentwood.load(model), edge_rows(model, X, 40)
    scores = batch_scores(short_plan(forest), order_keys(rows))
    assert_margins(scores, model, rows)
    assert (scores == batch_scores(small_plan(forest), order_keys(rows))).all()


@pytest.mark.parametrize("circuit", SMALL_RINGS)
@pytest.mark.parametrize("bits", [16, 32, 64])
def test_every_digit_of_every_feature_decides_on_the_longest_path(bits, circuit):
    """At 16 bits two features share a ciphertext, and the third has one half empty."""
    cut, depth = 0x8F07A5C3_1E96D24B >> (64 - bits), longest_path(SMALL_RINGS[circuit][0], bits) // 2 + 1
    trees = [ladder([cut + feature], [0, 1000 << feature], feature) for feature in range(3)]
    forest = forest_of([*trees, ladder([cut + index for index in range(depth)])], 3, bits)
    keys = np.array([cut + depth, *(cut ^ 3 << bit for bit in range(0, bits - 2, 2)), cut, 0], key_type(bits))
    rows, plan = np.stack([np.roll(keys, feature) for feature in range(3)], axis=1), short_plan(forest)
    assert plan.layout.manifest.circuit == f"{circuit}-short"
    assert (
        batch_scores(plan, rows, open_backend("numba", 1) if bits == 64 else None) == forest.scores(rows)
    ).all()


def test_encrypted():
    assert_batch(open_backend("numba", 2), short_plan)


@pytest.mark.parametrize(("bits", "depth", "rows"), [(16, 1, 1024), (32, 17, 2048), (64, 1, 1024)])
def test_it_has_a_sixteenth_of_the_rows_and_of_the_query(bits, depth, rows):
    forest = forest_of([ladder(list(range(9, 9 + depth)))], 4, bits)
    short, full = (layout_for(describe_bulk(forest, short=short)) for short in (True, False))
    assert (short.rows, 16 * short.rows, 16 * short.queries) == (rows, full.rows, full.queries)


@pytest.mark.parametrize("backend", [None, "numba"])
def test_decisions(backend):
    assert_decisions(backend and open_backend(backend, 1), partial(batch_plan, short=True))


def test_more_pairs_of_classes_than_share_a_ciphertext():
    scores = np.random.default_rng(0).normal(size=(20, 7))
    plan = batch_plan(labelled(scores), short=True)
    assert [len(part) for part in plan.layout.packings[0].parts] == [16, 5]
    assert decided(plan, keys_for(20)) == scores.argmax(axis=1).tolist()
