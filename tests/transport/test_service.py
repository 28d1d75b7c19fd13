import asyncio
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from urllib.request import ProxyHandler, build_opener

import grpc
import numpy as np
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import ProtoReflectionDescriptorDatabase

import silentwood
from silentwood import InputError, ProtocolError, RefusedError, UnavailableError
from silentwood.circuits import registry
from silentwood.protos.silentwood_pb2_grpc import add_InferenceServicer_to_server
from silentwood.transport import logs
from silentwood.transport.contract import ROUTING_KEY, SERVICE
from silentwood.transport.server.event_loop import in_background
from silentwood.transport.server.servicer import Servicer
from support import quick
from support.streams import Held, RawStream, metric, until

pytestmark = pytest.mark.usefixtures("small_keys")
MODEL = quick.forest()
X = quick.rows(6)
RIGHT = quick.expected(MODEL, X).tolist()


@pytest.fixture
def server():
    with quick.serve(MODEL) as running:
        yield running


def test_answers_come_in_order_with_their_costs(server):
    with quick.connect(server.address) as remote:
        answers = list(remote.stream(remote.encode(X), in_flight=3))
    assert [answer.scores[0] for answer in answers] == RIGHT
    assert (
        sum(answer.key_bytes > 2 * quick.KEY_BYTES for answer in answers)
        == metric(server, "key_uploads_total")
        == 1
    )
    assert len({(answer.bytes_sent, answer.bytes_received) for answer in answers}) == 1
    assert set(answers[0].stages) == {"encrypt", "convert", "decrypt"}
    assert 0 < sum(answers[-1].stages.values()) < answers[-1].seconds
    assert sum(a.bytes_sent + a.key_bytes for a in answers) < metric(
        server, "bytes_total", direction="received"
    )


def test_bad_rows_are_refused_before_anything_is_sent(server):
    with quick.connect(server.address) as remote:
        with pytest.raises(InputError):
            remote.predict(np.zeros((2, 7)))
        with pytest.raises(InputError, match="not a classifier"):
            remote.predict_proba(X)
        assert remote.predict(X[:0]).shape == (0,)
        assert metric(server, "key_uploads_total") == 0
    with pytest.raises(UnavailableError, match="closed"):
        remote.predict(X)


def test_sixteen_clients_at_once_each_get_their_own_answers(server):
    def job(seed):
        with quick.connect(server.address) as remote:
            return remote.predict(quick.rows(3, seed=seed)).tolist()

    with ThreadPoolExecutor(16) as pool:
        answers = list(pool.map(job, range(16)))
    assert answers == [quick.expected(MODEL, quick.rows(3, seed=seed)).tolist() for seed in range(16)]
    assert metric(server, "key_sets") == 16


def test_the_asyncio_client_answers_and_cancels(server):
    async def main():
        async with silentwood.connect_async(server.address, _keyring=quick.QuickKeyring) as remote:
            halves = await asyncio.gather(remote.predict(X[:3]), remote.predict_raw(X[3:]))
            assert np.concatenate(halves).tolist() == RIGHT
            held = Held(server)
            task = asyncio.create_task(remote.predict(X))
            await asyncio.to_thread(until, lambda: held.begun == 2)
            task.cancel()
            await asyncio.to_thread(until, lambda: metric(server, "streams") == 0)
            held.go.set()
        again = await silentwood.connect_async(server.address, _keyring=quick.QuickKeyring)
        assert [answer.scores[0] async for answer in again.stream(again.encode(X[:2]))] == RIGHT[:2]
        await again.close()

    asyncio.run(main())
    assert metric(server, "queries_total") == 8


def check_host(port):
    with quick.connect(f"127.0.0.1:{port}", token="t" * 16) as remote:
        assert remote.predict(X[:2]).tolist() == RIGHT[:2]
    with grpc.insecure_channel(f"127.0.0.1:{port}") as channel:
        assert RawStream(channel).status() == grpc.StatusCode.UNAUTHENTICATED
        assert (
            RawStream(channel, [("authorization", "Bearer " + "t" * 16)]).status()
            == grpc.StatusCode.DEADLINE_EXCEEDED
        )


@pytest.fixture
def servicer():
    made = Servicer(quick.server(MODEL), tokens={"one": "t" * 16}, idle_timeout=0.5)
    yield made
    made.close()


def test_the_servicer_joins_a_threaded_server_whose_interceptors_see_the_key_digest(servicer):
    digests = []

    class Spy(grpc.ServerInterceptor):
        def intercept_service(self, continuation, details):
            digests.append(dict(details.invocation_metadata).get(ROUTING_KEY))
            return continuation(details)

    host = grpc.server(ThreadPoolExecutor(4), interceptors=[Spy()])
    servicer.add_to(host)
    port = host.add_insecure_port("127.0.0.1:0")
    host.start()
    try:
        check_host(port)
    finally:
        host.stop(0).wait()
    digest = next(iter(servicer._server.keys._entries))[1][32:]
    assert digests.count(digest.hex()) >= 2 and set(digests) == {None, digest.hex()}


def test_the_servicer_works_on_parsed_messages(servicer):
    async def start():
        host = grpc.aio.server()
        add_InferenceServicer_to_server(servicer, host)
        port = host.add_insecure_port("127.0.0.1:0")
        await host.start()
        return host, port

    host, port = in_background(start()).result()
    try:
        check_host(port)
    finally:
        in_background(host.stop(0)).result()


def test_health_reflection_and_metrics():
    with (
        quick.serve(MODEL, metrics="127.0.0.1:0") as server,
        grpc.insecure_channel(server.address) as channel,
    ):
        for name in ("", SERVICE):
            status = (
                health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(service=name)).status
            )
            assert status == health_pb2.HealthCheckResponse.SERVING
        database = ProtoReflectionDescriptorDatabase(channel)
        assert SERVICE in database.get_services()
        assert database.FindFileContainingSymbol(SERVICE).package == "silentwood.v1"
        with quick.connect(server.address) as remote:
            remote.predict(X)
        with build_opener(ProxyHandler({})).open(f"http://{server.metrics_address}/metrics") as page:
            text = page.read().decode()
    assert "silentwood_queries_total 6.0" in text
    assert 'silentwood_stage_seconds_total{stage="compare"}' in text
    assert remote._client.keys().digest.hex()[:12] not in text


def test_closing_drains_open_queries_and_takes_no_new_ones():
    with quick.serve(MODEL, drain=60) as server, quick.connect(server.address, retry_for=0) as remote:
        held = Held(server)
        with ThreadPoolExecutor() as pool, grpc.insecure_channel(server.address) as channel:
            watcher = health_pb2_grpc.HealthStub(channel).Watch(
                health_pb2.HealthCheckRequest(service=SERVICE)
            )
            next(watcher)
            answer = pool.submit(remote.predict, X[:1])
            until(lambda: held.begun)
            pool.submit(server.close)
            assert next(watcher).status == health_pb2.HealthCheckResponse.NOT_SERVING
            with pytest.raises(RefusedError, match="shutting down"):
                quick.connect(server.address, retry_for=0)
            held.go.set()
            assert answer.result().tolist() == RIGHT[:1]
            assert server.wait(30)


def test_a_slow_start_says_what_it_is_doing_and_ends_warm(monkeypatch, caplog):
    caplog.set_level("INFO", "silentwood")
    compile_plan, release, released = registry.compile_plan, quick.QuickEvaluator.release, []
    monkeypatch.setattr(logs, "_FIRST_WORD_SECONDS", 0)
    monkeypatch.setattr(
        registry, "compile_plan", lambda *a: until(lambda: "planning" in caplog.text) or compile_plan(*a)
    )
    monkeypatch.setattr(
        quick.QuickEvaluator, "release", lambda *a, **k: released.append(k) or release(*a, **k)
    )
    with quick.serve(MODEL) as server:
        assert released and metric(server, "queries_total") == metric(server, "key_sets") == 0


def test_new_tokens_hold_from_the_next_stream_and_bad_ones_change_nothing():
    with (
        quick.serve(MODEL, tokens={"a": "a" * 16}) as server,
        quick.connect(server.address, token="a" * 16) as old,
    ):
        with pytest.raises(InputError, match="at least 16"):
            server.reload(quick.forest(names="y"), tokens={"b": "b"})
        assert old.predict(X[:1]).tolist() == RIGHT[:1]
        server.reload(tokens={"b": "b" * 16})
        with pytest.raises(RefusedError, match="token is missing or wrong"):
            old.predict(X[:1])


def test_a_port_in_use_is_an_error(server):
    for address in (server.address, server.address.replace("127.0.0.1", "localhost")):
        with pytest.raises(InputError, match="already in use"):
            quick.serve(MODEL, address)
    with pytest.raises(InputError, match="cannot serve metrics"):
        quick.serve(MODEL, metrics=server.address)


def test_loopback_goes_past_a_proxy(server, monkeypatch):
    monkeypatch.setenv("grpc_proxy", f"http://{server.address}")  # It is no proxy, so using it would fail.
    for name in ("no_proxy", "no_grpc_proxy"):
        monkeypatch.delenv(name, raising=False)
    with quick.connect(server.address) as remote:
        assert remote.schema == MODEL.schema


def test_errors_cross_processes():
    for error in (ProtocolError("client", "x"), RefusedError("busy", "x"), UnavailableError("x")):
        assert str(pickle.loads(pickle.dumps(error))) == str(error)


def test_a_client_imports_nothing_heavy():
    code = "import sys, silentwood; assert 'grpc' not in sys.modules; silentwood.connect; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert not {"numba", "xgboost", "pandas", "scipy", "sklearn", "prometheus_client"} & set(loaded)
