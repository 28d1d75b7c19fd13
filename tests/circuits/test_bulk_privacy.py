"""The privacy rules of docs/bulk.md. Each check passes, and then fails on the faults that are planted for it.

Masks, sanitisers and budgets are in `tests/parties/test_privacy_over_time.py`.
"""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from silentwood.circuits.bulk import layout as layouts
from silentwood.circuits.bulk import plan as planning
from silentwood.circuits.bulk import program
from silentwood.circuits.bulk.layout import RINGS, BulkLayout, chained
from silentwood.circuits.bulk.plan import BulkPlan
from silentwood.circuits.bulk.program import BulkProgram
from silentwood.errors import ModelError
from silentwood.fhe import codec
from silentwood.fhe.backends import noise
from silentwood.fhe.backends.registry import open_backend
from silentwood.fhe.client import keyring as keyrings
from silentwood.fhe.client.keyring import SealKeyring
from silentwood.fhe.modular import centre
from silentwood.fhe.parameters import SPECTRUM
from silentwood.forest.order_keys import order_key, order_keys
from support.batches import SMALL_RINGS, batch_scores, forest_of, ladder, small_plan
from support.local import LocalRun
from support.planting import assert_caught, setting

T = 65537
ROWS = order_keys(np.linspace(-3, 3, 256))[:, None]


@cache
def forests():
    """With one manifest: a stump that needs one limb, and many trees that need six."""
    stump = forest_of([ladder([order_key(0)], [1, 1 + 2.0**-28])])
    tall = ladder([order_key(1), order_key(2)], [-2000, 0.3, 2000])
    return stump, forest_of([tall, *(ladder([order_key(i % 5)], [0, i / 1e5]) for i in range(150))])


def seen(forest, rows=ROWS):
    return np.array(LocalRun(small_plan(forest)).query(rows)[0])


def a_full_group_never_wraps():
    """Every limb of every tree is at its largest."""
    forest = forest_of([ladder([order_key(0)], [0, 1 - 2.0**-28])] * 1024)
    assert (batch_scores(small_plan(forest), ROWS) == forest.scores(ROWS)).all()


def messages_follow_the_manifest():
    shapes = set()
    for forest in forests():
        for rows in (ROWS[:1], ROWS):
            plan = small_plan(forest)
            query = np.array(list(plan.layout.encode(rows)))
            shapes.add((plan.layout.manifest, query.shape, seen(forest, rows).shape))
    assert len(shapes) == 1 and shapes.pop()[1:] == ((16, 256), (8, 256))


def any_challenge_gets_one_shape_of_reply():
    layout = small_plan(forests()[0]).layout
    for value in (0, 1, T // 2, T - 1):
        masked, lower = layout.convert(np.full(256, value)).reshape(2, 256)
        # Python's small integers cross into SEAL sooner than the rest.
        assert masked.min() > 256 and set(lower) <= {0, 1}
    assert np.array(list(layout.encode(ROWS))).min() > 256


def results_hold_scores_alone():
    forest = forests()[0]
    scores = LocalRun(small_plan(forest)).query(ROWS[-3:])[1]
    assert (scores == forest.scores(np.pad(ROWS[-3:], ((0, 253), (0, 0))))).all()


def a_noisy_model_is_refused():
    """With smaller base primes there is no room for even narrow limbs."""
    rings = {"bulk": (chained("insecure_short", 16384, 40, 8, 32, 38), RINGS["bulk"][1])}
    with pytest.raises(ModelError, match="flooding"):
        BulkPlan(forest_of([ladder([order_key(1), order_key(2)])]), 2 << 30, 0, rings)


def keys_keep_under_the_spectrum():
    """The secret is read here by another way than the client's own."""
    ring = SMALL_RINGS["bulk"][0]
    plan = replace(small_plan(forests()[0]).layout.key_plans[0], relinearisation=0)
    kernels = open_backend("numba", 1).evaluator(ring).kernels
    roots = np.exp(1j * np.pi * np.outer(np.arange(1, 256, 2), np.arange(256)) / 256)
    for _ in range(60):
        residues = codec.unpack(SealKeyring(plan).secret(), 50)[:256]
        secret = centre(kernels.inverse(kernels.adopt(residues.reshape(1, 1, -1), [0])), ring.primes[0])
        powers = np.abs(roots @ secret.reshape(-1)) ** 2 / (2 * 256 / 3)
        assert all((powers > power + 1e-9).mean() <= share for power, share in SPECTRUM)


def only_used_limbs(patch):
    begin = BulkProgram.begin

    def short(self, *arguments):
        challenges, masks = begin(self, *arguments)
        return challenges[
            : max(
                index for index, step in enumerate(self._recipe.sums) if self._recipe.steps.operands(step)[1:]
            )
            + 1
        ], masks

    patch.setattr(BulkProgram, "begin", short)
    patch.setattr(BulkProgram, "finish", lambda *_: [bytes(8 * 256)])


def wide_limbs(patch):
    compile_ = BulkPlan._compile
    patch.setattr(BulkPlan, "_compile", lambda self, forest, width: compile_(self, forest, width + 2))


def limbs_in_spare_slots(patch):
    joined = BulkProgram._joined

    def leaky(self, output, part, masks, reply):
        return self.evaluators[1].add_plain(
            joined(self, output, part, masks, reply), masks[0] * (np.arange(256) > 2)
        )

    patch.setattr(BulkProgram, "_joined", leaky)


FAULTS = {
    a_full_group_never_wraps: [wide_limbs],
    messages_follow_the_manifest: [only_used_limbs, setting(planning, "GROUP_TREES", 128)],
    any_challenge_gets_one_shape_of_reply: [
        setting(BulkLayout, "convert", lambda self, values: np.concatenate((values, values <= T // 2))),
        setting(layouts, "_DIGIT_SCALE", 1),
    ],
    results_hold_scores_alone: [limbs_in_spare_slots],
    a_noisy_model_is_refused: [setting(noise, "FLOODING_BUDGET", 15)],
    keys_keep_under_the_spectrum: [setting(keyrings, "_within_spectrum", lambda powers: True)],
}


@pytest.mark.parametrize("check", FAULTS, ids=lambda check: check.__name__)
def test_a_rule_holds_and_its_planted_faults_are_caught(check, monkeypatch):
    assert_caught(check, FAULTS[check], monkeypatch)


@pytest.mark.parametrize("mask", [0, 1, T // 2, T // 2 + 1, T - 1])
def test_the_extreme_masks_come_off(mask, monkeypatch):
    monkeypatch.setattr(program.randomness, "below", lambda bound, count: np.full(count, mask))
    forest = forest_of([ladder([order_key(0)], [0, 1 - 2.0**-28])] * 128)
    assert (batch_scores(small_plan(forest), ROWS) == forest.scores(ROWS)).all()


def test_more_trees_than_a_group_take_another():
    forest = forest_of([ladder([order_key(i % 3)], [0, 1 - 2.0**-28]) for i in range(1025)])
    plan = small_plan(forest)
    assert plan.layout.challenges == 16 and (batch_scores(plan, ROWS) == forest.scores(ROWS)).all()
