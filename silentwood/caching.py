"""Numba's cache of compiled code. A process that can write nowhere does without it, and starts slowly.

Numba stamps a function's code with its own file alone, although all that it calls is compiled into it.
Ours is stamped with every source in its folder and below, which must hold all that it is built from.
"""

import hashlib
import logging
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from numba.core import caching


@cache
def _sources(folder: Path) -> str:
    digest = hashlib.sha256()
    for path in sorted(folder.rglob("*.py")):
        digest.update(hashlib.sha256(path.read_bytes()).digest())
    return digest.hexdigest()


def _stamping(locator: Any) -> Any:
    """One of Numba's places for a cache, for our own functions only."""

    class Stamping(locator):  # type: ignore[misc]
        def get_source_stamp(self) -> str:
            return _sources(Path(self._py_file).parent)

        @classmethod
        def get_suitable_cache_subpath(cls, py_file: str) -> str:
            """By content, so that installations of one release share their kernels wherever they are."""
            return f"silentwood-{_sources(Path(py_file).parent)[:32]}"

        @classmethod
        def from_function(cls, function: Callable[..., Any], py_file: str) -> Any:
            ours = (function.__module__ or "").startswith("silentwood.")
            return super().from_function(function, py_file) if ours else None

    return Stamping


caching.CacheImpl._locator_classes[:0] = map(_stamping, caching.CacheImpl._locator_classes[:3])


def cacheable(function: Callable[..., Any]) -> bool:
    """Whether Numba has a folder for this function's code. It refuses to compile with `cache=True` if not."""
    try:
        caching.FunctionCache(function)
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
