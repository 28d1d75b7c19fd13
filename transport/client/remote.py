"""`connect`: a model on another machine, used like a local one.

A `Remote` keeps the manifests that it met first. If the server's change, every later row is refused, so no
job mixes rows from two manifests. Each row is answered once, in order, however often it had to be sent.
"""

import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sized
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NoReturn, Self, Unpack

import numpy as np
from numpy.typing import NDArray

from silentwood.errors import InputError
from silentwood.fhe.client.keyring import SealKeyring
from silentwood.fhe.interfaces import Keyring
from silentwood.fhe.parameters import KeyPlan
from silentwood.forest.order_keys import OrderKeys
from silentwood.forest.schema import Schema
from silentwood.parties.client.party import MAX_BYTES, Client, Scores
from silentwood.rows.options import Note
from silentwood.rows.values import row_keys
from silentwood.transport.addresses import DEFAULT_ADDRESS, Address
from silentwood.transport.checks import check_seconds
from silentwood.transport.client.connection import Connection
from silentwood.transport.client.diagnosis import Endpoint, proxy_for
from silentwood.transport.client.estimator import FittedEstimator
from silentwood.transport.client.job import Job
from silentwood.transport.client.job_options import DEFAULTS, overridden
from silentwood.transport.client.job_options import JobOptions as JobOptions
from silentwood.transport.client.querier import Answer as Answer
from silentwood.transport.client.querier import Querier
from silentwood.transport.client.scope import Scope
from silentwood.transport.security import Pem, channel_credentials, check_token

TIMEOUT_SECONDS = 600.0

# Turns the scores of some rows into predictions, probabilities or margins.
ApplyLink = Callable[[Any], NDArray[Any]]


class ConnectOptions(JobOptions, total=False):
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
    expect: str | None
    bits: int | None
    _note: Note


class Remote(FittedEstimator):
    """Made by `connect`. Threads may share it.

    `finished` is what the last call that was cut short would have returned for the rows that it had answered.
    """

    def __init__(self, querier: Querier, options: JobOptions, note: Note) -> None:
        self.finished: NDArray[Any] | None = None
        self._querier = querier
        self._connection = querier.connection
        self._client = querier.client
        self._options = options
        self._note = note

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"Remote({str(self._connection.endpoint.address)!r})"

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "a remote holds secret keys and cannot be pickled: connect in each process, or use threads, as "
            "with joblib.parallel_config('threading')"
        )

    def close(self) -> None:
        self._connection.close()

    @property
    def schema(self) -> Schema:
        """The model's inputs and outputs."""
        return self._client.schema

    @property
    def digest(self) -> str:
        """Names all that the server offers, for `expect`."""
        return self._client.digest

    @property
    def mark(self) -> str:
        """Names the model last heard from. It is empty if the server gives no marks."""
        return self._querier.mark

    def predict(self, X: Any, **options: Unpack[JobOptions]) -> NDArray[Any]:
        """Labels or values, as the native library's `predict` gives them."""
        return self._predict(self._client.predict, X, options)

    def predict_proba(self, X: Any, **options: Unpack[JobOptions]) -> NDArray[Any]:
        """A classifier's probabilities, as (rows, classes)."""
        return self._predict(self._client.predict_proba, X, options)

    def predict_raw(self, X: Any, **options: Unpack[JobOptions]) -> NDArray[Any]:
        """Margins, before the link function."""
        return self._predict(self._client.predict_raw, X, options)

    def encode(self, X: Any) -> OrderKeys:
        """The order keys of some rows, for `stream` and `batches`."""
        return self._encode(X, {})

    def stream(self, keys: OrderKeys, in_flight: int = 1) -> Iterator[Answer]:
        """An answer for each row of order keys, in order, with up to `in_flight` queries under way."""
        yield from self._in_lockstep(keys, in_flight, bulk=False).answers()

    def batches(self, keys: OrderKeys, in_flight: int = 1) -> Iterator[Answer]:
        """As `stream`, in bulk: an answer for each batch."""
        yield from self._in_lockstep(keys, in_flight, bulk=True).answers()

    def _open(self, scope: Scope) -> None:
        try:
            self._querier.greet(scope, self._note)
        except BaseException:
            self.close()
            raise

    def _encode(self, X: Any, options: JobOptions) -> OrderKeys:
        strict = (self._options | options)["strict"]
        return row_keys(self.schema, X, self._note, strict=strict, max_bytes=self._client._max_bytes)

    def _job(self, rows: Any, options: JobOptions, **more: Any) -> Job:
        return Job(self._querier, rows, overridden(self._options, options), self._note, **more)

    def _in_lockstep(self, order_keys: Any, in_flight: int, bulk: bool) -> Job:
        rows = order_keys if isinstance(order_keys, Sized) else list(order_keys)
        return self._job(rows, {"in_flight": in_flight, "bulk": bulk, "progress": False}, lockstep=True)

    def _predict(self, link: ApplyLink, X: Any, options: JobOptions) -> NDArray[Any]:
        with (
            self._gathering(link, self._encode(X, options), options) as (job, scores),
            closing(job.answers()) as answers,
        ):
            for answer in answers:
                scores.append(answer.scores)
        return linked(link, scores)

    @contextmanager
    def _gathering(
        self, link: ApplyLink, rows: OrderKeys, options: JobOptions
    ) -> Iterator[tuple[Job, list[Scores]]]:
        """A job, and a list for its scores. Whatever cuts it short is given the `finished` answers."""
        link([])  # A regressor has no probabilities: say so before any query is spent.
        scores: list[Scores] = []
        try:
            yield self._job(rows, options), scores
        except BaseException as error:
            self.finished = vars(error)["finished"] = finished = linked(link, scores)
            if scores:
                error.add_note(f"the first {len(finished)} of {len(rows)} answers are in remote.finished")
            raise


def linked(link: ApplyLink, scores: list[Scores]) -> NDArray[Any]:
    return link(np.vstack(scores) if scores else [])


def _warn(note: str) -> None:
    """A warning from the caller's own line, however deep the job."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("silentwood.", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(note, stacklevel=level)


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
    expect: str | None = None,
    bits: int | None = None,
    _note: Note = _warn,
    _keyring: Callable[[KeyPlan], Keyring] = SealKeyring,
    **job: Unpack[JobOptions],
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
    options = overridden(DEFAULTS, job)
    client = Client(max_bytes=max_bytes, bits=bits, expect=expect, _keyring=_keyring)
    if bits == 32:
        _note(
            "at 32 bits values are rounded to float32; a model that compares in float64, such as LightGBM or "
            "a pipeline, may then give another answer for a value of over 7 digits, or near a threshold"
        )
    endpoint = Endpoint(server, credentials is not None, tls_cert is not None, proxy_for(server))
    connection = Connection(
        endpoint, credentials, None if token is None else check_token(token), timeout, retry_for
    )
    key_file = None if keys is None else Path(keys).expanduser()
    return Remote(Querier(connection, client, key_file), options, _note)


def connect(address: str = DEFAULT_ADDRESS, **options: Unpack[ConnectOptions]) -> Remote:
    """Fetch a server's manifest. An address beyond loopback needs `tls`, `tls_ca` or `insecure`."""
    remote = unopened(address, **options)
    remote._open(Scope())
    return remote
