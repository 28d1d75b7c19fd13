"""What all of a client's conversations share: the checks on an envelope, refusals, and cancelling."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterable
from contextlib import suppress

from silentwood.errors import InputError, MalformedError
from silentwood.parties import framing
from silentwood.parties.errors import ProtocolError, RefusedError
from silentwood.parties.refusals import read_refusal
from silentwood.protos.silentwood_pb2 import ClientMessage, ServerMessage


class Unanswered:
    """A client's latest flights whose answers it has not read to their end.

    A channel that carries one conversation after another may still hold those answers when the next begins.
    """

    def __init__(self) -> None:
        self._flights: deque[int] = deque(maxlen=256)

    def add(self, flight: int) -> None:
        self._flights.append(flight)

    def discard(self, flight: int) -> None:
        with suppress(ValueError):
            self._flights.remove(flight)

    def so_far(self) -> frozenset[int]:
        return frozenset(self._flights.copy())


class Conversation(ABC):
    """Send what `start` gives, then what `receive` gives for each message, until `done`. Errors are final."""

    def __init__(self, unanswered: Unanswered, cancellable: bool) -> None:
        self.done = False
        self.replied = False  # Whether it has taken a challenge.
        self.expected: str | None = None
        self._unanswered = unanswered
        self._cancellable = cancellable
        self._abandoned: frozenset[int] = frozenset()
        self._cancelled = self._failed = False
        self._first = self._ours = self._theirs = 0

    @abstractmethod
    def start(self) -> Iterable[bytes]:
        """The first flight."""

    def receive(self, message: bytes) -> Iterable[bytes]:
        """Take one message, and return those to send: none until a flight is complete."""
        if self._cancelled:
            raise InputError("this conversation was cancelled: start another")
        try:
            return self._receive(framing.unseal(ServerMessage, message))
        except BaseException as error:
            self.expected, self._failed = None, True
            if isinstance(error, MalformedError):
                raise ProtocolError("server", str(error)) from None
            raise

    def cancel(self) -> list[bytes]:
        """Give up, from any thread. Returns the messages that make the server stop its work."""
        needed = self._cancellable and self._first and not (self.done or self._cancelled)
        self._cancelled, self.expected = True, None
        return (
            [framing.write(ClientMessage, framing.new_flight(), self._first, "cancel", {})] if needed else []
        )

    def refused(self, error: ProtocolError | RefusedError) -> ProtocolError | RefusedError:
        """Take note of a refusal, and return the error to raise."""
        return error

    def _receive(self, message: ServerMessage) -> Iterable[bytes]:
        body = message.WhichOneof("body")
        if body == "heartbeat" or message.answers in self._abandoned:
            return ()
        if body == "refusal":
            self._unanswered.discard(self._ours)
            raise self.refused(read_refusal(message.refusal))
        # A greeting may be answered with a bare manifest, which is then the only offer.
        if body is None or self.expected != ("offers" if body == "manifest" else body):
            raise MalformedError(
                f"{body or 'an empty message'} came where {self.expected or 'nothing'} was due"
            )
        if message.answers != self._ours:
            raise MalformedError(f"{body} belongs to another conversation")
        self._theirs = message.flight
        return self._advance(body, message)

    def _send(self, expected: str) -> int:
        """Begin a flight, to be answered by `expected`, and return its id."""
        if not self._first:
            self._abandoned = self._unanswered.so_far()
        self._unanswered.discard(self._ours)
        self._ours, self.expected = framing.new_flight(), expected
        self._first = self._first or self._ours
        self._unanswered.add(self._ours)
        return self._ours

    def _end(self) -> tuple[()]:
        self._unanswered.discard(self._ours)
        self.done, self.expected = True, None
        return ()

    @abstractmethod
    def _advance(self, body: str, message: ServerMessage) -> Iterable[bytes]: ...
