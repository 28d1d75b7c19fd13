"""What can go wrong between two parties. A message is one line, and never holds a private value."""

from typing import Literal

from silentwood.errors import SilentWoodError

Side = Literal["client", "server"]
Reason = Literal[
    "internal",
    "stale_manifest",
    "unknown_keys",
    "busy",
    "over_budget",
    "unauthenticated",
    "idle",
    "draining",
    "no_bulk",
    "upgrade",
]


class ProtocolError(SilentWoodError):
    """A message was damaged or out of order. `at_fault` names the side that it came from."""

    def __init__(self, at_fault: Side, detail: str) -> None:
        super().__init__(at_fault, detail)
        self.at_fault = at_fault
        self.detail = detail

    def __str__(self) -> str:
        return f"the {self.at_fault} broke the protocol: {self.detail}"


class RefusedError(SilentWoodError):
    """The server declined a well-formed request, for the `reason` given.

    With the reason `over_budget`, `left` is the rows that the budget still allows, if the server said.
    """

    def __init__(self, reason: Reason, detail: str, left: int | None = None) -> None:
        super().__init__(reason, detail)
        self.reason = reason
        self.detail = detail
        self.left = left

    def __str__(self) -> str:
        return f"the server refused: {self.detail}"


class UncountedError(RefusedError):
    """A batch was not sent, as its replica would have spent more of a budget than the rows it declared."""


class UnavailableError(SilentWoodError, ConnectionError):
    """The server could not be reached, or did not answer in time."""
