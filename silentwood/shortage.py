"""Whether an error means that memory or the disk ran out, however it was put, and which limit was met."""

import errno
import os
import re
import sys
from collections.abc import Iterator

DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
# How the dynamic linker, C++ and SEAL's compressor say that they got no memory.
_NO_MEMORY = re.compile(
    "failed to map segment|cannot map zero-fill|cannot allocate memory|bad_alloc"
    "|Zstandard .* code 4294967232",
    re.IGNORECASE,
)
_NO_THREAD = "can't start new thread"


def causes(error: BaseException | None) -> Iterator[BaseException]:
    """The error, and each that led to it. Libraries wrap what the machine told them."""
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__ or error.__context__


def shortage(error: BaseException) -> str | None:
    """One line that names the limit on memory, or None for an error of another kind."""
    for cause in causes(error):
        refused = isinstance(cause, OSError) and cause.errno == errno.ENOMEM
        if refused or isinstance(cause, MemoryError) or _NO_MEMORY.search(str(cause)):
            return f"out of memory: {_own_limit() or _machine_limit()}"
        if _NO_THREAD in str(cause):
            if limit := _own_limit():
                return f"out of memory: {limit}"
            return "out of memory, or of threads (ulimit -u, or a container's limit on processes)"
    return None


def ulimit(name: str) -> str | None:
    """The size that `RLIMIT_name` allows, if it is limited."""
    if sys.platform == "win32":
        return None
    import resource

    limit = resource.getrlimit(getattr(resource, f"RLIMIT_{name}"))[0]
    return None if limit == resource.RLIM_INFINITY else _size(limit)


def _own_limit() -> str | None:
    if size := ulimit("AS"):
        return f"this process may address {size} (ulimit -v)"
    if size := ulimit("DATA"):
        return f"this process may use {size} (ulimit -d)"
    return None


def _machine_limit() -> str:
    if sys.platform == "win32":
        return "the machine has no more to give"
    return f"the machine has {_size(os.sysconf('SC_PHYS_PAGES') * os.sysconf('SC_PAGE_SIZE'))} in all"


def _size(count: int) -> str:
    return f"{count >> 20:,} MiB" if count >> 20 else f"{count:,} bytes"
