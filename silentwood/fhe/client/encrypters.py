"""Encryption on several cores. SEAL's bindings hold the GIL, so each core gets a child process.

A child is given the secret key, and then one plaintext at a time. The children take turns, so their
ciphertexts come back in order. If any of them cannot start, fails or hangs, the parent does all that is left.
"""

import subprocess
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, suppress
from itertools import cycle

from silentwood.children import Child, ChildError
from silentwood.cores import usable_cores
from silentwood.fhe.interfaces import Values

Encrypt = Callable[[Values], bytes]

# More would outrun a gigabit network, and each takes 80 MB.
_MOST_CHILDREN = 4
# Far longer than a start or an encryption takes, but less than a server waits for our next message.
_PATIENCE_SECONDS = 20.0


def spare_cores() -> int:
    """The children that are worth starting."""
    cores = usable_cores()
    return min(cores, _MOST_CHILDREN) if cores > 1 else 0


class _Encrypter:
    """What a child holds."""

    def __init__(self, make: Callable[[], Encrypt]) -> None:
        self.encrypt = make()


def encrypt_apart(
    plaintexts: Iterable[Values], make: Callable[[], Encrypt], own: Encrypt, children: int
) -> Iterator[bytes]:
    """The ciphertexts, in order. `make` must pickle, and gives a child its way to encrypt. `own` is ours."""
    unread = iter(plaintexts)
    pending: deque[tuple[Child, Values]] = deque()
    options = {"stderr": subprocess.DEVNULL, "environment": {"OPENBLAS_NUM_THREADS": "1"}}
    with suppress(ChildError), ExitStack() as stack:
        team = [stack.enter_context(Child(_Encrypter, make, **options)) for _ in range(children)]
        for child, values in zip(cycle(team), unread):
            pending.append((child, values))
            # After the first round, the oldest plaintext is this child's last one.
            ready = child.receive(_soon()) if len(pending) > children else None
            child.send("encrypt", values, deadline=_soon())
            if ready is not None:
                yield ready
                pending.popleft()
        while pending:
            yield pending[0][0].receive(_soon())
            pending.popleft()
    yield from (own(values) for _, values in pending)
    yield from map(own, unread)


def _soon() -> float:
    return time.monotonic() + _PATIENCE_SECONDS
