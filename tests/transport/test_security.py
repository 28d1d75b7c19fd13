import logging
import socket

import pytest

from silentwood import InputError, RefusedError, UnavailableError
from silentwood.transport.addresses import Address
from silentwood.transport.logs import JsonLines
from silentwood.transport.security import parse_tokens
from support import quick
from support.certificates import Authority

pytestmark = pytest.mark.usefixtures("small_keys")
MODEL = quick.forest()
X = quick.rows(1)
RIGHT = quick.expected(MODEL, X)
TOKENS = {"a": "a" * 16, "b": "b" * 16}


@pytest.fixture
def authority(tmp_path):
    return Authority(tmp_path)


@pytest.fixture
def no_sockets(monkeypatch):
    """Whatever would open a socket or look up a name fails the test instead."""

    def forbidden(*_, **__):
        pytest.fail("the guard came too late")

    for name in ("insecure_channel", "secure_channel", "server", "aio.server"):
        monkeypatch.setattr(f"grpc.{name}", forbidden)
    monkeypatch.setattr(socket, "getaddrinfo", forbidden)
    monkeypatch.setattr("silentwood.transport.server.running.start_http_server", forbidden)


def predict(server, **options):
    with quick.connect(server.address, retry_for=0, **options) as remote:
        return remote.predict(X)


@pytest.mark.parametrize("host", ["0.0.0.0", "[::]", "192.0.2.1", "localhost.invalid", "127.0.0.1.invalid"])
def test_beyond_loopback_needs_tls_or_insecure(no_sockets, host):
    with pytest.raises(InputError, match=r"not a loopback address.*--insecure"):
        quick.serve(MODEL, f"{host}:50051")
    with pytest.raises(InputError, match=r"not a loopback address.*--insecure"):
        quick.connect(f"{host}:50051", token="t" * 16)
    with pytest.raises(InputError, match="metrics have no TLS"):
        quick.serve(MODEL, metrics=f"{host}:9090")


@pytest.mark.filterwarnings("ignore:anyone who can reach")
def test_tls_or_insecure_lifts_the_guard(monkeypatch, authority):
    monkeypatch.setattr(Address, "loopback", False)  # So that loopback stands in for any other address.
    with quick.serve(MODEL, insecure=True) as server:
        assert predict(server, insecure=True) == RIGHT
    with quick.serve(MODEL, **authority.issue("localhost")) as server:
        assert predict(server, tls_ca=authority.ca) == RIGHT


@pytest.mark.parametrize(
    "text", ["", "50051", "localhost", ":1", "a:65536", "http://a:1", "unix:/x", "::1:5", 5]
)
def test_a_bad_address_is_named(no_sockets, text):
    with pytest.raises(InputError, match="HOST:PORT"):
        quick.connect(text)


def test_tls_from_text_refuses_plain_and_distrustful_clients(authority, tmp_path):
    as_text = {name: path.read_text() for name, path in authority.issue("localhost").items()}
    with quick.serve(MODEL, **as_text) as server:
        assert predict(server, tls_ca=authority.ca.read_text()) == RIGHT
        with pytest.raises(UnavailableError, match="whether the server needs TLS"):
            predict(server)
        for options in ({"tls": True}, {"tls_ca": Authority(tmp_path, "other").ca}):
            with pytest.raises(UnavailableError, match="certificates"):
                predict(server, **options)


def test_mutual_tls_names_each_client_for_its_budget(authority, tmp_path):
    with quick.serve(MODEL, client_ca=authority.ca, budget=1, **authority.issue("localhost")) as server:
        for stranger in ({}, Authority(tmp_path, "other").issue("a")):
            with pytest.raises(UnavailableError):
                predict(server, tls_ca=authority.ca, **stranger)
        assert predict(server, tls_ca=authority.ca, **authority.issue("a")) == RIGHT
        with pytest.raises(RefusedError, match="budget"):
            predict(server, tls_ca=authority.ca, **authority.issue("a"))
        assert predict(server, tls_ca=authority.ca, **authority.issue("b")) == RIGHT


def test_tokens_guard_even_the_manifest_and_logs_hold_no_secret(caplog):
    caplog.set_level(logging.DEBUG, "silentwood")
    with quick.serve(MODEL, tokens=TOKENS, budget=1) as server:
        for token in (None, "c" * 16, "a" * 15):
            with pytest.raises(RefusedError, match="token is missing or wrong"):
                quick.connect(server.address, token=token)
        with quick.connect(server.address, token=TOKENS["a"]) as remote:
            assert remote.predict(X) == RIGHT
        with pytest.raises(RefusedError) as caught:
            predict(server, token=TOKENS["a"])
        assert caught.value.reason == "over_budget"
        assert predict(server, token=TOKENS["b"]) == RIGHT
    records = [record for record in caplog.records if record.name == "silentwood"]
    text = "".join(map(JsonLines().format, records))
    assert '"client": "a", "reason": "over_budget"' in text
    assert not any(secret in text for secret in ("a" * 15, "c" * 16, remote._client.keys().digest.hex()[:8]))
    assert all(r.fields["address"].startswith("127.0.0.1:") for r in records if r.event == "refused")
    assert {name for record in records for name in record.fields} <= {
        *("address", "web", "metrics", "circuit", "backend", "tls", "authenticated"),
        *("digest", "digest_for_0_2", "mark", "bits", "no_bulk"),
        *("client", "reason", "detail", "outcome", "seconds", "streams"),
    }


def test_a_failure_is_logged_but_not_told_or_retried(caplog):
    with quick.serve(MODEL) as server, quick.connect(server.address) as remote:
        server._servicer._server.program.begin = lambda *_: {}["of the model"]
        with pytest.raises(RefusedError, match="its log says why") as caught:
            remote.predict(X)
    assert "of the model" not in str(caught.value)
    assert caplog.text.count("KeyError") == 1


def test_bad_options_are_named_before_any_socket(no_sockets, authority, tmp_path):
    good, other = authority.issue("localhost"), authority.issue("other")
    for options, cause in [
        ({"tls_cert": good["tls_cert"]}, "give both"),
        ({**good, "tls_key": other["tls_key"]}, "does not belong"),
        ({**good, "tls_key": good["tls_cert"]}, "not an unencrypted private key"),
        ({**good, "tls_cert": good["tls_key"]}, "holds no certificate"),
        ({**good, "tls_cert": tmp_path / "none"}, "cannot read the TLS certificate"),
        ({"client_ca": authority.ca}, "server's own certificate"),
        ({"budget": 5}, "per authenticated client"),
        ({"tokens": {}}, "at least one"),
        ({"tokens": {"a": "short"}}, "16 characters"),
        ({"tokens": {"a": "a" * 16, "b": "a" * 16}}, "share a token"),
        ({"workers": 0}, "at least 1"),
        ({"pad_to": float("nan")}, "positive number"),
    ]:
        with pytest.raises(InputError, match=cause):
            quick.serve(MODEL, **options)
    for options in ({"token": "two words"}, {"timeout": 0}, {"retry_for": -1}, {"in_flight": 0}):
        with pytest.raises(InputError):
            quick.connect("127.0.0.1:1", **options)


def test_tokens_are_read_by_line_or_by_comma():
    assert parse_tokens("# who, what\none x\r\n\ny, three z") == {"one": "x", "client-2": "y", "three": "z"}
    with pytest.raises(InputError, match="token 2"):
        parse_tokens("one x\none y")
