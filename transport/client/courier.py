"""One row or one batch, taken to the server and back: its keys, its attempts and what it cost."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from silentwood.errors import InputError
from silentwood.forest.order_keys import OrderKeys
from silentwood.parties.client import Progress
from silentwood.parties.client.party import Client, Scores
from silentwood.parties.errors import RefusedError, UnavailableError
from silentwood.rows.options import Note
from silentwood.transport.client.connection import QUIET_SECONDS, Connection, Traffic
from silentwood.transport.client.key_file import load_key_file, save_key_file
from silentwood.transport.client.scope import Scope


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
def _held(lock: threading.Lock, scope: Scope) -> Iterator[None]:
    while not lock.acquire(timeout=0.2):
        if scope.cancelled.is_set():
            raise UnavailableError("the job was cancelled")
    try:
        yield
    finally:
        lock.release()


class Courier:
    """Threads may share it. `mark` is that of the model last heard from."""

    def __init__(self, connection: Connection, client: Client, key_file: Path | None) -> None:
        self.connection = connection
        self.client = client
        self.mark = ""
        self._key_file = key_file
        self._keying = threading.Lock()
        self._stored: dict[bool, bool] = {}
        self._upload = threading.Lock()
        self._sending = threading.Lock()

    def greet(self, scope: Scope, note: Note) -> None:
        connection, traffic = self.connection, Traffic()

        def attempt() -> None:
            slow = threading.Timer(QUIET_SECONDS, note, [f"waiting for {connection.route} to answer"])
            slow.daemon = True
            slow.start()
            try:
                connection.carry(self.client.greet(), scope, traffic)
            finally:
                slow.cancel()

        connection.persist(attempt, scope, traffic, note)
        self.mark = self.client.mark
        if self._key_file is not None:
            load_key_file(self.client, self._key_file)
        self._stored[False] = self.client.has_keys()

    def answer(
        self, rows: OrderKeys, scope: Scope, traffic: Traffic, note: Note, report: Callable[[Progress], None]
    ) -> Answer:
        """The answer to a batch if `traffic` is a batch's, and else to one row."""
        client = self.client
        self._make_keys(traffic.batch)
        start, set_up, forgotten = time.perf_counter(), 0.0, 0

        def attempt() -> Answer:
            nonlocal set_up, forgotten
            began = time.perf_counter()
            with ExitStack() as turn:
                if traffic.batch:
                    # One batch is encrypted at a time, which bounds the memory that it takes.
                    sending = turn.enter_context(ExitStack())
                    sending.enter_context(_held(self._sending, scope))

                    def heard(progress: Progress) -> None:
                        if progress.stage == "waiting":
                            sending.close()
                        report(progress)

                    query = client.ask_batch(rows, progress=heard)
                else:
                    # One row uploads while the others wait. Behind a balancer that ignores the digest, a row
                    # that is refused twice brings the keys to whichever replica it meets next.
                    turn.enter_context(_held(self._upload, scope))
                    upload = forgotten > 1 or not client.accepted
                    query = client.ask(rows, upload=upload)

                def keyed() -> None:
                    nonlocal set_up
                    self._store_keys(traffic.batch)
                    set_up += time.perf_counter() - began - sum(query.watch.seconds.values())
                    if not traffic.batch:
                        turn.close()
                    # The next row may now start, unless it could overtake this one to the last of a budget.
                    if not client.budgeted:
                        sent(keys=False)

                def sent(keys: bool) -> None:
                    if keys:
                        self._try_storing_keys(traffic.batch)  # While the server expands them.
                    elif not traffic.batch:
                        report(Progress("waiting"))

                if not traffic.batch and not upload:
                    keyed()
                try:
                    self.connection.carry(query, scope, traffic, query.route, keyed, sent)
                except RefusedError as error:
                    forgotten += error.reason == "unknown_keys"
                    raise
                finally:
                    # gRPC's thread may be writing the file, and nothing would wait for it at the exit.
                    self._try_storing_keys(traffic.batch)
            seconds = time.perf_counter() - start - set_up
            costs = seconds, traffic.sent, traffic.received, traffic.keys, query.watch.seconds
            return Answer(query.scores, *costs, query.mark)

        return self.connection.persist(attempt, scope, traffic, note)

    def _make_keys(self, batch: bool) -> None:
        """An offer's keys are made when it is first used."""
        with self._keying:
            terms = self.client.bulk if batch else self.client.terms
            self._stored.setdefault(batch, self.client.has_keys(terms))
            self.client.keys(terms)
        if batch:
            self._store_keys(batch)

    def _try_storing_keys(self, batch: bool) -> None:
        """If this fails, so does the next attempt to send a query, which says why."""
        with suppress(InputError):
            self._store_keys(batch)

    def _store_keys(self, batch: bool) -> None:
        """This comes before any query is sent under them."""
        with self._keying:
            if self._key_file is not None and not self._stored[batch]:
                save_key_file(self.client, self._key_file)
            self._stored[batch] = True
