"""How functions are compiled: without the GIL, without fastmath, and once for each installation."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit

from silentwood.caching import cached

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def inlined(function: Function) -> Function:
    """A small piece of kernels, which LLVM copies into each caller."""
    return cast(Function, njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function))


def compiled(signature: str) -> Callable[[Function], Function]:
    """Compiled, or read from the cache, as its module is imported, so that no query waits for it."""

    def decorate(function: Function) -> Function:
        dispatcher = cached(njit(**_OPTIONS)(function))
        dispatcher.compile(signature)
        dispatcher.disable_compile()
        return cast(Function, dispatcher)

    return decorate


def routine(function: Function) -> Function:
    """A compiled function of integers alone: addresses and counts."""
    return compiled(f"void({'int64, ' * function.__code__.co_argcount})")(function)
