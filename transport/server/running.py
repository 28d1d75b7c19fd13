"""A server on its ports, with health, reflection, sockets and metrics: starting, reloading and closing."""

import asyncio
import logging
import os
import threading
import warnings
from collections.abc import Callable, Mapping
from typing import Any, Self

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection
from prometheus_client import start_http_server

from silentwood.errors import InputError, SilentWoodError
from silentwood.forest.model import Forest
from silentwood.parties.server.party import Server
from silentwood.shortage import shortage
from silentwood.transport.addresses import Address
from silentwood.transport.contract import SERVER_OPTIONS, SERVICE
from silentwood.transport.logs import announced, log
from silentwood.transport.security import OPEN_SCORES
from silentwood.transport.server.certificates import Certificates
from silentwood.transport.server.event_loop import in_background
from silentwood.transport.server.servicer import Servicer
from silentwood.transport.server.sockets import Sockets

_FLUSH_SECONDS = 0.5

# The process in which gRPC first served. In a fork of that one, its servers hang or crash.
_serving_process: int | None = None


def forked() -> bool:
    return _serving_process not in (None, os.getpid())


def described(server: Server) -> dict[str, Any]:
    """What the log says of the model that is served."""
    offers = server.edition.widest
    return {
        "digest": offers.digest,
        "digest_for_0_2": offers.basic_digest,
        "mark": server.edition.mark.hex() or None,
        "bits": server.terms.layout.manifest.schema.bits,
        "no_bulk": offers.no_bulk or None,
    }


class RunningServer:
    """Answers at `address` from background threads until it is closed."""

    def __init__(
        self,
        servicer: Servicer,
        address: Address,
        certificates: Certificates,
        metrics: Address | None,
        drain: float,
        web: Address | None,
        origins: frozenset[str],
    ) -> None:
        global _serving_process
        _serving_process = os.getpid()
        self.metrics_address: str | None = None
        self.web_address: str | None = None
        self._servicer = servicer
        self._exposed = not all(each.loopback for each in (address, web) if each is not None)
        self._sockets: Sockets | None = None
        self._certificates = certificates
        self._drain = drain
        self._exporter = None
        self._closing = threading.Lock()
        self._closed = threading.Event()
        port = in_background(self._start(address, certificates.credentials)).result()
        self.address = str(Address(address.host, port))
        if web is not None:
            sockets = Sockets(servicer, origins)
            try:
                port = in_background(sockets.start(web, certificates.context)).result()
            except OSError as error:
                self.close()
                raise InputError(f"cannot take sockets on {web}: {error.strerror}") from None
            self._sockets, self.web_address = sockets, str(Address(web.host, port))
        if metrics is not None:
            try:
                self._exporter, _ = start_http_server(metrics.port, metrics.host, servicer.metrics.registry)
            except OSError as error:
                self.close()
                raise InputError(f"cannot serve metrics on {metrics}: {error.strerror}") from None
            self.metrics_address = str(Address(metrics.host, self._exporter.server_port))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def wait(self, timeout: float | None = None) -> bool:
        """Block until the server is closed, and say whether it is."""
        return self._closed.wait(timeout)

    def reload(
        self,
        forest: Forest | None = None,
        *,
        tokens: Mapping[str, str] | None = None,
        certificates: bool = False,
    ) -> None:
        """Take a new forest or tokens, or read the TLS files again. What raises an error stays as it was."""
        if forest is not None and tokens is None:
            self._warn_of_open_scores(forest)
        if certificates:
            self._certificates.reload()
        with announced("planning"):
            self._servicer.reload(forest, tokens=tokens)

    def attempt_reload(self, what: str, step: Callable[[], None]) -> None:
        """For a reload that nobody waits for: its outcome is logged and counted, and never raised."""
        try:
            step()
        except Exception as error:
            unforeseen = None if isinstance(error, SilentWoodError | OSError | MemoryError) else error
            cause = shortage(error) or str(error) or repr(error)
            log(logging.ERROR, "reload failed", error=unforeseen, what=what, cause=cause)
            self._servicer.metrics.reloads.labels("failed").inc()
        else:
            offers = described(self._servicer._server) if what == "model" else {}
            log(logging.INFO, "reloaded", what=what, **offers)
            self._servicer.metrics.reloads.labels("done").inc()

    def close(self, drain: float | None = None) -> None:
        """Take no new streams, give the open ones `drain` seconds to finish, and stop."""
        if forked():
            return  # The server is the parent's, and goes on there.
        with self._closing:
            if self._closed.is_set():
                return
            log(logging.INFO, "draining", streams=len(self._servicer.streams))
            in_background(self._stop(self._drain if drain is None else drain)).result()
            self._servicer.close()
            if self._exporter is not None:
                self._exporter.shutdown()
                self._exporter.server_close()
            self._closed.set()
            log(logging.INFO, "stopped")

    def _warn_of_open_scores(self, forest: Forest) -> None:
        guarded = self._certificates.mutual or self._servicer.asks_for_tokens
        if self._exposed and not guarded and not forest.schema.decides:
            log(logging.WARNING, "open scores", detail=OPEN_SCORES)
            warnings.warn(OPEN_SCORES, stacklevel=3)  # A program may show no log.

    async def _start(self, address: Address, credentials: grpc.ServerCredentials | None) -> int:
        # For each connection. A limit on the whole server would let idle health watchers shut everyone out.
        ceiling = ("grpc.max_concurrent_streams", 2 * self._servicer.streams.limit + 16)
        self._host = grpc.aio.server(options=[*SERVER_OPTIONS, ceiling])
        self._servicer.add_to(self._host)
        self._health = health.aio.HealthServicer()
        health_pb2_grpc.add_HealthServicer_to_server(self._health, self._host)
        await self._health.set(SERVICE, health_pb2.HealthCheckResponse.SERVING)
        reflection.enable_server_reflection(
            [SERVICE, health.SERVICE_NAME, reflection.SERVICE_NAME], self._host
        )
        try:
            if credentials is None:
                port = self._host.add_insecure_port(str(address))
            else:
                port = self._host.add_secure_port(str(address), credentials)
        except RuntimeError:
            raise InputError(
                f"cannot listen on {address}: the port was just taken, or the TLS key is wrong"
            ) from None
        await self._host.start()
        return port

    async def _stop(self, drain: float) -> None:
        await self._health.enter_graceful_shutdown()
        # gRPC's own grace would also wait for health watchers, which never leave.
        await self._servicer.streams.drain(drain)
        hosts: list[Any] = [self._host] if self._sockets is None else [self._host, self._sockets]
        await asyncio.gather(*(host.stop(min(drain, _FLUSH_SECONDS)) for host in hosts))
        await self._servicer.streams.drain(_FLUSH_SECONDS)  # Each that was cut off says so as it ends.
