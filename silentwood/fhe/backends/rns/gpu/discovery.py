"""Finding a GPU, and taking it only once it is shown to work.

Importing this module and asking what is missing load neither Numba nor its CUDA target.
"""

import ctypes
import os
import sys
from functools import cache
from importlib.util import find_spec

from silentwood.errors import BackendError, SilentWoodError
from silentwood.fhe.backends.rns.gpu.memory import MEMORY_VARIABLE
from silentwood.fhe.interfaces import Backend
from silentwood.text import one_line

# Room for the fixed plaintexts, a full key cache and some queries. A larger card keeps the rest for others.
_DEFAULT_BYTES = 8 << 30

_DRIVER = "nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1"
_NO_DEVICE = 100


def missing() -> str | None:
    """What this machine lacks for the cuda backend, with the fix, or None."""
    if find_spec("numba_cuda") is None:
        return "the cuda backend needs the package numba-cuda: install silentwood[cuda]"
    try:
        driver = ctypes.CDLL(_DRIVER)
    except OSError:
        return f"the cuda backend needs an NVIDIA driver, and {_DRIVER} was not found: install one"
    count = ctypes.c_int(0)
    status = driver.cuInit(0) or driver.cuDeviceGetCount(ctypes.byref(count))
    if status not in (0, _NO_DEVICE):
        return f"the NVIDIA driver does not start (CUDA error {status}): see what nvidia-smi says"
    if not count.value:
        return "the cuda backend needs a GPU, and the driver shows none: check CUDA_VISIBLE_DEVICES"
    return None


def reservation(free: int) -> int:
    """How many of the card's free bytes to reserve."""
    text = os.environ.get(MEMORY_VARIABLE, "").strip()
    if not text:
        return min(_DEFAULT_BYTES, free * 3 // 4)
    if not text.isdecimal() or not 0 < int(text) <= free >> 20:
        raise BackendError(
            f"{MEMORY_VARIABLE} is {text!r}: give a whole number from 1 to the {free >> 20} MiB that are free"
        )
    return int(text) << 20


def _start() -> Backend:
    from numba import cuda

    from silentwood.fhe.backends.rns.cpu.device import numba_backend
    from silentwood.fhe.backends.rns.gpu import card, compiling, device, known_answers

    if compiling.SIMULATED:
        raise BackendError("Numba's CUDA simulator is far too slow to serve on: unset NUMBA_ENABLE_CUDASIM")
    size = reservation(cuda.current_context().get_memory_info().free)
    backend = device.cuda_backend(card.Card(size, card.Geometry()))
    gpu, cpu = (each.evaluator(known_answers.PARAMETERS).kernels for each in (backend, numba_backend(1)))
    known_answers.check_known_answers(gpu, cpu)
    return backend


@cache
def open_gpu() -> Backend:
    """The first visible GPU. The servers of a process share it, and its memory is held until the end."""
    if reason := missing():
        raise BackendError(f"{reason}, or choose the numba backend")
    try:
        return _start()
    except SilentWoodError:
        raise
    except Exception as error:
        # The driver, the compiler, the linker and their bindings share no narrower class.
        cause = one_line(f"{type(error).__name__}: {error}")
        raise BackendError(
            f"the GPU cannot be used ({cause}): it needs a driver for CUDA 12 and silentwood[cuda], "
            "or choose the numba backend"
        ) from error
