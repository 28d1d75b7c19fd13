"""Compiled kernels on disk, each under a digest of all that it is built from.

Numba's own store stamps a kernel with its own file alone, although all that it calls and every constant that
it reads is compiled into it. It also reads no folder that it cannot write, and fails on a full disk. So we
keep its way of turning code into data, and store the data ourselves.

That rests on private parts of Numba. A dispatcher has a `_cache`, which is built around a locator of folders,
and which loads and saves through its `_cache_file`. We give it `_Nowhere` for the one and a `_Store` for the
other. If any of that fails, or the store is passed by, the kernel is compiled afresh and a warning says so.
Numba's own store is never the fallback, since it could give a stale kernel.
"""

import ast
import hashlib
import logging
import os
import pickle
import pkgutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib.util import find_spec, resolve_name
from pathlib import Path
from typing import Any

import numba

from silentwood.files import replacing
from silentwood.text import one_line

_logger = logging.getLogger("silentwood")

# The names of the kernels that this process compiled, and could not store.
unstored: list[str] = []


def cached(dispatcher: Any, kind: str = "numba.core.caching:FunctionCache") -> Any:
    """Have a dispatcher that has compiled nothing yet keep its code. `kind` names its target's cache."""
    function = dispatcher.py_func
    if getattr(sys.modules.get(function.__module__), "__spec__", None) is None:
        return dispatcher  # A script's or a notebook's own function has no module to stamp.
    with _or_uncached(function):
        adapted = _adapted(pkgutil.resolve_name(kind))(function)
        _replace(adapted, "_cache_file", adapted.store)
        _replace(dispatcher, "_cache", adapted)
    return dispatcher


def _replace(owner: object, name: str, value: object) -> None:
    getattr(owner, name)  # If Numba has renamed it, to set it would do nothing.
    setattr(owner, name, value)


@contextmanager
def _or_uncached(function: Callable[..., Any]) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        _not_stored(
            function,
            f"the cache of Numba {numba.__version__} does not work as SilentWood expects "
            f"({one_line(error, 120)}); upgrade SilentWood, or install an earlier Numba",
        )


def _not_stored(function: Callable[..., Any], remedy: str) -> None:
    unstored.append(function.__name__)
    text = f"compiled kernels cannot be stored, so each start compiles them: {remedy}"
    _say(logging.WARNING, "kernels_not_stored", text)


@cache
def _adapted(kind: Any) -> Any:
    """Numba's class, which here looks for no folder and raises nothing."""
    load, save = kind.load_overload, kind.save_overload

    class Adapted(kind):  # type: ignore[misc]
        _impl_class = type("Implementation", (kind._impl_class,), {"_locator_classes": [_Nowhere]})

        def __init__(self, function: Callable[..., Any]) -> None:
            super().__init__(function)
            self.store = _Store(function)

        def load_overload(self, *arguments: object, **options: object) -> Any:
            with _or_uncached(self.store.function):
                asked, code = self.store.loads, load(self, *arguments, **options)
                if self.store.loads == asked:
                    raise LookupError("Numba looked in a store of its own")
                return code

        def save_overload(self, *arguments: object, **options: object) -> None:
            with _or_uncached(self.store.function):
                if self.store.loads:
                    save(self, *arguments, **options)

    return Adapted


class _Store:
    """One function's code, a file for each of Numba's keys: a signature and a processor."""

    def __init__(self, function: Callable[..., Any]) -> None:
        from numba.core import config
        from numba.misc.appdirs import AppDirs

        self.function = function
        self.loads = 0
        self._name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        self._origin = (function.__module__, function.__qualname__, _stamp(function.__module__))
        user = Path(AppDirs("silentwood", appauthor=False).user_cache_dir)
        chosen = [Path(config.CACHE_DIR, "silentwood")] if config.CACHE_DIR else []
        self._folders = [*chosen, Path(function.__code__.co_filename).with_name("__pycache__"), user]

    def _paths(self, key: object) -> list[Path]:
        if " at 0x" in repr(key):
            raise TypeError("a key that is told by its address could name another kernel in the next process")
        built_from = repr((self._origin, key, numba.__version__, sys.implementation.cache_tag))
        name = f"{self._name}-{hashlib.sha256(built_from.encode()).hexdigest()[:32]}.nbc"
        return [folder / name for folder in self._folders]

    def load(self, key: object) -> Any:
        self.loads += 1
        for path in self._paths(key):
            with suppress(OSError):
                data = path.read_bytes()
                # A power cut can leave a file of the right name with the wrong bytes.
                if hashlib.sha256(data[32:]).digest() == data[:32]:
                    return pickle.loads(data[32:])
        _say(logging.INFO, "compiling", "compiling kernels for this machine, which may take a minute")
        return None

    def save(self, key: object, code: Any) -> None:
        from numba.core import serialize

        data = serialize.dumps(code)
        for path in self._paths(key):
            with suppress(OSError):
                path.parent.mkdir(parents=True, exist_ok=True)
                with replacing(path) as draft:
                    draft.write_bytes(hashlib.sha256(data).digest() + data)
                return
        _not_stored(self.function, "set NUMBA_CACHE_DIR to a folder that can be written and has room")


@cache
def _stamp(module: str) -> str:
    """Of a module's source, and that of each of our modules that it imports, at any remove."""
    digests: dict[str, str] = {}
    waiting = [module]
    while waiting:
        if (name := waiting.pop()) not in digests:
            digests[name], imported = _read(name)
            waiting += imported
    return repr(sorted(digests.items()))


@cache
def _read(module: str) -> tuple[str, list[str]]:
    spec = find_spec(module)
    assert spec and spec.origin
    source = spec.loader.get_data(spec.origin)  # type: ignore[union-attr]
    # An installation without sources is stamped by its bytecode, and its imports are not followed.
    tree = ast.parse(source if spec.origin.endswith(".py") else "")
    tops = ("silentwood", module.partition(".")[0])
    ours = [name for name in _imports(tree, spec.parent) if name.partition(".")[0] in tops]
    return hashlib.sha256(source).hexdigest(), [name for name in ours if _is_module(name)]


def _imports(node: ast.AST, package: str | None) -> Iterator[str]:
    """What may be a module among the imports outside functions. Compiled code cannot import."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        parent = resolve_name("." * node.level + (node.module or ""), package)
        yield from (parent, *(f"{parent}.{alias.name}" for alias in node.names))
    elif not isinstance(node, ast.FunctionDef | ast.expr):
        for child in ast.iter_child_nodes(node):
            yield from _imports(child, package)


def _is_module(name: str) -> bool:
    parent = find_spec(name.rpartition(".")[0] or name)
    return bool(parent and parent.submodule_search_locations and find_spec(name))


class _Nowhere:
    """Takes the place of Numba's search for a folder that it can write."""

    @classmethod
    def from_function(cls, *_: object) -> "_Nowhere":
        return cls()

    def _nothing(self) -> str:
        """No file can be read or made below this."""
        return os.devnull

    get_cache_path = ensure_cache_path = get_source_stamp = get_disambiguator = _nothing


@cache
def _say(level: int, event: str, text: str) -> None:
    """Once: in the log where the application keeps one, and else on stderr."""
    handlers = [*_logger.handlers, *logging.getLogger().handlers]
    if any(not isinstance(handler, logging.NullHandler) for handler in handlers):
        _logger.log(level, text, extra={"event": event, "fields": {"note": text}})
    elif sys.stderr:
        print(f"note: {text}", file=sys.stderr, flush=True)
