"""Encryption on several cores. SEAL's bindings hold the GIL, so each core gets a child process.

A child reads the secret key and then plaintexts from a pipe, and writes ciphertexts to another. It ends when
its pipe closes, so it never outlives its parent. Where a child cannot start, or dies, the parent does its
work.
"""

import os
import pickle
import subprocess
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, suppress
from itertools import cycle
from pathlib import Path

from silentwood.fhe.interfaces import Values

Encrypt = Callable[[Values], bytes]

# More would outrun a gigabit network, and each takes 80 MB.
_MOST_CHILDREN = 4


def spare_cores() -> int:
    """The children that are worth starting. Inside another program, `sys.executable` may be no Python."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    python = Path(sys.executable or "").name.lower().startswith("python")
    return min(cores, _MOST_CHILDREN) if python and cores > 1 else 0


class _Child:
    """It is given one plaintext at a time. `make` must pickle, and gives it its way to encrypt."""

    def __init__(self, make: Callable[[], Encrypt]) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        with suppress(OSError):
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env={**os.environ, "PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"},
                start_new_session=True,
            )
        self._unsent = [make]

    def send(self, item: object) -> None:
        """The first also sends `make`, which is too large for a pipe and so would hold up the next start."""
        if self._process is None or self._process.stdin is None:
            return
        try:
            for each in (*self._unsent, item):
                pickle.dump(each, self._process.stdin)
            self._process.stdin.flush()
        except OSError:
            self.close()
        self._unsent.clear()

    def receive(self) -> bytes | None:
        if self._process is not None and self._process.stdout is not None:
            with suppress(OSError, EOFError, pickle.UnpicklingError):
                return bytes(pickle.load(self._process.stdout))
        self.close()
        return None

    def close(self) -> None:
        if self._process is not None:
            with suppress(OSError), self._process:
                self._process.kill()
        self._process = None


def encrypt_apart(
    plaintexts: Iterable[Values], make: Callable[[], Encrypt], own: Encrypt, children: int
) -> Iterator[bytes]:
    """The ciphertexts, in order, from children that take turns."""
    with ExitStack() as stack:
        turns = cycle([stack.enter_context(closing(_Child(make))) for _ in range(children)])
        pending: deque[tuple[_Child, Values]] = deque()

        def oldest() -> bytes:
            child, values = pending.popleft()
            return child.receive() or own(values)

        for child, values in zip(turns, plaintexts, strict=False):
            ready = [oldest()] if len(pending) == children else []
            child.send(values)
            pending.append((child, values))
            yield from ready
        while pending:
            yield oldest()


def _serve() -> None:
    encrypt = pickle.load(sys.stdin.buffer)()
    with suppress(EOFError):
        while True:
            pickle.dump(encrypt(pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
            sys.stdout.buffer.flush()


if __name__ == "__main__":
    _serve()
