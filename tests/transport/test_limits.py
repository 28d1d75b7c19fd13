"""Past a limit there is a refusal with the right status, and honest clients are still served."""

import time
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from grpc import StatusCode

from silentwood import RefusedError, UnavailableError
from silentwood.parties.framing import CHUNK_BYTES
from support import quick
from support.streams import Held, RawStream, metric, stall, until

pytestmark = pytest.mark.usefixtures("small_keys")
MODEL = quick.forest(300)
X = quick.rows(2, 300)
RIGHT = quick.expected(MODEL, X).tolist()
STATES = ("open", "keys", "keyed", "query", "challenged")
ONE_CLIENT = 2 * (quick.KEY_MEMORY + quick.KEY_BYTES)


def stalled(server, channel, states):
    clients = [quick.greeted(server._servicer._server) for _ in states]
    return [stall(channel, c, c.encode(X)[0], state) for c, state in zip(clients, states, strict=True)]


def served(server):
    with quick.connect(server.address) as remote:
        return remote.predict(X).tolist() == RIGHT


def test_every_state_has_a_timeout_that_frees_what_it_held():
    with (
        quick.serve(MODEL, idle_timeout=3, reply_timeout=4) as server,
        grpc.insecure_channel(server.address) as channel,
    ):
        streams = stalled(server, channel, STATES)
        assert {stream.status() for stream in streams} == {StatusCode.DEADLINE_EXCEEDED}
        waits = [stream.call.details().rpartition(" for ")[2] for stream in streams]
        assert waits == ["3 s", "3 s", "4 s", "3 s", "4 s"]
        assert metric(server, "streams") == 0
        assert not any(entry.users for entry in server._servicer._server.keys._entries.values())
        assert metric(server, "key_cache_bytes") == 3 * 2 * quick.KEY_MEMORY


def test_stalled_streams_hold_no_worker_and_give_way_when_streams_run_out():
    options = {
        "workers": 1,
        "queue": 0,
        "max_streams": len(STATES),
        "idle_timeout": 600,
        "reply_timeout": 600,
    }
    with quick.serve(MODEL, **options) as server, grpc.insecure_channel(server.address) as channel:
        streams = stalled(server, channel, STATES)
        assert served(server)
        assert streams[0].status() == StatusCode.RESOURCE_EXHAUSTED


@pytest.mark.parametrize("state", ["keys", "challenged"])
def test_a_stalled_stream_gives_way_when_key_memory_runs_out(state):
    options = {"key_cache_bytes": ONE_CLIENT, "idle_timeout": 600, "reply_timeout": 600}
    with quick.serve(MODEL, **options) as server, grpc.insecure_channel(server.address) as channel:
        (stream,) = stalled(server, channel, [state])
        until(lambda: metric(server, "key_cache_bytes"))
        assert served(server)
        assert stream.status() == StatusCode.RESOURCE_EXHAUSTED


@pytest.mark.parametrize("limit", [{"workers": 1, "queue": 1}, {"max_streams": 2}])
def test_a_full_server_refuses_at_once_and_a_patient_client_gets_through(limit):
    with (
        quick.serve(MODEL, **limit) as server,
        ThreadPoolExecutor() as pool,
        quick.connect(server.address) as patient,
        quick.connect(server.address, retry_for=0) as hasty,
    ):
        hasty.predict(X[:1])
        held = Held(server)
        first = pool.submit(patient.predict, X)
        until(lambda: metric(server, "pending") == 2 and held.begun)
        with pytest.raises(RefusedError) as caught:
            hasty.predict(X[:1])
        assert caught.value.reason == "busy"
        second = pool.submit(patient.predict, X)
        until(lambda: metric(server, "conversations_total", outcome="busy") > 2)
        held.go.set()
        assert first.result().tolist() == second.result().tolist() == RIGHT


def test_one_authenticated_client_cannot_take_every_stream():
    tokens = {"a": "a" * 16, "b": "b" * 16}
    with quick.serve(MODEL, tokens=tokens, max_streams=4) as server, ThreadPoolExecutor() as pool:
        held = Held(server)
        with quick.connect(server.address, token=tokens["a"]) as greedy:
            job = pool.submit(list, greedy.stream(greedy.encode(X.repeat(2, axis=0)), in_flight=4))
            until(lambda: held.begun == 2 and metric(server, "conversations_total", outcome="busy"))
            quick.connect(server.address, token=tokens["b"], retry_for=0).close()
            held.go.set()
            assert [answer.scores[0] for answer in job.result()][::2] == RIGHT


def test_an_oversized_message_is_refused():
    with quick.serve(MODEL) as server, grpc.insecure_channel(server.address) as channel:
        assert RawStream(channel).send([bytes(2 * CHUNK_BYTES)]).status() == StatusCode.RESOURCE_EXHAUSTED
        assert RawStream(channel).send([b"noise"]).status() == StatusCode.INVALID_ARGUMENT
        assert served(server)


def test_work_stops_for_a_client_that_has_gone():
    with quick.serve(MODEL, workers=1) as server, quick.connect(server.address) as remote:
        remote.predict(X[:1])
        held = Held(server)
        with ThreadPoolExecutor() as pool:
            job = pool.submit(remote.predict, X)
            until(lambda: metric(server, "pending") == 2 and held.begun)
            remote.close()
            with pytest.raises(UnavailableError, match="closed"):
                job.result()
        until(lambda: metric(server, "streams") == 0)
        held.go.set()
        until(lambda: metric(server, "pending") == 0)
        assert (held.begun, held.completed) == (1, 0)
        assert served(server)


def test_the_client_has_a_deadline():
    with quick.serve(MODEL) as server, quick.connect(server.address) as remote:
        held, remote._connection._timeout = Held(server), 0.3
        with pytest.raises(UnavailableError, match=r"no answer within 0\.3 s"):
            remote.predict(X[:1])
        held.go.set()


def test_padding_stretches_both_rounds_and_holds_the_worker():
    with quick.serve(MODEL, pad_to=0.3, workers=1) as server, quick.connect(server.address) as remote:
        remote.predict(X[:1])
        start = time.monotonic()
        seconds = [answer.seconds for answer in remote.stream(remote.encode(X), in_flight=2)]
        assert min(seconds) >= 0.33 and time.monotonic() - start >= 0.63


def test_a_cancelled_query_stops_but_keeps_its_padded_worker():
    with quick.serve(MODEL, pad_to=2, workers=1) as server, quick.connect(server.address) as remote:
        held, start = Held(server), time.monotonic()
        with ThreadPoolExecutor() as pool:
            pool.submit(remote.predict, X[:1])
            until(lambda: held.begun)
            remote.close()
        until(lambda: metric(server, "streams") == 0)
        held.go.set()
        until(lambda: metric(server, "pending") == 0)
        assert not held.completed and time.monotonic() - start >= 2


def test_an_overrun_of_the_padding_is_counted():
    with quick.serve(MODEL, pad_to=1e-5) as server:
        assert served(server)
        assert metric(server, "pad_overruns_total") == 4


def test_short_lived_clients_stay_within_the_key_cache():
    with quick.serve(MODEL, key_cache_bytes=2 * ONE_CLIENT) as server:
        for _ in range(6):
            assert served(server)
            assert metric(server, "key_cache_bytes") <= 2 * ONE_CLIENT
        assert metric(server, "key_evictions_total") == 3
