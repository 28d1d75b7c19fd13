"""`serve(web=...)`: a socket meets the same server as a gRPC stream does."""

import logging
import socket as tcp
import ssl
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import replace
from ipaddress import ip_address

import grpc
import pytest
from cryptography import x509
from websockets.exceptions import InvalidStatus, WebSocketException
from websockets.frames import Frame, Opcode

from silentwood import InputError, RefusedError
from silentwood.parties import framing
from silentwood.protos.silentwood_pb2 import ClientMessage
from silentwood.transport.addresses import Address
from silentwood.transport.server import sockets
from support import deciders, quick
from support.certificates import Authority
from support.sockets import PAGE, Visitor, carry, ending, open_socket, send, trusting
from support.streams import Held, RawStream, metric, until

pytestmark = pytest.mark.usefixtures("small_keys")

MODEL = quick.forest()
X = quick.rows(3)
RIGHT = quick.expected(MODEL, X).tolist()
TOKEN = 'not/a"subprotocol"=?>>>~~'
NO_HANDSHAKE = (OSError, EOFError, WebSocketException)


def serve(model=MODEL, **options):
    return quick.serve(model, **{"web": "127.0.0.1:0", "web_origins": [PAGE], **options})


def outcomes(server, outcome):
    return metric(server, "conversations_total", outcome=outcome)


def events(caplog, name):
    return [record.fields for record in caplog.records if getattr(record, "event", None) == name]


def computing(server, visitor, socket):
    """A query whose first round has begun, and what holds it there."""
    visitor.scores(X[:1])
    held, query = Held(server), visitor.query(X[0])
    send(socket, query.start())
    until(lambda: held.begun)
    return held, query


def test_keys_that_came_over_a_socket_serve_grpc_and_both_are_counted():
    with serve() as server:
        visitor = Visitor(server.web_address)
        assert visitor.scores(X) == RIGHT
        until(lambda: outcomes(server, "answered") == 3)
        assert metric(server, "bytes_total", direction="received") > 2 * quick.KEY_BYTES
        with grpc.insecure_channel(server.address) as channel:
            query = visitor.query(X[0], upload=False)
            stream = RawStream(channel).send(query.start())
            for message in stream.call:
                stream.send(query.receive(message))
        assert query.scores[0] == RIGHT[0]
        assert (metric(server, "queries_total"), metric(server, "key_uploads_total")) == (4, 1)


@pytest.mark.slow
def test_a_batch_and_a_decision_pass():
    model, rows = quick.forest(1), quick.rows(5, 1)
    with serve(model) as server:
        visitor = Visitor(server.web_address)
        batch = visitor.converse(visitor.client.ask_batch(visitor.client.encode(rows)))
        assert batch.scores[:, 0].tolist() == quick.expected(model, rows).tolist()
    classes = deciders.decider("four classes")
    with serve(classes.load()) as server:
        visitor = Visitor(server.web_address)
        assert visitor.client.predict(visitor.scores(deciders.X[:3])).tolist() == classes.right[:3]


def test_tokens_and_budgets_are_shared_and_no_token_is_logged_or_echoed(caplog):
    caplog.set_level(logging.DEBUG)
    caplog.set_level(logging.INFO, "websockets.client")
    caplog.handler.setLevel(logging.DEBUG)
    with serve(tokens={"ward-3": TOKEN}, budget=2) as server:
        damaged = {"subprotocols": ["silentwood.v1", "silentwood.bearer._"]}
        for wrong in ({}, {"token": "x" * 16}, {"token": "é"}, damaged, {"query": "?token=" + "x" * 16}):
            with open_socket(server.web_address, **wrong) as socket:
                assert ending(socket) == (["unauthenticated"], 4016)
        visitor = Visitor(server.web_address, token=TOKEN)
        with visitor.open() as socket:
            assert socket.subprotocol == "silentwood.v1"
            assert "bearer" not in str(socket.response.headers)
        assert visitor.scores(X[:1]) == RIGHT[:1]
        with quick.connect(server.address, token=TOKEN) as remote:
            assert remote.predict(X[:1]).tolist() == RIGHT[:1]
        with pytest.raises(RefusedError, match="budget of 2"):
            visitor.scores(X[:1])
    assert events(caplog, "refused")[-1]["client"] == "ward-3"
    assert events(caplog, "refused")[-1]["address"].startswith("127.0.0.1:")
    assert TOKEN not in caplog.text and "bearer" not in caplog.text


def test_a_reload_changes_the_model_and_the_tokens():
    with serve(tokens={"old": TOKEN}) as server:
        visitor, other = Visitor(server.web_address, token=TOKEN), replace(MODEL, base=MODEL.base + 1)
        server.reload(other)
        assert visitor.scores(X) == quick.expected(other, X).tolist() != RIGHT
        server.reload(tokens={"new": "n" * 16})
        with pytest.raises(RefusedError, match="token is missing or wrong"):
            visitor.scores(X)


def test_both_certificates_are_checked_and_reloaded_together(tmp_path):
    old, new = Authority(tmp_path, "old"), Authority(tmp_path, "new")
    files, ca = old.issue("localhost"), tmp_path / "clients.pem"
    ca.write_bytes(old.ca.read_bytes())
    known, stranger = old.issue("client"), new.issue("client")
    with serve(**files, client_ca=ca) as server:
        for tls in (None, trusting(old.ca), trusting(old.ca, **stranger)):
            with pytest.raises(NO_HANDSHAKE):
                open_socket(server.web_address, tls=tls)
        files["tls_key"].write_text("half written")
        with pytest.raises(InputError):
            server.reload(certificates=True)
        assert Visitor(server.web_address, tls=trusting(old.ca, **known)).scores(X[:1]) == RIGHT[:1]

        for name, path in new.issue("localhost").items():
            files[name].write_bytes(path.read_bytes())
        ca.write_bytes(new.ca.read_bytes())
        server.reload(certificates=True)
        with pytest.raises(ssl.SSLCertVerificationError):
            open_socket(server.web_address, tls=trusting(old.ca, **stranger))
        with pytest.raises(NO_HANDSHAKE):
            open_socket(server.web_address, tls=trusting(new.ca, **known))
        assert Visitor(server.web_address, tls=trusting(new.ca, **stranger)).scores(X[:1]) == RIGHT[:1]


@pytest.mark.parametrize("alternatives", [False, True])
def test_a_certificate_has_one_budget_at_both_ports(tmp_path, alternatives):
    authority = Authority(tmp_path)
    names = [x509.DNSName("ward"), x509.RFC822Name("a@example.org"), x509.UniformResourceIdentifier("id://w")]
    names += [x509.IPAddress(ip_address(each)) for each in ("127.0.0.1", "2001:db8::a")]
    extension = x509.SubjectAlternativeName(names) if alternatives else x509.BasicConstraints(False, None)
    theirs = authority.issue("ward-3", extension)
    # As text, and with the key in the chain's file too.
    both = "".join(path.read_text() for path in authority.issue("localhost").values())
    with serve(tls_cert=both, tls_key=both, client_ca=authority.ca, budget=1) as server:
        with quick.connect(server.address, tls_ca=authority.ca, **theirs) as remote:
            remote.predict(X[:1])
        with pytest.raises(RefusedError, match="budget of 1"):
            Visitor(server.web_address, tls=trusting(authority.ca, **theirs)).scores(X[:1])
        other = trusting(authority.ca, **authority.issue("ward-4"))
        assert Visitor(server.web_address, tls=other).scores(X[:1]) == RIGHT[:1]


def test_a_tls_session_does_not_outlive_the_authority_that_admitted_it(tmp_path):
    old, ca = Authority(tmp_path, "old"), tmp_path / "clients.pem"
    ca.write_bytes(old.ca.read_bytes())
    tls = trusting(old.ca, **old.issue("client"), newest=ssl.TLSVersion.TLSv1_3)

    def visit(session=None):
        plain = tcp.create_connection(server.web_address.split(":"), 60)
        with tls.wrap_socket(plain, server_hostname="localhost", session=session) as secure:
            secure.sendall(b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n")
            if not secure.recv(100):
                raise EOFError
            return secure.session, secure.session_reused

    with serve(**old.issue("localhost"), client_ca=ca) as server:
        session, _ = visit()
        assert visit(session)[1]
        ca.write_bytes(Authority(tmp_path, "new").ca.read_bytes())
        server.reload(certificates=True)
        with pytest.raises(NO_HANDSHAKE):
            visit(session)


def test_only_named_origins_and_programs_are_admitted(caplog):
    named = ["HTTPS://Forms.Example.org:443/", "http://[0:0::1]:8000"]
    strangers = ["null", "http://forms.example.org", f"{PAGE}:8443", f"{PAGE}.example.com", "http://[::1]"]
    with serve(web_origins=named) as server:
        for origin in (PAGE, "http://[::1]:8000", None):
            Visitor(server.web_address, origin=origin)
        for origin in strangers:
            with pytest.raises(InvalidStatus, match="403"):
                open_socket(server.web_address, origin=origin)
        assert outcomes(server, "origin") == len(strangers)
        assert events(caplog, "refused")[0]["detail"] == "no --web-origin names null"
        with pytest.raises(InvalidStatus, match="400"):
            open_socket(server.web_address, subprotocols=["silentwood.v2"])
    with serve(web_origins=()) as server, pytest.raises(InvalidStatus, match="403"):
        open_socket(server.web_address)
    assert len(events(caplog, "no origins")) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(
            ({"web_origins": origin}, "is not an origin")
            for origin in ("*", "null", "example.org", f"{PAGE}/form", "https://*.example.org", "ws://a", [1])
        ),
        ({"web": None}, "give --web as well"),
        ({"web": "8080"}, "is not an address"),
        ({"web": "0.0.0.0:0"}, "not a loopback address: give --tls-cert"),
        ({"web": "localhost:50051", "address": "127.0.0.1:50051"}, "a port of its own"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        serve(**options)


def test_a_taken_port_is_named():
    with tcp.create_server(("127.0.0.1", 0)) as taken, pytest.raises(InputError, match="cannot listen on"):
        serve(web=f"127.0.0.1:{taken.getsockname()[1]}")


def test_text_damaged_and_oversize_messages_end_only_their_socket():
    limit = framing.MESSAGE_BYTES[ClientMessage]
    malformed, too_big = (["malformed"], 4003), ([], 1009)
    cases = [("hello", malformed), (b"", malformed), (bytes(limit), malformed), (bytes(limit + 1), too_big)]
    with serve() as server:
        for message, expected in [*cases, ([bytes(limit), b"1"], too_big)]:
            with open_socket(server.web_address) as socket:
                assert "Sec-WebSocket-Extensions" not in socket.response.headers
                with suppress(WebSocketException):
                    socket.send(message)
                assert ending(socket) == expected
        assert Visitor(server.web_address).scores(X[:1]) == RIGHT[:1]


def test_a_client_that_is_refused_as_it_uploads_is_not_left_hanging():
    frame = Frame(Opcode.BINARY, bytes(1 << 20)).serialize(mask=True)
    with serve(idle_timeout=20) as server, open_socket(server.web_address) as socket:
        with socket.protocol_mutex:  # As a browser does, it sends all that it has queued before it closes.
            socket.socket.sendall(frame * 30)
        assert ending(socket) == (["malformed"], 4003)


def test_a_silent_socket_is_ended():
    with serve(idle_timeout=0.1) as server, open_socket(server.web_address) as socket:
        assert ending(socket) == (["idle"], 4004)


def test_grpc_and_sockets_share_the_limit_on_streams():
    with serve(max_streams=1) as server, grpc.insecure_channel(server.address) as channel:
        server._servicer.streams.grace = 600
        stream = RawStream(channel)
        until(lambda: metric(server, "streams") == 1)
        with open_socket(server.web_address) as socket:
            assert ending(socket) == (["busy"], 4008)
        stream.call.cancel()


@pytest.mark.parametrize("way", ["closes", "resets", "vanishes"])
def test_a_client_that_leaves_while_the_server_computes_frees_its_stream(monkeypatch, way):
    if way == "vanishes":
        monkeypatch.setattr(sockets, "_PING_SECONDS", 0.1)
        monkeypatch.setattr(sockets, "_PONG_SECONDS", 1)
        monkeypatch.setattr(sockets, "_CLOSE_SECONDS", 0.5)
    with serve() as server:
        visitor = Visitor(server.web_address)
        with visitor.open() as socket, ExitStack() as stack:
            held, _ = computing(server, visitor, socket)
            try:
                if way == "closes":
                    socket.close()
                elif way == "resets":
                    socket.socket.shutdown(tcp.SHUT_RDWR)
                else:
                    stack.enter_context(socket.protocol_mutex)  # Its thread can answer nothing more.
                until(lambda: outcomes(server, "gone") == 1, 20)
                assert metric(server, "streams") == 0
            finally:
                held.go.set()


def test_a_drain_finishes_open_sockets_and_refuses_new_ones():
    with serve() as server, ThreadPoolExecutor() as pool:
        visitor = Visitor(server.web_address)
        with visitor.open() as socket:
            held, query = computing(server, visitor, socket)
            closing = pool.submit(server.close, 60)
            until(lambda: server._servicer.streams._draining)
            with visitor.open() as late:
                assert ending(late) == (["draining"], 4014)
            held.go.set()
            assert carry(socket, query, []).scores[0] == RIGHT[0]
            assert ending(socket) == ([], 1000)
        closing.result()
        with pytest.raises(ConnectionRefusedError):
            visitor.open()


def test_the_end_of_a_drain_cuts_sockets_off_and_waits_for_no_handshake(caplog):
    with serve() as server, ExitStack() as stack:
        stack.enter_context(tcp.create_connection(server.web_address.split(":")))
        socket = stack.enter_context(open_socket(server.web_address))
        until(lambda: metric(server, "streams") == 1)
        server.close(0.1)
        assert ending(socket) == ([], 1001)
        assert len(events(caplog, "cut off")) == 1


def test_exact_scores_for_anyone_beyond_loopback_are_warned_of(monkeypatch, tmp_path, caplog):
    authority, decides = Authority(tmp_path), deciders.decider("four classes").load()
    tls = authority.issue("localhost")
    # The name stands for an open network, so that nothing listens on one.
    monkeypatch.setattr(Address, "for_listening", lambda address: address)
    monkeypatch.setattr(Address, "loopback", property(lambda address: address.host != "localhost"))
    for options in ({"address": "localhost:0", "insecure": True}, {"web": "localhost:0", **tls}):
        with pytest.warns(UserWarning, match="gets exact scores"):
            serve(**options).close()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "anyone who can reach")
        serve().close()
        for guard in ({"tokens": {"ward-3": TOKEN}}, {"client_ca": authority.ca}):
            serve(web="localhost:0", **tls, **guard).close()
        server = serve(decides, web="localhost:0", **tls)
    with server, pytest.warns(UserWarning, match="gets exact scores"):
        server.reload(MODEL)
    assert len(events(caplog, "open scores")) == 3
