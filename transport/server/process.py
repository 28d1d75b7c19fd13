"""`silentwood serve` as a child process, which never outlives the `with` block that started it.

The child runs `tethered.py`, so it ends even if its parent is killed.
"""

import os
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from silentwood.children import start_python
from silentwood.errors import SilentWoodError
from silentwood.files import scratch_folder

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
    python: str | os.PathLike[str] | None = None,
) -> Iterator[ServerProcess]:
    """Serve a model file with these further `arguments`, and wait up to `timeout` seconds until it listens.

    `prefix` is a command that execs the server, such as `nsenter ...`. `environment` adds to our own.
    `python` is another interpreter than ours, and may hold another release.
    """
    serve = ["serve", os.fspath(model), "--listen", listen, *arguments]
    with scratch_folder() as folder, ThreadPoolExecutor(1) as reader:
        # A file, since a pipe that nobody reads would fill and stall the server.
        log_file = Path(folder, "serve.log")
        with log_file.open("wb") as log:
            process = start_python(
                Path(__file__).with_name("tethered.py"),
                *serve,
                python=python,
                prefix=prefix,
                environment={**dict.fromkeys(_NOT_INHERITED), **(environment or {})},
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                errors="replace",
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
    """A `sitecustomize` may have printed something first, even on the same line."""
    return next((line.partition(_READY)[2].strip() for line in stdout if _READY in line), None)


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
