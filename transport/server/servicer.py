"""A `Server` behind gRPC: one stream, one conversation.

`_converse` is the whole of it, and needs only a way to receive and to send. The rest fits that to an asyncio
server, a threaded server, and hosts such as Ray Serve that hand over parsed messages.
"""

import asyncio
import contextlib
import logging
import queue
import time
from collections.abc import AsyncIterable, AsyncIterator, Awaitable, Callable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import grpc

from silentwood.parties.errors import ProtocolError, RefusedError
from silentwood.parties.refusals import reason_of, write_refusal
from silentwood.parties.server.party import Server, Session
from silentwood.protos.silentwood_pb2 import ClientMessage, ServerMessage
from silentwood.transport.contract import METHOD, SERVICE, STATUSES
from silentwood.transport.logs import log
from silentwood.transport.security import Gate
from silentwood.transport.server.event_loop import in_background
from silentwood.transport.server.limits import Limits
from silentwood.transport.server.metrics import Metrics
from silentwood.transport.server.streams import Stream, Streams
from silentwood.transport.server.workers import Workers

Receive = Callable[[], Awaitable[bytes | None]]
Send = Callable[[bytes], Awaitable[None]]

# An honest client needs about this long for its part of a query. Only after that can it count as stalled.
_GRACE_SECONDS = 1.0
_GRACE_BYTES_PER_SECOND = 4 << 20
_FAREWELL_SECONDS = 1.0


class _GoneError(Exception):
    """The client has left."""


class Servicer:
    """Serves `server` on one gRPC server or one event loop. `limits` are the fields of `Limits`."""

    def __init__(self, server: Server, *, tokens: Mapping[str, str] | None = None, **limits: Any) -> None:
        self.limits = Limits(**limits)
        size = server.terms.query_bytes
        self.streams = Streams(self.limits.streams(size), _GRACE_SECONDS + size / _GRACE_BYTES_PER_SECOND)
        self.metrics = Metrics(server.keys, self.streams)
        self._server = server
        self._gate = Gate(tokens)
        self._workers = Workers(self.limits, self.metrics)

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
        session = self._server.session()
        try:
            client = self._gate.identify(context.invocation_metadata() or (), context.peer_identities() or ())
            session = self._server.session(client)
            outcome = await self._follow(Stream(client, session), receive, send)
        except _GoneError:
            pass
        except Exception as error:
            refusal = write_refusal(error)
            outcome = reason_of(refusal)
            if isinstance(error, ProtocolError | RefusedError):
                level = logging.INFO if outcome == "unknown_keys" else logging.WARNING
                log(level, "refused", client=client, reason=outcome, detail=refusal.detail)
            else:
                log(logging.ERROR, "failed", error=error, client=client)
            # First, since Ray Serve only passes a status on together with a message.
            context.set_code(STATUSES[outcome])
            context.set_details(refusal.detail)
            with contextlib.suppress(Exception):
                await asyncio.wait_for(send(session.refusal(error)), _FAREWELL_SECONDS)
        finally:
            self.metrics.conversations.labels(outcome).inc()
            log(
                logging.DEBUG,
                "ended",
                client=client,
                outcome=outcome,
                seconds=round(time.monotonic() - start, 4),
            )

    async def _follow(self, stream: Stream, receive: Receive, send: Send) -> str:
        """Carry one conversation to its end, and name that end."""
        session, start = stream.session, time.monotonic()
        running: Future[list[bytes]] | None = None
        self.streams.admit(stream)
        try:
            while True:
                computing = session.state in ("keyed", "challenged")
                patience = self.limits.reply_timeout if computing else self.limits.idle_timeout
                message = await self._wait(stream, receive(), patience)
                if message is None:
                    raise ProtocolError("client", f"the stream ended in the state {session.state!r}")
                self.metrics.bytes.labels("received").inc(len(message))
                try:
                    work = session.accept(message)
                except RefusedError as error:
                    if error.reason == "busy":
                        self.streams.shed(lambda other: other.session.state != "open")  # It holds keys.
                    raise
                if work is None:
                    continue
                if work.body == "hello":
                    await self._send(stream, send, work.run())
                    return "greeted"
                running = self._workers.submit(work)
                answers = await asyncio.wrap_future(running)
                if session.state == "keyed":
                    self.metrics.uploads.inc()
                elif session.state == "open":
                    self._record(session, time.monotonic() - start)
                await self._send(stream, send, answers)
                if session.state == "open":
                    return "answered"
        finally:
            self.streams.leave(stream)
            session.watch.abandon()
            if running is None:
                session.close()
            else:
                # The keys stay pinned for as long as a worker reads them.
                running.cancel()
                running.add_done_callback(lambda _: session.close())

    async def _wait(self, stream: Stream, step: Awaitable[bytes | None], seconds: float) -> bytes | None:
        try:
            return await stream.wait(step, seconds)
        except RefusedError:
            raise
        except Exception as error:
            # Each host has errors of its own for a stream that broke.
            raise _GoneError from error

    async def _send(self, stream: Stream, send: Send, messages: list[bytes]) -> None:
        for message in messages:
            self.metrics.bytes.labels("sent").inc(len(message))
            await self._wait(stream, send(message), self.limits.idle_timeout)
        messages.clear()

    def _record(self, session: Session, seconds: float) -> None:
        self.metrics.queries.inc()
        self.metrics.query_seconds.observe(seconds)
        for stage, spent in session.watch.seconds.items():
            self.metrics.stage_seconds.labels(stage).inc(spent)
