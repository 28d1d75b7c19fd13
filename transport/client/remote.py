"""`connect`: a model on another machine, used like a local one.

A `Remote` keeps the manifest that it met first. If the server's changes, every later row is refused, so no
job mixes rows from two manifests. Each row is answered once, in order, however often it had to be sent.
"""

import os
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self, TypedDict, Unpack

from numpy.typing import NDArray

from silentwood.errors import InputError
from silentwood.fhe.client.keyring import SealKeyring
from silentwood.fhe.interfaces import Keyring
from silentwood.fhe.parameters import KeyPlan
from silentwood.forest.order_keys import OrderKeys
from silentwood.forest.schema import Schema
from silentwood.parties.client.party import MAX_BYTES, Client, Scores
from silentwood.parties.errors import RefusedError
from silentwood.transport.addresses import DEFAULT_ADDRESS, Address
from silentwood.transport.checks import check_count, check_seconds
from silentwood.transport.client.connection import Connection, Scope, Traffic
from silentwood.transport.client.key_file import use_key_file
from silentwood.transport.security import Pem, channel_credentials, check_token

TIMEOUT_SECONDS = 600.0
IN_FLIGHT = 2


class ConnectOptions(TypedDict, total=False):
    """The options of `connect` and `connect_async`."""

    tls: bool
    tls_ca: Pem | None
    tls_cert: Pem | None
    tls_key: Pem | None
    token: str | None
    insecure: bool
    keys: str | os.PathLike[str] | None
    timeout: float
    retry_for: float | None
    max_bytes: int
    in_flight: int


@dataclass(frozen=True, eq=False)
class Answer:
    """One row's scores, and what they cost. Only `key_bytes` counts the set-up of keys.

    `stages` are the client's own, in seconds: the server's never leave it.
    """

    scores: Scores = field(repr=False)
    seconds: float
    bytes_sent: int
    bytes_received: int
    key_bytes: int
    stages: dict[str, float]


class Remote:
    """Made by `connect`. Threads may share it."""

    def __init__(self, connection: Connection, client: Client, keys: Path | None, in_flight: int) -> None:
        self._connection = connection
        self._client = client
        self._key_file = keys
        self._in_flight = in_flight
        self._upload = threading.Lock()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._connection.close()

    @property
    def schema(self) -> Schema:
        """The model's inputs and outputs."""
        return self._client.schema

    def predict(self, X: Any) -> NDArray[Any]:
        """Labels or values, as the native library's `predict` gives them."""
        return self._predict(self._client.predict, X)

    def predict_proba(self, X: Any) -> NDArray[Any]:
        """A classifier's probabilities, as (rows, classes)."""
        return self._predict(self._client.predict_proba, X)

    def predict_raw(self, X: Any) -> NDArray[Any]:
        """Margins, before the link function."""
        return self._predict(self._client.predict_raw, X)

    def encode(self, X: Any) -> OrderKeys:
        """The order keys of some rows, for `stream`."""
        return self._client.encode(X)

    def stream(self, keys: OrderKeys, in_flight: int = 1) -> Iterator[Answer]:
        """An answer for each row of order keys, in order, with up to `in_flight` queries under way."""
        with closing(self._submit(keys, in_flight)) as futures:
            for future in futures:
                yield future.result()

    def _open(self, scope: Scope) -> None:
        try:
            self._connection.persist(
                lambda: self._connection.carry(self._client.greet(), scope, Traffic()), scope
            )
            if self._key_file is not None:
                use_key_file(self._client, self._key_file)
        except BaseException:
            self.close()
            raise

    def _predict(self, link: Callable[[Any], NDArray[Any]], X: Any) -> NDArray[Any]:
        keys = self.encode(X)
        link([])  # A regressor has no probabilities: say so before any query is spent.
        return link([answer.scores for answer in self.stream(keys, self._in_flight)])

    def _submit(self, keys: OrderKeys, in_flight: int) -> Generator[Future[Answer], None, None]:
        """A row starts when the caller has finished with the one `in_flight` before it."""
        check_count("the number of queries in flight", in_flight)
        pool, scope = ThreadPoolExecutor(in_flight, "silentwood-query"), Scope()
        pending: deque[Future[Answer]] = deque()
        try:
            for row in keys:
                pending.append(pool.submit(self._answer, row, scope))
                if len(pending) == in_flight:
                    yield pending.popleft()
            yield from pending
        finally:
            scope.cancel()
            pool.shutdown(wait=False)

    def _answer(self, row: OrderKeys, scope: Scope) -> Answer:
        client, traffic = self._client, Traffic()
        digest = client.keys().digest
        start, set_up, forgotten = time.perf_counter(), 0.0, 0

        def attempt() -> Answer:
            nonlocal set_up, forgotten
            began = time.perf_counter()
            with ExitStack() as turn:
                # One row uploads while the others wait. Behind a balancer that ignores the digest, a row
                # that is refused twice brings the keys to whichever replica it meets next.
                turn.enter_context(self._upload)
                upload = forgotten > 1 or not client.accepted
                query = client.ask(row, upload=upload)

                def keyed() -> None:
                    nonlocal set_up
                    turn.close()
                    set_up += time.perf_counter() - began - sum(query.watch.seconds.values())

                if not upload:
                    keyed()
                try:
                    self._connection.carry(query, scope, traffic, digest, keyed)
                except RefusedError as error:
                    forgotten += error.reason == "unknown_keys"
                    raise
            seconds = time.perf_counter() - start - set_up
            return Answer(
                query.scores, seconds, traffic.sent, traffic.received, traffic.keys, query.watch.seconds
            )

        return self._connection.persist(attempt, scope)


def unopened(
    address: str = DEFAULT_ADDRESS,
    *,
    tls: bool = False,
    tls_ca: Pem | None = None,
    tls_cert: Pem | None = None,
    tls_key: Pem | None = None,
    token: str | None = None,
    insecure: bool = False,
    keys: str | os.PathLike[str] | None = None,
    timeout: float = TIMEOUT_SECONDS,
    retry_for: float | None = None,
    max_bytes: int = MAX_BYTES,
    in_flight: int = IN_FLIGHT,
    _keyring: Callable[[KeyPlan], Keyring] = SealKeyring,
) -> Remote:
    """A remote whose options are checked, and which has sent nothing yet."""
    server = Address.parse(address)
    if not server.port:
        raise InputError("port 0 is for listening: use the port that the server printed")
    credentials = channel_credentials(tls, tls_ca, tls_cert, tls_key)
    if credentials is None and not insecure:
        server.require_loopback("give --tls or --tls-ca, or --insecure (tls=True or insecure=True in Python)")
    check_seconds("the timeout", timeout)
    check_seconds("the time for retries", retry_for, zero=True)
    check_count("the number of queries in flight", in_flight)
    connection = Connection(
        server, credentials, None if token is None else check_token(token), timeout, retry_for
    )
    client = Client(max_bytes=max_bytes, _keyring=_keyring)
    return Remote(connection, client, None if keys is None else Path(keys).expanduser(), in_flight)


def connect(address: str = DEFAULT_ADDRESS, **options: Unpack[ConnectOptions]) -> Remote:
    """Fetch a server's manifest. An address beyond loopback needs `tls`, `tls_ca` or `insecure`."""
    remote = unopened(address, **options)
    remote._open(Scope())
    return remote
