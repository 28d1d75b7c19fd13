"""All that a client decrypts has one distribution for each label, and planted faults would change that.

It is what someone who knew only the label would draw: independent uniform values, with zeros at uniform
places. The checks hold it to that for scores that are as alike and as unlike as they can be. Nothing can seed
the randomness under test, so each check fails by chance about once in 10^9 runs.
"""

import math
from functools import cache, partial
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from silentwood.circuits.bulk.program import BulkProgram
from silentwood.circuits.decisions import answering, forms, program
from silentwood.circuits.decisions.digits import DIGITS
from silentwood.circuits.decisions.program import DecidingProgram
from silentwood.circuits.packed.program import PackedProgram
from silentwood.fhe import randomness
from support.decisions import banded, batch_plan, keys_for, labelled, row_plan
from support.local import LocalRun
from support.planting import assert_caught, setting, wrapping

CHANCE = 1e-13
T = 65537
# Each non-zero value's logarithm, so that a ratio is a difference.
LOGARITHMS = np.zeros(T, dtype=np.int64)
LOGARITHMS[[pow(3, power, T) for power in range(T - 1)]] = np.arange(T - 1)
SINGLE_ROWS = 60


def assert_uniform(values, size):
    """No value is too common, and nor is any sixteenth of the range."""
    values = np.ravel(values)
    for bins, share in ((values, 1 / size), (values * 16 // size, -(-size // 16) / size)):
        most = np.unique(bins, return_counts=True)[1].max()
        assert stats.binom.sf(most - 1, len(values), share) * math.ceil(1 / share) > CHANCE


def assert_independent(values, size):
    """Of (variables, samples). A value that is used twice shows in the differences between its two places."""
    assert_uniform(values, size)
    for lag in {1, 2, DIGITS} & set(range(len(values))):
        assert_uniform((values[lag:] - values[:-lag]) % size, size)
    for lag in {1, 256} & set(range(values.shape[1])):
        assert_uniform((values[:, lag:] - values[:, :-lag]) % size, size)


def assert_blinded(counts):
    """Of (counts, samples): all but the zeros are independent, and uniform among the non-zero values."""
    drawn = np.random.default_rng(0).integers(T - 1, size=counts.shape)
    assert_independent(np.where(counts, LOGARITHMS[counts], drawn), T - 1)
    assert_uniform(counts[counts > 0] - 1, T - 1)


def view(plan, row):
    """All that a client decrypts after round 1, over many samples of one row, each as (..., samples).

    That is the masked scores, each deciding round's (groups, outputs), and for single rows their raw slots.
    """
    layout, run, seen = plan.layout, LocalRun(plan), [[], *([] for _ in plan.layout.packings)]
    slots, answer = [], run.program.answer

    def recorded(number, *arguments):
        answered, state = answer(number, *arguments)
        keyring, scalar = run.keyrings[number], layout.rounds[number].scalar
        values = list(map(keyring.decrypt_scalar if scalar else keyring.decrypt, answered))
        if number == 1:
            seen[0].append(np.reshape(values, (-1, layout.rows)))
        elif number:
            packing = layout.packings[number - 2]
            seen[number - 1].append(np.stack(list(packing.unpack(values))))
            if number == 2 and layout.rows == 1:
                used = packing.copies * packing.groups * packing.inputs
                assert not np.array(values)[:, used:].any()
                slots.append(np.array(values)[: packing.outputs // packing.copies, :used].ravel())
        return answered, state

    run.program.answer = recorded
    for _ in range(SINGLE_ROWS if layout.rows == 1 else 2):
        run.query(row if layout.rows == 1 else np.tile(row, (layout.rows, 1)))
    if slots:
        assert_independent(np.transpose(slots), T)
    masked, *rounds = (np.concatenate(each, axis=-1) for each in seen)
    assert_independent(masked, layout.modulus)
    assert_uniform(masked % 256, 256)
    return rounds


def scores_in_one_band_look_alike(plan):
    """One is the least step above an edge, and one is as far from it as a score can be."""
    scores = [-400, 2.0**-28, 400]
    made = plan(banded(scores, [-1, 0, 400]))
    for row in keys_for(3)[1:]:
        ((counts,),) = view(made, row)
        zeros = counts.reshape(3, DIGITS, -1) == 0
        assert (zeros.sum(axis=1).T == [1, 1, 0]).all()
        assert_independent(zeros[:2].argmax(axis=1), DIGITS)
        assert_blinded(counts)


def rankings_with_one_winner_look_alike(plan):
    """The losers are in one order and all but tied, or in the other and far apart."""
    made = plan(labelled([[0, 2.0**-24, 2.0**-25], [-1, 200, -200]]))
    for row in keys_for(2):
        pairs, (last,) = view(made, row)
        counts, payloads = pairs[:, :DIGITS], pairs[:, DIGITS:]
        zeros = counts == 0
        assert (zeros.sum(axis=1) == 1).all()
        assert_independent(zeros.argmax(axis=1), DIGITS)
        assert_blinded(counts.reshape(3 * DIGITS, -1))
        outcomes = (zeros * payloads).sum(axis=1)
        assert_uniform(outcomes.T @ [1, 3, 9], 27)
        assert_uniform(payloads[~zeros], T)
        both = ~zeros & (payloads > 0)
        assert_uniform((LOGARITHMS[payloads] - LOGARITHMS[counts])[both] % (T - 1), T - 1)
        assert ((last == 0).T == [False, True, False]).all()
        assert_blinded(last)


def drawing(module, **replaced):
    """Faulty randomness, for one module alone."""
    return setting(module, "randomness", SimpleNamespace(**vars(randomness) | replaced))


def below_for(chosen, faulty):
    """`below`, which goes wrong for the bounds that are `chosen`."""
    return lambda bound, count: (faulty if chosen(bound) else randomness.below)(bound, count)


def zeros(_, count):
    return np.zeros(count, dtype=np.int64)


def repeated(bound, count):
    return np.full(count, randomness.below(bound, 1)[0])


def score_masks(faulty):
    return drawing(program, below=below_for(lambda bound: bound > T, faulty))


def outcome_masks(faulty):
    return drawing(program, below=below_for(lambda bound: bound < T, faulty))


def shifts(faulty):
    return drawing(forms, below=below_for(lambda bound: bound == DIGITS, faulty))


def one_shift_for_a_querys_tests(patch):
    kept, draw = cache(forms._shifted), DecidingProgram._draw_masks
    patch.setattr(forms, "_shifted", kept)
    patch.setattr(DecidingProgram, "_draw_masks", lambda self: kept.cache_clear() or draw(self))


def one_mask_for_all_of_a_row(field):
    def wrap(draw):
        def drawn(self):
            masks = draw(self)
            return masks._replace(
                **{field: np.broadcast_to(getattr(masks, field)[0], getattr(masks, field).shape)}
            )

        return drawn

    return wrapping(DecidingProgram, "_draw_masks", wrap)


def one_blind_for_a_rows_counts(patch):
    def blinded(counts, modulus):
        forms_, rows = counts.constants.shape
        return counts.times(np.tile(randomness.non_zero(modulus, rows), (forms_, 1)))

    patch.setattr(forms, "_blinded", blinded)


def the_cover_is_the_blind(patch):
    kept, test = cache(randomness.non_zero), program.masked_test
    drawing(forms, non_zero=kept, below=below_for(lambda bound: bound == T, kept))(patch)
    patch.setattr(program, "masked_test", lambda *arguments: kept.cache_clear() or test(*arguments))


def the_last_round_is_not_blinded(patch):
    wrapping(forms, "_blinded", lambda real: lambda c, t: c if len(c.constants) == 3 else real(c, t))(patch)


def scores_leave_bare(patch):
    def bare(finish):
        return lambda *arguments: finish(*arguments[:5], *map(np.zeros_like, arguments[5:]))

    for scoring in (PackedProgram, BulkProgram):
        wrapping(scoring, "finish", bare)(patch)


IN_BOTH_VIEWS = [
    scores_leave_bare,
    score_masks(lambda bound, count: randomness.below(bound // 16, count)),
    score_masks(lambda bound, count: randomness.below(bound, count) >> 8 << 8),
    score_masks(cache(randomness.below)),
    shifts(zeros),
    shifts(cache(randomness.below)),
    one_shift_for_a_querys_tests,
    drawing(forms, non_zero=lambda _, count: np.ones(count, dtype=np.int64)),
    drawing(forms, non_zero=lambda _, count: randomness.non_zero(256, count)),
    one_blind_for_a_rows_counts,
]


IN_A_ROWS_VIEW = [drawing(answering, below=zeros), drawing(answering, below=cache(randomness.below))]


IN_A_BATCHS_VIEW = [score_masks(repeated), shifts(repeated)]


IN_A_WINNERS_VIEW = [
    one_mask_for_all_of_a_row("scores"),
    outcome_masks(zeros),
    drawing(forms, below=below_for(lambda bound: bound == T, zeros)),
    the_cover_is_the_blind,
    the_last_round_is_not_blinded,
]

FAULTS = {
    "one band, rows": (
        partial(scores_in_one_band_look_alike, row_plan),
        [scores_leave_bare, shifts(zeros), *IN_A_ROWS_VIEW],
    ),
    "one band, batches": (
        partial(scores_in_one_band_look_alike, batch_plan),
        IN_BOTH_VIEWS + IN_A_BATCHS_VIEW,
    ),
    "one winner, rows": (partial(rankings_with_one_winner_look_alike, row_plan), [outcome_masks(zeros)]),
    "one winner, batches": (
        partial(rankings_with_one_winner_look_alike, batch_plan),
        [*IN_BOTH_VIEWS, *IN_A_WINNERS_VIEW, one_mask_for_all_of_a_row("outcomes"), outcome_masks(repeated)],
    ),
}


@pytest.mark.parametrize("rule", FAULTS)
def test_a_rule_holds_and_its_planted_faults_are_caught(rule, monkeypatch):
    assert_caught(*FAULTS[rule], monkeypatch)
