"""Numba's cache of compiled code. A process that can write nowhere does without it, and starts slowly."""

import logging
from collections.abc import Callable
from functools import cache
from typing import Any

from numba.core.caching import FunctionCache


def cacheable(function: Callable[..., Any]) -> bool:
    """Whether Numba has a folder for this function's code. It refuses to compile with `cache=True` if not."""
    try:
        FunctionCache(function)
    except RuntimeError:
        _warn_once()
        return False
    return True


@cache
def _warn_once() -> None:
    logging.getLogger("silentwood").warning(
        "compiled kernels cannot be cached, so each start compiles them: set NUMBA_CACHE_DIR to a folder "
        "that can be written"
    )
