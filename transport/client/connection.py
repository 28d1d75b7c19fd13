"""The client's connection: it carries a conversation over one stream, and tries again when that can help.

Whether to retry is decided by statuses and refusals alone, never by anything decrypted. Each attempt is a new
conversation, and so has fresh randomness.
"""

import contextlib
import itertools
import queue
import random
import re
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import grpc

from silentwood.errors import SilentWoodError
from silentwood.parties.client.party import Conversation
from silentwood.parties.errors import ProtocolError, Reason, RefusedError, UnavailableError
from silentwood.parties.refusals import printable
from silentwood.transport.addresses import Address
from silentwood.transport.contract import CHANNEL_OPTIONS, METHOD, ROUTING_KEY, SERVICE, STATUSES

T = TypeVar("T")

RETRY_SECONDS = 60.0
# An address that has never answered is more likely wrong than restarting.
FIRST_RETRY_SECONDS = 2.0
_BACKOFF_SECONDS = (0.05, 2.0)
_TRANSIENT = ("unknown_keys", "busy", "idle", "draining")
# How a stream ends when a server, or a proxy before it, goes away.
_BROKEN = (
    grpc.StatusCode.UNAVAILABLE,
    grpc.StatusCode.CANCELLED,
    grpc.StatusCode.INTERNAL,
    grpc.StatusCode.UNKNOWN,
)
_NEVER_CONNECTED = ("failed to connect", "resolving", "dns resolution")
_PREAMBLE = re.compile(r".*(last error|ipv[46]:\S+|OPENSSL_internal): ?")


class _BrokenError(Exception):
    """The stream broke, and another may not."""


@dataclass
class Traffic:
    """The bytes of one row's messages, over all its attempts."""

    sent: int = 0
    received: int = 0
    keys: int = 0


class Scope:
    """Calls that are cancelled together, from any thread."""

    def __init__(self) -> None:
        self.cancelled = threading.Event()
        self._calls: set[Any] = set()
        self._lock = threading.Lock()

    def cancel(self) -> None:
        with self._lock:
            self.cancelled.set()
            for call in self._calls:
                call.cancel()

    @contextlib.contextmanager
    def holding(self, call: Any) -> Iterator[None]:
        with self._lock:
            self._calls.add(call)
            if self.cancelled.is_set():
                call.cancel()
        try:
            yield
        finally:
            with self._lock:
                self._calls.remove(call)
            call.cancel()


class Connection:
    def __init__(
        self,
        address: Address,
        credentials: grpc.ChannelCredentials | None,
        token: str | None,
        timeout: float,
        retry_for: float | None,
    ) -> None:
        self.address = address
        self._tls = credentials is not None
        self._metadata = [] if token is None else [("authorization", f"Bearer {token}")]
        self._timeout = timeout
        self._retry_for = retry_for
        self._reached = self._closed = False
        options = [*CHANNEL_OPTIONS, ("grpc.enable_http_proxy", int(not address.loopback))]
        target = f"dns:///{address}"
        if credentials is None:
            self._channel = grpc.insecure_channel(target, options)
        else:
            self._channel = grpc.secure_channel(target, credentials, options)
        self._converse: Any = self._channel.stream_stream(f"/{SERVICE}/{METHOD}")

    def close(self) -> None:
        self._closed = True
        self._channel.close()

    def persist(self, attempt: Callable[[], T], scope: Scope) -> T:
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
            first_failure = first_failure or time.monotonic()
            patience = self._retry_for
            if patience is None:
                patience = RETRY_SECONDS if self._reached else FIRST_RETRY_SECONDS
            left = first_failure + patience - time.monotonic()
            if isinstance(failure, RefusedError) and failure.reason == "unknown_keys":
                continue  # This ends: the second refusal of a row makes it bring its keys along.
            if left <= 0:
                raise failure if isinstance(failure, RefusedError) else self._unreachable(str(failure))
            scope.cancelled.wait(min(left, random.uniform(pause / 2, pause)))
            pause = min(2 * pause, longest)
        raise UnavailableError("the connection is closed: connect again")

    def carry(
        self,
        conversation: Conversation,
        scope: Scope,
        traffic: Traffic,
        key_digest: bytes = b"",
        on_keys_accepted: Callable[[], None] = lambda: None,
    ) -> None:
        """One attempt. Returns when the conversation is done."""
        flights: queue.SimpleQueue[Iterable[bytes] | None] = queue.SimpleQueue()

        def counted(flight: Iterable[bytes], keys: bool) -> Iterator[bytes]:
            for message in flight:
                if keys:
                    traffic.keys += len(message)
                else:
                    traffic.sent += len(message)
                yield message

        flights.put(counted(conversation.start(), conversation.expected == "accepted"))
        metadata = self._metadata + ([(ROUTING_KEY, key_digest.hex())] if key_digest else [])
        try:
            call = self._converse(
                itertools.chain.from_iterable(iter(flights.get, None)), self._timeout, metadata
            )
        except ValueError:
            raise _BrokenError("the channel is closed") from None
        try:
            with scope.holding(call):
                for message in call:
                    self._reached = True
                    uploading = conversation.expected == "accepted"
                    flight = conversation.receive(message)
                    if uploading:
                        on_keys_accepted()
                    else:
                        traffic.received += len(message)
                    if conversation.done:
                        flights.put(None)
                    elif flight:
                        flights.put(counted(flight, False))
            if not conversation.done:
                raise ProtocolError("server", f"the stream ended before its {conversation.expected}")
        except grpc.RpcError as error:
            if not conversation.done:
                raise self._explain(error, conversation) from None
        finally:
            flights.put(None)

    def _explain(self, error: grpc.RpcError, conversation: Conversation) -> Exception:
        """A status without a refusal before it, as from a proxy or from gRPC itself."""
        code, detail = error.code(), printable(error.details() or "")
        if code in _BROKEN:
            self._reached |= not any(sign in detail.lower() for sign in _NEVER_CONNECTED)
            return _BrokenError(detail)
        if code == grpc.StatusCode.DEADLINE_EXCEEDED:
            return UnavailableError(
                f"{self.address} gave no answer within {self._timeout:g} s: raise the timeout"
            )
        if code == grpc.StatusCode.RESOURCE_EXHAUSTED and "larger than max" in detail:
            return ProtocolError("client" if detail.startswith("SERVER") else "server", detail)
        if code == grpc.StatusCode.INVALID_ARGUMENT:
            return ProtocolError("client", detail)
        if code == grpc.StatusCode.UNIMPLEMENTED:
            return UnavailableError(f"{self.address} does not offer {SERVICE}: check the address")
        reason = next((reason for reason, status in STATUSES.items() if status == code), "internal")
        return conversation.refused(RefusedError(cast(Reason, reason), detail or code.name))

    def _unreachable(self, detail: str) -> SilentWoodError:
        cause = _PREAMBLE.sub("", detail).removesuffix(": OK")
        if "Connection refused" in cause:
            cause, remedy = "connection refused", "check the address, and that `silentwood serve` is running"
        elif self._tls:
            remedy = "check the address, that the server uses TLS, and both sides' certificates"
        else:
            remedy = "check the address, and whether the server needs TLS"
        return UnavailableError(f"cannot reach {self.address} ({cause}): {remedy}")
