"""How several threads share one call of a kernel, with no lock and without the GIL.

A shared kernel is a numbered list of *tasks*, and every thread runs the same loop:

    while claim(ticket, thread):
        wait(ticket, an_earlier_task)  # Only if this task reads what that one writes.
        ...                            # Do task number held(ticket).

A *ticket* is a small array of integers, one for each thread. The caller's ticket also has the words that all
of them share: a counter, from which `claim` draws the next task's number, and a flag for each task, which
`claim` raises as its thread comes back for another. Tasks are handed out in order and wait only for earlier
ones, so they cannot deadlock.

The caller is thread 0. It starts at once, and does every task itself if no helper turns up. It returns when
all flags are up. A helper that comes later draws a number beyond the last task, and so touches no operand.

Waking a thread takes longer than most tasks. So a helper that runs out of tasks *lingers* for a moment, and
watches the team's *bell*: a count of calls, which each caller raises as it starts. When the bell rings, the
helper goes back to Python and finds its next job waiting.

A thread that waits for a task spins at first. If that lasts, the task's thread has probably lost its core, so
the waiter naps and leaves its own core free.
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numpy.typing import NDArray

from silentwood.fhe.backends.rns.cpu.compiling import compiled, inlined
from silentwood.fhe.backends.rns.cpu.vector import WORD, call, instruction

Ticket = NDArray[np.int64]

# The words of every ticket.
_SHARED = 0  # The address of the caller's ticket.
_BELL = 1  # The address of the bell.
_TASKS = 2  # How many tasks there are.
_HELD = 3  # The task that this thread holds.
_DONE = 4  # How many it has claimed.
_SPUN = 5  # The nanoseconds that it has spun.
# The words of the caller's ticket alone.
_RUNG = 6  # The bell's count for this call.
_CLAIMED = 7  # The next task to hand out.
_FLAGS = 8  # From here on, whether each task is finished.

_SPINNING_NS = 500_000
_LINGERING_NS = 1_000_000
_NAP_MICROSECONDS = 30

_WINDOWS = sys.platform == "win32"
_I32, _I64 = ir.IntType(32), ir.IntType(64)


def callers_ticket(tasks: int, bell_address: int) -> Ticket:
    ticket = np.zeros(_FLAGS + tasks, dtype=np.int64)
    ticket[:_HELD] = ticket.ctypes.data, bell_address, tasks
    return ticket


def helpers_ticket(callers: Ticket) -> Ticket:
    """It points into the caller's, which must be kept alive beside it."""
    ticket = callers[:_RUNG].copy()
    ticket[_HELD:] = 0
    return ticket


def effort(ticket: Ticket) -> tuple[int, int]:
    """The tasks that a thread did, and the nanoseconds that it spun."""
    return int(ticket[_DONE]), int(ticket[_SPUN])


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
