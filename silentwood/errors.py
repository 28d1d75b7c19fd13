"""Every error that SilentWood raises on purpose. A message is one line, and never holds a private value."""

import os
from collections.abc import Iterator
from contextlib import contextmanager


class SilentWoodError(Exception):
    """The base of them all. The command line prints these without a traceback."""


class ModelError(SilentWoodError, ValueError):
    """A model is damaged, unsupported or too large."""


class InputError(SilentWoodError, ValueError):
    """Rows, a file or an option cannot be used as given."""


class BackendError(SilentWoodError, RuntimeError):
    """A backend is unavailable or has run out of memory."""


class MalformedError(SilentWoodError, ValueError):
    """Bytes are not the ciphertext, key or manifest that they should be."""


@contextmanager
def writing(path: str | os.PathLike[str]) -> Iterator[None]:
    """Put the file's name on an OSError of the block: a write to a full disk raises one that has none."""
    try:
        yield
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
