"""Backends by name. Each is imported only when it is chosen."""

from silentwood.errors import InputError
from silentwood.fhe.backend import Backend

# `clear` is left out on purpose: it encrypts nothing.
BACKENDS = ("auto", "numba", "seal", "cuda")


def open_backend(name: str = "auto", threads: int | None = None) -> Backend:
    """The backend called `name`, on `threads` threads where it can use them (default: every core)."""
    if name not in BACKENDS:
        raise InputError(f"there is no backend {name!r}: choose one of {', '.join(BACKENDS)}")
    if threads is not None and threads < 1:
        raise InputError(f"threads must be at least 1, not {threads}")
    if name == "seal":
        from silentwood.fhe.seal import SealBackend

        return SealBackend()
    from silentwood.fhe.cpu.device import numba_backend

    return numba_backend(threads)
