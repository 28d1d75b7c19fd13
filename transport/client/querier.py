"""Gets the answer to one row or one batch from the server, and counts what that cost.

A job calls `Querier.answer` on several threads at once. It makes the keys if need be, and then makes attempts
until one succeeds. An attempt begins by waiting for its turn:

- A row's turn lasts until the server has accepted the keys, so that many rows bring them only once. If the
  server is thought to hold them already, that is no time at all.
- A batch's turn lasts until it has been sent, so that one is encrypted at a time, which bounds the memory.

Once a query is on its way it reports the stage "waiting", and the job may then start the next.
"""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from silentwood.errors import InputError
from silentwood.forest.order_keys import OrderKeys
from silentwood.parties.client import Progress
from silentwood.parties.client.party import Client, Query, Scores
from silentwood.parties.errors import UnavailableError
from silentwood.parties.terms import BatchSize
from silentwood.rows.options import Note
from silentwood.transport.client.connection import QUIET_SECONDS, Connection, Traffic
from silentwood.transport.client.key_file import KeyKeeper
from silentwood.transport.client.scope import Scope

Report = Callable[[Progress], None]


@dataclass(frozen=True, eq=False)
class Answer:
    """A row's scores as (outputs,), or a batch's as (rows, outputs), and what they cost.

    Only `key_bytes` counts the set-up of keys. `stages` are the client's own, in seconds: the server's never
    leave it. `mark` names the model that answered, and is empty if the server gives none.
    """

    scores: Scores = field(repr=False)
    seconds: float
    bytes_sent: int
    bytes_received: int
    key_bytes: int
    stages: dict[str, float]
    mark: str = ""

    @property
    def rows(self) -> int:
        return 1 if self.scores.ndim == 1 else len(self.scores)


@contextmanager
def _turn(lock: threading.Lock, scope: Scope) -> Iterator[Callable[[], None]]:
    """Hold `lock` to the end of the block, or until the function that this gives is called."""
    while not lock.acquire(timeout=0.2):
        if scope.cancelled.is_set():
            raise UnavailableError("the job was cancelled")
    with ExitStack() as held:
        held.callback(lock.release)
        yield held.close


def _count_set_up(traffic: Traffic, query: Query, began: float) -> None:
    """Once the server has the keys. The query is encrypted by then, and that time is the query's own."""
    traffic.key_seconds += time.perf_counter() - began - sum(query.watch.seconds.values())


class Querier:
    """Threads may share it. `mark` is that of the model last heard from."""

    def __init__(self, connection: Connection, client: Client, key_file: Path | None) -> None:
        self.connection = connection
        self.client = client
        self.mark = ""
        self._keys = KeyKeeper(client, key_file)
        self._row_turn = threading.Lock()
        self._batch_turn = threading.Lock()

    def greet(self, scope: Scope, note: Note) -> None:
        connection, traffic = self.connection, Traffic()

        def attempt() -> None:
            slow = threading.Timer(QUIET_SECONDS, note, [f"waiting for {connection.endpoint} to answer"])
            slow.daemon = True
            slow.start()
            try:
                connection.carry(self.client.greet(), scope, traffic)
            finally:
                slow.cancel()

        connection.persist(attempt, scope, traffic, note)
        self.mark = self.client.mark
        self._keys.load()

    def answer(
        self,
        rows: OrderKeys,
        size: BatchSize | None,
        scope: Scope,
        traffic: Traffic,
        note: Note,
        report: Report,
    ) -> Answer:
        """The answer to a batch of that size, or with None to one row."""
        terms = self.client.batches[size] if size else self.client.terms
        self._keys.make(terms)
        if size:
            self._keys.store(terms)  # A row's are stored later, where that takes no time of its own.
        ask = partial(self._ask_batch, size) if size else self._ask_row
        attempt = partial(ask, rows, scope, traffic, report)
        start = time.perf_counter()
        query = self.connection.persist(attempt, scope, traffic, note)
        seconds = time.perf_counter() - start - traffic.key_seconds
        costs = seconds, traffic.sent, traffic.received, traffic.key_bytes, query.watch.seconds
        return Answer(query.scores, *costs, query.mark)

    def _ask_batch(
        self, size: BatchSize, rows: OrderKeys, scope: Scope, traffic: Traffic, report: Report
    ) -> Query:
        began = time.perf_counter()

        def on_progress(progress: Progress) -> None:
            if progress.stage == "waiting":
                end_turn()
            report(progress)

        with _turn(self._batch_turn, scope) as end_turn:
            query = self.client.ask_batch(rows, size=size, progress=on_progress)
            on_keys_accepted = partial(_count_set_up, traffic, query, began)
            self.connection.carry(query, scope, traffic, query.route, on_keys_accepted)
        return query

    def _ask_row(self, row: OrderKeys, scope: Scope, traffic: Traffic, report: Report) -> Query:
        began = time.perf_counter()

        def on_keys_accepted() -> None:
            self._keys.store(self.client.terms)
            _count_set_up(traffic, query, began)
            end_turn()
            # The next row may start now, unless it could overtake this one to the last of a budget.
            if not self.client.budgeted:
                report(Progress("waiting"))

        def on_sent(keys: bool) -> None:
            if keys:
                self._try_storing_keys()  # While the server expands them.
            else:
                report(Progress("waiting"))

        with _turn(self._row_turn, scope) as end_turn:
            # Behind a balancer that ignores the digest, a row that is refused twice brings the keys to
            # whichever replica it meets next.
            upload = traffic.forgotten > 1 or not self.client.accepted
            query = self.client.ask(row, upload=upload)
            if not upload:
                on_keys_accepted()
            try:
                self.connection.carry(query, scope, traffic, query.route, on_keys_accepted, on_sent)
            finally:
                # gRPC's thread may be writing the file, and nothing would wait for it at the exit.
                self._try_storing_keys()
        return query

    def _try_storing_keys(self) -> None:
        """If this fails, so does the next attempt to send a row, which says why."""
        with suppress(InputError):
            self._keys.store(self.client.terms)
