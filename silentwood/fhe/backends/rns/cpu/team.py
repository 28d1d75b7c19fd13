"""Threads that share one kernel call, or a list of longer jobs.

A kernel is a numbered list of tasks, each of which may wait for earlier ones. Each thread runs the same
kernel with a *ticket* to the same counts, and claims tasks until none is left. The caller starts at once and
never waits for a thread that has claimed nothing. Only a thread that holds a task touches the operands, and
the caller returns when all tasks are finished.

A thread that loses its core while it holds a task holds up the others. So none yields then, a thread that
has waited long sleeps and leaves its core to the late one, and a team that takes longer than the caller
would alone rests for a while.
"""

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
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numpy.typing import NDArray

from silentwood.fhe.backends.rns.cpu.compiling import compiled, inlined
from silentwood.fhe.backends.rns.cpu.vector import WORD, call, instruction
from silentwood.fhe.interfaces import Item, Result

Ticket = NDArray[np.int64]
Job = Callable[[], None]
_Pending = deque[tuple[Future[Result], Callable[[], Result]]]

# A ticket's own words: the addresses of the caller's ticket and of the team's count of calls, the number of
# tasks, the one that its thread holds, how many that has claimed, and the nanoseconds that it spun. Then,
# in the caller's alone, those that the threads share: the call's number, the claims, and each task's flag.
_SHARED, _BELL, _TASKS, _HELD, _DONE, _SPUN, _RUNG, _CLAIMED, _FLAGS = range(9)
_SPINNING_NS = 500_000
_LINGERING_NS = 1_000_000
_NAP_MICROSECONDS = 30
# Time that help has saved is kept up to this much, to pay for a rare stall.
_MOST_SAVED_NS = 10_000_000
# A rest lasts this many times the loss that caused it.
_REST = 40

_WINDOWS = sys.platform == "win32"
# Time that the caller spends off its core is no work. But Windows counts a thread's time too coarsely.
_own_time_ns = time.perf_counter_ns if _WINDOWS else time.thread_time_ns
_I32, _I64 = ir.IntType(32), ir.IntType(64)


@instruction(types.int64(types.int64))
def _increment(builder: Any, address: Any) -> Any:
    return builder.atomic_rmw(
        "add", builder.inttoptr(address, address.type.as_pointer()), address.type(1), "acq_rel"
    )


@instruction(types.int64(types.int64))
def _observe(builder: Any, address: Any) -> Any:
    return builder.load_atomic(builder.inttoptr(address, address.type.as_pointer()), "acquire", WORD)


@instruction(types.int64())
def _nanoseconds(builder: Any) -> Any:
    words = cgutils.alloca_once(builder, _I64, size=2)
    if _WINDOWS:
        call(builder, "QueryPerformanceCounter", _I32, words)
        return builder.mul(builder.load(words), _I64(100))
    call(builder, "clock_gettime", _I32, _I32(time.CLOCK_MONOTONIC), words)
    seconds, rest = (builder.load(builder.gep(words, [_I32(index)])) for index in range(2))
    return builder.add(builder.mul(seconds, _I64(10**9)), rest)


@instruction(types.void())
def _give_way(builder: Any) -> None:
    call(builder, "SwitchToThread" if _WINDOWS else "sched_yield", _I32)


@instruction(types.void())
def _nap(builder: Any) -> None:
    """Windows has no sleep so short."""
    if _WINDOWS:
        call(builder, "SwitchToThread", _I32)
    else:
        call(builder, "usleep", _I32, _I32(_NAP_MICROSECONDS))


@inlined
def _word(ticket: Ticket, index: int) -> int:
    address: int = ticket[_SHARED] + index * WORD
    return address


@inlined
def wait(ticket: Ticket, task: int) -> None:
    """Return once an earlier task is finished."""
    if not _observe(_word(ticket, _FLAGS + task)):
        start = _nanoseconds()
        while not _observe(_word(ticket, _FLAGS + task)):
            if _nanoseconds() - start > _SPINNING_NS:
                _nap()
        ticket[_SPUN] += min(_nanoseconds() - start, _SPINNING_NS)


@inlined
def claim(ticket: Ticket, thread: int) -> bool:
    """Finish the task in hand and claim another, or say that it is time to return.

    The caller then waits for the last task. The others linger for the next call, since waking takes long.
    """
    if ticket[_DONE]:
        _increment(_word(ticket, _FLAGS + ticket[_HELD]))
    elif thread == 0:
        # The caller has let go of the GIL by now, so it rings for lingering threads.
        ticket[_RUNG] = _increment(ticket[_BELL]) + 1
    task: int = _increment(_word(ticket, _CLAIMED))
    if task < ticket[_TASKS]:
        ticket[_HELD] = task
        ticket[_DONE] += 1
        return True
    if thread == 0:
        for earlier in range(ticket[_TASKS]):
            wait(ticket, earlier)
    else:
        limit = _nanoseconds() + _LINGERING_NS
        while _observe(ticket[_BELL]) == _observe(_word(ticket, _RUNG)) and _nanoseconds() < limit:
            _give_way()
    return False


@inlined
def held(ticket: Ticket) -> int:
    task: int = ticket[_HELD]
    return task


def shared(function: Callable[..., None]) -> Callable[..., None]:
    """A kernel of a ticket, the thread's number and then integers."""
    return compiled(f"void(int64[::1], {'int64, ' * (function.__code__.co_argcount - 1)})")(function)


def _help(kernel: Callable[..., None], theirs: Ticket, thread: int, operands: tuple[int, ...]) -> None:
    """Holding `theirs` keeps the shared words alive."""
    ticket = theirs[:_RUNG].copy()
    ticket[_HELD:] = 0
    kernel(ticket, thread, *operands)


def _work(pending: _Pending[Result]) -> None:
    with suppress(IndexError):
        while True:
            future, job = pending.popleft()
            try:
                future.set_result(job())
            except BaseException as error:
                future.set_exception(error)
                pending.clear()


def _serve(jobs: "SimpleQueue[Job | None]", bell: Ticket) -> None:
    """`bell` is only held, so that it outlives a thread that lingers."""
    while (job := jobs.get()) is not None:
        job()


def _dismiss(jobs: "SimpleQueue[Job | None]", count: int) -> None:
    for _ in range(count):
        jobs.put(None)


class Team:
    """The calling thread and `size - 1` more. Several threads may call at once."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._jobs: SimpleQueue[Job | None] = SimpleQueue()
        self._bell = np.zeros(1, dtype=np.int64)
        self._bell_address = self._bell.ctypes.data
        self._saved = _MOST_SAVED_NS
        self._rests_until = 0
        for _ in range(size - 1):
            threading.Thread(
                target=_serve, args=(self._jobs, self._bell), name="silentwood-kernel", daemon=True
            ).start()
        weakref.finalize(self, _dismiss, self._jobs, size - 1)

    def run(self, kernel: Callable[..., None], tasks: int, *operands: int) -> None:
        """Run a kernel on no more threads than it has tasks. They are numbered from 0."""
        ticket, start = np.zeros(_FLAGS + tasks, dtype=np.int64), time.perf_counter_ns()
        ticket[:_HELD] = ticket.ctypes.data, self._bell_address, tasks
        if start >= self._rests_until:
            for thread in range(1, min(tasks, self.size)):
                self._jobs.put(partial(_help, kernel, ticket, thread, operands))
        began = _own_time_ns()
        kernel(ticket, 0, *operands)
        done, spun = ticket[_DONE:_RUNG].tolist()
        if done < tasks:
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
            self._jobs.put(partial(_work, pending))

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
