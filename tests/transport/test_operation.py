"""An operator's day: clients that stall or vanish, a drain, a lack of memory, and a fork."""

import errno
import logging
import os
import signal
import socket
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from fractions import Fraction

import grpc
import numpy as np
import pytest

from silentwood import InputError, RefusedError, UnavailableError
from silentwood.parties.server.batches import MOST_ADMITTED, Line
from silentwood.transport import contract
from silentwood.transport.client import connection
from silentwood.transport.server import running
from silentwood.transport.server.event_loop import in_background
from support import quick
from support.streams import Held, RawStream, bulk_program, carry_batch, metric, stall, until

pytestmark = pytest.mark.usefixtures("small_keys")
MODEL = quick.forest(1)
X = quick.rows(3, 1)
RIGHT = quick.expected(MODEL, X).tolist()
TOKENS = {"slow": "s" * 16, "other": "o" * 16}


@pytest.fixture
def events(caplog):
    caplog.set_level(logging.INFO, "silentwood")
    return lambda *names: [each.fields for each in caplog.records if getattr(each, "event", "") in names]


def client_of(server):
    return quick.greeted(server._servicer._server)


def channel_to(server):
    """With a connection of its own."""
    return grpc.insecure_channel(server.address, [("grpc.use_local_subchannel_pool", 1)])


def book(channel, client, metadata=()):
    """A batch that goes quiet once it has asked for room."""
    return RawStream(channel, metadata).send(client.ask_batch(client.encode(X), size="full").start())


@pytest.mark.parametrize("named", [True, False], ids=["by its name", "by its connection"])
def test_one_client_never_holds_every_place_for_batches(named):
    slow, other = ([("authorization", f"Bearer {token}")] for token in TOKENS.values())
    with (
        quick.serve(MODEL, tokens=TOKENS if named else None, idle_timeout=600) as server,
        ExitStack() as stack,
    ):
        first, second = (stack.enter_context(channel_to(server)) for _ in range(2))
        client, count = client_of(server), MOST_ADMITTED + 2
        stalled = [book(second if named and each % 2 else first, client, slow) for each in range(count)]
        until(lambda: metric(server, "batch_streams") == count and metric(server, "batch_room") >= 3 / 4)
        assert carry_batch(second, client, X, metadata=other) == RIGHT
        assert not any(stream.call.done() for stream in stalled)


@pytest.mark.parametrize("bound", [{"bulk_disk_bytes": 20 << 20}, {"max_streams": 3}], ids=["room", "queue"])
def test_a_batch_that_stalls_in_its_upload_gives_way_to_another(bound):
    with quick.serve(MODEL, idle_timeout=600, **bound) as server, channel_to(server) as channel:
        stalled, streams = book(channel, client_of(server)), server._servicer.streams
        until(lambda: any(each.uploading and each.waiting_since for each in tuple(streams._open)))
        streams.batch_grace = 0
        with quick.connect(server.address) as remote:
            assert remote.predict(X[:1]).tolist() == RIGHT[:1] and not stalled.call.done()
            assert remote.predict(X, bulk="full").tolist() == RIGHT
        assert stalled.status() == grpc.StatusCode.RESOURCE_EXHAUSTED


def test_a_batch_that_has_been_computed_does_not():
    with quick.serve(MODEL, max_streams=3) as server, channel_to(server) as channel:
        client = client_of(server)
        batch = client.ask_batch(client.encode(X), size="full")
        stream = RawStream(channel).send(batch.start())
        while (flight := batch.receive(next(stream.call))) == () or batch.expected != "result":
            stream.send(flight)
        server._servicer.streams.batch_grace = 0
        with pytest.raises(RefusedError, match="queue of batches is full"):
            carry_batch(channel, client, X)
        for message in stream.send(flight).call:
            batch.receive(message)
        assert batch.scores[:, 0].tolist() == RIGHT


@pytest.mark.parametrize(("share", "most"), [("1/4", 3), ("1/3", 2), ("1/2", 1), ("1", 1)])
def test_a_holder_leaves_room_for_one_more_but_always_has_one(share, most):
    line = Line()
    for _ in range(most):
        line.take(Fraction(share), None, "one")
    with pytest.raises(RefusedError):
        line.take(Fraction(share), None, "one")
    assert line.taken == most * Fraction(share)


class Cable:
    """One connection to a server, which can be cut with no word to either end, or closed."""

    def __init__(self, server):
        self._listener, self._ends, self.cut = socket.create_server(("127.0.0.1", 0)), [], False
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        threading.Thread(target=self._join, args=[int(server.address.split(":")[1])], daemon=True).start()

    def _join(self, port):
        with self._listener:
            self._ends = [self._listener.accept()[0], socket.create_connection(("127.0.0.1", port))]
        threading.Thread(target=self._carry, args=self._ends, daemon=True).start()
        self._carry(*reversed(self._ends))

    def _carry(self, source, sink):
        with suppress(OSError):
            while data := source.recv(1 << 16):
                if not self.cut:
                    sink.sendall(data)

    def close(self):
        for end in self._ends:
            with suppress(OSError), end:
                end.shutdown(socket.SHUT_RDWR)


@pytest.mark.parametrize("state", ["open", "keys", "keyed", "challenged"])
def test_a_client_that_vanishes_is_logged_as_gone(state, events):
    with quick.serve(MODEL) as server:
        cable, client = Cable(server), client_of(server)
        with grpc.insecure_channel(cable.address) as channel:
            stream = stall(channel, client, client.encode(X)[0], state)
            until(lambda: [each.session.state for each in tuple(server._servicer.streams._open)] == [state])
            cable.close()
            until(lambda: metric(server, "conversations_total", outcome="gone"))
        assert stream.call.done()
    assert len(events("gone")) == 1 and not events("refused", "failed", "cut off")


def test_one_that_only_stops_sending_is_told_so(events):
    with quick.serve(MODEL) as server, channel_to(server) as channel:
        assert RawStream(channel).send([None]).status() == grpc.StatusCode.INVALID_ARGUMENT
    assert len(events("gone")) == 1


def test_both_ends_drop_a_silent_peer(monkeypatch, events):
    """At a fortieth of the true times. If gRPC went by other settings, it would take over a minute."""
    for module, name in (running, "SERVER_OPTIONS"), (connection, "CHANNEL_OPTIONS"):
        options = dict(getattr(contract, name))
        assert options["grpc.keepalive_time_ms"] + options["grpc.http2.ping_timeout_ms"] == 80_000
        quicker = {key: ms // 40 for key, ms in options.items() if key.endswith("_ms")}
        quicker.pop("grpc.keepalive_timeout_ms")
        monkeypatch.setattr(module, name, list((options | quicker).items()))
    with quick.serve(MODEL) as server, ThreadPoolExecutor() as pool:
        cable, held = Cable(server), Held(server)
        with quick.connect(cable.address, retry_for=0) as remote:
            asking = pool.submit(remote.predict, X[:1])
            until(lambda: held.begun)
            cable.cut = True
            try:
                assert isinstance(asking.exception(40), UnavailableError)
                until(lambda: events("gone"), 15)
            finally:
                held.go.set()
                cable.close()


@pytest.mark.parametrize("drain", [0, 0.1])
def test_each_batch_that_a_drain_cuts_off_is_logged(drain, events, caplog):
    with quick.serve(MODEL) as server, channel_to(server) as channel, ThreadPoolExecutor() as pool:
        held, client = Held(bulk_program(server)), client_of(server)
        pool.submit(carry_batch, channel, client, X)
        until(lambda: held.begun)
        uploading = book(channel, client)
        next(uploading.call)
        closing = pool.submit(server.close, drain)
        try:
            until(lambda: metric(server, "conversations_total", outcome="cut_off") == 2, 30)
        finally:
            held.go.set()
        closing.result()
    assert [(each["bulk"], "--drain" in each["detail"]) for each in events("cut off")] == [(True, True)] * 2
    assert not events("gone", "refused", "failed") and caplog.records[-1].event == "stopped"


@pytest.mark.parametrize(
    ("kind", "arguments", "told", "logged"),
    [
        (OSError, (errno.ENOMEM, "Cannot allocate memory"), "it is out of memory", "out of memory: "),
        (MemoryError, (), "it is out of memory", "out of memory: "),
        (RuntimeError, ("can't start new thread",), "it is out of memory", "out of memory"),
        (OSError, (errno.EMFILE, "Too many open files"), "its log says why", "Too many open files"),
        (OSError, (errno.EDQUOT, "Disk quota exceeded"), "its disk cannot hold", "Disk quota exceeded"),
    ],
)
def test_a_batch_is_refused_for_what_was_truly_lacking(kind, arguments, told, logged, events):
    held, rested = [], []

    def fail(*_):
        ciphertexts = np.zeros(1)
        held.append(weakref.ref(ciphertexts))
        raise kind(*arguments)

    with quick.serve(MODEL) as server, quick.connect(server.address) as remote:
        program = bulk_program(server)
        program.begin, program.evaluators[0].rest = fail, lambda: rested.append(held[0]() is None)
        with pytest.raises(RefusedError, match=told) as caught:
            remote.predict(X, bulk="full")
        assert metric(server, "key_sets") == ("memory" not in told)
    assert caught.value.reason == "no_bulk" and logged in events("refused")[0]["cause"]
    assert rested == [True] * ("memory" in told), "what it held goes back to the system"


def test_a_thread_that_cannot_start_costs_no_place_and_is_named(events, monkeypatch):
    def fail(*_):
        raise RuntimeError("can't start new thread")

    with (
        quick.serve(MODEL, workers=1, queue=0) as server,
        quick.connect(server.address, retry_for=0) as remote,
    ):
        with monkeypatch.context() as patch:
            for pool in server._servicer._workers._first, server._servicer._workers.batches:
                patch.setattr(pool, "submit", fail)
            for bulk, told in ("short", "out of memory"), (False, "its log says why"):
                with pytest.raises(RefusedError, match=told):
                    remote.predict(X[:1], bulk=bulk)
        assert remote.predict(X[:1]).tolist() == RIGHT[:1]
    assert ["out of memory" in each["cause"] for each in events("refused", "failed")] == [True, True]


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_nothing_hangs_in_a_fork_of_a_server():
    async def answer():
        return 0

    with quick.serve(MODEL) as server:
        if not (child := os.fork()):
            status = 1
            try:
                signal.signal(signal.SIGALRM, signal.SIG_DFL)
                signal.alarm(60)
                server.close()
                with pytest.raises(InputError, match="only after the fork"):
                    quick.serve(MODEL)
                status = in_background(answer()).result()
            finally:
                os._exit(status)
        assert os.waitpid(child, 0)[1] == 0
        with quick.connect(server.address) as remote:
            assert remote.predict(X[:1]).tolist() == RIGHT[:1]
