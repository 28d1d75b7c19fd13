"""A client's keyrings, one for each round and independent of each other, and their stored form.

Stored: the magic line, the digest of the key plans, each round's secret and evaluation keys behind their
lengths, and the CRC-32 of all that.
"""

import zlib
from collections.abc import Sequence

from silentwood.errors import InputError, MalformedError
from silentwood.fhe.backend import Keyring
from silentwood.fhe.keyring import SealKeyring
from silentwood.fhe.parameters import KeyPlan
from silentwood.parties.terms import key_digest

_FAMILY = b"silentwood client keys "
_MAGIC = _FAMILY + b"1\n"
_DIGEST_BYTES = 32
_CHECK_BYTES = 4


def _check(data: bytes | memoryview) -> bytes:
    return zlib.crc32(data).to_bytes(_CHECK_BYTES, "little")


def dump_keyrings(keyrings: Sequence[Keyring]) -> bytes:
    parts = [_MAGIC, key_digest([keyring.plan for keyring in keyrings])]
    for keyring in keyrings:
        if not isinstance(keyring, SealKeyring):
            raise InputError("only real keys can be stored")
        for part in (keyring.secret(), keyring.evaluation_keys):
            parts += [len(part).to_bytes(8, "little"), part]
    data = b"".join(parts)
    return data + _check(data)


def load_keyrings(data: bytes, plans: Sequence[KeyPlan]) -> list[Keyring] | None:
    """The stored keyrings, or None if they were made for other plans. Raises `InputError`."""
    if not data.startswith(_FAMILY):
        raise InputError("these are not SilentWood keys")
    if not data.startswith(_MAGIC):
        raise InputError("these keys were stored by another release")
    view = memoryview(data)[:-_CHECK_BYTES]
    if _check(view) != data[-_CHECK_BYTES:]:
        raise InputError("the stored keys are damaged")
    view = view[len(_MAGIC) :]
    if view[:_DIGEST_BYTES] != key_digest(plans):
        return None
    view = view[_DIGEST_BYTES:]
    parts = []
    for _ in range(2 * len(plans)):
        end = 8 + int.from_bytes(view[:8], "little")
        parts.append(bytes(view[8:end]))
        view = view[end:]
    try:
        return [SealKeyring.restore(*stored) for stored in zip(plans, parts[::2], parts[1::2], strict=True)]
    except MalformedError:
        raise InputError("the stored keys are damaged") from None
