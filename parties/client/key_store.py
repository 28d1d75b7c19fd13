"""A client's keyrings, one for each round and independent of each other, and their stored form.

Stored: the magic line, the digest of the key plans, the digest that names the keys to a server, each round's
secret and evaluation keys behind their lengths, and the CRC-32 of all that. The second digest is stored
because hashing the keys again would be a tenth of a short run.
"""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass

from silentwood.errors import InputError, MalformedError
from silentwood.fhe.client.keyring import SealKeyring
from silentwood.fhe.interfaces import Keyring
from silentwood.fhe.parameters import KeyPlan
from silentwood.parties.terms import key_digest

_FAMILY = b"silentwood client keys "
_MAGIC = _FAMILY + b"1\n"
_DIGEST_BYTES = 32
_LENGTH_BYTES = 8
_CHECK_BYTES = 4


def _check(data: bytes | memoryview) -> bytes:
    return zlib.crc32(data).to_bytes(_CHECK_BYTES, "little")


@dataclass(frozen=True, eq=False)
class ClientKeys:
    """A server finds the evaluation keys of the `keyrings` by their `digest`."""

    keyrings: Sequence[Keyring]
    digest: bytes

    @classmethod
    def of(cls, keyrings: Sequence[Keyring]) -> "ClientKeys":
        plans = [keyring.plan for keyring in keyrings]
        return cls(keyrings, key_digest(plans, (keyring.evaluation_keys for keyring in keyrings)))

    def dump(self) -> bytes:
        parts = [_MAGIC, key_digest([keyring.plan for keyring in self.keyrings]), self.digest]
        for keyring in self.keyrings:
            if not isinstance(keyring, SealKeyring):
                raise InputError("only real keys can be stored")
            for part in (keyring.secret(), keyring.evaluation_keys):
                parts += [len(part).to_bytes(_LENGTH_BYTES, "little"), part]
        data = b"".join(parts)
        return data + _check(data)

    @classmethod
    def load(cls, data: bytes, plans: Sequence[KeyPlan]) -> "ClientKeys | None":
        """The stored keys, or None if they were made for other plans. Raises `InputError`."""
        if not data.startswith(_FAMILY):
            raise InputError("these are not SilentWood keys")
        if not data.startswith(_MAGIC):
            raise InputError("these keys were stored by another release")
        rest = memoryview(data)[:-_CHECK_BYTES]
        if _check(rest) != data[-_CHECK_BYTES:]:
            raise InputError("the stored keys are damaged")

        def take(size: int) -> memoryview:
            nonlocal rest
            part, rest = rest[:size], rest[size:]
            return part

        def counted() -> memoryview:
            return take(int.from_bytes(take(_LENGTH_BYTES), "little"))

        take(len(_MAGIC))
        if take(_DIGEST_BYTES) != key_digest(plans):
            return None
        digest = bytes(take(_DIGEST_BYTES))
        try:
            return cls([SealKeyring.restore(plan, counted(), counted()) for plan in plans], digest)
        except MalformedError:
            raise InputError("the stored keys are damaged") from None
