"""A `Servicer` behind WebSockets, for browsers: one socket, one conversation.

The servicer decides who is admitted and for how long, just as it does for gRPC. This file only translates.

    over gRPC                       over a socket
    a message                       a binary message, of the same bytes
    the metadata `authorization`    a second subprotocol, since a page can set no header
    the status                      the close code, which is 4000 more
    cancelling                      closing

A page of any site may open a socket to any address, even one that only its visitor can reach. The browser
names that site in the header `Origin`, so this is checked before anything else.
"""

import asyncio
import base64
import ipaddress
import logging
import socket
import ssl
from contextlib import suppress
from http import HTTPStatus
from typing import Any

from websockets.asyncio.server import ServerConnection, serve
from websockets.exceptions import ConnectionClosed
from websockets.frames import CloseCode
from websockets.http11 import Request, Response
from websockets.typing import Subprotocol

from silentwood.parties.errors import ProtocolError
from silentwood.parties.framing import MESSAGE_BYTES
from silentwood.parties.refusals import reason_of
from silentwood.protos.silentwood_pb2 import ClientMessage, Refusal
from silentwood.text import one_line
from silentwood.transport.addresses import Address
from silentwood.transport.contract import STATUSES
from silentwood.transport.logs import log
from silentwood.transport.server.servicer import Caller, Servicer

SUBPROTOCOL = Subprotocol("silentwood.v1")
_BEARER = "silentwood.bearer."
_FIRST_STATUS = 4000

_HANDSHAKE_SECONDS = 20.0
# A peer that has vanished is found within the sum of these, as over gRPC. On a slow link the answer to a ping
# waits behind megabytes of an upload.
_PING_SECONDS = 20.0
_PONG_SECONDS = 50.0
_CLOSE_SECONDS = 10.0

# The library would log each header, and so the token. No configuration of logging reaches this logger.
_SILENT = logging.Logger("silent", logging.CRITICAL + 1)


class Sockets:
    """Takes sockets from pages of these `origins`, and from programs, which name no origin."""

    def __init__(self, servicer: Servicer, origins: frozenset[str]) -> None:
        self._servicer = servicer
        self._origins = origins
        self._open: set[ServerConnection] = set()

    async def start(self, address: Address, tls: ssl.SSLContext | None) -> int:
        """Listen, and return the port. Raises `OSError`."""
        family, _, _, _, place = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM)[0]
        both = address.host == "::" and socket.has_dualstack_ipv6()
        listener = socket.create_server(place, family=family, dualstack_ipv6=both)
        # A flight's end must not be held back. asyncio sees to that only for sockets that it makes.
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._host = await serve(
            self._carry,
            sock=listener,
            ssl=tls,
            process_request=self._check_origin,
            subprotocols=[SUBPROTOCOL],
            compression=None,  # Ciphertexts do not shrink.
            max_size=MESSAGE_BYTES[ClientMessage],
            max_queue=2,
            open_timeout=_HANDSHAKE_SECONDS,
            ping_interval=_PING_SECONDS,
            ping_timeout=_PONG_SECONDS,
            close_timeout=_CLOSE_SECONDS,
            server_header=None,
            logger=_SILENT,
        )
        return int(listener.getsockname()[1])

    async def stop(self, seconds: float) -> None:
        """Stop listening, and close each socket. One that has not closed after `seconds` is dropped."""
        self._host.close()
        await asyncio.sleep(0)  # The library closes the port in a task.
        with suppress(TimeoutError):
            await asyncio.wait_for(self._host.wait_closed(), seconds)
        for connection in tuple(self._open):
            connection.transport.abort()

    def _check_origin(self, connection: ServerConnection, request: Request) -> Response | None:
        strangers = [origin for origin in request.headers.get_all("Origin") if origin not in self._origins]
        if not strangers:
            return None
        detail = f"no --web-origin names {one_line(strangers[0], 128)}"
        whereabouts = _caller(connection).whereabouts
        log(logging.WARNING, "refused", error=None, client="", reason="origin", detail=detail, **whereabouts)
        self._servicer.metrics.conversations.labels("origin").inc()
        return connection.respond(HTTPStatus.FORBIDDEN, "Pages of this origin are not admitted.\n")

    async def _carry(self, connection: ServerConnection) -> None:
        ending: tuple[int, str] = CloseCode.NORMAL_CLOSURE, ""

        async def receive() -> bytes:
            message = await connection.recv()
            if isinstance(message, str):
                raise ProtocolError("client", "a message is text, where all must be binary")
            return message

        def refuse(refusal: Refusal) -> None:
            nonlocal ending
            reason = reason_of(refusal)
            ending = _FIRST_STATUS + STATUSES[reason].value[0], reason

        conversation = asyncio.create_task(
            self._servicer.carry(receive, connection.send, _caller(connection), refuse)
        )
        # Nothing reads while the server computes, so only this sees that the client has left.
        closed = asyncio.create_task(connection.wait_closed())
        closed.add_done_callback(lambda _: conversation.cancel())
        self._open.add(connection)
        try:
            await asyncio.wait([conversation])
            # The last message may still be on its way, so the client has as long as for any other.
            connection.close_timeout = self._servicer.limits.idle_timeout
            with suppress(TimeoutError):
                async with asyncio.timeout(connection.close_timeout):
                    await asyncio.gather(connection.close(*ending), _discard(connection))
        finally:
            self._open.discard(connection)
            connection.transport.abort()


async def _discard(connection: ServerConnection) -> None:
    """A refused client may still be uploading, and its consent to close comes only after all of that."""
    with suppress(ConnectionClosed):
        while True:
            await connection.recv(decode=False)


def _caller(connection: ServerConnection) -> Caller:
    assert connection.request is not None
    headers, metadata = connection.request.headers, {}
    for offered in ",".join(headers.get_all("Sec-WebSocket-Protocol")).split(","):
        if (offered := offered.strip()).startswith(_BEARER):
            with suppress(ValueError):  # Then it has no token.
                token = base64.urlsafe_b64decode(offered.removeprefix(_BEARER) + "==").decode()
                metadata["authorization"] = f"Bearer {token}"
    for forwarded in headers.get_all("X-Real-IP"):
        metadata["x-real-ip"] = forwarded
    peer = connection.remote_address
    names = _names(connection.transport.get_extra_info("peercert") or {})
    return Caller(str(Address(*peer[:2])) if peer else "", metadata, [name.encode() for name in names])


def _names(certificate: dict[str, Any]) -> list[str]:
    """A certificate's names as gRPC gives them, so that a client has one budget however it comes."""
    alternatives = [
        str(ipaddress.ip_address(name.strip())) if kind == "IP Address" else name
        for kind, name in certificate.get("subjectAltName", ())
        if kind in ("DNS", "email", "URI", "IP Address")
    ]
    common = [name for part in certificate.get("subject", ()) for kind, name in part if kind == "commonName"]
    return alternatives or common[:1]
