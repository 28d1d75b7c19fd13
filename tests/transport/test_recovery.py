"""Restarts, evictions, other replicas and stored keys."""

import itertools
import os
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

import silentwood
from silentwood import InputError, RefusedError, UnavailableError
from silentwood.parties import Client
from silentwood.transport.client.key_file import load_key_file, save_key_file
from support import doomed, quick
from support.streams import metric

MODEL = quick.forest()
X = quick.rows(50)
RIGHT = quick.expected(MODEL, X).tolist()


@pytest.mark.parametrize(
    ("fates", "in_flight"),
    [
        (doomed.FATES[5:6], 3),
        *(pytest.param(doomed.FATES, count, marks=pytest.mark.slow) for count in (1, 3)),
    ],
)
def test_a_job_survives_a_kill_at_each_step(small_keys, fates, in_flight):
    """Each server dies at its step, and the next takes over its port."""
    with ThreadPoolExecutor(1) as pool, ExitStack() as stack:
        servers = [stack.enter_context(doomed.spare(*fate)) for fate in (*fates, ())]
        address = doomed.listen(servers[0])

        def revive():
            for dying, spare in itertools.pairwise(servers):
                assert dying.wait() == -signal.SIGKILL
                assert doomed.listen(spare, address) == address

        revived = pool.submit(revive)
        with quick.connect(address, retry_for=120) as remote:
            answers = list(remote.stream(remote.encode(X), in_flight))
        revived.result(timeout=1)
    assert [answer.scores[0] for answer in answers] == RIGHT


def test_evicted_keys_are_sent_again(small_keys):
    with quick.serve(MODEL, key_cache_bytes=2 * (quick.KEY_MEMORY + quick.KEY_BYTES)) as server:
        with quick.connect(server.address) as one, quick.connect(server.address) as other:
            for remote in (one, other, one):
                assert remote.predict(X[:3]).tolist() == RIGHT[:3]
        assert metric(server, "key_uploads_total") == 3


def test_a_job_survives_a_new_replica_for_every_stream(small_keys):
    with quick.serve(MODEL) as server, quick.connect(server.address, retry_for=0) as remote:
        server._servicer._server.keys.borrow = lambda *_: None
        assert remote.predict(X[:5]).tolist() == RIGHT[:5]


@pytest.mark.parametrize(
    "change", [{"model": quick.forest(names="y")}, {"model": quick.forest(seed=5), "revision": "2"}]
)
def test_no_scores_come_under_a_stale_manifest(small_keys, change):
    with quick.serve(MODEL) as first, quick.connect(first.address) as remote:
        answers = remote.stream(remote.encode(X))
        assert next(answers).scores == RIGHT[0]
        first.close()
        with quick.serve(address=first.address, **change) as second:
            for job in (lambda: next(answers), lambda: remote.predict(X, bulk=False)):
                with pytest.raises(RefusedError, match="model has changed"):
                    job()
            assert metric(second, "queries_total") == 0


def test_a_server_that_stays_away_is_named(small_keys):
    with quick.serve(MODEL) as server, quick.connect(server.address, retry_for=0.3) as remote:
        server.close()
        with pytest.raises(UnavailableError, match=f"cannot reach {server.address} .connection refused"):
            remote.predict(X, bulk=False)


def test_stored_keys_spare_the_upload_and_outlive_a_restart(tmp_path):
    """Real encryption, and so keys far above gRPC's default limit of 4 MiB."""

    def key_bytes(server):
        with silentwood.connect(server.address, keys=tmp_path / "keys") as remote:
            (answer,) = remote.stream(remote.encode(X[:1]))
        assert answer.scores == RIGHT[0]
        return answer.key_bytes

    with silentwood.serve(MODEL, "127.0.0.1:0", threads=1) as server:
        assert key_bytes(server) > 4 << 20
        assert key_bytes(server) == 0
    with silentwood.serve(MODEL, "127.0.0.1:0", threads=1) as server:
        assert key_bytes(server) > 4 << 20
    assert [(path.name, path.stat().st_mode & 0o777) for path in tmp_path.iterdir()] == [("keys", 0o600)]


def test_no_query_is_sent_under_keys_that_could_not_be_stored(tmp_path):
    folder = tmp_path / "gone"
    folder.mkdir()
    with (
        silentwood.serve(MODEL, "127.0.0.1:0", threads=1, budget=1, tokens={"ann": "a" * 32}) as server,
        silentwood.connect(server.address, token="a" * 32, keys=folder / "keys") as remote,
    ):
        folder.rmdir()
        with pytest.raises(InputError, match="cannot keep keys"):
            remote.predict(X[:1])
        folder.mkdir()
        # The budget's one query is still there.
        assert remote.predict(X[:1]) == RIGHT[0]
    assert [path.name for path in folder.iterdir()] == ["keys"]


def test_a_key_file_is_never_lost_to_a_mistake(tmp_path, monkeypatch):
    client, path = quick.greeted(quick.server(MODEL), Client), tmp_path / "keys"
    save_key_file(client, path)
    good = path.read_bytes()
    for content, cause in [
        (b"x0,x1\n1,2\n", "not SilentWood keys"),
        (good[:-1], "damaged"),
        (good.replace(b"keys 1\n", b"keys 3\n", 1), "another release"),
    ]:
        path.write_bytes(content)
        with pytest.raises(InputError, match=cause):
            load_key_file(client, path)
        assert path.read_bytes() == content
    path.write_bytes(good)
    path.chmod(0o644)
    with pytest.raises(InputError, match="chmod 600"):
        load_key_file(client, path)
    with pytest.raises(InputError, match="cannot keep keys"):
        load_key_file(client, tmp_path / "none" / "keys")

    def full(_):
        raise OSError(28, "No space left on device")

    path.chmod(0o600)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="No space left"):
        save_key_file(client, path)
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == good
