"""TLS material and bearer tokens. Both are checked before gRPC sees them, and neither is ever quoted."""

import codecs
import hashlib
import os
import re
import ssl
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import grpc

from silentwood.errors import InputError
from silentwood.parties.errors import RefusedError

# A path, or PEM text as it would come from the environment.
Pem = str | os.PathLike[str]

OPEN_SCORES = (
    "anyone who can reach this server gets exact scores, from which the model can be copied: admit clients "
    "with --tokens or --client-ca, or give only decisions with --labels-only or --bands"
)

MIN_TOKEN = 16
_LARGEST_FILE = 16 << 20
_TOKEN = re.compile(r"[\x21-\x7e]{1,4096}")


def _text(data: bytes) -> str:
    """PowerShell's `>` writes UTF-16, and some editors a byte order mark."""
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return data.decode("utf-16" if wide else "utf-8-sig", "replace")


def _read(source: Pem, what: str) -> bytes:
    """As plain lines of ASCII, without the indentation of YAML: gRPC reads nothing else."""
    is_text = isinstance(source, str) and "-----BEGIN" in source
    try:
        text = str(source) if is_text else _text(Path(source).read_bytes())
    except OSError as error:
        # The name is left out: a key that is not quite PEM would be taken for one.
        raise InputError(f"cannot read the {what}: {error.strerror}; give a PEM file or PEM text") from None
    return b"".join(line.strip() + b"\n" for line in text.encode("ascii", "ignore").splitlines())


def _certificates(source: Pem, what: str) -> bytes:
    data = _read(source, what)
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=data.decode())
    except (ssl.SSLError, ValueError):
        raise InputError(f"the {what} holds no certificate in PEM form") from None
    return data


def _authorities(source: Pem | None, what: str) -> bytes | None:
    if source is None:
        return None
    from silentwood.transport.certificates import check_authorities

    bundle = _certificates(source, what)
    check_authorities(bundle, what)
    return bundle


def _identity(cert: Pem | None, key: Pem | None, side: str) -> tuple[bytes, bytes] | None:
    """The private key and its certificate chain."""
    if cert is None and key is None:
        return None
    if cert is None or key is None:
        raise InputError("a TLS certificate and its key go together: give both")
    chain, secret = _certificates(cert, "TLS certificate"), _read(key, "TLS key")
    if b"PRIVATE KEY-----" not in secret or b"ENCRYPTED" in secret:
        raise InputError("the TLS key is not an unencrypted private key in PEM form")
    from silentwood.transport.certificates import check_identity

    check_identity(chain, secret, side)
    return secret, chain


@dataclass(frozen=True, repr=False)
class ServerTls:
    """A server's TLS material, checked, in PEM form."""

    key: bytes
    chain: bytes
    client_ca: bytes | None

    def for_grpc(self) -> grpc.ServerCertificateConfiguration:
        return grpc.ssl_server_certificate_configuration([(self.key, self.chain)], self.client_ca)


def server_tls(cert: Pem | None, key: Pem | None, client_ca: Pem | None) -> ServerTls | None:
    """None without TLS. `client_ca` signs the certificates of clients."""
    identity = _identity(cert, key, "server")
    if identity is None:
        if client_ca is not None:
            raise InputError("mutual TLS needs the server's own certificate and key as well")
        return None
    return ServerTls(*identity, _authorities(client_ca, "client CA"))


def channel_credentials(
    tls: bool, ca: Pem | None, cert: Pem | None, key: Pem | None
) -> grpc.ChannelCredentials | None:
    """None without TLS. Without `ca`, the server's certificate must come from a public authority."""
    identity = _identity(cert, key, "client")
    if not tls and ca is None and identity is None:
        return None
    return grpc.ssl_channel_credentials(_authorities(ca, "TLS CA"), *(identity or (None, None)))


def check_token(token: str) -> str:
    if not isinstance(token, str) or not _TOKEN.fullmatch(token):
        raise InputError("a token is one word of printable ASCII")
    return token


def parse_tokens(text: str) -> dict[str, str]:
    """Tokens by client, from lines of `NAME TOKEN` or just `TOKEN`. A comma ends a line too."""
    lines = [line for line in text.splitlines() if not line.lstrip().startswith("#")]
    entries = [words for line in lines for entry in line.split(",") if (words := entry.split())]
    tokens: dict[str, str] = {}
    for number, words in enumerate(entries, 1):
        name = words[0] if len(words) == 2 else f"client-{number}"
        if len(words) > 2 or name in tokens:
            raise InputError(f"token {number} is not `NAME TOKEN` or `TOKEN`, or repeats a name")
        tokens[name] = words[-1]
    return tokens


@contextmanager
def _token_file(path: str | os.PathLike[str]) -> Iterator[str]:
    """The file's text. Whatever is wrong with it, here or in the block, is said with the file's name."""
    try:
        with open(path, "rb") as file:
            data = file.read(_LARGEST_FILE + 1)
        if len(data) > _LARGEST_FILE:
            raise InputError(f"it is larger than {_LARGEST_FILE >> 20} MiB")
        text = _text(data)
        if not text.strip():
            raise InputError("it is empty")
        yield text
    except (OSError, InputError) as error:
        cause = error.strerror if isinstance(error, OSError) else error
        raise InputError(f"cannot use the token file {os.fspath(path)}: {cause}") from None


def read_token(path: str | os.PathLike[str]) -> str:
    """A client's token, which is all that its file holds."""
    with _token_file(path) as text:
        return check_token(text.strip())


def read_tokens(path: str | os.PathLike[str]) -> dict[str, str]:
    """A server's tokens by client, which a `Gate` is known to take."""
    with _token_file(path) as text:
        tokens = parse_tokens(text)
        Gate(tokens)
        return tokens


class Gate:
    """Says who a caller is: its token's name, or else its certificate's, or else nobody ("")."""

    def __init__(self, tokens: Mapping[str, str] | None) -> None:
        self.asks_for_tokens = tokens is not None
        self._names: dict[bytes, str] | None = None
        if tokens is None:
            return
        if not isinstance(tokens, Mapping) or not tokens or not all(tokens):
            raise InputError("tokens must give at least one client's name and its token")
        if any(len(check_token(token)) < MIN_TOKEN for token in tokens.values()):
            raise InputError(f"a token needs at least {MIN_TOKEN} characters: try `openssl rand -hex 16`")
        # Looking up a hash takes a time that says nothing of the token.
        self._names = {hashlib.sha256(token.encode()).digest(): name for name, token in tokens.items()}
        if len(self._names) < len(tokens):
            raise InputError("two clients share a token: give each its own")

    def identify(self, metadata: Iterable[tuple[str, str | bytes]], certified: Iterable[bytes]) -> str:
        if self._names is None:
            return ",".join(sorted(name.decode(errors="backslashreplace") for name in certified))
        scheme, _, token = str(dict(metadata).get("authorization", "")).partition(" ")
        name = self._names.get(hashlib.sha256(token.encode(errors="replace")).digest())
        if scheme.lower() != "bearer" or name is None:
            raise RefusedError(
                "unauthenticated", "the token is missing or wrong; ask the server's owner for one"
            )
        return name
