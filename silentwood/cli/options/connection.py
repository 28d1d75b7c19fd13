"""The options of every command that talks to a server.

@connects
def command(server: str, *, connecting: ConnectOptions) -> None:
    with silentwood.connect(server, **connecting) as remote: ...
"""

import os
from collections.abc import Collection
from pathlib import Path
from typing import Annotated, Any

import typer

from silentwood.cli.options.groups import Command, with_group
from silentwood.cli.options.rows import note
from silentwood.parties.client.party import MAX_BYTES
from silentwood.transport.client.remote import TIMEOUT_SECONDS, ConnectOptions
from silentwood.transport.logs import quieten_grpc
from silentwood.transport.security import read_token


def _option(description: str, *names: str, **more: Any) -> Any:
    return typer.Option(*names, help=description, rich_help_panel="Connection", **more)


def _pem(description: str, variable: str) -> Any:
    return _option(description, metavar="PEM", envvar=f"SILENTWOOD_{variable}")


def _connect_options(
    *,
    expect: Annotated[
        str | None, _option("Refuse a server with another digest, as `inspect` shows it.", metavar="DIGEST")
    ] = None,
    bits: Annotated[
        int | None,
        _option(
            "32 is cheaper than 64, but rounds values to float32, which can change an answer.",
            metavar="32|64",
            show_default="the most on offer",
        ),
    ] = None,
    keys: Annotated[
        Path | None,
        _option("Keep this client's keys here, so that a later run uploads none.", metavar="FILE"),
    ] = None,
    tls: Annotated[bool, _option("Use TLS, trusting the public authorities.", "--tls")] = False,
    tls_ca: Annotated[str | None, _pem("Use TLS, trusting this authority.", "TLS_CA")] = None,
    tls_cert: Annotated[str | None, _pem("This client's certificate, for mutual TLS.", "CLIENT_CERT")] = None,
    tls_key: Annotated[str | None, _pem("The certificate's private key.", "CLIENT_KEY")] = None,
    token_file: Annotated[
        Path | None, _option("A file with the bearer token; or set SILENTWOOD_TOKEN.", metavar="FILE")
    ] = None,
    insecure: Annotated[bool, _option("Allow a server beyond loopback without TLS.", "--insecure")] = False,
    timeout: Annotated[
        float, _option("The deadline of one row, and the longest silence in a batch.", metavar="SECONDS")
    ] = TIMEOUT_SECONDS,
    retry_for: Annotated[
        float | None,
        _option(
            "How long to retry a server that is away or busy.",
            metavar="SECONDS",
            show_default="60; 2 at first",
        ),
    ] = None,
    max_mib: Annotated[
        int, _option("Refuse keys, a query or formulas that take more memory.", metavar="MIB", min=1)
    ] = MAX_BYTES >> 20,
) -> ConnectOptions:
    quieten_grpc()
    token = os.environ.get("SILENTWOOD_TOKEN") or None
    if token_file is not None:
        token = read_token(token_file)
    return ConnectOptions(
        expect=expect,
        bits=bits,
        keys=keys,
        tls=tls,
        tls_ca=tls_ca,
        tls_cert=tls_cert,
        tls_key=tls_key,
        token=token and token.strip(),
        insecure=insecure,
        timeout=timeout,
        retry_for=retry_for,
        max_bytes=max_mib << 20,
        _note=note,
    )


def connects(command: Command, without: Collection[str] = ()) -> Command:
    """Give a command the client's options, which reach it together as its parameter `connecting`."""
    return with_group(command, "connecting", _connect_options, without)
