"""A `Server` behind gRPC: one stream, one conversation.

A `Dialogue` needs only a way to receive and to send. This fits it to an asyncio server, a threaded server,
and hosts such as Ray Serve that hand over parsed messages.
"""

import asyncio
import logging
import queue
import time
from collections.abc import AsyncIterable, AsyncIterator, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any
from urllib.parse import unquote

import grpc

from silentwood.files import check_temporary_folder
from silentwood.forest.model import Forest
from silentwood.parties.errors import ProtocolError, RefusedError
from silentwood.parties.refusals import reason_of, write_refusal
from silentwood.parties.server.party import Server
from silentwood.protos.silentwood_pb2 import ClientMessage, ServerMessage
from silentwood.text import one_line
from silentwood.transport.contract import METHOD, SERVICE, STATUSES
from silentwood.transport.logs import log
from silentwood.transport.security import Gate
from silentwood.transport.server.dialogue import Dialogue, GoneError, Receive, Send
from silentwood.transport.server.event_loop import in_background
from silentwood.transport.server.limits import Limits
from silentwood.transport.server.metrics import Metrics
from silentwood.transport.server.streams import Stream, Streams
from silentwood.transport.server.workers import Workers

# An honest client needs about this long for its part of a query. Only after that can it count as stalled.
_GRACE_SECONDS = 1.0
_GRACE_BYTES_PER_SECOND = 4 << 20


def _whereabouts(context: Any) -> dict[str, Any]:
    """The caller's address. Behind a proxy that is the proxy's, and `forwarded` is whom it says it serves."""
    found = {}
    if peer := getattr(context, "peer", str)():
        found["address"] = unquote(peer).removeprefix("ipv4:").removeprefix("ipv6:")
    if forwarded := dict(context.invocation_metadata() or ()).get("x-real-ip"):
        found["forwarded"] = one_line(forwarded, 64)
    return found


class Servicer:
    """Serves `server` on one gRPC server or one event loop. `limits` are the fields of `Limits`."""

    def __init__(self, server: Server, *, tokens: Mapping[str, str] | None = None, **limits: Any) -> None:
        self.limits = Limits(**limits)
        self._server = server
        self._gate = Gate(tokens)
        if self.limits.pad_to:
            server.pad()
        if server.edition.widest.bulk is not None:
            check_temporary_folder()
        self.streams = Streams(*self._stream_limits())
        self.metrics = Metrics(server, self.streams)
        self._workers = Workers(self.limits, self.metrics)

    def reload(self, forest: Forest | None = None, *, tokens: Mapping[str, str] | None = None) -> None:
        """Use what is given for streams that open from now on. An error changes nothing."""
        gate = None if tokens is None else Gate(tokens)
        if forest is not None:
            self._server.reload(forest)
            self.streams.limit, self.streams.grace = self._stream_limits()
        self._gate = gate or self._gate

    def add_to(self, host: grpc.Server | grpc.aio.Server) -> None:
        """Add the service to a gRPC server of either kind, before it starts."""
        behaviour = self._on_asyncio if isinstance(host, grpc.aio.Server) else self._on_threads
        methods: dict[str, Any] = {METHOD: grpc.stream_stream_rpc_method_handler(behaviour)}
        host.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(SERVICE, methods)])

    def close(self) -> None:
        """Stop the workers, once the host has stopped."""
        self._workers.close()

    async def Converse(
        self, requests: AsyncIterable[ClientMessage], context: Any
    ) -> AsyncIterator[ServerMessage]:
        """The method as the generated stubs declare it, for a host that parses messages itself."""
        messages = aiter(requests)
        outbox: asyncio.Queue[bytes | None] = asyncio.Queue()

        async def receive() -> bytes | None:
            message = await anext(messages, None)
            return None if message is None else message.SerializeToString()

        task = asyncio.create_task(self._converse(receive, outbox.put, context))
        task.add_done_callback(lambda _: outbox.put_nowait(None))
        try:
            while (answer := await outbox.get()) is not None:
                yield ServerMessage.FromString(answer)
        finally:
            task.cancel()

    def _stream_limits(self) -> tuple[int, float]:
        size = self._server.terms.query_bytes
        return self.limits.streams(size), _GRACE_SECONDS + size / _GRACE_BYTES_PER_SECOND

    async def _on_asyncio(self, _: object, context: Any) -> None:
        async def receive() -> bytes | None:
            message = await context.read()
            return message if isinstance(message, bytes) else None

        await self._converse(receive, context.write, context)

    def _on_threads(self, requests: Iterator[bytes], context: Any) -> Iterator[bytes]:
        reader = ThreadPoolExecutor(1, "silentwood-reader")
        outbox: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()

        async def receive() -> bytes | None:
            return await asyncio.wrap_future(reader.submit(lambda: next(requests, None)))

        async def send(message: bytes) -> None:
            outbox.put(message)

        task = in_background(self._converse(receive, send, context))
        task.add_done_callback(lambda _: outbox.put(None))
        context.add_callback(task.cancel)
        try:
            yield from iter(outbox.get, None)
        finally:
            task.cancel()
            reader.shutdown(wait=False)

    async def _converse(self, receive: Receive, send: Send, context: Any) -> None:
        start, outcome, client = time.monotonic(), "gone", ""
        dialogue = Dialogue(receive, send, self.limits, self._workers, self.metrics)
        session = self._server.session()
        try:
            client = self._gate.identify(context.invocation_metadata() or (), context.peer_identities() or ())
            session = self._server.session(client)
            outcome = await dialogue.follow(Stream(client, session), self.streams)
        except GoneError:
            pass
        except Exception as error:
            refusal = write_refusal(error)
            outcome = reason_of(refusal)
            fields = _whereabouts(context)
            if isinstance(error, ProtocolError | RefusedError):
                level = logging.INFO if outcome == "unknown_keys" else logging.WARNING
                if outcome == "no_bulk":
                    fields["cause"] = str(error.__cause__)
                log(level, "refused", client=client, reason=outcome, detail=refusal.detail, **fields)
            else:
                log(logging.ERROR, "failed", error=error, client=client, **fields)
            # First, since Ray Serve only passes a status on together with a message.
            context.set_code(STATUSES[outcome])
            context.set_details(refusal.detail)
            await dialogue.farewell(session.refusal(error))
        finally:
            dialogue.close()
            self.metrics.conversations.labels(outcome).inc()
            seconds = round(time.monotonic() - start, 4)
            log(logging.DEBUG, "ended", client=client, outcome=outcome, seconds=seconds)
