"""`silentwood serve` as a child process, which never outlives the `with` block that started it.

The child runs this module, and stops when its stdin closes: so it ends even if its parent is killed.
"""

import os
import runpy
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from silentwood.errors import SilentWoodError

_READY = "listening on "
_SECONDS_TO_STOP = 10
# A shell may hold these for another server. They would shut our own caller out.
_NOT_INHERITED = {f"SILENTWOOD_{name}" for name in ("TOKENS", "SERVER_CERT", "SERVER_KEY", "CLIENT_CA")}


class StartError(SilentWoodError):
    """A server process ended, or stayed silent, when it should have begun to listen."""


@dataclass(frozen=True)
class ServerProcess:
    """A server that is listening at `address`. `process` may be signalled, to see how clients cope."""

    address: str
    process: subprocess.Popen[str]
    log_file: Path

    @property
    def pid(self) -> int:
        """The id of the process."""
        return self.process.pid

    def log(self) -> str:
        """What the server has written to stderr so far."""
        return self.log_file.read_text(errors="replace")


@contextmanager
def server_process(
    model: str | os.PathLike[str],
    *arguments: str,
    listen: str = "127.0.0.1:0",
    prefix: Sequence[str] = (),
    environment: Mapping[str, str] | None = None,
    timeout: float = 600,
    python: str | os.PathLike[str] = sys.executable,
) -> Iterator[ServerProcess]:
    """Serve a model file with these further `arguments`, and wait up to `timeout` seconds until it listens.

    `prefix` is a command that execs the server, such as `nsenter ...`. `environment` adds to our own.
    `python` may hold another release, so the child runs this module by its file.
    """
    serve = [os.fspath(python), "-P", __file__, "serve", os.fspath(model), "--listen", listen, *arguments]
    inherited = {name: value for name, value in os.environ.items() if name not in _NOT_INHERITED}
    with tempfile.TemporaryDirectory(prefix="silentwood-") as folder, ThreadPoolExecutor(1) as reader:
        # A file, since a pipe that nobody reads would fill and stall the server.
        log_file = Path(folder, "serve.log")
        with log_file.open("wb") as log:
            process = subprocess.Popen(
                [*prefix, *serve],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                env={**inherited, **(environment or {})},
                text=True,
            )
        assert process.stdin and process.stdout
        try:
            address = _wait(reader.submit(_address, process.stdout), log_file, timeout)
            if address is None:
                _stop(process)
                raise StartError(f"the server did not start: {_cause(process.returncode, log_file)}")
            yield ServerProcess(address, process, log_file)
        finally:
            _stop(process)
            process.stdin.close()
            process.stdout.close()


def _address(stdout: IO[str]) -> str | None:
    return next((line.removeprefix(_READY).strip() for line in stdout if line.startswith(_READY)), None)


def _wait(address: Future[str | None], log_file: Path, timeout: float) -> str | None:
    """Nobody sees the server's log, so a long wait for its kernels is explained from here."""
    deadline, told = time.monotonic() + timeout, False
    while (left := deadline - time.monotonic()) > 0:
        with suppress(TimeoutError):
            return address.result(min(left, 0.5))
        if not told and b'"event": "compiling"' in log_file.read_bytes():
            print("note: the server is compiling its kernels, which may take a minute", file=sys.stderr)
            told = True
    raise StartError(f"the server was not listening after {timeout:g} seconds")


def _cause(status: int, log_file: Path) -> str:
    said = log_file.read_text(errors="replace").strip().rpartition("\n")[2]
    # An event or a note is only what the server did last.
    if said and not said.startswith(("{", "note: ")):
        return said.removeprefix("error: ")
    return "it was killed, perhaps for lack of memory" if status == -9 else f"exit status {status}"


def _stop(process: subprocess.Popen[str]) -> None:
    try:
        process.terminate()
        process.wait(_SECONDS_TO_STOP)
    except subprocess.TimeoutExpired:
        pass
    finally:
        process.kill()
        process.wait()


def _stop_with_parent() -> None:
    # On Windows a library that inspects stdin as it loads, as NumPy's do, waits for any read that is under
    # way there. So the pipe moves to a descriptor that nothing else knows of.
    pipe = os.dup(0)
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), 0)

    def wait() -> None:
        os.read(pipe, 1)
        os.kill(os.getpid(), signal.SIGTERM)

    threading.Thread(target=wait, daemon=True).start()


if __name__ == "__main__":
    _stop_with_parent()
    runpy.run_module("silentwood", run_name="__main__")
