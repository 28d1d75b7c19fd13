"""`silentwood serve`: a model file on a port, until SIGTERM or Ctrl-C drains it. SIGHUP reloads."""

import logging
import os
import signal
import sys
import warnings
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

import silentwood
from silentwood.circuits.registry import CIRCUITS
from silentwood.cli.options.model import ModelOptions, ModelPath, open_model, reads_model
from silentwood.cli.options.rows import reads_rows
from silentwood.cli.signals import end_at_once_on
from silentwood.errors import InputError
from silentwood.fhe.backends.registry import BACKENDS
from silentwood.forest.model import Forest
from silentwood.parties.server.offers import BULK_DISK_BYTES, BULK_MEMORY_BYTES
from silentwood.parties.server.party import BUDGET_WINDOW, KEY_CACHE_BYTES
from silentwood.rows.options import ReadOptions
from silentwood.transport.addresses import DEFAULT_ADDRESS
from silentwood.transport.logs import JsonLines, announced, logger, quieten_grpc
from silentwood.transport.security import OPEN_SCORES, parse_tokens, read_tokens
from silentwood.transport.server.limits import DRAIN_SECONDS, Limits


class Level(StrEnum):
    debug = "debug"
    info = "info"
    warning = "warning"
    error = "error"


def _option(panel: str | None, metavar: str, description: str, **more: Any) -> Any:
    return typer.Option(metavar=metavar, help=description, rich_help_panel=panel, **more)


def _pem(description: str, variable: str) -> Any:
    return _option("Security", "PEM", description, envvar=f"SILENTWOOD_{variable}")


def _tokens(file: Path | None) -> dict[str, str] | None:
    if file is not None:
        return read_tokens(file)
    text = os.environ.get("SILENTWOOD_TOKENS")
    return None if text is None else parse_tokens(text)


def _flag(name: str, panel: str, description: str) -> Any:
    return typer.Option(name, help=description, rich_help_panel=panel)


@reads_rows
@reads_model
def command(
    model: ModelPath,
    *,
    listen: Annotated[str, _option(None, "HOST:PORT", "Port 0 picks a free one.")] = DEFAULT_ADDRESS,
    backend: Annotated[str, _option(None, "|".join(BACKENDS), "What evaluates the circuit.")] = "auto",
    threads: Annotated[int | None, _option(None, "N", "Cores to use.", show_default="all")] = None,
    circuit: Annotated[str, _option(None, "NAME", f"One of {', '.join(CIRCUITS)}.")] = "packed",
    revision: Annotated[
        str, _option(None, "LABEL", "Published in the manifest, so that clients notice a retrained model.")
    ] = "",
    web: Annotated[str | None, _option("Browsers", "HOST:PORT", "Also take WebSockets here.")] = None,
    web_origin: Annotated[
        list[str] | None,
        _option("Browsers", "ORIGIN", "Admit pages of this site, as in https://example.org. Repeatable."),
    ] = None,
    tls_cert: Annotated[
        str | None, _pem("The server's certificate chain: a file or PEM text.", "SERVER_CERT")
    ] = None,
    tls_key: Annotated[str | None, _pem("The certificate's private key.", "SERVER_KEY")] = None,
    client_ca: Annotated[
        str | None, _pem("Ask for client certificates from this authority.", "CLIENT_CA")
    ] = None,
    tokens: Annotated[
        Path | None,
        _option("Security", "FILE", "Bearer tokens, `NAME TOKEN` a line; or set SILENTWOOD_TOKENS."),
    ] = None,
    insecure: Annotated[
        bool, _flag("--insecure", "Security", "Allow an address beyond loopback without TLS.")
    ] = False,
    no_mark: Annotated[
        bool, _flag("--no-mark", "Security", "Send no mark of the model, so clients cannot see it change.")
    ] = False,
    budget: Annotated[
        int | None, _option("Security", "N", "Rows a window for each authenticated client.")
    ] = None,
    budget_window: Annotated[
        float, _option("Security", "SECONDS", "The budget's sliding window.")
    ] = BUDGET_WINDOW,
    pad_to: Annotated[
        float | None,
        _option("Security", "SECONDS", "Stretch round 1 to this, and each later one to a tenth."),
    ] = None,
    no_bulk: Annotated[bool, _flag("--no-bulk", "Batches", "Answer single rows only.")] = False,
    bulk_memory_mib: Annotated[
        int, _option("Batches", "MIB", "Memory for computing batches.", min=1)
    ] = BULK_MEMORY_BYTES >> 20,
    bulk_disk_mib: Annotated[
        int, _option("Batches", "MIB", "Disk for batches, in the temporary folder.", min=1)
    ] = BULK_DISK_BYTES >> 20,
    key_cache_mib: Annotated[
        int | None,
        _option("Limits", "MIB", "Memory for clients' keys.", show_default=str(KEY_CACHE_BYTES >> 20), min=1),
    ] = None,
    workers: Annotated[int, _option("Limits", "N", "Queries evaluated at once.")] = Limits.workers,
    queue: Annotated[int, _option("Limits", "N", "Queries that may wait for a worker.")] = Limits.queue,
    max_streams: Annotated[
        int | None, _option("Limits", "N", "Open streams.", show_default="128, or what fits in 512 MiB")
    ] = None,
    idle_timeout: Annotated[
        float, _option("Limits", "SECONDS", "For a client to send or take one message.")
    ] = Limits.idle_timeout,
    reply_timeout: Annotated[
        float, _option("Limits", "SECONDS", "For a client to compute its query or its reply.")
    ] = Limits.reply_timeout,
    metrics: Annotated[
        str | None, _option("Operations", "HOST:PORT", "Serve Prometheus metrics here.")
    ] = None,
    drain: Annotated[
        float, _option("Operations", "SECONDS", "How long open queries may take after SIGTERM.")
    ] = DRAIN_SECONDS,
    log_level: Annotated[
        Level, typer.Option(help="JSON lines on stderr; debug has one a query.", rich_help_panel="Operations")
    ] = Level.info,
    loading: ModelOptions,
    reading: ReadOptions,
) -> None:
    """Serve a model. Prints `listening on HOST:PORT` once warm. SIGHUP reloads its files."""
    hangups: list[int] = []
    if hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, lambda number, _: hangups.append(number))
    for variable in ("SILENTWOOD_TOKENS", "SILENTWOOD_CLIENT_CA"):
        # A secret that failed to load must not open the server to all.
        if os.environ.get(variable) == "":
            raise InputError(f"{variable} is set but empty: give it a value, or unset it")
    quieten_grpc()
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(JsonLines())
    logger.addHandler(handler)
    logger.setLevel(log_level.upper())
    warnings.filterwarnings("ignore", OPEN_SCORES)  # The log has it.

    def load() -> Forest:
        with announced("loading", model=" ".join(map(str, model))):
            return open_model(model, reading=reading, **loading)

    admitted = _tokens(tokens)
    server = silentwood.serve(
        load(),
        listen,
        circuit=circuit,
        backend=backend,
        threads=threads,
        revision=revision,
        mark=not no_mark,
        bulk=not no_bulk,
        bulk_memory_bytes=bulk_memory_mib << 20,
        bulk_disk_bytes=bulk_disk_mib << 20,
        tls_cert=tls_cert,
        tls_key=tls_key,
        client_ca=client_ca,
        tokens=admitted,
        insecure=insecure,
        budget=budget,
        budget_window=budget_window,
        pad_to=pad_to,
        key_cache_bytes=key_cache_mib and key_cache_mib << 20,
        workers=workers,
        queue=queue,
        max_streams=max_streams,
        idle_timeout=idle_timeout,
        reply_timeout=reply_timeout,
        metrics=metrics,
        drain=drain,
        web=web,
        web_origins=web_origin or (),
    )
    with server:
        try:
            signal.signal(signal.SIGTERM, signal.default_int_handler)
            print(f"listening on {server.address}", flush=True)
            if server.web_address is not None:
                print(f"web on {server.web_address}", flush=True)
            if server.metrics_address is not None:
                print(f"metrics on {server.metrics_address}", flush=True)
            # A signal that lands on another thread is only seen when this one wakes.
            while not server.wait(0.5):
                if hangups:
                    hangups.clear()
                    # Each on its own, and the slowest last: a bad model must not keep a revoked token alive.
                    if tokens is not None:
                        server.attempt_reload("tokens", lambda: server.reload(tokens=_tokens(tokens)))
                    if tls_cert is not None:
                        server.attempt_reload("certificates", lambda: server.reload(certificates=True))
                    server.attempt_reload("model", lambda: server.reload(load()))
        except KeyboardInterrupt:
            # A second signal ends the process at once.
            end_at_once_on(signal.SIGINT, signal.SIGTERM)
