"""The threads of a backend, and the two ways in which a caller gets their help.

Helpers sleep on one queue of jobs. `run` shares a single call of a kernel with them, task by task, as
`tickets` describes. `start` and `each` hand them whole Python functions, which suits longer work that has no
parts in common, such as a pass or a draw of randomness: each core then keeps its own operands in cache.
Either way help is only offered. The caller does whatever no helper has begun, so it never waits for one that
is busy elsewhere.

Help can cost time on a crowded machine, since a helper that loses its core in the middle of a task holds up
the caller. So `run` keeps an account of the time that help has saved. When that is overdrawn the team
*rests*, and callers run their kernels alone for a while.
"""

import os
import sys
import threading
import time
import weakref
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from queue import SimpleQueue

import numpy as np

from silentwood.fhe.backends.rns.cpu.tickets import Ticket, callers_ticket, effort, helpers_ticket
from silentwood.fhe.interfaces import Item, Result

_Queue = SimpleQueue[Callable[[], None] | None]
_Pending = deque[tuple[Future[Result], Callable[[], Result]]]

# Time that help has saved is kept up to this much, to pay for a rare stall.
_MOST_SAVED_NS = 10_000_000
# A rest lasts this many times the loss that caused it.
_REST = 40
# Time that the caller spends off its core is no work. But Windows counts a thread's time too coarsely.
_own_time_ns = time.perf_counter_ns if sys.platform == "win32" else time.thread_time_ns


def _help(kernel: Callable[..., None], callers: Ticket, thread: int, operands: tuple[int, ...]) -> None:
    kernel(helpers_ticket(callers), thread, *operands)


def _work(pending: _Pending[Result]) -> None:
    with suppress(IndexError):
        while True:
            future, job = pending.popleft()
            try:
                future.set_result(job())
            except BaseException as error:
                future.set_exception(error)
                pending.clear()


def _serve(jobs: _Queue, bell: object) -> None:
    """`bell` is only held, so that it outlives a thread that lingers."""
    while (job := jobs.get()) is not None:
        job()


def _dismiss(jobs: _Queue, count: int) -> None:
    for _ in range(count):
        jobs.put(None)


class _Helpers:
    """Threads of the process that made them. They end once this object is dropped."""

    def __init__(self, count: int) -> None:
        self.process = os.getpid()
        self.jobs = _Queue()
        self._bell = np.zeros(1, dtype=np.int64)
        self.bell_address = self._bell.ctypes.data
        for _ in range(count):
            threading.Thread(
                target=_serve, args=(self.jobs, self._bell), name="silentwood-kernel", daemon=True
            ).start()
        weakref.finalize(self, _dismiss, self.jobs, count)


class Team:
    """The calling thread and `size - 1` helpers. Several threads may call at once."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._hired = _Helpers(size - 1)
        self._saved = _MOST_SAVED_NS
        self._rests_until = 0

    def _helpers(self) -> _Helpers:
        """A fork copies no thread, so a team that finds itself in a new process hires again."""
        if self._hired.process != os.getpid():
            self._hired = _Helpers(self.size - 1)
        return self._hired

    def run(self, kernel: Callable[..., None], tasks: int, *operands: int) -> None:
        """Run a kernel on no more threads than it has tasks. They are numbered from 0."""
        helpers = self._helpers()
        ticket, start = callers_ticket(tasks, helpers.bell_address), time.perf_counter_ns()
        if start >= self._rests_until:
            for thread in range(1, min(tasks, self.size)):
                helpers.jobs.put(partial(_help, kernel, ticket, thread, operands))
        began = _own_time_ns()
        kernel(ticket, 0, *operands)
        done, spun = effort(ticket)
        if done < tasks:
            # The caller's own pace says how long it would have taken alone.
            alone = max(0, _own_time_ns() - began - spun) * tasks // max(1, done)
            self._account(alone - (time.perf_counter_ns() - start))

    def _account(self, gain: int) -> None:
        """Callers may race here, which loses at worst one call's account."""
        saved = self._saved + gain
        if saved < 0:
            self._rests_until = time.perf_counter_ns() - _REST * max(saved, -_MOST_SAVED_NS)
        self._saved = min(max(saved, 0), _MOST_SAVED_NS)

    def start(self, jobs: Sequence[Callable[[], Result]]) -> Callable[[], list[Result]]:
        """Hand whole jobs to the other threads. Whoever asks for the results does any that have not begun."""
        futures: list[Future[Result]] = [Future() for _ in jobs]
        pending = _Pending[Result](zip(futures, jobs, strict=True))
        for _ in range(min(len(jobs), self.size - 1)):
            self._helpers().jobs.put(partial(_work, pending))

        def results() -> list[Result]:
            _work(pending)
            # Jobs begin in order, so one that failed comes before any that will never begin.
            return [future.result() for future in futures]

        return results

    def each(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """Whole items go to whole threads, which never wait for each other. They share those left over."""
        whole = len(items) - len(items) % self.size
        return [
            *self.start([partial(function, item) for item in items[:whole]])(),
            *map(function, items[whole:]),
        ]
