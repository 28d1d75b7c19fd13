"""Threads that share one kernel call.

A kernel is a numbered list of tasks in phases. Each thread runs the same kernel with the same *ticket*, and
claims tasks from it until none is left. The caller starts at once and never waits for a thread that has
claimed nothing, so a busy machine slows a call down but does not stall it. Only a thread that holds a task
touches the operands, and the caller returns when all tasks are finished.
"""

import sys
import threading
import weakref
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numpy.typing import NDArray

from silentwood.fhe.backends.rns.cpu.compiling import compiled, inlined
from silentwood.fhe.backends.rns.cpu.vector import WORD, call, instruction

Ticket = NDArray[np.int64]
Job = tuple[Callable[..., None], Ticket, int, tuple[int, ...]]

# A ticket's words: two counts of tasks, the address of the team's count of calls, and this call's number.
_CLAIMED, _FINISHED, _BELL, _RUNG = range(4)
# About a millisecond, if nothing else wants the core.
_LINGERING_TURNS = 2000


@instruction(types.int64(types.int64))
def _increment(builder: Any, address: Any) -> Any:
    return builder.atomic_rmw(
        "add", builder.inttoptr(address, address.type.as_pointer()), address.type(1), "acq_rel"
    )


@instruction(types.int64(types.int64))
def _observe(builder: Any, address: Any) -> Any:
    return builder.load_atomic(builder.inttoptr(address, address.type.as_pointer()), "acquire", WORD)


@instruction(types.void())
def _give_way(builder: Any) -> None:
    call(builder, "SwitchToThread" if sys.platform == "win32" else "sched_yield", ir.IntType(32))


@inlined
def _claim(ticket: Ticket) -> int:
    task: int = _increment(ticket.ctypes.data + _CLAIMED * WORD)
    return task


@inlined
def begin(ticket: Ticket, thread: int) -> int:
    """Claim a first task. The caller has let go of the GIL by now, so it rings for lingering threads."""
    if thread == 0:
        ticket[_RUNG] = _increment(ticket[_BELL]) + 1
    return _claim(ticket)


@inlined
def advance(ticket: Ticket) -> int:
    """Finish a task and claim another."""
    _increment(ticket.ctypes.data + _FINISHED * WORD)
    return _claim(ticket)


@inlined
def wait(ticket: Ticket, tasks: int) -> None:
    """Return once the first `tasks` tasks are finished. Every later task must begin with this."""
    while _observe(ticket.ctypes.data + _FINISHED * WORD) < tasks:
        _give_way()


@inlined
def end(ticket: Ticket, thread: int, tasks: int) -> None:
    """The caller waits for the last task. The others linger for the next call, since waking takes long."""
    if thread == 0:
        wait(ticket, tasks)
    else:
        for _ in range(_LINGERING_TURNS):
            if _observe(ticket[_BELL]) != ticket[_RUNG]:
                break
            _give_way()


def shared(function: Callable[..., None]) -> Callable[..., None]:
    """A kernel of a ticket, the thread's number and then integers."""
    return compiled(f"void(int64[::1], {'int64, ' * (function.__code__.co_argcount - 1)})")(function)


def _serve(jobs: "SimpleQueue[Job | None]", bell: Ticket) -> None:
    """`bell` is only held, so that it outlives a thread that lingers."""
    while (job := jobs.get()) is not None:
        kernel, ticket, number, operands = job
        kernel(ticket, number, *operands)


def _dismiss(jobs: "SimpleQueue[Job | None]", count: int) -> None:
    for _ in range(count):
        jobs.put(None)


class Team:
    """The calling thread and `size - 1` more. Several threads may call at once."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._jobs: SimpleQueue[Job | None] = SimpleQueue()
        self._bell = np.zeros(1, dtype=np.int64)
        self._blank = np.array([0, 0, self._bell.ctypes.data, 0], dtype=np.int64)
        for _ in range(size - 1):
            threading.Thread(
                target=_serve, args=(self._jobs, self._bell), name="silentwood-kernel", daemon=True
            ).start()
        weakref.finalize(self, _dismiss, self._jobs, size - 1)

    def run(self, kernel: Callable[..., None], width: int, *operands: int) -> None:
        """Run a kernel on at most `width` threads, which are numbered from 0."""
        ticket = self._blank.copy()
        for number in range(1, min(width, self.size)):
            self._jobs.put((kernel, ticket, number, operands))
        kernel(ticket, 0, *operands)
