"""The rows' owner."""

from silentwood.parties.client.party import Client, Conversation

__all__ = ["Client", "Conversation"]
