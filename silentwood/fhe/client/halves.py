"""Key generation on two cores. SEAL's bindings hold the GIL, and a new interpreter starts too slowly to help.

So a forked child makes half of the keys, and returns only what is public. The memory that SEAL
would never give back goes with it. SEAL seeds each encryption from the system, so the two share no
randomness. Forking is safe only for a program that knows its threads, and so is off except inside `forking`.
"""

import gc
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TypeVar

T = TypeVar("T")

_allowed = False


@contextmanager
def forking() -> Iterator[None]:
    """Allow it for a time, from before gRPC's first connection."""
    global _allowed
    # The child never touches gRPC, whose handlers would stop and restart all its threads.
    own_choice = os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0") != "0"
    _allowed = sys.platform == "linux" and not own_choice and len(os.sched_getaffinity(0)) > 1
    try:
        yield
    finally:
        _allowed = False


def joined(make: Callable[[T], bytes], items: Sequence[T]) -> bytes:
    """What `make` gives for each item, end to end. If the child cannot start, or dies, this does all."""
    if not _allowed or len(items) < 2:
        return b"".join(map(make, items))
    ours, theirs = items[: -(len(items) // 2)], items[-(len(items) // 2) :]
    try:
        file = open(os.memfd_create("silentwood"), "w+b")  # noqa: SIM115
    except OSError:
        return b"".join(map(make, items))
    with file:
        child, status = None, 1
        with suppress(OSError):
            child = os.fork()
        if child == 0:
            try:
                gc.disable()
                file.writelines(map(make, theirs))
                file.flush()
                status = 0
            finally:
                os._exit(status)
        try:
            parts = [*map(make, ours)]
        finally:
            if child is not None:
                with suppress(ChildProcessError):
                    status = os.waitpid(child, 0)[1]
        file.seek(0)
        return b"".join([*parts, *(map(make, theirs) if status else [file.read()])])
