"""What the client says of a server that it cannot reach. All traffic stays on loopback."""

import socket

import pytest

from silentwood import UnavailableError
from silentwood.transport.addresses import Address
from silentwood.transport.client.diagnosis import proxy_for
from support import quick
from support.certificates import Authority


@pytest.fixture
def environment(monkeypatch):
    for name in ("grpc_proxy", "https_proxy", "http_proxy", "no_grpc_proxy", "no_proxy"):
        monkeypatch.delenv(name, raising=False)
    return lambda **values: [monkeypatch.setenv(name, value) for name, value in values.items()]


def test_a_missing_or_foreign_client_certificate_is_named(tmp_path):
    ours, other = Authority(tmp_path), Authority(tmp_path, "other")
    with quick.serve(quick.forest(), client_ca=ours.ca, **ours.issue("localhost")) as server:
        for options, said in [
            ({"tls_ca": ours.ca}, "needs a client certificate and gets none"),
            ({"tls_ca": ours.ca, **other.issue("a")}, "client certificate that is .* not from the authority"),
            ({"tls_ca": other.ca, **ours.issue("a")}, "an authority that --tls-ca must name"),
        ]:
            with pytest.raises(UnavailableError, match=said):
                quick.connect(server.address, retry_for=0, **options)


def test_a_proxy_from_the_environment_is_named_without_its_password(environment, monkeypatch):
    monkeypatch.setattr(Address, "loopback", False)  # So that loopback stands in for any other address.
    with socket.socket() as deaf, quick.serve(quick.forest(), insecure=True) as server:
        deaf.bind(("127.0.0.1", 0))
        proxy = f"127.0.0.1:{deaf.getsockname()[1]}"
        environment(https_proxy=f"http://me:secret@{proxy}/", NO_PROXY="127.0.0.1")
        with pytest.raises(
            UnavailableError, match=f"proxy {proxy}, from https_proxy.*no_grpc_proxy="
        ) as caught:
            quick.connect(server.address, insecure=True, retry_for=0)
        assert "secret" not in str(caught.value)
        environment(no_grpc_proxy="127.0.0.1")
        quick.connect(server.address, insecure=True, retry_for=0).close()


@pytest.mark.parametrize(
    ("host", "values", "named"),
    [
        ("a.example", {"http_proxy": "http://p:1", "https_proxy": "http://q:1"}, "q:1, from https_proxy"),
        ("a.example", {"grpc_proxy": "", "https_proxy": "http://q:1"}, ""),
        ("a.example", {"https_proxy": "socks5://q:1"}, ""),
        ("a.example", {"https_proxy": "http://q:1", "no_proxy": "b, .EXAMPLE"}, ""),
        (
            "a.example",
            {"grpc_proxy": "http://q", "no_proxy": "a.example", "no_grpc_proxy": "b"},
            "q, from grpc_proxy",
        ),
        ("192.0.2.1", {"https_proxy": "http://q:1", "no_grpc_proxy": "192.0.2.0/24"}, ""),
        ("localhost", {"https_proxy": "http://q:1"}, ""),
    ],
)
def test_the_variables_are_read_as_grpc_reads_them(environment, host, values, named):
    environment(**values)
    assert proxy_for(Address(host, 1)) == named
