"""How functions become CUDA kernels, and how a launch shares out its work.

A kernel takes the card's whole memory as one array of int64, and then only int64: counts, and addresses in
that array, where 0 stands for an operand that is left out. Every loop strides by the grid, so a launch of
any shape gives the same result. The grid's axes are (entries or tiles, rows, polynomials).
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import cuda
from numba.cuda.core import config

from silentwood.caching import cached

Function = TypeVar("Function", bound=Callable[..., Any])
Kernel = Callable[..., None]

# Inside a kernel the memory is Numba's array, which has no type that could be named here.
Memory = Any

SIMULATED = bool(config.ENABLE_CUDASIM)


def signature(kernel: Kernel) -> str:
    return f"void(int64[::1]{', int64' * (kernel.__code__.co_argcount - 1)})"


def compile_kernel(kernel: Kernel) -> Any:
    """For the current GPU. Link-time optimisation is off, so that what runs is the PTX that is tested."""
    if SIMULATED:
        return cuda.jit(kernel)
    dispatcher = cached(cuda.jit(kernel, lto=False), "numba.cuda.dispatcher:CUDACache")
    dispatcher.compile(signature(kernel))
    # As a signature given to `jit` would: a launch then spends no time on its arguments' types.
    dispatcher._specialized = True
    dispatcher.disable_compile()
    return dispatcher


def inlined(function: Function) -> Function:
    """A piece of kernels. The simulator's wrapper costs more than most pieces, and only serves `cuda`."""
    if SIMULATED and "cuda" not in function.__code__.co_names:
        return function
    return cast(Function, cuda.jit(function, device=True))


@inlined
def my_polynomials(count: int) -> range:
    return range(cuda.blockIdx.z, count, cuda.gridDim.z)


@inlined
def my_rows(level: int) -> range:
    return range(cuda.blockIdx.y, level, cuda.gridDim.y)


@inlined
def my_entries(count: int) -> range:
    """Neighbouring threads take neighbouring entries, so their accesses coalesce."""
    return range(cuda.grid(1), count, cuda.gridsize(1))
