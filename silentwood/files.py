"""The two ways in which we write a file: whole or not at all, and for a while in the temporary folder.

Where TMPDIR cannot be used, Python takes another folder without a word. That may be in memory, or not
encrypted, so we keep to TMPDIR and fail instead.
"""

import errno
import os
import secrets
import tempfile
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from silentwood.errors import InputError, writing

# How a file system says that it cannot claim space ahead.
_UNSUPPORTED = (errno.EOPNOTSUPP, errno.EINVAL)


@contextmanager
def replacing(path: Path, mode: int | None = None) -> Iterator[Path]:
    """An empty draft beside `path`, with the same suffix, that takes its place if the block succeeds.

    Without a `mode`, a file that exists keeps its own: one that was kept private stays so.
    """
    draft = path.with_name(f".{secrets.token_hex(6)}{path.suffix}")
    with writing(path):
        if mode is None and path.exists():
            mode = path.stat().st_mode
        draft.touch(0o666 if mode is None else 0o600, exist_ok=False)
        try:
            yield draft
            with draft.open("rb+") as written:
                os.fsync(written.fileno())
            if mode is not None:
                draft.chmod(mode)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


class Scratch:
    """Bytes in a temporary file that has no name, so that it goes however the process ends.

    Any thread may read or write. The first `in_memory` bytes need no file. `file` is one to use instead.
    """

    def __init__(self, file: IO[bytes] | None = None, in_memory: int = 0) -> None:
        self._file = file or _nameless(in_memory)
        self._lock = threading.Lock()
        self.close = weakref.finalize(self, _discard, self._file)
        self.size = self._file.seek(0, os.SEEK_END)

    def claim(self, size: int) -> None:
        """Take so much of the disk now where the system can, so that a full one shows at once."""
        try:
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(self._file.fileno(), 0, size)
        except OSError as error:
            if error.errno not in _UNSUPPORTED:
                raise

    def write(self, start: int, content: bytes | memoryview) -> None:
        with self._lock:
            self._file.seek(start)
            self._file.write(content)
            self._file.flush()
            self.size = max(self.size, self._file.tell())

    def append(self, content: bytes) -> None:
        self.write(self.size, content)

    def read(self, start: int, stop: int) -> bytes:
        with self._lock:
            self._file.seek(start)
            return self._file.read(stop - start)


def temporary_folder() -> str:
    """Its name, for a message."""
    return _named_folder() or tempfile.gettempdir()


def check_temporary_folder() -> None:
    folder = _named_folder()
    if folder and not (os.path.isdir(folder) and os.access(folder, os.W_OK | os.X_OK)):
        fault = "is no folder that can be written" if os.path.exists(folder) else "does not exist"
        raise InputError(f"TMPDIR names {folder}, which {fault}: mend that, or name another folder")


def scratch_folder() -> tempfile.TemporaryDirectory[str]:
    """A private folder for the length of a block, for files that must have names."""
    check_temporary_folder()
    return tempfile.TemporaryDirectory(prefix="silentwood-", dir=_named_folder())


def _named_folder() -> str | None:
    named = os.environ.get("TMPDIR")
    return os.path.abspath(named) if named else None


def _nameless(in_memory: int) -> IO[bytes]:
    if in_memory:  # It may never need the folder.
        return tempfile.SpooledTemporaryFile(in_memory, prefix="silentwood-", dir=_named_folder())
    check_temporary_folder()
    return tempfile.TemporaryFile(prefix="silentwood-", dir=_named_folder())


def _discard(file: IO[bytes]) -> None:
    # On a full disk, closing tries once more to write what is no longer wanted.
    with suppress(OSError):
        file.close()
