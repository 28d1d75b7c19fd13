"""Backends by name. Each is imported only when it is chosen."""

import logging

from silentwood.errors import BackendError, InputError
from silentwood.fhe.interfaces import Backend

# `clear` is left out on purpose: it encrypts nothing.
BACKENDS = ("auto", "numba", "seal", "cuda")


def _working_gpu() -> Backend | None:
    """Having no GPU is ordinary. Having one that cannot be used is worth a warning."""
    from silentwood.fhe.backends.rns.gpu import discovery

    if discovery.missing():
        return None
    try:
        return discovery.open_gpu()
    except BackendError as error:
        logging.getLogger("silentwood").warning("the CPU is used instead of the GPU: %s", error)
        return None


def open_backend(name: str = "auto", threads: int | None = None) -> Backend:
    """The backend called `name`, on `threads` threads where it can use them (default: every core)."""
    if name not in BACKENDS:
        raise InputError(f"there is no backend {name!r}: choose one of {', '.join(BACKENDS)}")
    if threads is not None and threads < 1:
        raise InputError(f"threads must be at least 1, not {threads}")
    if name == "seal":
        from silentwood.fhe.backends.seal import SealBackend

        return SealBackend()
    if name == "cuda":
        from silentwood.fhe.backends.rns.gpu.discovery import open_gpu

        return open_gpu()
    if name == "auto" and (gpu := _working_gpu()):
        return gpu
    from silentwood.fhe.backends.rns.cpu.device import numba_backend

    return numba_backend(threads)
