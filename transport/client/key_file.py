"""A client's keys in a file that only its owner can read, replaced whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from silentwood.errors import InputError
from silentwood.files import replacing
from silentwood.parties.client.party import Client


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
