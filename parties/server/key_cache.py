"""The server's cache of evaluation keys, bounded in bytes.

Keys belong to the client that sent them: a digest finds nothing for anyone else. Uploads under way count
against the bound, and keys in use are never evicted. A client can evict another's keys only while it holds
fewer bytes than that other does.
"""

import threading
from collections import Counter
from dataclasses import dataclass
from typing import Any

from silentwood.parties.errors import RefusedError


@dataclass(eq=False)
class Entry:
    """One client's loaded keys of `size` bytes, or the room for them while `digest` is empty."""

    owner: str
    size: int
    digest: bytes = b""
    keys: tuple[Any, ...] = ()
    users: int = 1


class KeyCache:
    """The sets of every offer share one `capacity`."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.evictions = 0
        self._entries: dict[tuple[str, bytes], Entry] = {}  # The least recently used comes first.
        self._uploads: set[Entry] = set()
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self._entries)

    @property
    def used(self) -> int:
        with self._lock:
            return sum(entry.size for entry in (*self._entries.values(), *self._uploads))

    def borrow(self, owner: str, digest: bytes) -> Entry | None:
        """The keys, if they are here, kept until `release`."""
        with self._lock:
            entry = self._entries.pop((owner, digest), None)
            if entry is not None:
                self._entries[owner, digest] = entry
                entry.users += 1
            return entry

    def reserve(self, owner: str, size: int) -> Entry:
        """Room for an upload, kept until `fill` or `release`. If it is refused, nothing was evicted."""
        with self._lock:
            held = Counter[str]()
            for entry in (*self._entries.values(), *self._uploads):
                held[entry.owner] += entry.size
            idle = [entry for entry in self._entries.values() if not entry.users]
            victims: list[Entry] = []
            while held.total() + size > self.capacity:
                allowed = [entry for entry in idle if entry.owner == owner or held[entry.owner] > held[owner]]
                if not allowed:
                    raise RefusedError("busy", "its memory for keys is all in use")
                victims.append(max(allowed, key=lambda entry: held[entry.owner]))
                idle.remove(victims[-1])
                held[victims[-1].owner] -= victims[-1].size
            for victim in victims:
                del self._entries[victim.owner, victim.digest]
            self.evictions += len(victims)
            room = Entry(owner, size)
            self._uploads.add(room)
            return room

    def fill(self, room: Entry, digest: bytes, keys: tuple[Any, ...], size: int) -> Entry:
        """Turn reserved room into borrowed keys."""
        with self._lock:
            self._uploads.remove(room)
            entry = self._entries.pop((room.owner, digest), None) or Entry(
                room.owner, size, digest, keys, users=0
            )
            self._entries[room.owner, digest] = entry
            entry.users += 1
            return entry

    def release(self, entry: Entry) -> None:
        with self._lock:
            entry.users -= 1
            self._uploads.discard(entry)

    def drop(self, entry: Entry) -> None:
        """Unload borrowed keys now, unless another conversation is using them."""
        with self._lock:
            if entry.users == 1 and (entry.owner, entry.digest) in self._entries:
                del self._entries[entry.owner, entry.digest]
                entry.keys = ()
