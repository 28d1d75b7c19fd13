"""The server's side of a channel, which carries one conversation at a time.

Three objects share the server's part. A `Session` decides which conversation a message belongs to, and
whether it is in order. An `Exchange` holds one conversation's keys and secrets, and computes its answers.
The host (`transport/server/dialogue.py`, or an embedder's own loop) moves the bytes, and chooses the threads.

`accept` takes a message through these steps, none of which computes:

1. A Cancel, or the start of another conversation, ends the one under way.
2. The message must be one that `EXPECTED` allows in this state, and answer the server's latest flight.
3. A Hello is answered on the spot. Any other first message names an offer, and opens an exchange for it.
4. The offer may not be planned yet, and a batch may have no room yet. Either takes long, so the message is
   put off: the host gets `Work` that waits for what is lacking, and then accepts the same message again.
5. The exchange keeps the message. If that completes a flight, the host gets the `Work` that answers it.

A refusal ends the conversation, and any other error closes the session for good. Work may still be running
when its conversation ends: it then gives no messages, and its errors are dropped.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

from silentwood.circuits.watch import AbandonedError
from silentwood.errors import MalformedError
from silentwood.parties import framing
from silentwood.parties.errors import ProtocolError, RefusedError
from silentwood.parties.refusals import write_refusal
from silentwood.parties.server.exchange import Commons, Exchange, State
from silentwood.parties.server.offers import Edition, Offer
from silentwood.parties.terms import SHORT_BATCHES, check_understood
from silentwood.protos.silentwood_pb2 import ClientMessage, Hello, ServerMessage

# The messages that each state takes. A payload's last chunk leads to "working", and its work leads on.
EXPECTED: dict[State, tuple[str, ...]] = {
    "open": ("hello", "keys", "query", "booking"),  # A booking leads to booked, or to keyed.
    "booked": ("keys",),
    "keys": ("keys",),  # -> keyed
    "keyed": ("query",),
    "query": ("query",),  # -> challenged, or open after the last round
    "challenged": ("reply",),
    "reply": ("reply",),  # -> the same
    "working": (),
    "closed": (),
}

_STALE = "its model has changed; connect again and start the job afresh"


class Work(NamedTuple):
    """What answers a complete flight of `body`: `run` gives the messages to send.

    A conversation's first message may have to wait, and `body` is then "plan" or "room". In place of `run`,
    a host that schedules its own work may call `wait`, and then accept that message again.
    """

    body: str
    run: Callable[[], list[bytes]]
    wait: Callable[[], object] | None = None


class _NotYetError(Exception):
    """A message must `wait` for what is `lacking`. A host that must not wait for others calls `try_now`."""

    def __init__(self, lacking: str, wait: Callable[[], object], try_now: Callable[[], object] | None = None):
        self.lacking = lacking
        self.wait = wait
        self.try_now = try_now or wait


def _starts(body: str | None, message: ClientMessage) -> bool:
    if body in ("keys", "query"):
        return not (message.answers or getattr(message, body).chunk.offset)
    return body in ("hello", "booking") and not message.answers


class Session:
    """Carries one conversation after another, or with `single` just one.

    After a `ProtocolError` it is closed for good. After a `RefusedError` it skips the rest of the refused
    flight and is open again. Either way, send `refusal(error)` to the client.
    """

    def __init__(self, commons: Commons, edition: Callable[[], Edition], client: str) -> None:
        self.single = False
        self.holder = client  # Whose its batches count as. No one named holder gets all the room.
        self.batch = False  # Whether the latest conversation is one. Accepting its messages writes to disk.
        self.exchange: Exchange | None = None  # The latest, which may have ended.
        self._commons = commons
        self._edition = edition
        self._client = client
        self._closed = False
        self._theirs = 0
        self._skipped: int | None = None

    @property
    def state(self) -> State:
        exchange = self._current
        return "closed" if self._closed else "open" if exchange is None else exchange.state

    def receive(self, message: bytes) -> list[bytes]:
        """Take one message, and return those to send: none until a flight is complete."""
        work = self.accept(message)
        return [] if work is None else work.run()

    def accept(self, message: bytes) -> Work | None:
        """The quick half of `receive`. A complete flight gives the slow half, to run on any thread."""
        with self._guarded(None):
            self._theirs = 0
            parsed = framing.unseal(ClientMessage, message)
            self._theirs = parsed.flight
            try:
                return None if parsed.flight == self._skipped else self._advance(parsed)
            except _NotYetError as delay:
                return self._put_off(message, delay)

    def refusal(self, error: BaseException) -> bytes:
        """The message that tells the client of an error."""
        return self._write("refusal", write_refusal(error))

    def heartbeat(self) -> bytes:
        """A message that says only that the server is there."""
        return framing.write(ServerMessage, framing.new_flight(), 0, "heartbeat", {})

    def close(self) -> None:
        """Stop any work, and let go of the client's keys and of any unfinished query."""
        self._closed = True
        self._end()

    @property
    def _current(self) -> Exchange | None:
        exchange = self.exchange
        return None if exchange is None or exchange.ended.is_set() else exchange

    def _end(self) -> None:
        if self.exchange is not None:
            self.exchange.end()

    def _write(self, body: str, content: object) -> bytes:
        return framing.write(ServerMessage, framing.new_flight(), self._theirs, body, content)

    @contextmanager
    def _guarded(self, exchange: Exchange | None) -> Iterator[None]:
        """The errors of an exchange that has ended are nobody's concern."""
        try:
            yield
        except BaseException as error:
            if exchange is not None and exchange.ended.is_set() and isinstance(error, Exception):
                return
            if isinstance(error, RefusedError):
                self._skipped = self._theirs
                self._end()
                raise
            self.close()
            if isinstance(error, MalformedError):
                raise ProtocolError("client", str(error)) from None
            raise

    def _advance(self, message: ClientMessage) -> Work | None:
        body = message.WhichOneof("body")
        if not (self.single or self._closed):
            self._give_way(body, message)
            if body == "cancel":
                return None
        exchange = self._current
        self._check_order(exchange, body, message)
        if body == "hello":
            return self._greet(message.hello)
        exchange = exchange or self._open(body, message)
        self._check_ready(exchange)
        with exchange.working():
            step = exchange.take(body, message)
        return step and Work(body, partial(self._step, exchange, step))

    def _give_way(self, body: str | None, message: ClientMessage) -> None:
        """End the conversation under way, if the message cancels it or starts another."""
        if (exchange := self._current) is None:
            return
        if body == "cancel" and message.answers == exchange.first:
            self._skipped = exchange.theirs
            exchange.end()
        elif _starts(body, message) and message.flight != exchange.first:
            exchange.end()

    def _check_order(self, exchange: Exchange | None, body: str | None, message: ClientMessage) -> None:
        if body not in EXPECTED[self.state]:
            raise MalformedError(f"{body or 'an empty message'} is out of order in the state {self.state!r}")
        if message.answers != (0 if exchange is None else exchange.ours):
            raise MalformedError(f"{body} belongs to another conversation")
        if exchange is None or body == "reply":
            return
        if getattr(message, body).manifest_digest != exchange.offer.terms.digest:
            raise RefusedError("stale_manifest", _STALE)

    def _greet(self, hello: Hello) -> Work:
        self.batch, edition = False, self._edition()
        check_understood(edition.widest.row.terms.message, hello.understands)
        offers = edition.widest if hello.bits >= 64 else edition.narrow
        if offers is None:
            raise _NotYetError("plan", edition.plan_narrow)
        if hello.bits:
            message = self._write("offers", edition.greeting(offers, SHORT_BATCHES in hello.understands))
        else:
            message = self._write("manifest", offers.row.terms.message)
        return Work("hello", lambda: [message])

    def _open(self, body: str, message: ClientMessage) -> Exchange:
        self.batch, edition = body == "booking", self._edition()
        offer = self._find(edition, getattr(message, body).manifest_digest)
        if not _starts(body, message):
            raise MalformedError("a chunk is out of order")
        if offer.terms.batch != self.batch:
            raise MalformedError("a batch, and only a batch, begins with a booking")
        self.exchange = Exchange(self._commons, offer, edition.mark, self._client, message.flight)
        if self._closed:  # Another thread closed it meanwhile, and so ended only the last exchange.
            raise AbandonedError("the conversation has ended")
        self.exchange.check(message)
        return self.exchange

    def _find(self, edition: Edition, digest: bytes) -> Offer:
        """An unknown digest may be that of a 32-bit offer, which only another replica has planned so far."""
        if edition.find(digest) is None and edition.narrow is None:
            if self.single or self.batch:
                raise _NotYetError("plan", edition.plan_narrow)
            edition.plan_narrow()  # Here, since the flight's next chunks would overtake any work.
        if (offer := edition.find(digest)) is None:
            raise RefusedError("stale_manifest", _STALE)
        return offer

    def _check_ready(self, exchange: Exchange) -> None:
        def guarded(step: Callable[..., None], **options: bool) -> Callable[[], object]:
            return partial(self._step, exchange, partial(step, **options))

        if exchange.offer.program is None:
            raise _NotYetError("plan", guarded(exchange.prepare))
        if exchange.needs_room:
            # One thread may be carrying all the batches, so `run` must not wait for another to end.
            find = partial(exchange.find_room, self.holder)
            raise _NotYetError("room", guarded(find, wait=True), try_now=guarded(find, wait=False))

    def _put_off(self, message: bytes, delay: _NotYetError) -> Work:
        exchange, try_now = self._current, delay.try_now

        def run() -> list[bytes]:
            try_now()
            return [] if exchange is not None and exchange.ended.is_set() else self.receive(message)

        return Work(delay.lacking, run, delay.wait)

    def _step(self, exchange: Exchange, step: Callable[[], list[bytes] | None]) -> list[bytes]:
        """The work of a conversation that was cancelled gives no messages."""
        with self._guarded(exchange), exchange.working():
            messages = step()
            if exchange.ended.is_set():
                raise AbandonedError("the conversation has ended")
            if messages and exchange.state == "open":
                exchange.end()
            return messages or []
        return []
