"""Bytes that are set aside: in memory while they are few, and then in a temporary file that has no name."""

import tempfile
import threading
import weakref
from contextlib import suppress
from typing import IO

from silentwood.errors import InputError

IN_MEMORY = 4 << 20


class Scratch:
    """Bytes that are appended, and then read from any place by any thread. `file` may hold them already."""

    def __init__(self, file: IO[bytes] | None = None) -> None:
        self._file = file or tempfile.SpooledTemporaryFile(IN_MEMORY)  # noqa: SIM115
        self._lock = threading.Lock()
        self.close = weakref.finalize(self, _discard, self._file)
        self.size = self._file.seek(0, 2)

    def append(self, content: bytes) -> None:
        """Add to the end, before anything is read."""
        try:
            self._file.write(content)
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"cannot set the rows aside in {tempfile.gettempdir()}: {error.strerror}; free some space, "
                "or name another folder in TMPDIR"
            ) from None
        self.size += len(content)

    def read(self, start: int, stop: int) -> bytes:
        """The bytes from `start` up to `stop`."""
        with self._lock:
            self._file.seek(start)
            return self._file.read(stop - start)


def _discard(file: IO[bytes]) -> None:
    # On a full disk, closing tries once more to write what is no longer wanted.
    with suppress(OSError):
        file.close()
