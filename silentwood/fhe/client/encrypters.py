"""Encryption on several cores. SEAL's bindings hold the GIL, so each further core gets a child process.

A child is given the secret key. Plaintexts are then dealt in turn to the parent and the children, and their
ciphertexts are collected in that order. If a child cannot start, fails or hangs, the parent does the rest.
"""

import subprocess
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, suppress
from itertools import cycle, islice

from silentwood.children import Child, ChildError
from silentwood.cores import usable_cores
from silentwood.fhe.interfaces import Values

Encrypt = Callable[[Values], bytes]

# More would outrun a gigabit network, and each takes 80 MB.
_MOST_CHILDREN = 3
# The ciphertexts that the parent makes alone, while its children import.
_HEAD_START = 8
# Dealing runs this far ahead of collecting, so that a pause in one process does not stop the others.
_ROUNDS_AHEAD = 2
# Far longer than a start or an encryption takes, but less than a server waits for our next message.
_PATIENCE_SECONDS = 20.0


def spare_cores() -> int:
    """The children that are worth starting."""
    return min(usable_cores() - 1, _MOST_CHILDREN)


class _Encrypter:
    """What a child holds."""

    def __init__(self, make: Callable[[], Encrypt]) -> None:
        self.encrypt = make()


def encrypt_apart(
    plaintexts: Iterable[Values], make: Callable[[], Encrypt], own: Encrypt, children: int
) -> Iterator[bytes]:
    """The ciphertexts, in order. `make` must pickle, and gives a child its way to encrypt. `own` is ours."""
    unread = iter(plaintexts)
    # Each plaintext that has been dealt, and the child that has it, if any.
    dealt: deque[tuple[Child | None, Values]] = deque()

    def collect(leaving: int) -> Iterator[bytes]:
        while len(dealt) > leaving:
            child, values = dealt[0]
            yield own(values) if child is None else child.receive(_soon())
            dealt.popleft()

    options = {"stderr": subprocess.DEVNULL, "environment": {"OPENBLAS_NUM_THREADS": "1"}}
    with suppress(ChildError), ExitStack() as stack:
        team = [None, *(stack.enter_context(Child(_Encrypter, make, **options)) for _ in range(children))]
        yield from map(own, islice(unread, _HEAD_START))
        for child, values in zip(cycle(team), unread):
            dealt.append((child, values))
            if child is not None:
                child.send("encrypt", values, deadline=_soon())
            yield from collect(leaving=_ROUNDS_AHEAD * len(team))
        yield from collect(leaving=0)
    yield from (own(values) for _, values in dealt)
    yield from map(own, unread)


def _soon() -> float:
    return time.monotonic() + _PATIENCE_SECONDS
