"""Every error that SilentWood raises on purpose. A message is one line, and never holds a private value."""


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
