"""A client's sets of keys, one for each offer that it has used, and their stored form.

A set has a keyring for each round, independent of each other. Format 1 is one set: the magic line, the digest
of the key plans, the digest that names the keys to a server, each round's secret and evaluation keys behind
their lengths, and the CRC-32 of all that. The second digest is stored because hashing the keys again would be
a tenth of a short run. Format 2 is several: its magic line, their count, and each in format 1 behind its
length. One set alone is always written in format 1, which every release reads.
"""

import threading
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import reduce

from silentwood.errors import InputError, MalformedError
from silentwood.fhe.client.keyring import SealKeyring
from silentwood.fhe.interfaces import Keyring
from silentwood.fhe.parameters import KeyPlan
from silentwood.parties.terms import key_digest

_FAMILY = b"silentwood client keys "
_ONE = _FAMILY + b"1\n"
_SEVERAL = _FAMILY + b"2\n"
_DIGEST_BYTES = 32
_LENGTH_BYTES = 8
_CHECK_BYTES = 4
_DAMAGED = "the stored keys are damaged"


def _check(*parts: bytes | memoryview) -> bytes:
    return reduce(lambda value, part: zlib.crc32(part, value), parts, 0).to_bytes(_CHECK_BYTES, "little")


def _number(value: int) -> bytes:
    return value.to_bytes(_LENGTH_BYTES, "little")


class _Reader:
    def __init__(self, data: bytes | memoryview, magic: bytes) -> None:
        self.rest = memoryview(data)
        if self.take(len(magic)) != magic:
            raise InputError(_DAMAGED)

    def take(self, size: int) -> memoryview:
        if size > len(self.rest):
            raise InputError(_DAMAGED)
        part, self.rest = self.rest[:size], self.rest[size:]
        return part

    def number(self) -> int:
        return int.from_bytes(self.take(_LENGTH_BYTES), "little")

    def counted(self) -> memoryview:
        return self.take(self.number())


def _sets(data: bytes) -> dict[bytes, memoryview]:
    """Each stored set, checked, by the digest of its key plans."""
    if data.startswith(_ONE):
        sets = [memoryview(data)]
    elif data.startswith(_SEVERAL):
        reader = _Reader(data, _SEVERAL)
        sets = [reader.counted() for _ in range(reader.number())]
        if reader.rest:
            raise InputError(_DAMAGED)
    elif data.startswith(_FAMILY):
        raise InputError("these keys were stored by another release")
    else:
        raise InputError("these are not SilentWood keys")
    if any(_check(each[:-_CHECK_BYTES]) != each[-_CHECK_BYTES:] for each in sets):
        raise InputError(_DAMAGED)
    return {bytes(_Reader(each, _ONE).take(_DIGEST_BYTES)): each for each in sets}


@dataclass(eq=False)
class ClientKeys:
    """One set. A server finds the evaluation keys of the `keyrings` by their `digest`.

    `accepted` counts the times that the server took them, and is 0 while it is thought not to have them.
    `lock` guards the use of the keyrings.
    """

    keyrings: Sequence[Keyring]
    digest: bytes
    accepted: int = 0
    lock: threading.RLock = field(default_factory=threading.RLock)
    _uploads: int = 0

    @classmethod
    def of(cls, keyrings: Sequence[Keyring]) -> "ClientKeys":
        plans = [keyring.plan for keyring in keyrings]
        return cls(keyrings, key_digest(plans, (keyring.evaluation_keys for keyring in keyrings)))

    @classmethod
    def restore(cls, data: memoryview, plans: Sequence[KeyPlan]) -> "ClientKeys":
        """A checked set for these plans. The server may still hold it."""
        reader = _Reader(data, _ONE)
        reader.take(_DIGEST_BYTES)
        digest = bytes(reader.take(_DIGEST_BYTES))
        try:
            keys = cls(
                [SealKeyring.restore(plan, reader.counted(), reader.counted()) for plan in plans], digest
            )
        except MalformedError:
            raise InputError(_DAMAGED) from None
        keys.note_accepted()
        return keys

    def dump(self) -> bytes:
        parts = [_ONE, key_digest([keyring.plan for keyring in self.keyrings]), self.digest]
        for keyring in self.keyrings:
            if not isinstance(keyring, SealKeyring):
                raise InputError("only real keys can be stored")
            with self.lock:
                for part in (keyring.secret(), keyring.evaluation_keys):
                    parts += [_number(len(part)), part]
        return b"".join([*parts, _check(*parts)])

    def note_accepted(self) -> None:
        with self.lock:
            self._uploads += 1
            self.accepted = self._uploads

    def note_unknown(self, accepted: int) -> None:
        """Unless another conversation has sent them since `accepted` was read."""
        with self.lock:
            if self.accepted == accepted:
                self.accepted = 0


class KeyStore:
    """Sets by their key plans. Each is made, or restored, when first wanted, and none is ever dropped."""

    def __init__(self, keyring: Callable[[KeyPlan], Keyring]) -> None:
        self._keyring = keyring
        self._sets: dict[bytes, ClientKeys | memoryview] = {}
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self._sets)

    def has(self, plans: Sequence[KeyPlan]) -> bool:
        return key_digest(plans) in self._sets

    def get(self, plans: Sequence[KeyPlan]) -> ClientKeys:
        name = key_digest(plans)
        if isinstance(keys := self._sets.get(name), ClientKeys):
            return keys
        with self._lock:
            keys = self._sets.get(name)
            if keys is None:
                keys = ClientKeys.of([self._keyring(plan) for plan in plans])
            elif isinstance(keys, memoryview):
                keys = ClientKeys.restore(keys, plans)
            self._sets[name] = keys
            return keys

    def load(self, data: bytes) -> set[bytes]:
        """Add stored sets, each in place of any other for its plans, whose digests it returns."""
        sets = _sets(data)
        with self._lock:
            for name, stored in sets.items():
                held, digest = self._sets.get(name), stored[len(_ONE) + _DIGEST_BYTES :][:_DIGEST_BYTES]
                if not (isinstance(held, ClientKeys) and held.digest == digest):
                    self._sets[name] = stored
        return set(sets)

    def dump(self) -> bytes:
        with self._lock:
            sets = [keys.dump() if isinstance(keys, ClientKeys) else keys for keys in self._sets.values()]
        if len(sets) == 1:
            return bytes(sets[0])
        return b"".join(
            [_SEVERAL, _number(len(sets)), *(p for each in sets for p in (_number(len(each)), each))]
        )
