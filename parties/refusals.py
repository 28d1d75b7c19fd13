"""Errors as they cross the wire. What a peer wrote is cut to one printable line before anyone sees it."""

from typing import cast

from silentwood.parties.errors import ProtocolError, Reason, RefusedError
from silentwood.protos.silentwood_pb2 import Refusal
from silentwood.text import one_line


def write_refusal(error: BaseException) -> Refusal:
    """Only our own two errors are quoted: any other might describe the model."""
    if isinstance(error, ProtocolError):
        return Refusal(reason=Refusal.REASON_MALFORMED, detail=error.detail)
    if isinstance(error, RefusedError):
        return Refusal(reason=f"REASON_{error.reason.upper()}", detail=error.detail, left=error.left)
    return Refusal(reason=Refusal.REASON_INTERNAL, detail="it failed on this request; its log says why")


def reason_of(refusal: Refusal) -> str:
    """The reason in lower case. One from a later release counts as `internal`."""
    known = refusal.reason in Refusal.Reason.values()
    return Refusal.Reason.Name(refusal.reason).removeprefix("REASON_").lower() if known else "internal"


def read_refusal(refusal: Refusal) -> ProtocolError | RefusedError:
    reason, detail = reason_of(refusal), one_line(refusal.detail)
    if reason == "malformed":
        return ProtocolError("client", detail)
    return RefusedError(cast(Reason, reason), detail, refusal.left if refusal.HasField("left") else None)
