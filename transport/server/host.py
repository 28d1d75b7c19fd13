"""`serve`: its options are checked, and then a forest is planned, warmed and put on a port."""

import logging
import socket
from collections.abc import Iterable, Mapping

from silentwood.errors import InputError
from silentwood.fhe.interfaces import Backend
from silentwood.forest.model import Forest
from silentwood.parties.server.offers import BULK_DISK_BYTES, BULK_MEMORY_BYTES
from silentwood.parties.server.party import BUDGET_WINDOW, Server
from silentwood.transport.addresses import DEFAULT_ADDRESS, Address
from silentwood.transport.checks import check_seconds
from silentwood.transport.logs import announced, log
from silentwood.transport.security import Gate, Pem
from silentwood.transport.server.certificates import Certificates
from silentwood.transport.server.limits import DRAIN_SECONDS, Limits
from silentwood.transport.server.origins import read_origins
from silentwood.transport.server.running import RunningServer, described, forked
from silentwood.transport.server.servicer import Servicer


def _check_free(address: Address) -> None:
    """gRPC would log a failure to bind, and raise without its cause."""
    try:
        family, kind, _, _, place = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM)[0]
        with socket.socket(family, kind) as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            probe.bind(place)
    except OSError as error:
        raise InputError(
            f"cannot listen on {address}: {error.strerror}; choose another, or port 0 for any free port"
        ) from None


def serve(
    forest: Forest,
    address: str = DEFAULT_ADDRESS,
    *,
    circuit: str = "packed",
    backend: str | Backend = "auto",
    threads: int | None = None,
    revision: str = "",
    mark: bool = True,
    bulk: bool = True,
    bulk_memory_bytes: int = BULK_MEMORY_BYTES,
    bulk_disk_bytes: int = BULK_DISK_BYTES,
    tls_cert: Pem | None = None,
    tls_key: Pem | None = None,
    client_ca: Pem | None = None,
    tokens: Mapping[str, str] | None = None,
    insecure: bool = False,
    budget: int | None = None,
    budget_window: float = BUDGET_WINDOW,
    pad_to: float | None = None,
    key_cache_bytes: int | None = None,
    workers: int = Limits.workers,
    queue: int = Limits.queue,
    max_streams: int | None = None,
    idle_timeout: float = Limits.idle_timeout,
    reply_timeout: float = Limits.reply_timeout,
    metrics: str | None = None,
    drain: float = DRAIN_SECONDS,
    web: str | None = None,
    web_origins: str | Iterable[str] = (),
) -> RunningServer:
    """Serve a forest in the background, and return once it is warm. Port 0 picks a free one.

    An address beyond loopback needs `tls_cert` and `tls_key`, or `insecure`. `tokens` maps each client's
    name to its bearer token, and `client_ca` asks for mutual TLS. `web` is a second address, for WebSockets,
    at which browsers are admitted from the pages of `web_origins`.
    """
    if forked():
        raise InputError(
            "gRPC cannot serve in a fork of a process that has served: call serve() only after the fork, or "
            "start processes with multiprocessing's spawn"
        )
    listen = Address.parse(address).for_listening()
    exported = None if metrics is None else Address.parse(metrics).for_listening()
    sockets = None if web is None else Address.parse(web).for_listening()
    ports = [listen] if sockets is None else [listen, sockets]
    if (origins := read_origins(web_origins)) and sockets is None:
        raise InputError("an origin is for browsers, which need a port of their own: give --web as well")
    certificates = Certificates(tls_cert, tls_key, client_ca, sockets=sockets is not None)
    if certificates.credentials is None and not insecure:
        for port in ports:
            port.require_loopback("give --tls-cert and --tls-key, or --insecure (insecure=True in Python)")
    if exported is not None and not insecure:
        exported.require_loopback(
            "metrics have no TLS and show how long the model takes; that needs --insecure"
        )
    if budget is not None and tokens is None and client_ca is None:
        raise InputError("a budget is per authenticated client: give --tokens or --client-ca as well")
    check_seconds("the drain", drain, zero=True)
    limits = Limits(workers, queue, max_streams, idle_timeout, reply_timeout, pad_to)
    Gate(tokens)  # Bad tokens are named before the model is compiled.
    if listen.port and sockets == listen:
        raise InputError(f"gRPC already takes {listen}: give --web a port of its own")
    for port in ports:
        _check_free(port)
    with announced("planning"):
        server = Server(
            forest,
            circuit=circuit,
            backend=backend,
            threads=threads,
            key_cache_bytes=key_cache_bytes,
            budget=budget,
            budget_window=budget_window,
            revision=revision,
            mark=mark,
            bulk=bulk,
            bulk_memory_bytes=bulk_memory_bytes,
            bulk_disk_bytes=bulk_disk_bytes,
        )
        servicer = Servicer(server, tokens=tokens, **vars(limits))
    with announced("warming"):
        server.warm()
    running = RunningServer(servicer, listen, certificates, exported, drain, sockets, origins)
    log(
        logging.INFO,
        "listening",
        address=running.address,
        web=running.web_address,
        metrics=running.metrics_address,
        circuit=circuit,
        backend=server.backend.name,
        tls=certificates.credentials is not None,
        authenticated=tokens is not None or client_ca is not None,
        **described(server),
    )
    if sockets is not None and not origins:
        log(logging.WARNING, "no origins", detail="no browser is admitted until --web-origin names its page")
    try:
        running._warn_of_open_scores(forest)
    except Warning:  # The program has made warnings errors.
        running.close()
        raise
    return running
