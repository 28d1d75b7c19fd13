"""One heap for all of a command's threads.

glibc gives threads heaps of their own, up to eight for each core. Each reserves 64 MiB of addresses, and
keeps much of what is freed in it, which no other can use.
"""

import sys
from contextlib import suppress

_M_ARENA_MAX = -8


def share_one_heap() -> None:
    """Before any thread starts. It does nothing under another C library."""
    if sys.platform == "linux":
        import ctypes

        with suppress(AttributeError):
            ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)
