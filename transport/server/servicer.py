"""A `Server` behind gRPC: one stream, one conversation.

A `Dialogue` needs only a way to receive and to send. This fits it to an asyncio server, a threaded server,
and hosts such as Ray Serve that hand over parsed messages. All of those, and WebSockets too, meet in
`Servicer.carry`, which admits, counts and logs each conversation.
"""

import asyncio
import logging
import queue
import time
from collections.abc import AsyncIterable, AsyncIterator, Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote

import grpc

from silentwood.files import check_temporary_folder
from silentwood.forest.model import Forest
from silentwood.parties.errors import ProtocolError, RefusedError
from silentwood.parties.refusals import reason_of, write_refusal
from silentwood.parties.server.batches import refusal_for
from silentwood.parties.server.party import Server
from silentwood.protos.silentwood_pb2 import ClientMessage, Refusal, ServerMessage
from silentwood.shortage import shortage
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
# A batch counts as stalled after this share of the idle timeout, which an owner raises for slow clients.
_BATCH_GRACE_SHARE = 1 / 3


@dataclass(frozen=True, repr=False)
class Caller:
    """What a host knows of whoever opened a stream. `certified` are the names in its certificate."""

    address: str
    metadata: Mapping[str, str]
    certified: Iterable[bytes]

    @property
    def whereabouts(self) -> dict[str, Any]:
        """Behind a proxy the address is the proxy's, and `forwarded` is whom it says it serves."""
        found = {"address": self.address, "forwarded": one_line(self.metadata.get("x-real-ip", ""), 64)}
        return {name: value for name, value in found.items() if value}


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
        self.streams = Streams(*self._stream_limits(), self.limits.idle_timeout * _BATCH_GRACE_SHARE)
        self.metrics = Metrics(server, self.streams)
        self._workers = Workers(self.limits, self.metrics)

    @property
    def asks_for_tokens(self) -> bool:
        return self._gate.asks_for_tokens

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
        def refuse(refusal: Refusal) -> None:
            context.set_code(STATUSES[reason_of(refusal)])
            context.set_details(refusal.detail)

        address = unquote(getattr(context, "peer", str)() or "").removeprefix("ipv4:").removeprefix("ipv6:")
        caller = Caller(address, dict(context.invocation_metadata() or ()), context.peer_identities() or ())
        await self.carry(receive, send, caller, refuse)

    async def carry(
        self, receive: Receive, send: Send, caller: Caller, refuse: Callable[[Refusal], None]
    ) -> None:
        """One conversation, for any host. `refuse` sets the status with which the host ends the stream."""
        start, outcome = time.monotonic(), "gone"
        dialogue = Dialogue(receive, send, self.limits, self._workers, self.metrics)
        stream, whereabouts = Stream("", self._server.session()), caller.whereabouts
        try:
            client = self._gate.identify(caller.metadata.items(), caller.certified)
            stream = Stream(client, self._server.session(client))
            # Without a name, one connection is the most that can be told of a client.
            stream.session.holder = client or caller.address
            outcome = await dialogue.follow(stream, self.streams)
        except asyncio.CancelledError as error:
            outcome = self._log_end(error, stream, whereabouts)
            raise
        except Exception as error:
            failure = _as_refusal(error) if stream.batch else error
            outcome, refusal = self._log_end(failure, stream, whereabouts), write_refusal(failure)
            # First, since Ray Serve only passes a status on together with a message.
            refuse(refusal)
            await dialogue.farewell(stream.session.refusal(failure))
        finally:
            dialogue.close()
            self.metrics.conversations.labels(outcome).inc()
            seconds = round(time.monotonic() - start, 4)
            log(logging.DEBUG, "ended", client=stream.client, outcome=outcome, seconds=seconds)

    def _log_end(self, error: BaseException, stream: Stream, whereabouts: dict[str, Any]) -> str:
        """Log a conversation that did not reach its answer, and name its outcome."""
        client, fields = stream.client, dict(whereabouts)
        if isinstance(error, asyncio.CancelledError | GoneError):
            if self.streams.drained:
                detail = "it was still open when the drain ended; a longer --drain would have spared it"
                log(logging.WARNING, "cut off", client=client, bulk=stream.batch, detail=detail, **fields)
                return "cut_off"
            log(logging.INFO, "gone", client=client, bulk=stream.batch, **fields)
            return "gone"
        refusal = write_refusal(error)
        reason = reason_of(refusal)
        if cause := shortage(error) or (str(error.__cause__) if reason == "no_bulk" else None):
            fields["cause"] = cause
        if isinstance(error, ProtocolError | RefusedError):
            level = logging.INFO if reason == "unknown_keys" else logging.WARNING
            log(level, "refused", client=client, reason=reason, detail=refusal.detail, **fields)
        else:
            log(logging.ERROR, "failed", error=error, client=client, **fields)
        return reason


def _as_refusal(error: Exception) -> Exception:
    """For a batch that failed outside its session, as when no thread could be started for it."""
    if isinstance(error, ProtocolError | RefusedError) or (refusal := refusal_for(error)) is None:
        return error
    refusal.__cause__ = error
    return refusal
