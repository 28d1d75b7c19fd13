"""The one way to start another Python: afresh, and never by a fork, which is unsafe beside gRPC's threads.

`start_python` gives a plain process, and `run_python` waits for one's output. A `Child` is an object in such
a process, whose methods are called over its pipes. That process runs this file, and takes these steps:

1. It moves both pipes to descriptors of its own, so that nothing which a library prints can mix with a reply.
2. It greets. Whatever came before, as from a `sitecustomize`, is passed over, and until then nothing is sent.
3. It makes the object, and answers calls in order. Both are pickles, since both ends are ours.
4. It ends the moment that its parent's pipe closes, so it outlives its parent in no case.

This file may be run under another release, so of ours it imports only what every release has.
"""

import importlib
import inspect
import os
import pickle
import queue
import runpy
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, Self

from silentwood.errors import SilentWoodError

_GREETING = b"a child of silentwood\n"
# The most that Linux gives a pipe by default.
_PIPE_BYTES = 1 << 20


class ChildError(SilentWoodError, RuntimeError):
    """A child process could not start, or failed."""


class OutOfTimeError(ChildError):
    """A child process had not answered by its deadline."""


def own_python() -> str | None:
    """This Python, if another can be started.

    In a frozen application, or inside a program such as uWSGI, `sys.executable` would start that again.
    """
    path = sys.executable
    if not path or getattr(sys, "frozen", False) or not os.access(path, os.X_OK):
        return None
    names = (Path(each).name.lower() for each in (path, os.path.realpath(path)))
    return path if any("python" in name for name in names) else None


def start_python(
    *arguments: str | os.PathLike[str],
    python: str | os.PathLike[str] | None = None,
    prefix: Sequence[str] = (),
    environment: Mapping[str, str | None] | None = None,
    **options: Any,
) -> subprocess.Popen[Any]:
    """This Python, which then finds modules where we do, or else `python`. `options` are Popen's.

    `prefix` is a command that execs it. `environment` changes our own, and there None removes a variable.
    """
    variables: dict[str, str | None] = dict(os.environ)
    if python is None:
        if (python := own_python()) is None:
            raise ChildError(f"cannot start another Python, since {sys.executable!r} is not one")
        # Imports pass over an entry that is not text, such as a Path. Nor can a variable hold every text.
        folders = (each for each in sys.path if isinstance(each, str) and not {os.pathsep, "\0"} & set(each))
        variables["PYTHONPATH"] = os.pathsep.join(folders)
    variables |= environment or {}
    try:
        return subprocess.Popen(
            [*prefix, python, "-P", *arguments],
            env={name: value for name, value in variables.items() if value is not None},
            **options,
        )
    except (OSError, ValueError) as error:
        raise ChildError(f"cannot start another Python: {error}") from error


def run_python(
    *arguments: str | os.PathLike[str], stdin: bytes = b"", seconds: float, **options: Any
) -> bytes:
    """What a program writes to stdout within `seconds`. If it fails, the error is its last word on stderr."""
    pipe = subprocess.PIPE
    with start_python(*arguments, stdin=pipe, stdout=pipe, stderr=pipe, **options) as process:
        try:
            output, complaints = process.communicate(stdin, seconds)
        except subprocess.TimeoutExpired:
            raise OutOfTimeError(f"it had not ended after {seconds:g} s") from None
        finally:
            process.kill()
    if process.returncode:
        said = complaints.decode(errors="replace").strip().rpartition("\n")[2]
        raise ChildError(said or f"it ended with status {process.returncode}")
    return bytes(output)


def _widen(pipe: IO[bytes]) -> None:
    """So that a writer need not wait for a reader that is busy. Popen's `pipesize` fails if it is refused."""
    if sys.platform == "linux":
        import fcntl

        with suppress(OSError):
            fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)


class Child:
    """`kind(*arguments)` in a process of its own. Whatever goes wrong there raises `ChildError` here.

    `options` are those of `start_python`. Under another `python`, only this file and that of `kind` are ours.
    A `deadline` is on the clock of `time.monotonic`, and a child that misses one is killed.
    """

    def __init__(self, kind: type, *arguments: object, **options: Any) -> None:
        source = inspect.getfile(kind) if options.get("python") else kind.__module__
        pipe = subprocess.PIPE
        # In a session of its own, Ctrl-C reaches the parent alone, which then ends things in order.
        self._process = start_python(
            __file__, source, kind.__name__, stdin=pipe, stdout=pipe, start_new_session=True, **options
        )
        assert self._process.stdin and self._process.stdout
        self._calls, self._replies = self._process.stdin, self._process.stdout
        _widen(self._calls)
        _widen(self._replies)
        self._name = kind.__name__.strip("_").lower()
        # They go with the first call, so that several children can be starting at once.
        self._arguments: tuple[object, ...] | None = arguments

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._kill()
        self._process.wait()
        self._replies.close()
        with suppress(OSError):
            self._calls.close()

    def send(self, method: str, *arguments: object, deadline: float | None = None) -> None:
        """Begin a call."""
        with self._watched(deadline):
            if self._arguments is not None:
                if _GREETING not in iter(lambda: self._replies.readline(1024), b""):
                    raise EOFError
                pickle.dump(self._arguments, self._calls)
                self._arguments = None
            pickle.dump((method, arguments), self._calls)
            self._calls.flush()

    def receive(self, deadline: float | None = None) -> Any:
        """What the oldest call returned."""
        with self._watched(deadline):
            failure, value = pickle.load(self._replies)
        if failure is not None:
            raise ChildError(f"the {self._name} process failed: {failure}")
        return value

    def call(self, method: str, *arguments: object, deadline: float | None = None) -> Any:
        self.send(method, *arguments, deadline=deadline)
        return self.receive(deadline)

    @contextmanager
    def _watched(self, deadline: float | None) -> Iterator[None]:
        """A kill at the deadline closes the pipes, which ends a wait on either of them on any system."""
        late = threading.Event()

        def give_up() -> None:
            late.set()
            self._kill()

        timer = threading.Timer(0 if deadline is None else deadline - time.monotonic(), give_up)
        timer.daemon = True
        try:
            if deadline is not None:
                timer.start()
            yield
        except Exception as error:
            if not late.is_set():
                raise ChildError(f"the {self._name} process {self._fate(error)}") from error
        finally:
            timer.cancel()
        if late.is_set():
            raise OutOfTimeError(f"the {self._name} process did not answer in time")

    def _fate(self, error: Exception) -> str:
        try:
            return f"ended with status {self._process.wait(1)}"
        except subprocess.TimeoutExpired:
            return f"could not be called: {error!r}"

    def _kill(self) -> None:
        """With its group, since a Python behind a script that does not exec it would hold the pipes open."""
        if self._process.returncode is None and hasattr(os, "killpg"):
            with suppress(OSError):
                os.killpg(self._process.pid, signal.SIGKILL)
        self._process.kill()


def _serve(source: str, kind: str) -> None:
    incoming, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    replies.write(b"\n" + _GREETING)
    replies.flush()
    names = runpy.run_path(source) if os.path.isabs(source) else vars(importlib.import_module(source))
    instance = names[kind](*pickle.load(incoming))
    calls: queue.SimpleQueue[tuple[str, tuple[object, ...]]] = queue.SimpleQueue()

    def listen() -> None:
        try:
            while True:
                calls.put(pickle.load(incoming))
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
    # A parent that has gone needs no explanation.
    with suppress(BrokenPipeError, EOFError):
        _serve(*sys.argv[1:])
