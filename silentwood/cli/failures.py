"""One line for a failure that is the user's to mend, or the machine's. Any other keeps its traceback."""

import errno
import os
import sys
from typing import Any

from silentwood.cli.heap import share_one_heap
from silentwood.errors import SilentWoodError, writing
from silentwood.files import temporary_folder
from silentwood.installation import advice
from silentwood.shortage import DISK_FULL, causes, shortage, ulimit

_STDOUT = "standard output"


def prepare() -> None:
    """Before a command, so that what it runs out of can be told."""
    if (stdout := sys.__stdout__) is not None and stdout is sys.stdout:
        file: Any = getattr(stdout.buffer, "raw", stdout.buffer)
        file.write = writing(_STDOUT)(file.write)
    if ulimit("AS"):
        # glibc would spend 64 MiB of the limit on each thread, and gRPC hangs if it cannot start one.
        share_one_heap()


def explain(error: Exception, command: str) -> str | None:
    """Libraries wrap what the machine told them, so the whole chain of causes is read."""
    ours = isinstance(error, SilentWoodError)
    for cause in causes(error):
        if needed := advice(cause, f"this use of `silentwood {command}`"):
            return needed
    if (line := shortage(error)) and not (ours and "memory" in str(error)):
        return line
    if isinstance(error, OSError) and not ours:
        return _system(error)
    return str(error) if ours else None


def _system(error: OSError) -> str:
    reason = os.strerror(error.errno) if error.errno and error.errno > 0 else str(error)
    if error.errno == errno.EFBIG and (size := ulimit("FSIZE")):
        reason += f"; the limit is {size} (ulimit -f)"
    if error.filename == _STDOUT:
        # Drop what it still holds, or Python would complain of that again as it exits.
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())
    if error.filename is not None:
        verb = "write" if error.errno in DISK_FULL else "use"
        return f"cannot {verb} {error.filename2 or error.filename}: {reason}"
    if error.errno in DISK_FULL:
        return f"cannot write a temporary file in {temporary_folder()} (TMPDIR): {reason}"
    return str(error)
