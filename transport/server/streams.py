"""Open streams and the time that each keeps the server waiting. All of it runs on one event loop.

When room runs out, a stream whose client has stalled gives way to the newcomer. A batch's client is slow for
a good reason, so it has longer, and gives way only to another batch. Once it has been computed it never does,
since minutes of work would be lost. So batches get only half the streams.
"""

import asyncio
import time
from collections import Counter
from collections.abc import Awaitable, Callable
from typing import TypeVar

from silentwood.parties.errors import RefusedError
from silentwood.parties.server.session import Session

T = TypeVar("T")

_LOOK_SECONDS = 0.5


class Stream:
    def __init__(self, client: str, session: Session) -> None:
        self.client = client
        self.session = session
        self.batch = False
        self.waiting_since: float | None = None
        self._timeout: asyncio.Timeout | None = None
        self._shed = False

    async def wait(self, step: Awaitable[T], seconds: float) -> T:
        """Wait for the client to send or to take a message."""
        self.waiting_since = time.monotonic()
        try:
            async with asyncio.timeout(seconds) as self._timeout:
                outcome = await step
            if not self._shed:
                return outcome
        except TimeoutError:
            pass
        finally:
            self.waiting_since = self._timeout = None
        if self._shed:
            raise RefusedError("busy", "this stream had stalled, and its place was needed")
        raise RefusedError("idle", f"the client kept it waiting for {seconds:g} s")

    @property
    def awaits_room(self) -> bool:
        exchange = self.session.exchange
        return exchange is not None and exchange.offer.program is not None and exchange.needs_room

    @property
    def uploading(self) -> bool:
        """Whether it is a batch that holds room, and of which nothing has been computed."""
        exchange = self.session.exchange
        return self.batch and exchange is not None and not exchange.needs_room and exchange.round == 0

    def shed(self) -> None:
        self._shed = True
        if self._timeout is not None and not self._timeout.expired():
            self._timeout.reschedule(0)


class Streams:
    """At most `limit` streams, and half of that for one authenticated client.

    A stream counts as stalled once it has waited `grace` seconds for a message, or a batch `batch_grace`.
    """

    def __init__(self, limit: int, grace: float, batch_grace: float) -> None:
        self.limit = limit
        self.grace = grace
        self.batch_grace = batch_grace
        self.drained = False  # From then on, a stream that ends early was cut off.
        self._draining = False
        self._open: set[Stream] = set()

    def __len__(self) -> int:
        return len(self._open)

    @property
    def batches(self) -> int:
        return sum(stream.batch for stream in tuple(self._open))

    def admit(self, stream: Stream) -> None:
        if self._draining:
            raise RefusedError("draining", "it is shutting down")
        share = max(1, self.limit // 2)
        own = sum(other.client == stream.client for other in self._open) if stream.client else 0
        if own >= share and not self.shed(lambda other: other.client == stream.client):
            raise RefusedError("busy", f"this client already has {share} streams open")
        if len(self._open) >= self.limit and not self.shed():
            raise RefusedError("busy", f"it already has {self.limit} streams open")
        self._open.add(stream)

    def admit_batch(self, stream: Stream) -> None:
        """An open stream turns out to be a batch."""
        if self.batches >= max(1, self.limit // 2) and not self.shed(batch=True):
            raise RefusedError("busy", "its queue of batches is full")
        stream.batch = True
        asyncio.get_running_loop().call_later(_LOOK_SECONDS, self._make_room, stream)

    def _make_room(self, stream: Stream) -> None:
        """For as long as a batch is open: while it waits for room, those that have stalled give theirs up."""
        if stream in self._open:
            if stream.awaits_room:
                self.shed(batch=True)
            asyncio.get_running_loop().call_later(_LOOK_SECONDS, self._make_room, stream)

    def leave(self, stream: Stream) -> None:
        self._open.discard(stream)

    async def drain(self, seconds: float) -> None:
        """Admit no more, and wait up to `seconds` for those that are open."""
        self._draining = True
        deadline = time.monotonic() + seconds
        while self._open and time.monotonic() < deadline:
            await asyncio.sleep(0.05)
        self.drained = True

    def shed(self, eligible: Callable[[Stream], bool] = lambda _: True, batch: bool = False) -> bool:
        """End the longest stall of the client with the most streams, among rows or else among batches."""
        now, grace = time.monotonic(), self.batch_grace if batch else self.grace
        counts = Counter(stream.client for stream in self._open)
        stalled = {
            stream: (counts[stream.client], now - stream.waiting_since)
            for stream in self._open
            if stream.waiting_since is not None
            and now - stream.waiting_since >= grace
            and (stream.uploading if batch else not stream.batch)
            and eligible(stream)
        }
        if stalled:
            victim = max(stalled, key=stalled.__getitem__)
            victim.shed()
            self.leave(victim)
        return bool(stalled)
