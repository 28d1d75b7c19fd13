"""One line for a failure that is the user's to mend, or the machine's. Any other keeps its traceback."""

import errno
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from silentwood.errors import SilentWoodError, writing
from silentwood.files import temporary_folder
from silentwood.installation import advice

_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_STDOUT = "standard output"
# How the dynamic linker, threads, C++ and SEAL's compressor say that they got no memory.
_NO_MEMORY = re.compile(
    "failed to map segment|cannot map zero-fill|cannot allocate memory|can't start new thread|bad_alloc"
    "|Zstandard .* code 4294967232",
    re.IGNORECASE,
)
_M_ARENA_MAX = -8


def prepare() -> None:
    """Before a command, so that what it runs out of can be told."""
    if (stdout := sys.__stdout__) is not None and stdout is sys.stdout:
        file: Any = getattr(stdout.buffer, "raw", stdout.buffer)
        file.write = writing(_STDOUT)(file.write)
    if sys.platform == "linux" and _limit("AS", "{}"):
        import ctypes

        # glibc would spend 64 MiB of the limit on each thread, and gRPC hangs if it cannot start one.
        with suppress(AttributeError):
            ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def explain(error: Exception, command: str) -> str | None:
    """Libraries wrap what the machine told them, so the whole chain of causes is read."""
    ours = isinstance(error, SilentWoodError)
    for cause in _causes(error):
        if needed := advice(cause, f"this use of `silentwood {command}`"):
            return needed
        exhausted = isinstance(cause, MemoryError) or _NO_MEMORY.search(str(cause))
        if exhausted and not (ours and "memory" in str(error)):
            return f"out of memory: {_memory_limit()}"
    if isinstance(error, OSError) and not ours:
        return _system(error)
    return str(error) if ours else None


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__ or error.__context__


def _system(error: OSError) -> str:
    reason = os.strerror(error.errno) if error.errno and error.errno > 0 else str(error)
    if error.errno == errno.EFBIG:
        reason += _limit("FSIZE", "; the limit is {} (ulimit -f)") or ""
    if error.filename == _STDOUT:
        # Drop what it still holds, or Python would complain of that again as it exits.
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())
    if error.filename is not None:
        verb = "write" if error.errno in _FULL else "use"
        return f"cannot {verb} {error.filename2 or error.filename}: {reason}"
    if error.errno in _FULL:
        return f"cannot write a temporary file in {temporary_folder()} (TMPDIR): {reason}"
    return str(error)


def _memory_limit() -> str:
    if sys.platform == "win32":
        return "the machine has no more to give"
    machine = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return (
        _limit("AS", "this process may address {} (ulimit -v)")
        or _limit("DATA", "this process may use {} (ulimit -d)")
        or f"the machine has {_size(machine)} in all"
    )


def _limit(name: str, sentence: str) -> str | None:
    if sys.platform == "win32":
        return None
    import resource

    limit = resource.getrlimit(getattr(resource, f"RLIMIT_{name}"))[0]
    return None if limit == resource.RLIM_INFINITY else sentence.format(_size(limit))


def _size(count: int) -> str:
    return f"{count >> 20:,} MiB" if count >> 20 else f"{count:,} bytes"
