"""A client's keys in a file that only its owner can read, replaced whole or not at all."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from silentwood.errors import InputError
from silentwood.files import replacing
from silentwood.parties.client.party import Client
from silentwood.parties.terms import Terms


@contextmanager
def _keeping(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot keep keys in {path}: {error.strerror}") from None


def load_key_file(client: Client, path: Path) -> None:
    """Give the client the keys at `path`, if there are any yet."""
    with _keeping(path):
        if not path.exists():
            path.resolve().parent.stat()  # An absent folder is named now, not at the first query.
        elif stored := path.read_bytes():
            try:
                client.load_keys(stored)
            except InputError as error:
                raise InputError(f"{path}: {error}; name another file, or remove this one") from None
            if os.name == "posix" and path.stat().st_mode & 0o077:
                raise InputError(f"{path} holds secret keys, but others have access: run chmod 600 on it")


def save_key_file(client: Client, path: Path) -> None:
    """Store every set of keys that the client holds."""
    with _keeping(path):
        if path.exists() and not path.is_file():
            raise InputError(f"cannot keep keys in {path}: it is not a regular file")
        with replacing(path.resolve(), 0o600) as draft:
            draft.write_bytes(client.dump_keys())


class KeyKeeper:
    """Makes an offer's keys when they are first used, and keeps them at `path` if there is one.

    Threads may share it.
    """

    def __init__(self, client: Client, path: Path | None) -> None:
        self._client = client
        self._path = path
        self._lock = threading.Lock()
        self._stored: dict[bytes, bool] = {}  # By the offer's digest.

    def load(self) -> None:
        """Once the client has greeted its server."""
        if self._path is not None:
            load_key_file(self._client, self._path)
        self._stored[self._client.terms.digest] = self._client.has_keys()

    def make(self, terms: Terms) -> None:
        with self._lock:
            self._stored.setdefault(terms.digest, self._client.has_keys(terms))
            self._client.keys(terms)

    def store(self, terms: Terms) -> None:
        """This comes before any query is sent under them."""
        with self._lock:
            if self._path is not None and not self._stored[terms.digest]:
                save_key_file(self._client, self._path)
            self._stored[terms.digest] = True
