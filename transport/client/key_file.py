"""A client's keys in a file that only its owner can read, replaced whole or not at all."""

import logging
import os
import tempfile
from pathlib import Path

from silentwood.errors import InputError
from silentwood.parties.client.party import Client
from silentwood.transport.logs import log


def use_key_file(client: Client, path: Path) -> None:
    """Load the keys at `path`. Where there are none that suit the manifest, make some and store them."""
    try:
        stored = path.read_bytes() if path.exists() else b""
        if stored:
            try:
                suitable = client.load_keys(stored)
            except InputError as error:
                raise InputError(f"{path}: {error}; name another file, or remove this one") from None
            if os.name == "posix" and path.stat().st_mode & 0o077:
                raise InputError(f"{path} holds secret keys, but others have access: run chmod 600 on it")
            if suitable:
                return
            log(logging.WARNING, "replacing keys that were made for another circuit", path=str(path))
        _write(path.resolve(), client.dump_keys())
    except OSError as error:
        raise InputError(f"cannot keep keys in {path}: {error.strerror}") from None


def _write(path: Path, data: bytes) -> None:
    if path.exists() and not path.is_file():
        raise InputError(f"cannot keep keys in {path}: it is not a regular file")
    handle, temporary = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")  # Mode 0600.
    try:
        with os.fdopen(handle, "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        Path(temporary).unlink(missing_ok=True)
