"""The rounds that decide give the right label, for rows and for batches."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

import silentwood
from silentwood.circuits.bulk.plan import BulkPlan
from silentwood.circuits.decisions import program
from silentwood.circuits.decisions.answering import evaluated
from silentwood.circuits.decisions.digits import REACH, SECTORS
from silentwood.circuits.decisions.forms import first_unbeaten
from silentwood.circuits.decisions.plan import DecidingPlan, rehearse_round, scoring_forest
from silentwood.circuits.registry import CIRCUITS, compile_bulk, compile_plan, describe_bulk, layout_for
from silentwood.errors import MalformedError, ModelError
from silentwood.fhe.backends.noise import FLOODING_BUDGET
from silentwood.fhe.backends.registry import open_backend
from silentwood.fhe.client.keyring import SealKeyring
from silentwood.fhe.parameters import DECISIONS, KeyPlan
from silentwood.forest import links
from silentwood.forest.order_keys import order_keys
from silentwood.forest.schema import MAX_BANDS, MAX_RIVALS
from silentwood.parties.terms import read_terms, write_manifest
from support.batches import SMALL_RINGS
from support.boosters import edge_rows, trained
from support.decisions import (
    SMALL_RING,
    assert_decisions,
    banded,
    batch_plan,
    decided,
    keys_for,
    labelled,
    lookup,
    row_plan,
)
from support.local import LocalRun

rows_and_batches = pytest.mark.parametrize("plan", [row_plan, batch_plan], ids=["row", "batch"])


def with_edges(scores, edges):
    """Whole numbers, as they are in a forest that decides."""
    return replace(lookup(scores, link="band", classes=tuple(range(len(edges) + 1))), edges=tuple(edges))


def test_a_score_at_any_distance_from_an_edge_gets_its_band():
    distances = [0, *(4**digit + step for digit in range(19) for step in (-1, 0, 1)), REACH - 8]
    scores, edges = np.r_[distances, np.negative(distances)], [-7, -1, -1, 0, 5]
    keys = np.tile(keys_for(len(scores)), (4, 1))
    assert decided(batch_plan(with_edges(scores, edges)), keys) == np.searchsorted(edges, scores).tolist() * 4


@rows_and_batches
def test_the_furthest_scores_are_right_at_the_ends_of_every_sector(plan, monkeypatch):
    scores = [1 - REACH, 0, 1, REACH]
    made = plan(with_edges(scores, [0]))
    circle = made.layout.modulus
    masks = [
        (sector * -(-circle // SECTORS) + step) % circle for sector in range(SECTORS) for step in (-2, -1)
    ]
    for mask in [*masks, circle - 1] if made.layout.rows == 1 else [np.resize(np.repeat(masks, 4), 256)]:
        drawn = program._Masks(np.reshape(mask, (1, -1)), np.zeros((0, 1)))
        monkeypatch.setattr(program.DecidingProgram, "_draw_masks", lambda _, drawn=drawn: drawn)
        repeats = 1 if made.layout.rows == 1 else len(masks)
        assert decided(made, np.tile(keys_for(4), (repeats, 1))) == [0, 0, 1, 1] * repeats


@pytest.mark.parametrize(("link", "tie"), [("softmax", links.TIE), ("identity", links.VOTE_TIE)])
def test_every_chain_of_near_ties_has_the_winner_that_its_scores_give(link, tie):
    """With 0, 1 and 2 ties, the first class is out, and the second wins although it leads no other."""
    scores = 1 + np.array(list(product([0, tie, tie + 2.0**-28, 2 * tie], repeat=4)))
    expected = links.predict(lookup(scores, link=link, classes=(0, 1, 2, 3)).schema, scores).tolist()
    forest = labelled(scores, link)
    assert decided(batch_plan(forest), keys_for(len(scores))) == expected
    assert forest.scores(keys_for(len(scores)))[:, 0].tolist() == expected


@pytest.mark.parametrize("classes", [3, 7, MAX_RIVALS])
def test_one_row_holds_up_to_sixteen_classes(classes):
    scores = np.random.default_rng(0).integers(-2, 3, (3, classes)) * 1000.0
    scores[0, -1] = 2040
    assert decided(row_plan(labelled(scores), DECISIONS), keys_for(3)) == scores.argmax(axis=1).tolist()


def test_one_row_holds_the_most_bands():
    scores = [-1, 0, 31.5, 62, 63]
    assert decided(row_plan(banded(scores, range(MAX_BANDS - 1)), DECISIONS), keys_for(5)) == [
        0,
        0,
        32,
        62,
        63,
    ]


def test_a_batch_may_take_several_ciphertexts_for_each_value():
    scores = np.random.default_rng(0).normal(size=(512, 3))
    forest, rings = labelled(scores), {"bulk-deep": SMALL_RINGS["bulk-deep"]}
    plan = DecidingPlan(forest, BulkPlan(scoring_forest(forest), 1 << 30, 1 << 30, rings), SMALL_RING)
    assert decided(plan, keys_for(512)) == scores.argmax(axis=1).tolist()


@rows_and_batches
@pytest.mark.parametrize("bits", [16, 32, 64])
def test_every_width_decides(plan, bits):
    assert_decisions(None, plan, bits=bits)


@rows_and_batches
@pytest.mark.parametrize(
    ("classes", "options"), [(2, {"bands": [0.3, 0.5, 0.7]}), (3, {"labels_only": True})]
)
def test_a_booster_gets_its_own_answers(plan, classes, options):
    model, X = trained(features=2, rounds=3, depth=2, classes=classes)
    rows = edge_rows(model, X, 12)
    expected = (
        model.predict(rows)
        if classes > 2
        else np.searchsorted(options["bands"], model.predict_proba(rows)[:, 1])
    )
    assert decided(plan(silentwood.load(model, **options)), order_keys(rows)) == expected.tolist()


@pytest.mark.parametrize(
    ("backend", "plan"), [("numba", row_plan), ("numba", batch_plan), ("seal", row_plan)]
)
def test_each_backend_decides(backend, plan):
    assert_decisions(open_backend(backend, 2), plan)


@pytest.mark.parametrize("circuit", CIRCUITS[1:])
def test_the_papers_circuits_refuse_a_model_that_decides(circuit):
    with pytest.raises(ModelError, match="can only give scores"):
        compile_plan(banded([0, 1], [0.5]), circuit)


def test_a_client_derives_the_servers_rounds_from_the_manifest():
    for forest in (banded([0, 1], [0.2, 0.5]), labelled(np.eye(4))):
        bulk = compile_bulk(forest, 2 << 30, 1 << 30)
        assert describe_bulk(forest) == bulk.layout.manifest
        for plan in (compile_plan(forest), bulk):
            assert layout_for(plan.layout.manifest).rounds == plan.layout.rounds


@pytest.mark.parametrize(
    ("in_manifest", "in_schema"),
    [
        ({"circuit": "paper"}, {}),
        ({"scale_bits": -500}, {}),
        ({"blocks": 0}, {}),
        ({}, {"classes": None}),
        ({}, {"classes": (0,)}),
        ({}, {"outputs": 2}),
        ({}, {"classes": tuple(range(MAX_BANDS + 1))}),
        ({}, {"link": "winner", "classes": tuple(range(MAX_RIVALS + 1))}),
    ],
)
def test_a_client_refuses_a_decision_that_no_server_makes(in_manifest, in_schema):
    manifest = row_plan(banded([0, 1], [0.5])).layout.manifest
    read_terms(write_manifest(manifest))
    with pytest.raises(MalformedError):
        read_terms(
            write_manifest(replace(manifest, schema=replace(manifest.schema, **in_schema), **in_manifest))
        )


def assert_estimates_hold(plan, backend):
    """SEAL measures every answer of the deciding rounds just before it is sanitised."""
    run, budgets = LocalRun(plan, open_backend(backend)), {}
    evaluator = run.program.evaluators[-1]

    def release(ciphertext, keys, plain=evaluator.release, **options):
        number = [each is keys for each in run.keys].index(True)
        budgets.setdefault(number, []).append(
            run.keyrings[number].noise_budget(evaluator.residues(ciphertext))
        )
        return plain(ciphertext, keys, **options)

    evaluator.release = release
    indices = run.query(keys_for(1)[0] if plan.layout.rows == 1 else keys_for(1))[1]
    for number, packing in enumerate(plan.layout.packings, 2):
        estimate = rehearse_round(packing)[0]
        assert len(budgets[number]) == packing.answered
        assert FLOODING_BUDGET <= int(estimate) <= min(budgets[number]) < estimate + 4
    return indices


@pytest.mark.parametrize("backend", ["numba", "seal"])
def test_the_estimate_holds_against_seal_for_a_row(backend):
    assert assert_estimates_hold(row_plan(labelled([[0, 2, 1]]), DECISIONS), backend) == [1]


@pytest.mark.slow
def test_the_estimate_holds_against_seal_for_a_batch():
    plan = compile_bulk(labelled([[0, 2, 1], [3, 0, 0]]), 2 << 30, 1 << 30)
    assert (assert_estimates_hold(plan, "numba") == 1).all()


def test_the_estimate_holds_against_seal_for_the_longest_sum():
    """That is the last round of a batch with the most classes."""
    packing = layout_for(describe_bulk(labelled(np.eye(MAX_RIVALS)))).packings[-1]
    keyring, evaluator = SealKeyring(KeyPlan(DECISIONS, 3)), open_backend("numba").evaluator(DECISIONS)
    flags = np.random.default_rng(0).integers(2, size=(packing.inputs, 8192))
    forms = first_unbeaten(np.random.default_rng(1).integers(MAX_RIVALS, size=(MAX_RIVALS - 1, 8192)), 65537)
    inputs = [evaluator.load(keyring.encrypt(values)) for values in flags]
    total = evaluated(evaluator, inputs, forms.factors[-1], forms.constants[-1])
    estimate = rehearse_round(packing)[0]
    assert FLOODING_BUDGET <= int(estimate) <= keyring.noise_budget(evaluator.residues(total)) < estimate + 4
