"""Padding for a client's work on private values, so that how long it took does not show what they were."""

import time
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def evenly(seconds: float) -> Iterator[None]:
    """Take a whole multiple of `seconds` of this thread's processor time."""
    start = time.thread_time()
    yield

    end = start + seconds * ((time.thread_time() - start) // seconds + 1)
    while time.thread_time() < end:
        pass
