"""An object in a process of its own, perhaps in another network namespace, called over its pipes.

The process ends the moment its stdin closes, so it outlives its parent in no case. The pipes carry pickles:
both ends are ours.
"""

import contextlib
import importlib
import inspect
import os
import pickle
import queue
import runpy
import select
import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

from silentwood.errors import SilentWoodError


class SimulationError(SilentWoodError, RuntimeError):
    """A run could not be set up, or did not go as it must."""


class OutOfTimeError(SimulationError):
    """A child had not answered by its deadline."""


class Child:
    """An instance of `kind`, run behind the command `prefix`. One call is outstanding at a time.

    Under another `python`, which may have another release, only this file and that of `kind` are ours.
    """

    def __init__(self, kind: type, prefix: Sequence[str] = (), python: Path | None = None) -> None:
        source = inspect.getfile(kind) if python else kind.__module__
        self._name = kind.__name__.lower()
        # In a session of its own, Ctrl-C reaches the parent alone, which then ends things in order.
        self._process = subprocess.Popen(
            [*prefix, python or sys.executable, "-P", __file__, source, kind.__name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,
        )
        assert self._process.stdin and self._process.stdout
        self._calls, self._replies = self._process.stdin, self._process.stdout

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._process.kill()
        self._process.wait()
        self._replies.close()
        with contextlib.suppress(BrokenPipeError):
            self._calls.close()

    def send(self, method: str, *arguments: object) -> None:
        # If the process has gone, `receive` says so.
        with contextlib.suppress(BrokenPipeError):
            pickle.dump((method, arguments), self._calls)
            self._calls.flush()

    def receive(self, deadline: float | None = None) -> Any:
        """What the method returned. `deadline` is on the clock of `time.monotonic`."""
        wait = None if deadline is None else max(0.0, deadline - time.monotonic())
        if not select.select([self._replies], [], [], wait)[0]:
            raise OutOfTimeError(f"the {self._name} process did not answer in time")
        try:
            failure, value = pickle.load(self._replies)
        except (EOFError, pickle.UnpicklingError):
            status = self._process.wait()
            raise SimulationError(f"the {self._name} process ended with status {status}") from None
        if failure is not None:
            raise SimulationError(f"the {self._name} process failed: {failure}")
        return value

    def call(self, method: str, *arguments: object, deadline: float | None = None) -> Any:
        self.send(method, *arguments)
        return self.receive(deadline)


def _serve(source: str, kind: str) -> None:
    # Whatever a library prints must stay out of the replies.
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    calls: queue.SimpleQueue[tuple[str, tuple[object, ...]]] = queue.SimpleQueue()
    names = runpy.run_path(source) if os.path.isabs(source) else vars(importlib.import_module(source))
    instance = names[kind]()

    def listen() -> None:
        try:
            with open(0, "rb", closefd=False) as stdin:
                while True:
                    calls.put(pickle.load(stdin))
        finally:
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    while True:
        method, arguments = calls.get()
        reply: tuple[str | None, object]
        try:
            reply = None, getattr(instance, method)(*arguments)
        except (SilentWoodError, OSError) as error:
            reply = str(error), None
        pickle.dump(reply, replies)
        replies.flush()


if __name__ == "__main__":
    _serve(*sys.argv[1:])
