"""Batches and planning behind gRPC: nothing cuts an honest batch off, and nothing holds single rows up."""

import logging
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc
import numpy as np
import pytest

from silentwood import ModelError, RefusedError
from silentwood.circuits import registry
from silentwood.parties import framing
from silentwood.protos.silentwood_pb2 import ServerMessage
from support import quick
from support.streams import Held, RawStream, bulk_program, carry_batch, metric, until

pytestmark = pytest.mark.usefixtures("small_keys")
MODEL = quick.forest(1)
X = quick.rows(9, 1)
RIGHT = quick.expected(MODEL, X).tolist()


def row_is_answered(server):
    with quick.connect(server.address) as remote:
        return remote.predict(X[:1]).tolist() == RIGHT[:1]


def test_batches_outlast_every_timeout_in_line_and_at_work_while_rows_are_answered(monkeypatch):
    monkeypatch.setattr(framing, "HEARTBEAT_SECONDS", 0.05)
    options = {"workers": 1, "queue": 0, "idle_timeout": 2, "reply_timeout": 2, "bulk_disk_bytes": 20 << 20}
    with (
        quick.serve(MODEL, **options) as server,
        grpc.insecure_channel(server.address) as channel,
        ThreadPoolExecutor() as pool,
    ):
        held, heard = Held(bulk_program(server)), ([], [])
        client = quick.greeted(server._servicer._server)
        jobs = [pool.submit(carry_batch, channel, client, X, each) for each in heard]
        until(lambda: held.begun and metric(server, "batch_streams") == 2)
        assert row_is_answered(server)
        until(lambda: min(map(len, heard)) > 2.5 / 0.05)
        assert held.begun == 1 and metric(server, "key_uploads_total") == 2, "the second has no room yet"
        held.go.set()
        assert [job.result() for job in jobs] == [RIGHT, RIGHT]
        beats = [m for each in heard for m in each if ServerMessage.FromString(m).HasField("heartbeat")]
        assert len(set(map(len, beats))) == 1
        assert (metric(server, "batches_total"), metric(server, "queries_total")) == (2, 1)


def test_a_slow_batch_is_not_shed_and_batches_leave_streams_for_rows():
    with quick.serve(MODEL, max_streams=2) as server, grpc.insecure_channel(server.address) as channel:
        server._servicer.streams.grace = 0
        client = quick.greeted(server._servicer._server)
        batch = client.ask_batch(client.encode(X))
        slow = RawStream(channel).send(batch.start())
        first, *rest = next(filter(None, map(batch.receive, slow.call)))
        slow.send([first])
        until(lambda: metric(server, "key_cache_bytes"))
        with pytest.raises(RefusedError, match="queue of batches is full"):
            carry_batch(channel, client, X)
        until(lambda: metric(server, "streams") == 1)
        stalled = RawStream(channel)
        until(lambda: metric(server, "streams") == 2)
        quick.connect(server.address).close()
        assert stalled.status() == grpc.StatusCode.RESOURCE_EXHAUSTED
        for message in slow.send(rest).call:
            slow.send(batch.receive(message))
        assert batch.scores[:, 0].tolist() == RIGHT


def test_a_cancelled_batch_stops_and_frees_its_room():
    with quick.serve(MODEL) as server, ThreadPoolExecutor() as pool:
        held = Held(bulk_program(server))
        with grpc.insecure_channel(server.address) as channel:
            pool.submit(carry_batch, channel, quick.greeted(server._servicer._server), X)
            until(lambda: held.begun)
        until(lambda: metric(server, "streams") == 0)
        assert metric(server, "batch_room") > 0
        held.go.set()
        until(lambda: metric(server, "batch_room") == 0)
        assert not held.completed


def test_a_batch_that_cannot_be_planned_is_refused_and_only_the_log_says_why(caplog, monkeypatch):
    def fail(*_):
        raise ModelError("it needs more memory")

    monkeypatch.setattr(registry, "compile_bulk", fail)
    caplog.set_level(logging.INFO, "silentwood")
    with (
        quick.serve(MODEL) as server,
        grpc.insecure_channel(server.address) as channel,
    ):
        with pytest.raises(RefusedError, match="its log says why") as caught:
            carry_batch(channel, quick.greeted(server._servicer._server), X)
        assert caught.value.reason == "no_bulk" and row_is_answered(server)
    (record,) = (record for record in caplog.records if record.event == "refused")
    assert "memory" in record.fields["cause"]


def test_padding_turns_bulk_off():
    with quick.serve(MODEL, pad_to=0.01) as server, quick.connect(server.address) as remote:
        assert remote._client.bulk is None
        unpadded = quick.greeted(quick.server(MODEL))
        with (
            grpc.insecure_channel(server.address) as channel,
            pytest.raises(RefusedError, match="has changed"),
        ):
            carry_batch(channel, unpadded, X)


def test_planning_holds_up_no_other_client(monkeypatch):
    begun, go, compile_plan = threading.Event(), threading.Event(), registry.compile_plan
    with (
        quick.serve(quick.wide_forest(), workers=1, queue=0) as server,
        grpc.insecure_channel(server.address) as channel,
    ):
        monkeypatch.setattr(
            registry, "compile_plan", lambda *a: (begun.set(), go.wait(90), compile_plan(*a))[2]
        )
        narrow = quick.client(bits=32)
        greeting = narrow.greet()
        stream = RawStream(channel).send(greeting.start())
        assert begun.wait(60)
        with quick.connect(server.address, timeout=60) as remote:
            assert remote.predict(np.array([[20240105.0]])) == 1.5
        go.set()
        greeting.receive(next(stream.call))
        assert narrow.schema.bits == 32
