"""Batches between embedded parties: their size, pace, budget, disk and memory."""

import errno
import os
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from silentwood import InputError, ModelError, ProtocolError, RefusedError
from silentwood.circuits import registry
from silentwood.fhe.backends.seal import SealBackend
from silentwood.parties import Server, framing
from silentwood.parties.server import batches
from support import quick
from support.streams import Held, until
from support.tampering import rewritten

pytestmark = pytest.mark.usefixtures("small_keys")
MODEL = quick.forest(1)
X = quick.rows(16384, 1)
ROWS = len(X)


def score(client, session, X=X[:5], log=None, **options):
    return quick.converse(client.ask_batch(client.encode(X), size="full", **options), session, log)


def keyed(server):
    """A client whose keys the server holds, and the program that they are for."""
    client = quick.greeted(server)
    score(client, server.session())
    return client, server.edition.widest.bulk.program


def booked(batch, session):
    """The flight that follows the booking."""
    (answer,) = session.receive(*batch.start())
    return batch.receive(answer)


def upload(client, session):
    *_, work = map(session.accept, booked(batch_of(client), session))
    return work


def batch_of(client):
    return client.ask_batch(client.encode(X[:5]), size="full")


@pytest.fixture
def spools(monkeypatch):
    made, original = [], tempfile.TemporaryFile
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **kw: made.append(original(**kw)) or made[-1])
    return made


def test_every_batch_has_one_size_whatever_its_rows_and_model():
    sizes = []
    for model, rows in ((MODEL, X), (MODEL, X[:1]), (replace(MODEL, trees=MODEL.trees[:1]), X[:300])):
        server, log = quick.server(model), []
        batch = score(quick.greeted(server), server.session(), rows, log)
        np.testing.assert_array_equal(batch.scores, quick.expected(model, rows)[:, np.newaxis])
        assert batch.mark == server.edition.mark.hex() and not batch.route
        sizes.append([len(message) for _, message in log])
    assert sizes[0] == sizes[1] == sizes[2]
    client = quick.greeted(server)
    for rows in (X[:0], np.vstack([X, X[:1]])):
        with pytest.raises(InputError, match="holds 1 to 16384 rows"):
            client.ask_batch(client.encode(X[:1]).repeat(len(rows), axis=0))


def test_a_batch_is_exact_at_64_bits():
    server = quick.server(quick.wide_forest())
    dates = np.array([[20240104.0], [20240105.0]])
    assert score(quick.greeted(server), server.session(), dates).scores.tolist() == [[0.5], [1.5]]


def test_the_client_encrypts_as_it_sends_and_the_server_only_writes_until_all_is_in(spools):
    server, seen = quick.server(MODEL), []
    client, program = keyed(server)
    keyring, evaluator = client.keys(client.bulk).keyrings[0], program.evaluators[0]
    encrypted, loaded, encrypt, load = [], [], keyring.encrypt, evaluator.load
    keyring.encrypt = lambda values: encrypted.append(1) or encrypt(values)
    evaluator.load = lambda data: loaded.append(1) or load(data)
    session, item = server.session(), client.bulk.sizes["query"][0]
    batch = client.ask_batch(client.encode(X), progress=seen.append)
    for count, message in enumerate(booked(batch, session), 1):
        work = session.accept(message)
        assert not loaded and len(encrypted) * item < count * framing.CHUNK_BYTES + item
        assert spools[-1].tell() > min(count * framing.CHUNK_BYTES, 16 * item) - item
    assert os.fstat(spools[-1].fileno()).st_nlink == 0
    answers = [session.heartbeat(), *work.run()]
    batch.start = lambda: [reply for answer in answers for reply in batch.receive(answer)]
    quick.converse(batch, session)
    assert loaded and spools[-1].closed and not server.batches.room.taken
    assert list(dict.fromkeys(progress.stage for progress in seen)) == [
        "sending",
        "waiting",
        "replying",
        "done",
    ]
    sent = [progress.done for progress in seen if progress.stage == "sending"]
    assert sent == sorted(set(sent)) and (len(sent), sent[-1]) == (count, seen[0].total)


def test_a_batch_that_declares_nothing_spends_all_its_rows_and_is_refused_before_it_is_sent():
    server = quick.server(MODEL, budget=2 * ROWS)
    client, session = quick.greeted(server), server.session()
    assert client.budgeted and not quick.greeted(quick.server(MODEL)).budgeted
    client.budget = 0
    score(client, session, X[:1])
    quick.ask(client, session, X)
    with pytest.raises(RefusedError, match=f"{ROWS - 1} left .* a batch counts as {ROWS}"):
        session.accept(*batch_of(client).start())
    assert quick.ask(client, session, X).done


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"bulk": False}, "turned off"),
        ({"bulk_disk_bytes": 1 << 20}, "more than --bulk-disk-mib"),
        ({"bulk_memory_bytes": 100 << 20}, "MiB of memory"),
        ({"circuit": "baseline+b+k"}, "goes with the circuit packed"),
    ],
)
def test_an_offer_that_could_never_be_used_is_not_made(options, reason):
    server = quick.server(MODEL, **options)
    assert reason in server.edition.widest.no_bulk
    assert quick.greeted(server).no_bulk == "the server does not offer it"


def test_a_backend_without_bulk_offers_none(monkeypatch):
    monkeypatch.setattr(SealBackend, "evaluator", quick.QuickBackend.evaluator)
    assert "backend seal" in Server(MODEL, backend="seal").edition.widest.no_bulk


@pytest.mark.parametrize("step", ["plan", "claim", "write", "spill"])
def test_a_batch_that_cannot_be_taken_costs_nothing_and_rows_go_on(step, monkeypatch, spools):
    def fail(*_):
        raise ModelError("threshold 0.671") if step == "plan" else OSError(errno.ENOSPC, "No space left")

    server = quick.server(MODEL, budget=ROWS)
    client, session, offer = quick.greeted(server), server.session(), server.edition.widest.bulk
    if step == "spill":
        offer.prepare(server.backend)
    places = {
        "plan": (offer, "_compile"),
        "claim": (os, "posix_fallocate"),
        "write": (batches.Upload, "append"),
        "spill": (offer.program, "begin"),
    }
    monkeypatch.setattr(*places[step], fail, raising=False)
    with pytest.raises(RefusedError, match="log says why" if step == "plan" else "No space left") as caught:
        score(client, session)
    assert caught.value.reason == "no_bulk" and b"0.671" not in session.refusal(caught.value)
    assert all(spool.closed for spool in spools) and not server.batches.room.taken
    server.budget.check("", ROWS)
    assert quick.ask(client, session, X).scores == quick.expected(MODEL, X[:1])


def test_a_batch_that_fails_after_its_challenge_stays_spent(monkeypatch):
    def fail(*_):
        raise MemoryError

    server = quick.server(MODEL, budget=2 * 5)
    client, program = keyed(server)
    monkeypatch.setattr(program, "finish", fail)
    with pytest.raises(RefusedError, match="cannot compute this batch"):
        score(client, server.session())
    with pytest.raises(RefusedError, match="spent its budget"):
        server.budget.check("")


def test_uploads_and_spill_share_the_disk(monkeypatch):
    bounds, compile_bulk = [], registry.compile_bulk
    monkeypatch.setattr(registry, "compile_bulk", lambda *a: bounds.append(a[1:]) or compile_bulk(*a))
    size = quick.server(MODEL).edition.widest.bulk.spool_bytes
    server = quick.server(MODEL, bulk_disk_bytes=3 * size, bulk_memory_bytes=1 << 30)
    client, _ = keyed(server)
    assert bounds == [(1 << 30, 2 * size, False)]
    server.edition.widest.bulk.spill_bytes = size // 2
    sessions = [server.session() for _ in range(3)]
    for session in sessions[:2]:
        booked(batch_of(client), session)
    with pytest.raises(RefusedError, match="all the room") as caught:
        score(client, sessions[2])
    assert caught.value.reason == "busy"
    sessions[0].close()
    assert score(client, sessions[2]).done


def test_a_reply_that_is_larger_than_its_query_leaves_less_disk_to_spill(monkeypatch):
    bounds = []
    monkeypatch.setattr(registry, "compile_bulk", lambda *a: bounds.append(a[2]) or True)
    model = replace(MODEL, schema=replace(MODEL.schema, outputs=8, link="identity"), base=np.zeros(8))
    offer = quick.server(model, bulk_disk_bytes=1 << 30).edition.widest.bulk
    offer.plan()
    assert bounds == [(1 << 30) - sum(offer.terms.sizes["reply"])]


def test_a_disk_that_cannot_be_claimed_ahead_still_takes_a_batch(monkeypatch):
    def unsupported(*_):
        raise OSError(errno.EOPNOTSUPP, "Operation not supported")

    monkeypatch.setattr(os, "posix_fallocate", unsupported, raising=False)
    server = quick.server(MODEL)
    scores = score(quick.greeted(server), server.session()).scores
    np.testing.assert_array_equal(scores[:, 0], quick.expected(MODEL, X[:5]))


def test_one_batch_computes_at_a_time_and_one_that_waits_can_leave_unspent():
    server = quick.server(MODEL, budget=4 * 5)
    client, program = keyed(server)
    held, sessions = Held(program), [server.session() for _ in range(3)]
    with ThreadPoolExecutor() as pool:
        runs = []
        for count, session in enumerate(sessions):
            runs.append(pool.submit(upload(client, session).run))
            until(lambda count=count: held.begun + len(server.batches.turn._waiting) == count + 1)
        sessions[1].close()
        assert (runs[1].result(60), held.begun) == ([], 1)
        held.go.set()
        assert runs[0].result() and runs[2].result()
    server.budget.check("", 5)


def test_a_line_is_served_in_order():
    line, order = batches.Line(), []
    line.take(0.5, None)
    with ThreadPoolExecutor() as pool:
        for count, share in enumerate((1, 0.25), 1):
            pool.submit(lambda s=share: (line.take(s, threading.Event()), order.append(s), line.give_back(s)))
            until(lambda count=count: len(line._waiting) == count)
        line.give_back(0.5)
    assert order == [1, 0.25]


def test_a_batch_brings_its_keys_only_to_a_replica_that_lacks_them():
    one, other = quick.server(MODEL), quick.server(MODEL)
    client, _ = keyed(one)
    for server, expected in ((one, "challenge"), (other, "accepted")):
        booked(batch := batch_of(client), server.session())
        assert batch.expected == expected
    assert not client.has_keys()


def test_a_batch_cannot_pass_its_booking_by():
    server = quick.server(MODEL)
    client, _ = keyed(server)
    first = next(booked(batch_of(client), server.session()))
    with pytest.raises(ProtocolError, match="begins with a booking"):
        server.session().receive(rewritten("client", first, lambda m, _: setattr(m, "answers", 0)))
