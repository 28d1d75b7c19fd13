"""The server's side of a channel. It moves through `EXPECTED` and nowhere else."""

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
from silentwood.parties.server.offers import Edition
from silentwood.protos.silentwood_pb2 import ClientMessage, ServerMessage

# The messages that each state takes. A payload's last chunk leads to "working", and its work leads on.
# On a channel that carries many conversations, a Cancel or the start of another also ends the one under way.
EXPECTED: dict[State, tuple[str, ...]] = {
    "open": ("hello", "keys", "query", "booking"),  # A booking leads to booked, or to keyed.
    "booked": ("keys",),
    "keys": ("keys",),  # -> keyed
    "keyed": ("query",),
    "query": ("query",),  # -> challenged, or open in a circuit of one round
    "challenged": ("reply",),
    "reply": ("reply",),  # -> open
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
            return None if parsed.flight == self._skipped else self._advance(parsed, message)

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

    def _advance(self, message: ClientMessage, data: bytes) -> Work | None:
        body, exchange = message.WhichOneof("body"), self._current
        if not (self.single or self._closed):
            if body == "cancel":
                if exchange is not None and exchange.first == message.answers:
                    self._skipped = exchange.theirs
                    exchange.end()
                return None
            if exchange is not None and _starts(body, message) and message.flight != exchange.first:
                exchange.end()
                exchange = None
        if body not in EXPECTED[self.state]:
            raise MalformedError(f"{body or 'an empty message'} is out of order in the state {self.state!r}")
        if message.answers != (0 if exchange is None else exchange.ours):
            raise MalformedError(f"{body} belongs to another conversation")
        digest = None if body in ("hello", "reply") else getattr(message, body).manifest_digest
        if exchange is None:
            self.batch, edition = body == "booking", self._edition()
            if body == "hello":
                return self._greet(edition, message.hello.bits, data)
            if edition.find(digest) is None and edition.narrow is None:
                if self.single or self.batch:
                    return self._after("plan", edition.plan_narrow, data)
                edition.plan_narrow()  # Here, since the flight's next chunks would overtake any work.
            exchange = self._open(edition, digest, body, message)
        elif digest not in (None, exchange.offer.terms.digest):
            raise RefusedError("stale_manifest", _STALE)
        if exchange.offer.program is None:
            return self._after("plan", partial(self._step, exchange, exchange.prepare), data)
        if exchange.needs_room:
            # One thread may be carrying all the batches, so `run` must not wait for another to end.
            at_once = partial(self._step, exchange, partial(exchange.find_room, wait=False))
            in_turn = partial(self._step, exchange, partial(exchange.find_room, wait=True))
            return self._after("room", at_once, data)._replace(wait=in_turn)
        with exchange.working():
            step = exchange.take(body, message)
        return step and Work(body, partial(self._step, exchange, step))

    def _open(self, edition: Edition, digest: bytes | None, body: str, message: ClientMessage) -> Exchange:
        offer = edition.find(digest)
        if offer is None:
            raise RefusedError("stale_manifest", _STALE)
        if not _starts(body, message):
            raise MalformedError("a chunk is out of order")
        if offer.terms.batch != self.batch:
            raise MalformedError("a batch, and only a batch, begins with a booking")
        self.exchange = Exchange(self._commons, offer, edition.mark, self._client, message.flight)
        if self._closed:  # Another thread closed it meanwhile, and so ended only the last exchange.
            raise AbandonedError("the conversation has ended")
        self.exchange.check(message)
        return self.exchange

    def _greet(self, edition: Edition, bits: int, data: bytes) -> Work:
        offers = edition.widest if bits >= 64 else edition.narrow
        if offers is None:
            return self._after("plan", edition.plan_narrow, data)
        answer = ("offers", edition.greeting(offers)) if bits else ("manifest", offers.row.terms.message)
        message = self._write(*answer)
        return Work("hello", lambda: [message])

    def _after(self, body: str, wait: Callable[[], object], data: bytes) -> Work:
        exchange = self._current

        def run() -> list[bytes]:
            wait()
            return [] if exchange is not None and exchange.ended.is_set() else self.receive(data)

        return Work(body, run, wait)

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
