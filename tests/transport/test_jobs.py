"""The client's jobs: their pace, their choice of bulk, and what is left when one is cut short."""

import asyncio
import threading
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest

import silentwood
from silentwood import ModelError, ProtocolError, RefusedError, SilentWoodError, UnavailableError
from silentwood.parties.client.query import Batch
from silentwood.transport.client import connection, job
from silentwood.transport.client.scope import until_silent
from support import quick
from support.streams import bulk_program, metric, until

pytestmark = pytest.mark.usefixtures("small_keys")
MODEL = quick.forest(1)
SIZE = 16384
X = quick.rows(2 * SIZE + 2, 1)
RIGHT = quick.expected(MODEL, X).tolist()
TOKEN = "t" * 16


@pytest.fixture
def server():
    with quick.serve(MODEL) as running:
        yield running


@pytest.fixture
def remote(server):
    with quick.connect(server.address, _note=(notes := []).append) as connected:
        connected.notes = notes
        yield connected


@pytest.fixture
def full_only(monkeypatch):
    """Before a server is made."""
    monkeypatch.setattr("silentwood.parties.server.offers.BATCH_SIZES", ("full",))


def refuse(program, step, reason, times=1):
    """Make a step refuse its first calls. The list grows with every call."""
    calls, original = [], getattr(program, step)

    def refusing(*arguments):
        calls.append(reason)
        if len(calls) <= times:
            raise RefusedError(reason, "not now")
        return original(*arguments)

    setattr(program, step, refusing)
    return calls


@pytest.mark.parametrize("in_flight", [1, 2])
def test_queries_do_not_wait_for_their_reader(server, remote, in_flight):
    with closing(remote._job(remote.encode(X[:5]), {"in_flight": in_flight}).answers()) as answers:
        first = next(answers)
        until(lambda: metric(server, "queries_total") == 5, 20)
        assert [answer.scores[0] for answer in (first, *answers)] == RIGHT[:5]


def test_a_stalled_reader_bounds_what_is_held_and_a_stream_keeps_step(remote, monkeypatch):
    monkeypatch.setattr(job, "BACKLOG_BYTES", 0)
    rows = remote.encode(X[:5])
    for work, ahead in (remote._job(rows, {"in_flight": 1}), 3), (remote._in_lockstep(rows, 2, False), 2):
        with closing(work.answers()) as answers:
            first = next(answers)
            until(lambda work=work: not work._running and work._lock.acquire() and not work._lock.release())
            assert work._unread == ahead
            assert [answer.scores[0] for answer in (first, *answers)] == RIGHT[:5]


@pytest.mark.parametrize("reason", ["unknown_keys", "busy", "idle", "draining", "internal"])
def test_with_no_retries_a_row_refused_after_its_reply_is_never_sent_again(server, reason):
    with quick.connect(server.address, retry_for=0) as remote:
        remote.predict(X[:1])
        replies = refuse(server._servicer._server.program, "finish", reason)
        with pytest.raises(ProtocolError if reason == "unknown_keys" else RefusedError):
            remote.predict(X[:1])
    assert len(replies) == 1


def test_many_rows_go_in_batches_with_a_short_tail_and_a_lost_batch_is_sent_again(server, remote):
    begun, seen = refuse(bulk_program(server), "begin", "draining"), []
    assert remote.predict(X, progress=seen.append).tolist() == RIGHT
    assert len(begun) == 3
    assert remote.notes[0].endswith("in 2 batches of up to 16,384, and the last 2 one by one")
    assert seen[-1] == (len(X), len(X), ())
    assert {batch.number for status in seen for batch in status.batches} == {1, 2}


def test_keys_are_made_only_for_the_offer_in_use(server, remote):
    assert remote.predict(X[:1]).tolist() == RIGHT[:1]
    short, full = remote._client.batches["short"], remote._client.batches["full"]
    assert not remote._client.has_keys(short) and not remote._client.has_keys(full)
    with quick.connect(server.address) as other:
        (answer,) = other.batches(other.encode(X[:3]))
        assert not other._client.has_keys() and not other._client.has_keys(full)
    assert (answer.rows, answer.scores[:, 0].tolist(), answer.mark) == (3, RIGHT[:3], remote.mark)
    assert answer.bytes_sent > sum(short.sizes["query"])
    assert answer.key_bytes > 2 * quick.KEY_BYTES


def test_a_refused_batch_goes_row_by_row_unless_it_was_demanded_or_has_replied(server, remote, monkeypatch):
    monkeypatch.setattr("silentwood.transport.client.choice._FEW_ROWS", 2)
    monkeypatch.setattr("silentwood.transport.client.costs._ROW_SECONDS", 100)
    for size in ("full", "short"):
        refuse(bulk_program(server, size), "begin", "no_bulk", times=2)
    assert remote.predict(X[:3]).tolist() == RIGHT[:3]
    assert "from row 0 the rows go one by one" in remote.notes[-1]
    refuse(bulk_program(server, "short"), "finish", "no_bulk")
    for bulk in (True, None):
        with pytest.raises(RefusedError, match="not now"):
            remote.predict(X[:3], bulk=bulk)


def test_the_cost_of_going_row_by_row_is_stated_once_and_before_any_row_is_sent(full_only, server):
    def batches_are_over():
        with work._lock:
            return not any(each.span.size for each in work._running.values())

    def note(text):
        if "one by one" in text:
            until(batches_are_over)
            raise UnavailableError(text)

    refuse(bulk_program(server), "begin", "no_bulk", times=2)
    with quick.connect(server.address, _note=note) as remote, pytest.raises(UnavailableError) as caught:
        work = remote._job(remote.encode(X[: 2 * SIZE]), {})
        next(work.answers())
    single, batched = 2 * SIZE * remote._client.terms.query_bytes, 2 * remote._client.bulk.query_bytes
    assert f"moves {single / 1e9:.1f} GB, which is {single / batched:.1f} times the " in str(caught.value)
    assert work._unread == 0 and not work._notes, "no row was started, and no more was to be said"


def test_rows_never_wait_for_a_reader_that_has_had_scores(full_only, server, remote):
    work = remote._job(remote.encode(X[: 2 * SIZE]), {"in_flight": 1}, lockstep=True)
    with closing(work.answers()) as answers:
        next(answers)
        refuse(bulk_program(server), "begin", "no_bulk")
        with work._lock:
            work._lockstep = False
            work._launch()
        until(lambda: metric(server, "queries_total"))
        assert len(work._notes) == 1


def test_a_failure_to_encrypt_is_raised_as_it_is(remote, monkeypatch):
    def failing(_):
        yield from ()
        raise MemoryError

    monkeypatch.setattr(Batch, "_encrypt", failing)
    with pytest.raises(MemoryError):
        remote.predict(X[:1], bulk=True)


def test_a_batch_outlasts_the_timeout_and_is_shown_waiting(server, monkeypatch):
    deadlines, program, waited = [], bulk_program(server, "short"), threading.Event()
    begin = program.begin
    program.begin = lambda *arguments: waited.wait(60) and begin(*arguments)

    def watch(status):
        if any(batch.stage == "waiting" for batch in status.batches):
            waited.set()

    with quick.connect(server.address) as remote:
        converse = remote._connection._converse
        remote._connection._converse = lambda *given: deadlines.append(given[1]) or converse(*given)
        assert remote.predict(X[:2], bulk=True, progress=watch).tolist() == RIGHT[:2]
    assert deadlines == [None]


def test_silence_ends_a_call():
    cancelled = threading.Event()

    class Call(SimpleNamespace):
        def __iter__(self):
            yield b"heartbeat"
            cancelled.wait(60)
            raise RuntimeError

    messages = until_silent(Call(cancel=cancelled.set), 0.05)
    assert next(messages) == b"heartbeat"
    with pytest.raises(TimeoutError):
        next(messages)


def test_a_spent_budget_leaves_the_finished_answers():
    with (
        quick.serve(MODEL, tokens={"a": TOKEN}, budget=3) as server,
        quick.connect(server.address, token=TOKEN, in_flight=1) as remote,
        pytest.raises(RefusedError, match="first 3 of 6 answers") as caught,
    ):
        remote.predict(X[:6])
    assert caught.value.finished.tolist() == remote.finished.tolist() == RIGHT[:3]


def test_an_interrupt_or_a_cancellation_leaves_them_too(server, remote):
    def stop_at_two(stop):
        return lambda status: status.done >= 2 and stop()

    def interrupt():
        raise KeyboardInterrupt

    async def cancelled():
        async with silentwood.connect_async(server.address, _keyring=quick.QuickKeyring) as other:
            task = asyncio.create_task(
                other.predict(X[:150], bulk=False, progress=stop_at_two(lambda: task.cancel()))
            )
            await asyncio.wait([task])
            assert task.cancelled()
            return other.finished

    with pytest.raises(KeyboardInterrupt) as caught:
        remote.predict(X[:150], bulk=False, progress=stop_at_two(interrupt))
    for finished in (caught.value.finished, asyncio.run(cancelled())):
        assert len(finished) >= 2
        assert finished.tolist() == RIGHT[: len(finished)]


def test_a_change_of_model_warns_or_in_strict_mode_stops(server):
    other = quick.forest(1, seed=5)
    with quick.connect(server.address) as lax, quick.connect(server.address, strict=True) as strict:
        old, answers = lax.mark, lax.stream(lax.encode(X[:3]))
        assert next(answers).mark == old != ""
        server.reload(other)
        with pytest.warns(UserWarning, match=f"changed at row 1, from mark {old}") as warned:
            assert [answer.scores[0] for answer in answers] == quick.expected(other, X[1:3]).tolist()
        assert [warning.filename for warning in warned] == [__file__]
        assert lax.mark != old
        with pytest.raises(ModelError, match="changed at row 0") as caught:
            strict.predict(X[:2])
        assert (strict.mark, len(caught.value.finished)) == (old, 0)


def test_a_digest_pins_the_manifest(server, remote):
    quick.connect(server.address, expect=remote.digest).close()
    with pytest.raises(SilentWoodError, match=f"{remote.digest}, not the expected"):
        quick.connect(server.address, expect="0" * 64)


def test_64_bits_are_taken_unless_32_are_asked_for():
    date = np.array([[20240105.0]])
    with quick.serve(quick.wide_forest()) as server:
        with quick.connect(server.address) as remote:
            assert remote.predict(date) == 1.5
        with (
            pytest.warns(UserWarning, match="another answer"),
            quick.connect(server.address, bits=32) as remote,
        ):
            assert remote.predict(date) == 0.5


def test_a_wait_for_the_server_is_told(server, monkeypatch):
    monkeypatch.setattr(connection, "QUIET_SECONDS", 0)

    def note(text):
        raise UnavailableError(text)

    with quick.connect(server.address, _note=note) as remote:
        server.close()
        with pytest.raises(UnavailableError, match=r"is away .*trying again for \d+ s"):
            remote.predict(X[:1])


def test_progress_reaches_a_notebook_as_one_line(remote, capsys):
    remote.predict(X[:2], progress=True)
    err = capsys.readouterr().err
    assert err.rpartition("\r")[2].startswith(f"[{'#' * 20}]")
    assert err.endswith("2/2 rows\n")
    assert err.count("\n") == 1
