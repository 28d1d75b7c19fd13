"""Private inference over decision forests.

Each name is imported when it is first used, so that a client never loads what only a server needs.
"""

import importlib
from typing import TYPE_CHECKING, Any

from silentwood import installation
from silentwood.errors import BackendError, InputError, ModelError, SilentWoodError

if TYPE_CHECKING:
    from silentwood.api.cluster import cluster
    from silentwood.api.load import load
    from silentwood.parties.errors import ProtocolError, RefusedError, UnavailableError
    from silentwood.transport.client.async_remote import connect_async
    from silentwood.transport.client.remote import connect
    from silentwood.transport.server.host import serve

__all__ = [
    "BackendError",
    "InputError",
    "ModelError",
    "ProtocolError",
    "RefusedError",
    "SilentWoodError",
    "UnavailableError",
    "cluster",
    "connect",
    "connect_async",
    "load",
    "serve",
]

_MODULES = {
    "ProtocolError": "parties.errors",
    "RefusedError": "parties.errors",
    "UnavailableError": "parties.errors",
    "cluster": "api.cluster",
    "connect": "transport.client.remote",
    "connect_async": "transport.client.async_remote",
    "load": "api.load",
    "serve": "transport.server.host",
}

if not TYPE_CHECKING:  # A type checker would take any misspelt name for an attribute.

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

        def find() -> Any:
            return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)

        if name not in ("cluster", "load", "serve") or installation.complete():
            return find()
        return installation.needing_more(f"silentwood.{name}")(
            lambda *given, **named: find()(*given, **named)
        )


def __dir__() -> list[str]:
    return __all__
