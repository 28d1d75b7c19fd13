"""The client's connection: it carries a conversation over one stream, and tries again when that can help.

Whether to retry is decided by statuses and refusals alone, never by anything decrypted. Each attempt is a new
conversation, and so has fresh randomness.
"""

import itertools
import queue
import random
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import grpc

from silentwood.parties.client.party import Conversation
from silentwood.parties.errors import ProtocolError, Reason, RefusedError, UnavailableError
from silentwood.parties.framing import HEARTBEAT_SECONDS
from silentwood.rows.options import Note
from silentwood.text import one_line
from silentwood.transport.client.diagnosis import Endpoint, cause_of
from silentwood.transport.client.scope import Scope, until_silent
from silentwood.transport.contract import CHANNEL_OPTIONS, METHOD, ROUTING_KEY, SERVICE, STATUSES

T = TypeVar("T")

RETRY_SECONDS = 60.0
# An address that has never answered is more likely wrong than restarting.
FIRST_RETRY_SECONDS = 2.0
_BACKOFF_SECONDS = (0.05, 2.0)
# A wait is mentioned once it is this long, and again at that interval.
QUIET_SECONDS = 3.0
_REMINDER_SECONDS = 30.0
_TRANSIENT = ("unknown_keys", "busy", "idle", "draining")
# How a stream ends when a server, or a proxy before it, goes away.
_BROKEN = (
    grpc.StatusCode.UNAVAILABLE,
    grpc.StatusCode.CANCELLED,
    grpc.StatusCode.INTERNAL,
    grpc.StatusCode.UNKNOWN,
)
_NEVER_CONNECTED = ("failed to connect", "resolving", "dns resolution")


class _BrokenError(Exception):
    """The stream broke, and another may not."""


@dataclass
class Traffic:
    """One row's or one batch's messages, over all its attempts.

    `sent` and `received` count bytes, apart from setting up keys, which took `key_bytes` and `key_seconds`.
    `forgotten` counts the times that a server lacked them. `replied` says that a challenge was decrypted,
    and `served` counts the seconds for which a server was heard at work on a batch.
    """

    batch: bool = False
    sent: int = 0
    received: int = 0
    key_bytes: int = 0
    key_seconds: float = 0.0
    forgotten: int = 0
    replied: bool = False
    served: float = 0.0


class _Outbox:
    """The flights that gRPC's own thread sends. One may encrypt as it goes, and so may fail there."""

    def __init__(self, traffic: Traffic, on_sent: Callable[[bool], None]) -> None:
        self.failure: Exception | None = None
        self._traffic = traffic
        self._on_sent = on_sent
        self._flights: queue.SimpleQueue[Iterable[bytes] | None] = queue.SimpleQueue()

    def put(self, flight: Iterable[bytes], keys: bool = False) -> None:
        self._flights.put(self._counted(flight, keys))

    def close(self) -> None:
        self._flights.put(None)

    def messages(self) -> Iterator[bytes]:
        try:
            yield from itertools.chain.from_iterable(iter(self._flights.get, None))
        except Exception as error:
            # The stream ends short, and the reader raises this in place of the server's complaint.
            self.failure = error

    def _counted(self, flight: Iterable[bytes], keys: bool) -> Iterator[bytes]:
        try:
            for message in flight:
                if keys:
                    self._traffic.key_bytes += len(message)
                else:
                    self._traffic.sent += len(message)
                yield message
            self._on_sent(keys)
        finally:
            if isinstance(flight, Generator):
                flight.close()  # One that is given up may still have processes that encrypt for it.


class Connection:
    def __init__(
        self,
        endpoint: Endpoint,
        credentials: grpc.ChannelCredentials | None,
        token: str | None,
        timeout: float,
        retry_for: float | None,
    ) -> None:
        self.endpoint = endpoint
        self._metadata = [] if token is None else [("authorization", f"Bearer {token}")]
        self._timeout = timeout
        self._retry_for = retry_for
        self._reached = self._closed = False
        self._mentioned = -_REMINDER_SECONDS
        options = [*CHANNEL_OPTIONS, ("grpc.enable_http_proxy", int(not endpoint.address.loopback))]
        target = f"dns:///{endpoint.address}"
        if credentials is None:
            self._channel = grpc.insecure_channel(target, options)
        else:
            self._channel = grpc.secure_channel(target, credentials, options)
        self._converse: Any = self._channel.stream_stream(f"/{SERVICE}/{METHOD}")

    def close(self) -> None:
        self._closed = True
        self._channel.close()

    def persist(self, attempt: Callable[[], T], scope: Scope, traffic: Traffic, note: Note) -> T:
        """Repeat an attempt, with back-off, while it fails for a passing reason."""
        pause, longest = _BACKOFF_SECONDS
        first_failure = None
        while not (self._closed or scope.cancelled.is_set()):
            try:
                return attempt()
            except (_BrokenError, RefusedError) as error:
                if isinstance(error, RefusedError) and error.reason not in _TRANSIENT:
                    raise
                failure = error
            if isinstance(failure, RefusedError) and failure.reason == "unknown_keys":
                traffic.forgotten += 1
                continue  # Nothing was decrypted, and this ends: a query refused twice brings its keys along.
            now = time.monotonic() - traffic.served
            first_failure = first_failure or now
            patience = self._retry_for
            if patience is None:
                patience = RETRY_SECONDS if self._reached else FIRST_RETRY_SECONDS
            left = first_failure + patience - now
            if left <= 0 and isinstance(failure, RefusedError):
                raise failure
            if left <= 0:
                raise UnavailableError(self.endpoint.unreachable(str(failure), self._reached))
            if now - first_failure + traffic.served >= QUIET_SECONDS and not scope.cancelled.is_set():
                self._mention(failure, left, note)
            scope.cancelled.wait(min(left, random.uniform(pause / 2, pause)))
            pause = min(2 * pause, longest)
        raise UnavailableError("the connection is closed: connect again")

    def _mention(self, failure: Exception, left: float, note: Note) -> None:
        if time.monotonic() - self._mentioned >= _REMINDER_SECONDS:
            self._mentioned = time.monotonic()
            away = f"{self.endpoint} is away ({cause_of(str(failure))})"
            note(f"{away if isinstance(failure, _BrokenError) else failure}; trying again for {left:.0f} s")

    def carry(
        self,
        conversation: Conversation,
        scope: Scope,
        traffic: Traffic,
        routing_key: str = "",
        on_keys_accepted: Callable[[], None] = lambda: None,
        on_sent: Callable[[bool], None] = lambda keys: None,
    ) -> None:
        """One attempt, until the conversation is done. `on_sent` follows each flight, told if it was keys."""
        outbox = _Outbox(traffic, on_sent)
        outbox.put(conversation.start(), conversation.expected == "accepted")
        messages = self._stream(conversation, outbox, scope, traffic.batch, routing_key)
        heard = None
        try:
            for message in messages:
                self._reached = True
                if traffic.batch:
                    traffic.served += time.monotonic() - (heard or time.monotonic())
                    heard = time.monotonic()
                due = conversation.expected
                flight = conversation.receive(message)
                if due != "accepted":
                    traffic.received += len(message)
                elif conversation.expected != due:
                    on_keys_accepted()
                traffic.replied |= conversation.replied
                if conversation.done:
                    outbox.close()
                elif flight:
                    outbox.put(flight, conversation.expected == "accepted")
            if not conversation.done:
                raise ProtocolError("server", f"the stream ended before its {conversation.expected}")
        except Exception as error:
            if outbox.failure is not None:
                raise outbox.failure from None
            if conversation.replied and isinstance(error, RefusedError) and error.reason == "unknown_keys":
                # This refusal is always retried, so a server could have a row sent again to time it.
                raise ProtocolError("server", "it lost the keys between the rounds of a query") from None
            raise
        finally:
            conversation.cancel()  # gRPC's thread may still be working ahead for it.
            messages.close()
            outbox.close()

    def _stream(
        self, conversation: Conversation, outbox: _Outbox, scope: Scope, batch: bool, routing_key: str
    ) -> Generator[bytes, None, None]:
        """The server's messages. A batch has no deadline while the server's heartbeats go on."""
        metadata = self._metadata + ([(ROUTING_KEY, routing_key)] if routing_key else [])
        seconds = max(self._timeout, 3 * HEARTBEAT_SECONDS) if batch else self._timeout
        try:
            call = self._converse(outbox.messages(), None if batch else seconds, metadata)
        except ValueError:
            raise _BrokenError("the channel is closed") from None
        try:
            with scope.holding(call):
                yield from until_silent(call, seconds) if batch else call
        except TimeoutError:
            raise self._late(seconds) from None
        except grpc.RpcError as error:
            if not conversation.done:
                raise self._explain(error, conversation) from None

    def _late(self, seconds: float) -> UnavailableError:
        return UnavailableError(f"{self.endpoint} gave no answer within {seconds:g} s: raise the timeout")

    def _explain(self, error: grpc.RpcError, conversation: Conversation) -> Exception:
        """A status without a refusal before it, as from a proxy or from gRPC itself."""
        code, detail = error.code(), one_line(error.details() or "")
        if code in _BROKEN:
            self._reached |= not any(sign in detail.lower() for sign in _NEVER_CONNECTED)
            return _BrokenError(detail)
        if code == grpc.StatusCode.DEADLINE_EXCEEDED:
            return self._late(self._timeout)
        if code == grpc.StatusCode.RESOURCE_EXHAUSTED and "larger than max" in detail:
            return ProtocolError("client" if detail.startswith("SERVER") else "server", detail)
        if code == grpc.StatusCode.INVALID_ARGUMENT:
            return ProtocolError("client", detail)
        if code == grpc.StatusCode.UNIMPLEMENTED:
            return UnavailableError(f"{self.endpoint} does not offer {SERVICE}: check the address")
        reason = next((reason for reason, status in STATUSES.items() if status == code), "internal")
        return conversation.refused(RefusedError(cast(Reason, reason), detail or code.name))
