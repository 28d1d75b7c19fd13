"""A batch and its plan within the owner's bounds on memory and disk."""

import errno
import os
import tempfile
import threading
import tracemalloc
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

import silentwood
from silentwood.circuits.bulk import runs, store
from silentwood.circuits.registry import compile_bulk
from silentwood.circuits.watch import AbandonedError
from silentwood.errors import ModelError
from silentwood.fhe.backends.registry import open_backend
from silentwood.fhe.backends.step_table import COMBINE, StepTable
from silentwood.fhe.interfaces import Sum
from silentwood.files import Scratch
from silentwood.forest.order_keys import order_key, order_keys
from support.batches import batch_scores, forest_of, small_plan
from support.boosters import assert_margins, edge_rows, trained
from support.local import LocalRun
from support.paper import tree_of


@pytest.fixture(scope="module")
def crowded():
    """A model whose comparisons do not fit the least memory that a batch can have."""
    model, X = trained(features=3, rounds=8, depth=5)
    rows = edge_rows(model, X, 256)
    return silentwood.load(model), order_keys(rows), lambda scores: assert_margins(scores, model, rows)


LEAST_MEMORY = 4 * 24 * store.level_bytes(256, 11)


def test_past_its_memory_a_batch_waits_on_disk_within_both_bounds(crowded, monkeypatch):
    forest, rows, check = crowded
    plan, held, sizes = small_plan(forest, 2 * LEAST_MEMORY), Counter(), [0]
    put = store.Store.put

    def watched(self, step, ciphertext):
        put(self, step, ciphertext)
        with self._lock:
            entries = [entry for entry in list(self._entries.values()) if not entry.writing]
            held.update(Counter(entry.level for entry in entries if entry.ciphertext is not None) - held)
        sizes.append(self._file.size if self._file else 0)

    monkeypatch.setattr(store.Store, "put", watched)
    check(batch_scores(plan, rows, open_backend("numba", 2)))
    waiting = sum(store.level_bytes(256, level) * count for level, count in held.items())
    assert 0 < waiting <= 2 * LEAST_MEMORY * 3 // 4 - plan.figures()["plan_bytes"]
    assert 0 < max(sizes) <= plan.figures()["disk_bytes"]


def test_past_its_disk_too_comparisons_are_made_again(crowded):
    forest, rows, check = crowded
    roomy = small_plan(forest, 2 * LEAST_MEMORY).figures()
    plan = small_plan(forest, 2 * LEAST_MEMORY, disk=roomy["disk_bytes"] - 1)
    assert plan.figures()["disk_bytes"] < roomy["disk_bytes"] and plan.figures()["steps"] > roomy["steps"]
    check(batch_scores(plan, rows))


def test_bounds_that_no_batch_can_keep_are_named(crowded):
    with pytest.raises(ModelError, match="needs 264 MiB of memory"):
        compile_bulk(crowded[0], 200 << 20, 1 << 40)
    with pytest.raises(ModelError, match="of disk"):
        small_plan(crowded[0], LEAST_MEMORY, disk=0)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_full_disk_ends_every_thread_with_its_error(crowded, monkeypatch):
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **_: open("/dev/full", "w+b"))  # noqa: SIM115
    with pytest.raises(OSError) as raised:
        batch_scores(small_plan(crowded[0], 2 * LEAST_MEMORY), crowded[1], open_backend("numba", 2))
    assert raised.value.errno == errno.ENOSPC
    assert "silentwood-batch" not in [thread.name for thread in threading.enumerate()]


def test_an_abandoned_batch_stops_at_its_next_step(crowded):
    run, steps = LocalRun(small_plan(crowded[0])), []
    combine = run.program.evaluators[0].combine

    def abandoning(*arguments, **options):
        steps.append(run.watch.abandon())
        return combine(*arguments, **options)

    run.program.evaluators[0].combine = abandoning
    with pytest.raises(AbandonedError):
        run.query(crowded[1])
    assert len(steps) == 1


def traced(planning):
    """What it gives, and its peak of memory. The fixed draws are made before."""
    small_plan(forest_of([]))
    tracemalloc.start()
    try:
        return planning(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def bushy(trees, depth, outputs=1, cuts=30):
    """Whole trees of random conditions on four features, each of which has so many cuts."""
    random = np.random.default_rng(0)

    def node(left):
        if not left:
            return list(random.random(outputs))
        return (
            int(random.integers(4)),
            (order_key(random.integers(cuts) / 7),),
            node(left - 1),
            node(left - 1),
        )

    forest = forest_of([tree_of(node(depth)) for _ in range(trees)], features=4)
    return replace(forest, schema=replace(forest.schema, outputs=outputs), base=np.zeros(outputs))


@pytest.mark.parametrize(
    "shape", [(12, 6), (1, 9), (2, 6, 12), (30, 3, 1, 10**6)], ids=["trees", "one tree", "outputs", "cuts"]
)
def test_planning_takes_no_more_than_is_set_aside(shape):
    forest = bushy(*shape)
    plan, peak = traced(lambda: small_plan(forest))
    # The plan that is being made may be the second that a server holds.
    assert peak + plan._recipe.steps.nbytes <= plan.figures()["plan_bytes"] < 4 * peak
    first = runs.Runs(forest, plan.layout, plan._bounds, 8, 1 << 30)
    assert traced(first.add_run)[1] <= first.run_bytes


def test_rehearsing_many_outputs_takes_no_more_than_is_set_aside():
    forest = bushy(1, 1, 30)
    plan, peak = traced(lambda: compile_bulk(forest, 2 << 30, 0))
    assert peak <= plan.figures()["plan_bytes"]


def test_plans_take_their_room_from_the_ciphertexts(crowded):
    forest = crowded[0]
    figures = small_plan(forest, 2 * LEAST_MEMORY).figures()
    assert figures["memory_bytes"] - figures["thread_bytes"] <= 2 * LEAST_MEMORY * 3 // 4
    assert (
        small_plan(replace(forest, wide=forest), 2 * LEAST_MEMORY).figures()["plan_bytes"]
        > figures["plan_bytes"]
    )


@pytest.mark.parametrize(
    "shape",
    [(1, 10), (1, 12), pytest.param((400, 5, 1, 2), marks=pytest.mark.slow)],
    ids=["graph", "tree", "steps"],
)
def test_a_plan_that_does_not_fit_is_refused_within_the_bound(shape):
    forest = bushy(*shape)

    def refused():
        with pytest.raises(ModelError, match="plan of a batch does not fit in 4 MiB of memory: raise"):
            small_plan(forest, LEAST_MEMORY)

    assert traced(refused)[1] < LEAST_MEMORY


def test_a_run_ends_when_its_graph_is_large(monkeypatch):
    forest, rows = bushy(6, 4, 2), order_keys(np.random.default_rng(0).random((256, 4)) * 4)
    whole = small_plan(forest)
    monkeypatch.setattr(runs, "_RUN_SHARE", 2.0**-11)
    plan = small_plan(forest)
    assert plan.figures()["steps"] > whole.figures()["steps"]
    assert (batch_scores(plan, rows) == batch_scores(whole, rows)).all()


class Bytes:
    """An evaluator whose ciphertexts are bytes."""

    stow = staticmethod(memoryview)

    def unstow(self, data, level):
        return data


def three_sums(room):
    """Steps 0, 1 and 2 are used by steps 4, 3 and 5."""
    steps = StepTable()
    for terms in ([], [], [], [(1, 1)], [(0, 1)], [(2, 1)]):
        steps.append(COMBINE, 3, 3, (), Sum(terms))
    return store.Store(Bytes(), steps, store.Quotas({3: room}, 0, 0))


def test_the_ciphertext_that_is_needed_last_gives_way():
    kept = three_sums(room=1)
    for step in range(3):
        kept.put(step, b"%d" % step)
    assert kept._file.read(0, 9) == b"02"
    assert [kept.get(step) for step in range(3)] == [b"0", b"1", b"2"]
    for step in range(6):
        kept.passed(step)
    assert not kept._entries and not kept._held[3] and sorted(kept._vacant[3]) == [0, 1]


def test_a_ciphertext_can_be_used_and_let_go_while_it_is_written(monkeypatch):
    kept, write, seen = three_sums(room=0), Scratch.write, []

    def meanwhile(self, start, content):
        assert not kept._lock.locked()
        seen.append(kept.get(1))
        kept.passed(3)
        seen.append(list(kept._vacant[3]))
        write(self, start, content)

    monkeypatch.setattr(Scratch, "write", meanwhile)
    kept.put(1, b"1")
    assert seen == [b"1", []] and not kept._entries and kept._vacant[3] == [0]
