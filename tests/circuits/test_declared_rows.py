"""A batch answers only the rows that it declared, however many the client put in it.

The check passes, and then fails on each fault that is planted for it.
"""

from functools import partial

import numpy as np
import pytest

from silentwood.circuits.bulk.program import BulkProgram
from silentwood.circuits.decisions import program as deciding
from silentwood.fhe import randomness
from support.batches import SMALL_RINGS, small_plan
from support.decisions import banded, batch_plan, keys_for, labelled, lookup
from support.local import LocalRun
from support.planting import assert_caught

PLANS = {
    "scores": partial(small_plan, lookup([[3, 1], [-2, 5]])),
    "bands": partial(batch_plan, banded([3, -2], [-2, 0.5])),
    "classes": partial(batch_plan, labelled([[0, 2, 1], [1, 0, 3]])),
}
DECLARED, RUNS = 5, 3


def views(plan, declared):
    """For each round, all that the client decrypts in each of some runs, and then the last outputs."""
    run = LocalRun(plan)
    seen = [[] for _ in run.keyrings]
    for keyring, kept in zip(run.keyrings, seen, strict=True):
        keyring.decrypt = lambda data, kept=kept, real=keyring.decrypt: kept.append(real(data)) or kept[-1]
    rows = np.resize(keys_for(2), (plan.layout.rows, 1))
    outputs = [run.query(rows, declared)[1] for _ in range(RUNS)][-1]
    return [np.reshape(each, (RUNS, -1, len(each[0]))) for each in seen], outputs


def assert_uniform(values, modulus):
    """No slot keeps its value or has a zero more than by chance, and they fill the range evenly."""
    shares = values / modulus
    assert (values == 0).sum() <= 6 + 4 * values.size / modulus
    assert not (values == values[0]).all(axis=0).any()
    assert np.abs(np.sort(shares, axis=None) - np.linspace(0, 1, shares.size)).max() < 4 / np.sqrt(
        shares.size
    )
    for axis in range(3):
        steps = np.diff(values, axis=axis) % modulus
        assert (
            steps.size == 0 or np.unique(steps, return_counts=True)[1].max() <= 12 + 8 * steps.size / modulus
        )


def only_declared_rows_are_answered(kind, short, declared=DECLARED):
    plan = PLANS[kind](short=short)
    layout, (seen, outputs) = plan.layout, views(plan, declared)
    assert (outputs[:DECLARED] == views(plan, None)[1][:DECLARED]).all()
    for number, (values, keys) in enumerate(zip(seen, layout.key_plans, strict=True)):
        slots = np.arange(values.shape[-1])
        if number < 2:
            hidden = slots >= (declared or layout.rows) * number
        else:
            hidden = (slots % layout.rows >= declared) & (
                slots < layout.packings[number - 2].groups * layout.rows
            )
        assert_uniform(values[..., hidden], keys.parameters.plain_modulus)


@pytest.mark.parametrize("short", [False, True])
@pytest.mark.parametrize("kind", PLANS)
def test_only_declared_rows_are_answered(kind, short):
    only_declared_rows_are_answered(kind, short)


def test_the_spare_slots_of_a_short_batch_show_nothing():
    only_declared_rows_are_answered("scores", short=True, declared=None)


@pytest.mark.parametrize("declared", [100, 300])
@pytest.mark.parametrize("kind", PLANS)
def test_the_declared_rows_are_counted_across_the_parts_of_a_batch(kind, declared, monkeypatch):
    """As on the real rings, the later rounds take more than one ciphertext for a value of every row."""
    monkeypatch.setitem(SMALL_RINGS, "bulk", SMALL_RINGS["bulk-deep"])
    plan = PLANS[kind](short=False)
    layout, (seen, outputs) = plan.layout, views(plan, declared)
    assert layout.rows == 512 and (outputs[:declared] == views(plan, None)[1][:declared]).all()
    for number in range(1, len(seen)):
        each = layout.packings[number - 2].outputs if number > 1 else 1
        by_row = seen[number].reshape(RUNS, -1, 2, each, 256).swapaxes(2, 3).reshape(RUNS, -1, 512)
        assert_uniform(by_row[..., declared:], layout.key_plans[number].parameters.plain_modulus)


def padding(fill):
    def padded(values, length, bound):
        return np.hstack((values, np.broadcast_to(fill(len(values), length, bound), (len(values), length))))[
            :, :length
        ]

    return lambda patch: patch.setattr(randomness, "padded", padded)


def one_row_more(patch):
    answer = BulkProgram.answer
    patch.setattr(
        BulkProgram,
        "answer",
        lambda self, n, keys, state, *rest: answer(
            self, n, keys, state if n or not state else state + 1, *rest
        ),
    )


def decisions_for_all(patch):
    answerer = deciding.answerer
    patch.setattr(deciding, "answerer", lambda packing, *rest: answerer(packing, *rest[:-1], packing.rows))


def masks_for_first_slots_alone(patch):
    def masked(self, total, keys):
        evaluator, layout = self.evaluators[0], self.layout
        mask = randomness.below(65537, 256) * (np.arange(256) % layout.stride == 0)
        return evaluator.release(evaluator.add_plain(total, mask * layout.factor), keys), layout.by_row(mask)

    patch.setattr(BulkProgram, "_masked", masked)


FAULTS = {
    "no mask": ("scores", padding(lambda count, length, bound: 0)),
    "a narrow mask": ("scores", padding(lambda count, length, bound: randomness.below(1 << 30, length))),
    "one mask for all rows": (
        "scores",
        padding(lambda count, _, bound: randomness.below(bound, count)[:, None]),
    ),
    "one mask for all outputs": (
        "scores",
        padding(lambda count, length, bound: randomness.below(bound, length)),
    ),
    "one row more": ("scores", one_row_more),
    "bands for all": ("bands", decisions_for_all),
    "classes for all": ("classes", decisions_for_all),
    "bare sums beside a row": ("scores", masks_for_first_slots_alone),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_planted_fault_is_caught(fault, monkeypatch):
    kind, plant = FAULTS[fault]
    assert_caught(lambda: only_declared_rows_are_answered(kind, short=True), [plant], monkeypatch)
