"""A server's TLS certificates, for gRPC and for sockets, which can be read again while it runs."""

import re
import secrets
import ssl
from pathlib import Path
from typing import Any

import grpc
from cryptography.hazmat.primitives import serialization

from silentwood.errors import InputError
from silentwood.files import scratch_folder
from silentwood.transport.security import Pem, ServerTls, server_tls

_CERTIFICATE = re.compile(rb"-----BEGIN CERTIFICATE-----.*?-----END CERTIFICATE-----\n", re.DOTALL)


class _Renewable(ssl.SSLContext):
    """asyncio keeps one context for a port. This one hands each new connection to the `latest`.

    So a session from before a reload cannot be resumed, which would pass over a new authority for clients.
    """

    latest: ssl.SSLContext

    def wrap_bio(self, *given: Any, **named: Any) -> ssl.SSLObject:
        return self.latest.wrap_bio(*given, **named)


class Certificates:
    """gRPC takes `credentials`, and with `sockets` those take `context`. Both are None without TLS.

    A connection keeps the certificates that it was opened with.
    """

    def __init__(
        self, cert: Pem | None, key: Pem | None, client_ca: Pem | None, *, sockets: bool = False
    ) -> None:
        self.credentials: grpc.ServerCredentials | None = None
        self.context: _Renewable | None = None
        self.mutual = client_ca is not None
        self._sources = cert, key, client_ca
        self._news: list[grpc.ServerCertificateConfiguration] = []
        if first := server_tls(*self._sources):
            fetch: Any = self._fetch  # gRPC's stubs do not know that it may give None.
            self.credentials = grpc.dynamic_ssl_server_credentials(first.for_grpc(), fetch, self.mutual)
            if sockets:
                self.context = _Renewable(ssl.PROTOCOL_TLS_SERVER)
                self.context.latest = _context(first)

    def reload(self) -> None:
        """Raises `InputError`, and then changes nothing."""
        if latest := server_tls(*self._sources):
            if self.context is not None:
                self.context.latest = _context(latest)
            self._news[:] = [latest.for_grpc()]

    def _fetch(self) -> grpc.ServerCertificateConfiguration | None:
        """gRPC asks before each handshake, one at a time. None means no change."""
        return self._news.pop() if self._news else None


def _context(tls: ServerTls) -> ssl.SSLContext:
    """Python reads a key only from a file. It is written under a password that never leaves this function."""
    context, password = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), secrets.token_hex(32).encode()
    try:
        locked = serialization.load_pem_private_key(tls.key, None).private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.BestAvailableEncryption(password),
        )
        with scratch_folder() as folder:
            key, chain = Path(folder, "key"), Path(folder, "chain")
            key.write_bytes(locked)
            # One file may hold both the chain and the key, and that copy of the key must stay off the disk.
            chain.write_bytes(b"".join(_CERTIFICATE.findall(tls.chain)))
            context.load_cert_chain(chain, key, password)
        if tls.client_ca is not None:
            context.load_verify_locations(cadata=tls.client_ca.decode())
            context.verify_mode = ssl.CERT_REQUIRED
    except (ssl.SSLError, ValueError) as error:
        raise InputError(
            f"--web cannot use the TLS certificate ({getattr(error, 'reason', None) or 'a damaged key'}): "
            "use RSA of 2048 bits or more, or ECDSA on P-256 or P-384, signed with SHA-256"
        ) from None
    return context
