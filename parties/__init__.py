"""The two parties, as state machines with no network: carry their messages over any ordered channel.

Each name is imported when it is first used, so that neither party loads the other's code.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from silentwood.parties.client import Client, Conversation, Progress
    from silentwood.parties.server.party import Server

__all__ = ["Client", "Conversation", "Progress", "Server"]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(
            importlib.import_module(f"{__name__}.{'server.party' if name == 'Server' else 'client'}"), name
        )
