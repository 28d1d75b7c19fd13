"""The two parties, as state machines with no I/O: carry their messages over any ordered channel."""

from silentwood.parties.client.party import Client
from silentwood.parties.server.party import Server

__all__ = ["Client", "Server"]
