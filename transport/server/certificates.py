"""A server's TLS certificates, which can be read again while it runs."""

from typing import Any

import grpc

from silentwood.transport.security import Pem, server_certificates


class Certificates:
    """`credentials` is None without TLS. A connection keeps the certificates that it was opened with."""

    def __init__(self, cert: Pem | None, key: Pem | None, client_ca: Pem | None) -> None:
        self.credentials: grpc.ServerCredentials | None = None
        self._sources = cert, key, client_ca
        self._news: list[grpc.ServerCertificateConfiguration] = []
        if first := server_certificates(*self._sources):
            fetch: Any = self._fetch  # gRPC's stubs do not know that it may give None.
            self.credentials = grpc.dynamic_ssl_server_credentials(first, fetch, client_ca is not None)

    def reload(self) -> None:
        """Raises `InputError`, and then changes nothing."""
        if latest := server_certificates(*self._sources):
            self._news[:] = [latest]

    def _fetch(self) -> grpc.ServerCertificateConfiguration | None:
        """gRPC asks before each handshake, one at a time. None means no change."""
        return self._news.pop() if self._news else None
