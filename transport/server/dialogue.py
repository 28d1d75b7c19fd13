"""One stream's conversation, from its first message to its end, over any way to receive and to send.

The `Session` knows the protocol, and nothing of time or threads. A `Dialogue` adds those. It repeats three
steps until the session is open again: read messages until a flight is complete, have a worker compute the
answer, and send that. Every wait for the client has a timeout.

A stream turns out to be a batch at its first message. From then on its messages are accepted on a thread,
because that writes them to disk, and heartbeats go out by the clock until the end.
"""

import asyncio
import contextlib
import logging
import time
from collections.abc import Awaitable, Callable

from silentwood.parties import framing
from silentwood.parties.errors import ProtocolError, RefusedError
from silentwood.parties.server.session import Work
from silentwood.transport.logs import log
from silentwood.transport.server.limits import Limits
from silentwood.transport.server.metrics import Metrics
from silentwood.transport.server.streams import Stream, Streams
from silentwood.transport.server.workers import Workers

Receive = Callable[[], Awaitable[bytes | None]]
Send = Callable[[bytes], Awaitable[None]]

_FAREWELL_SECONDS = 1.0


class GoneError(ProtocolError):
    """The stream ended early. gRPC does not tell a client that has vanished from one that stopped sending."""

    def __init__(self, state: str) -> None:
        super().__init__("client", f"the stream ended in the state {state!r}")


class Dialogue:
    """Nothing here blocks the event loop: planning, waiting for room, the disk and computing have threads."""

    def __init__(
        self, receive: Receive, send: Send, limits: Limits, workers: Workers, metrics: Metrics
    ) -> None:
        self._receive = receive
        self._write = send
        self._limits = limits
        self._workers = workers
        self._metrics = metrics
        self._writing = asyncio.Lock()
        self._pulse: asyncio.Task[None] | None = None

    async def follow(self, stream: Stream, streams: Streams) -> str:
        """Carry the conversation to its end, and name that end."""
        session, start = stream.session, time.monotonic()
        session.single = True
        streams.admit(stream)
        try:
            while True:
                work = await self._read_flight(stream, streams)
                answers = await self._compute(stream, work, start)
                await self._answer(stream, answers)
                if session.state == "open":
                    return "greeted" if work.body == "hello" else "answered"
        finally:
            streams.leave(stream)
            session.close()

    async def farewell(self, refusal: bytes) -> None:
        with contextlib.suppress(Exception):
            await asyncio.wait_for(self._send(refusal), _FAREWELL_SECONDS)

    def close(self) -> None:
        if self._pulse is not None:
            self._pulse.cancel()

    async def _read_flight(self, stream: Stream, streams: Streams) -> Work:
        session, limits = stream.session, self._limits
        while True:
            client_computes = session.state in ("keyed", "challenged")
            patience = limits.reply_timeout if client_computes else limits.idle_timeout
            message = await self._wait(stream, self._receive(), patience)
            if message is None:
                raise GoneError(session.state)
            self._metrics.bytes.labels("received").inc(len(message))
            work = await self._accept(stream, streams, message)
            while work and work.wait:  # The session has put the message off, for a plan or for room.
                if work.body == "plan":
                    log(logging.INFO, "planning", client=stream.client, bulk=stream.batch)
                await asyncio.wrap_future(self._workers.wait_for(work))
                work = await self._accept(stream, streams, message)
            if work is not None:
                return work

    async def _accept(self, stream: Stream, streams: Streams, message: bytes) -> Work | None:
        session = stream.session
        try:
            if stream.batch:
                return await asyncio.wrap_future(self._workers.batches.submit(session.accept, message))
            work = session.accept(message)
        except RefusedError as error:
            if error.reason == "busy":
                streams.shed(lambda other: other.session.state != "open")  # It holds keys.
            raise
        if session.batch:  # That was its booking.
            streams.admit_batch(stream)
            self._pulse = asyncio.create_task(self._beat(stream))
        return work

    async def _compute(self, stream: Stream, work: Work, start: float) -> list[bytes]:
        if work.body == "hello":
            return work.run()
        answers = await asyncio.wrap_future(self._workers.submit(work, stream.batch))
        session = stream.session
        if work.body == "keys":
            self._metrics.uploads.inc()
        elif session.state == "open" and (exchange := session.exchange) is not None:
            self._metrics.record(exchange.offer.terms, time.monotonic() - start, exchange.watch.seconds)
        return answers

    async def _beat(self, stream: Stream) -> None:
        """By the clock alone, so that heartbeats tell nothing of the computation."""
        with contextlib.suppress(Exception):  # The conversation meets a broken stream for itself.
            while True:
                await asyncio.sleep(framing.HEARTBEAT_SECONDS)
                await self._send(stream.session.heartbeat())

    async def _send(self, message: bytes) -> None:
        self._metrics.bytes.labels("sent").inc(len(message))
        async with self._writing:
            await self._write(message)

    async def _answer(self, stream: Stream, messages: list[bytes]) -> None:
        for message in messages:
            await self._wait(stream, self._send(message), self._limits.idle_timeout)
        messages.clear()

    async def _wait(self, stream: Stream, step: Awaitable[bytes | None], seconds: float) -> bytes | None:
        try:
            return await stream.wait(step, seconds)
        except (RefusedError, ProtocolError):
            raise
        except Exception as error:
            # Each host has errors of its own for a stream that broke.
            raise GoneError(stream.session.state) from error
