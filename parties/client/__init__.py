"""The rows' owner."""

from silentwood.parties.client.conversation import Conversation
from silentwood.parties.client.party import Client
from silentwood.parties.client.query import Progress

__all__ = ["Client", "Conversation", "Progress"]
