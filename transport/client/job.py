"""A job: many rows, in batches or one by one, each answered once and in order.

The command line, `predict`, `stream` and asyncio all run this. Queries are started by the threads that carry
them, and finished answers wait for their reader. So nothing that a reader does with a score, and no note or
progress bar, holds up a query: the server sees their pace. Before the first answer there is no score to show,
and only then may rows wait for the note that gives their cost.

Rows move through three places, all under one lock. At first they are `_waiting`. `_launch` takes the next row
or batch and makes it `_running`, and its answer or its error is then `_finished` until the reader comes to
it. The query that is being sent is the `_leader`, and no other starts until it has gone.
"""

import threading
import time
from collections import deque
from collections.abc import AsyncGenerator, Callable, Generator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import dataclass, field
from typing import Any, Protocol

from silentwood.errors import ModelError
from silentwood.parties.client import Progress
from silentwood.parties.errors import RefusedError
from silentwood.rows.options import Note
from silentwood.transport.client.choice import Span
from silentwood.transport.client.connection import Traffic
from silentwood.transport.client.job_options import JobOptions
from silentwood.transport.client.progress import BatchStatus, ShowStatus, Status, shown
from silentwood.transport.client.querier import Answer, Querier
from silentwood.transport.client.scope import Scope
from silentwood.transport.client.waiting import Waiting

# Queries wait only for a reader that has left this much unread, which takes a reader that has stalled.
BACKLOG_BYTES = 64 << 20
_ANSWER_BYTES = 1024
_TICK_SECONDS = 0.2


class EncodedRows(Protocol):
    """Order keys, by row or by slice, for any thread."""

    def __len__(self) -> int: ...

    def __getitem__(self, rows: Any, /) -> Any: ...


@dataclass
class _Running:
    span: Span
    number: int  # Among the job's batches.
    progress: Progress = field(default=Progress("keys"))
    since: float = field(default_factory=time.monotonic)


class Job:
    """Rows from `first` on, with up to `in_flight` queries under way. It runs while its answers are read.

    In `lockstep`, a query starts only when the reader has finished with the one `in_flight` before it.
    Notes, and calls of `progress`, come on the reader's thread. They count rows from `origin`.
    """

    def __init__(
        self,
        querier: Querier,
        rows: EncodedRows,
        options: JobOptions,
        note: Note,
        *,
        first: int = 0,
        lockstep: bool = False,
        origin: int = 0,
    ) -> None:
        self._querier, self._rows, self._total = querier, rows, len(rows)
        self._options, self._note, self._lockstep, self._origin = options, note, lockstep, origin
        self._first = self._read = first
        self._mark = querier.mark
        self._waiting = Waiting(querier.client, range(first, self._total), options["bulk"], note, origin)
        self._running: dict[int, _Running] = {}
        self._finished: dict[int, Answer | BaseException] = {}
        self._leader: _Running | None = None
        self._unread = self._backlog = self._batches = 0
        self._failed_at = self._total
        self._held_for_note = False
        self._notes: deque[str] = deque()
        self._scope, self._lock = Scope(), threading.Lock()
        self._pool = ThreadPoolExecutor(options["in_flight"], "silentwood-query")
        self._wake: Callable[[], object] = lambda: None

    def answers(self) -> Generator[Answer, None, None]:
        """Closing this cancels whatever is under way."""
        changed = threading.Event()
        with closing(self._steps(changed.set)) as steps:
            for answer in steps:
                if answer is not None:
                    yield answer
                elif changed.wait(_TICK_SECONDS):
                    changed.clear()

    async def answers_async(self) -> AsyncGenerator[Answer, None]:
        import asyncio

        changed, loop = asyncio.Event(), asyncio.get_running_loop()
        with closing(self._steps(lambda: loop.call_soon_threadsafe(changed.set))) as steps:
            for answer in steps:
                if answer is not None:
                    yield answer
                    continue
                with suppress(TimeoutError):
                    async with asyncio.timeout(_TICK_SECONDS):
                        await changed.wait()
                changed.clear()

    def _steps(self, wake: Callable[[], object]) -> Generator[Answer | None, None, None]:
        """The reader's side. It never blocks: None asks for a wait, which `wake` cuts short."""
        self._wake = wake
        with shown(self._options["progress"]) as show, closing(self):
            with self._lock:
                self._launch()
            while self._read < self._total:
                outcome = self._finished.get(self._read)
                self._give_notes()
                if isinstance(outcome, BaseException):
                    raise outcome
                if outcome is None:
                    self._show(show)
                    yield None
                    continue
                self._check_mark(outcome.mark)
                yield outcome
                with self._lock:
                    del self._finished[self._read]
                    self._read += outcome.rows
                    self._unread -= 1
                    self._backlog -= _weight(outcome)
                    self._launch()
            self._show(show)

    def close(self) -> None:
        with self._lock:
            self._scope.cancel()
            self._pool.shutdown(wait=False)

    def _give_notes(self) -> None:
        while self._notes:
            self._note(self._notes.popleft())
        if self._held_for_note:
            with self._lock:
                self._held_for_note = bool(self._notes)
                self._launch()

    def _check_mark(self, mark: str) -> None:
        if mark == self._mark:
            return
        row = self._read + self._origin
        change = (
            f"the server's model changed at row {row}, from mark {self._mark or 'none'} to {mark or 'none'}"
        )
        if self._options["strict"]:
            raise ModelError(f"{change}; no answer of the new model was taken")
        self._mark = self._querier.mark = mark
        self._note(f"{change}; --strict (strict=True in Python) makes this an error")

    def _show(self, show: ShowStatus | None) -> None:
        if show is not None:
            with self._lock:
                batches = tuple(
                    self._batch(each) for _, each in sorted(self._running.items()) if each.span.size
                )
            show(Status(self._read, self._total, batches))

    def _batch(self, running: _Running) -> BatchStatus:
        stage, done, total = running.progress
        share = done / total if total else None
        return BatchStatus(running.number, stage, share, time.monotonic() - running.since)

    def _launch(self) -> None:
        """Start the next query, if it is due. It follows the last one out, so a budget is spent in order."""
        in_flight, start = self._options["in_flight"], self._waiting.first
        if self._scope.cancelled.is_set() or self._leader or len(self._running) >= in_flight:
            return
        if self._held_for_note or start is None or start > self._failed_at:
            return
        if self._lockstep and self._unread >= in_flight:
            return
        if self._backlog > BACKLOG_BYTES and self._unread > 2 and start > self._read:
            return
        span = self._waiting.take()
        self._unread += 1
        self._batches += span.size is not None
        self._leader = self._running[start] = _Running(span, self._batches)
        self._pool.submit(self._carry, self._leader)

    def _carry(self, running: _Running) -> None:
        def report(progress: Progress) -> None:
            if progress.stage != running.progress.stage:
                running.since = time.monotonic()
            running.progress = progress
            if progress.stage not in ("keys", "sending"):
                with self._lock:
                    self._make_way(running)

        start, stop, size = running.span
        traffic = Traffic(batch=size is not None)
        outcome: Answer | BaseException
        try:
            rows = self._rows[start:stop] if size else self._rows[start]
            outcome = self._querier.answer(rows, size, self._scope, traffic, self._notes.append, report)
        except BaseException as error:
            outcome = error
        with self._lock:
            del self._running[start]
            if isinstance(outcome, Answer):
                self._finished[start] = outcome
                self._backlog += _weight(outcome)
            elif size and not traffic.replied and self._sent_another_way(running.span, outcome):
                self._unread -= 1
                self._batches -= running.number == self._batches  # The next batch takes its number.
            else:
                self._finished[start] = outcome
                self._failed_at = min(self._failed_at, start)
            self._make_way(running)
        self._wake()

    def _make_way(self, running: _Running) -> None:
        if self._leader is running:
            self._leader = None
        self._launch()

    def _sent_another_way(self, batch: Span, error: BaseException) -> bool:
        def note(text: str) -> None:
            self._notes.append(text)
            # The rows wait until the note is out, but only while the reader's pace can show no score.
            self._held_for_note |= self._read == self._first and not self._finished

        return isinstance(error, RefusedError) and self._waiting.take_back(batch, error, note)


def _weight(answer: Answer) -> int:
    return _ANSWER_BYTES + answer.scores.nbytes
