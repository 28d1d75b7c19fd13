"""The two ways in which a gRPC call is ended from outside: by its caller, and by silence."""

import contextlib
import threading
import time
from collections.abc import Iterator
from typing import Any


class Scope:
    """Calls that are cancelled together, from any thread."""

    def __init__(self) -> None:
        self.cancelled = threading.Event()
        self._calls: set[Any] = set()
        self._lock = threading.Lock()

    def cancel(self) -> None:
        with self._lock:
            self.cancelled.set()
            for call in self._calls:
                call.cancel()

    @contextlib.contextmanager
    def holding(self, call: Any) -> Iterator[None]:
        with self._lock:
            self._calls.add(call)
            if self.cancelled.is_set():
                call.cancel()
        try:
            yield
        finally:
            with self._lock:
                self._calls.remove(call)
            call.cancel()


def until_silent(call: Any, seconds: float) -> Iterator[bytes]:
    """A call's messages, however long they go on. Raises `TimeoutError` if one takes `seconds` to come."""
    ended, silent = threading.Event(), threading.Event()
    since: float | None = time.monotonic()

    def watch() -> None:
        while not ended.wait(min(1.0, seconds / 4)):
            if (start := since) is not None and time.monotonic() - start > seconds:
                silent.set()
                call.cancel()

    threading.Thread(target=watch, name="silentwood-deadline", daemon=True).start()
    try:
        for message in call:
            since = None  # The reader's own time is not the server's silence.
            yield message
            since = time.monotonic()
    except Exception:
        if silent.is_set():
            raise TimeoutError from None
        raise
    finally:
        ended.set()
