"""A certificate is refused at the start exactly when gRPC could complete no handshake with it."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import grpc
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519, rsa
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat
from cryptography.x509.oid import ExtendedKeyUsageOID as Purpose

from silentwood import InputError
from silentwood.transport import security

P256, P384, P521, K256 = (
    ec.generate_private_key(curve()) for curve in (ec.SECP256R1, ec.SECP384R1, ec.SECP521R1, ec.SECP256K1)
)
RSA, ED25519, ED448 = (
    rsa.generate_private_key(65537, 2048),
    ed25519.Ed25519PrivateKey.generate(),
    ed448.Ed448PrivateKey.generate(),
)
SIDES = ("server", "client")


def issue(key=P256, authority=P384, extension=None, days=1):
    """A certificate for localhost, its key and its authority, as PEM text."""

    def sign(name, subject, days, *extensions):
        now = datetime.now(UTC)
        names = (x509.Name.from_rfc4514_string(f"CN={each}") for each in ("authority", name))
        builder = x509.CertificateBuilder(
            *names, subject.public_key(), 1, now - timedelta(2), now + timedelta(days)
        )
        for each in filter(None, extensions):
            builder = builder.add_extension(each, critical=True)
        digest = None if authority in (ED25519, ED448) else hashes.SHA256()
        return builder.sign(authority, digest).public_bytes(Encoding.PEM).decode()

    return (
        sign("localhost", key, days, x509.SubjectAlternativeName([x509.DNSName("localhost")]), extension),
        key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()).decode(),
        sign("authority", authority, 1, x509.BasicConstraints(True, None)),
    )


def shakes_hands(server, client):
    host = grpc.server(ThreadPoolExecutor(1))
    with suppress(RuntimeError):  # gRPC does refuse a few keys as it binds.
        port = host.add_secure_port("127.0.0.1:0", server)
        host.start()
        options = [("grpc.ssl_target_name_override", "localhost"), ("grpc.enable_http_proxy", 0)]
        with grpc.secure_channel(f"127.0.0.1:{port}", client, options) as channel:
            code = channel.unary_unary("/no/Method").future(b"", timeout=60).code()
        host.stop(None)
        return code == grpc.StatusCode.UNIMPLEMENTED
    return False


def unchecked(server, client):
    (chain, key, ca), (other_chain, other_key, other_ca) = ([*map(str.encode, s)] for s in (server, client))
    return (
        grpc.ssl_server_credentials([(key, chain)], other_ca, True),
        grpc.ssl_channel_credentials(ca, other_key, other_chain),
    )


def checked(server, client):
    first = security.server_tls(*server[:2], client[2]).for_grpc()
    return (
        grpc.dynamic_ssl_server_credentials(first, lambda: None, True),
        security.channel_credentials(True, server[2], *client[:2]),
    )


def pair(side, tried):
    return (tried, issue()) if side == "server" else (issue(), tried)


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"key": ED25519}, r"cannot use \(Ed25519\): use RSA"),
        ({"key": ED448}, "Ed448"),
        ({"key": P521}, "P-521"),
        ({"key": K256}, "secp256k1"),
        ({"authority": K256}, r"CA has a key that gRPC cannot use \(secp256k1"),
        ({"authority": ED448}, "signed in a way|Ed448"),
        ({"days": -1}, "expired on 2"),
        ({"extension": x509.ExtendedKeyUsage([Purpose.CODE_SIGNING])}, "extended key usage lacks"),
        ({"key": RSA, "extension": x509.KeyUsage(False, False, True, *[False] * 6)}, "digitalSignature"),
        ({"extension": x509.UnrecognizedExtension(x509.ObjectIdentifier("1.2.3"), b"\5\0")}, r"\(1.2.3\)"),
    ],
)
def test_what_grpc_cannot_use_is_refused_by_name(side, settings, cause):
    both = pair(side, issue(**settings))
    assert not shakes_hands(*unchecked(*both))
    with pytest.raises(InputError, match=cause):
        checked(*both)


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize(
    "settings", [{"key": RSA}, {"key": P384, "authority": RSA}, {"authority": P521}, {"authority": ED25519}]
)
def test_what_grpc_can_use_is_taken(side, settings):
    assert shakes_hands(*checked(*pair(side, issue(**settings))))


def test_a_certificate_serves_only_the_side_that_it_names():
    server, client = (
        issue(extension=x509.ExtendedKeyUsage([each])) for each in (Purpose.SERVER_AUTH, Purpose.CLIENT_AUTH)
    )
    assert shakes_hands(*checked(server, client))
    with pytest.raises(InputError, match="is not for a client"):
        checked(server, server)


def test_files_and_text_are_read_alike_with_a_mark_or_an_indent(tmp_path):
    def saved(texts):
        paths = [tmp_path / name for name in ("chain", "key", "ca")]
        for path, text, charset in zip(paths, texts, ("utf-8-sig", "utf-16", "ascii"), strict=True):
            path.write_text(text, charset)
        return paths

    good = issue()
    assert shakes_hands(*checked(saved(good), [text.replace("\n", "\n  ") for text in good]))
    for form in (saved, list):
        with pytest.raises(InputError, match="Ed25519"):
            checked(form(issue(ED25519)), good)
        with pytest.raises(InputError, match="does not belong"):
            checked(form([good[0], issue(RSA)[1], good[2]]), good)


@pytest.mark.parametrize("read", [security.read_token, security.read_tokens])
@pytest.mark.parametrize(
    ("content", "cause"),
    [(None, "No such file"), (b" \n", "empty"), (b"\xff\0" * 16, "printable"), (b"one secret word", "token")],
)
def test_a_bad_token_file_is_named_and_not_quoted(read, content, cause, tmp_path):
    if content is not None:
        (tmp_path / "tokens").write_bytes(content)
    with pytest.raises(InputError, match=f"token file {tmp_path}/tokens: .*{cause}") as caught:
        read(tmp_path / "tokens")
    assert "secret" not in str(caught.value)


@pytest.mark.parametrize("charset", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_token_file_is_read_as_any_shell_writes_it(charset, tmp_path):
    (tmp_path / "token").write_text("0123456789abcdef\r\n", charset)
    assert security.read_token(tmp_path / "token") == "0123456789abcdef"
    assert security.read_tokens(tmp_path / "token") == {"client-1": "0123456789abcdef"}
