"""Planning beside queries. It is pure Python, and a query must win back the GIL after each of its kernels."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

# At Python's usual 5 ms, a query of some hundreds of kernels would wait for seconds.
_SWITCH_SECONDS = 0.0001

_lock = threading.Lock()
# The interval that each planner found. The first is the process's own.
_found: list[float] = []


@contextmanager
def giving_way() -> Iterator[None]:
    """Shorten the interpreter's switch interval, until the last of those that asked has finished."""
    with _lock:
        _found.append(sys.getswitchinterval())
        sys.setswitchinterval(min(_found[0], _SWITCH_SECONDS))
    try:
        yield
    finally:
        with _lock:
            found = _found.pop()
            if not _found:
                sys.setswitchinterval(found)
