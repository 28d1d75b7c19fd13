"""Two replicas behind a real nginx, with deploy/nginx.conf and the certificates that the docs make."""

import re
import shutil
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from websockets.exceptions import InvalidStatus

import silentwood
from silentwood import RefusedError, UnavailableError
from silentwood.parties import framing
from silentwood.transport.server.process import server_process
from support import deciders, doomed, quick
from support.nginx import PROGRAM, SHIPPED, running_nginx
from support.sockets import PAGE, Visitor, ending, open_socket, trusting
from support.streams import Held, bulk_program, metric, until

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
FAIL_TIMEOUT = int(re.search(r"fail_timeout=(\d+)s", SHIPPED)[1])

MODEL = quick.forest()
X = quick.rows(50)
RIGHT = quick.expected(MODEL, X).tolist()


@pytest.fixture(scope="module")
def certificates(require, tmp_path_factory):
    require(shutil.which("openssl"), "needs openssl")
    folder, page = tmp_path_factory.mktemp("certificates"), (ROOT / "docs" / "deployment.md").read_text()
    commands = re.search(r"^```sh\n(openssl .*?)^```$", page, re.MULTILINE | re.DOTALL)[1]
    subprocess.run(["sh", "-ec", commands], cwd=folder, check=True)
    return folder


@pytest.fixture
def nginx(require, certificates, tmp_path):
    require(PROGRAM, "needs nginx: apt-get install nginx")
    return partial(running_nginx, tmp_path, certificates)


@pytest.fixture
def connect(certificates, monkeypatch):
    quick.shrink_keys(monkeypatch)
    return lambda address, **options: quick.connect(address, tls_ca=certificates / "ca.pem", **options)


def counts(name, *replicas):
    return np.array([metric(replica, name) for replica in replicas])


def test_a_client_stays_with_one_replica_and_clients_spread(nginx, connect):
    with quick.serve(MODEL) as one, quick.serve(MODEL) as other, nginx(one.address, other.address) as address:
        for clients in range(1, 31):
            before = counts("queries_total", one, other)
            with connect(address, retry_for=0) as remote:
                assert remote.predict(X[:4]).tolist() == RIGHT[:4]
            assert sorted(counts("queries_total", one, other) - before) == [0, 4]
            assert counts("key_uploads_total", one, other).sum() == clients
            if clients >= 6 and counts("key_uploads_total", one, other).all():
                break
        assert counts("key_uploads_total", one, other).all()


def test_the_batches_of_one_job_spread_and_outlast_the_timeouts_for_rows(nginx, connect, monkeypatch):
    monkeypatch.setattr(framing, "HEARTBEAT_SECONDS", 0.2)
    model, rows = quick.forest(1), quick.rows(3 * 16384, 1)
    with ExitStack() as stack:
        replicas = [stack.enter_context(quick.serve(model)) for _ in range(2)]
        held = [Held(bulk_program(replica)) for replica in replicas]
        address = stack.enter_context(nginx(*(replica.address for replica in replicas), hasty=True))
        remote = stack.enter_context(connect(address, retry_for=0, bulk=True))
        job = stack.enter_context(ThreadPoolExecutor()).submit(remote.predict, rows)
        for each in held:
            stack.callback(each.go.set)
        until(lambda: all(each.begun for each in held))
        time.sleep(4)
        for each in held:
            each.go.set()
        np.testing.assert_array_equal(job.result(), quick.expected(model, rows))
        assert sorted(counts("batches_total", *replicas)) == [1, 2]


def test_a_greeting_survives_its_replica(nginx, connect):
    with doomed.spare(*doomed.FATES[0]) as dying, quick.serve(MODEL) as other:
        place = doomed.listen(dying)
        # The first greeting goes to the first replica.
        with nginx(place, other.address) as address, connect(address) as remote:
            assert dying.wait(60) == -signal.SIGKILL
            with quick.serve(MODEL, place):
                assert remote.predict(X, bulk=False).tolist() == RIGHT


@pytest.mark.parametrize("fate", doomed.FATES[1:], ids=lambda fate: fate[0])
def test_a_job_survives_the_death_and_return_of_its_replica(nginx, connect, fate):
    with ExitStack() as stack:
        dying = stack.enter_context(doomed.spare(*fate))
        replicas = [stack.enter_context(quick.serve(MODEL)) for _ in range(2)]
        address = stack.enter_context(nginx(*(replica.address for replica in replicas)))
        remote = stack.enter_context(connect(address))
        # One row shows which replica is this client's. The doomed one takes that place, without the keys.
        remote.predict(X[:1])
        other, home = sorted(replicas, key=lambda replica: metric(replica, "queries_total"))
        home.close()
        assert doomed.listen(dying, home.address) == home.address

        job = remote.stream(remote.encode(X), in_flight=3)
        answers = [next(job) for _ in range(25)]
        assert dying.wait(60) == -signal.SIGKILL
        revived = stack.enter_context(quick.serve(MODEL, home.address))
        time.sleep(FAIL_TIMEOUT + 1)
        answers += job

        assert [answer.scores[0] for answer in answers] == RIGHT
        assert counts("queries_total", other, revived).all()
        assert counts("queries_total", other, revived).sum() <= len(X)


def test_tokens_and_refusals_pass_through(nginx, connect):
    options = {"tokens": {"ward-3": "t" * 16}, "budget": 2}
    with ExitStack() as stack:
        replicas = [stack.enter_context(quick.serve(MODEL, **options)).address for _ in range(2)]
        address = stack.enter_context(nginx(*replicas))
        with pytest.raises(RefusedError, match="token is missing or wrong"):
            connect(address)
        with connect(address, token="t" * 16) as remote:
            assert remote.predict(X[:2]).tolist() == RIGHT[:2]
            with pytest.raises(RefusedError, match="budget of 2"):
                remote.predict(X[:1])


def test_decisions_pass_through_by_the_row_and_in_bulk(nginx, connect):
    classes = deciders.decider("four classes")
    with ExitStack() as stack:
        replicas = [stack.enter_context(quick.serve(classes.load())) for _ in range(2)]
        address = stack.enter_context(nginx(*(replica.address for replica in replicas)))
        remote = stack.enter_context(connect(address, retry_for=0))
        assert remote.predict(deciders.X[:8]).tolist() == classes.right[:8]
        assert sorted(counts("queries_total", *replicas)) == [0, 8]
        assert remote.predict(deciders.X, bulk=True).tolist() == classes.right


@pytest.mark.parametrize("mutual", [False, True])
def test_sockets_pass_through_and_stay_with_their_keys(nginx, certificates, monkeypatch, caplog, mutual):
    quick.shrink_keys(monkeypatch)
    options = {"web": "127.0.0.1:0", "web_origins": PAGE, "tokens": {"ward-3": "t" * 16}}
    if mutual:
        options |= {"tls_cert": certificates / "server.pem", "tls_key": certificates / "server.key"}
    tls = trusting(*(certificates / name for name in ("ca.pem", "ward-3.pem", "ward-3.key")))
    with ExitStack() as stack:
        replicas = [stack.enter_context(quick.serve(MODEL, **options)) for _ in range(2)]
        web = [replica.web_address for replica in replicas]
        address = stack.enter_context(nginx(*(each.address for each in replicas), mutual=mutual, web=web))
        with pytest.raises(InvalidStatus, match="403"):
            open_socket(address, tls=tls, origin="https://other.example.org")
        with open_socket(address, tls=tls) as refused:
            assert ending(refused) == (["unauthenticated"], 4016)
        assert "'forwarded': '127.0.0.1'" in caplog.text

        visitor = Visitor(address, tls=tls, token="t" * 16)
        routed = {"query": f"?keys={visitor.client.keys().digest.hex()}"}
        assert visitor.scores(X[:4], **routed) == RIGHT[:4]
        other, home = sorted(replicas, key=lambda replica: metric(replica, "queries_total"))
        assert counts("queries_total", other, home).tolist() == [0, 4]
        home.close()
        assert visitor.converse(visitor.query(X[0], upload=True), **routed).scores[0] == RIGHT[0]


def test_real_encryption_with_tls_on_both_legs_and_a_drain(nginx, certificates, iris):
    model, rows, margins = iris
    ours = ["--tls-cert", f"{certificates}/server.pem", "--tls-key", f"{certificates}/server.key"]
    trust = {"tls_ca": certificates / "ca.pem"}
    theirs = {"tls_cert": certificates / "ward-3.pem", "tls_key": certificates / "ward-3.key"}
    with ExitStack() as stack:
        options = [*ours, "--threads", "1", "--log-level", "debug"]
        replicas = [stack.enter_context(server_process(model, *options)) for _ in range(2)]
        address = stack.enter_context(nginx(*(replica.address for replica in replicas), mutual=True))
        with pytest.raises(UnavailableError, match="cannot reach"):
            silentwood.connect(address, **trust, retry_for=0)
        remote = stack.enter_context(silentwood.connect(address, **trust, **theirs))

        def uploads():
            answers = list(remote.stream(remote.encode(rows)))
            np.testing.assert_allclose([answer.scores for answer in answers], margins, atol=1e-5)
            return [answer.key_bytes > 4 << 20 for answer in answers]

        assert uploads() == [True, False, False]
        (home,) = (replica for replica in replicas if '"answered"' in replica.log())
        home.process.terminate()
        until(lambda: '"draining"' in home.log())
        assert sum(uploads()) == 1
        assert home.process.wait(60) == 0
