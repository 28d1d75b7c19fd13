"""Who holds which words of the card's memory. It is reserved once, so it is bounded and no query allocates.

A buffer's words are free as soon as Python lets go of it, perhaps before the kernels that use it have run.
That is safe because all work goes through one stream: whatever reuses the words is queued behind them.
"""

import bisect
import gc
import math
import threading
from collections import deque

from silentwood.errors import BackendError

WORD = 8
MEMORY_VARIABLE = "SILENTWOOD_GPU_MIB"

# In words: one read by a warp.
_ALIGNMENT = 32


class Arena:
    """First fit, with neighbouring gaps joined. Address 0 is never given out."""

    def __init__(self, words: int) -> None:
        self.words = words
        self._gaps = [(_ALIGNMENT, words)]
        self._lock = threading.Lock()
        # The collector can end a buffer on a thread that holds the lock, so ending one only appends here.
        self.returned: deque[tuple[int, int]] = deque()

    def take(self, words: int) -> tuple[int, int]:
        """The start and the end of at least so many words."""
        size = max(1, -(-words // _ALIGNMENT)) * _ALIGNMENT
        start = self._first_fit(size)
        if start is None:
            # The traceback of a failed query can keep its buffers in a cycle.
            gc.collect()
            start = self._first_fit(size)
        if start is None:
            raise BackendError(
                f"the {self.words * WORD >> 20} MiB of GPU memory that were reserved have run out: raise "
                f"{MEMORY_VARIABLE}, keep fewer keys or queries at once, or choose the numba backend"
            )
        return start, start + size

    def _first_fit(self, size: int) -> int | None:
        with self._lock:
            while self.returned:
                self._join(*self.returned.popleft())
            for index, (start, end) in enumerate(self._gaps):
                if end - start >= size:
                    self._gaps[index : index + 1] = [(start + size, end)] if end - start > size else []
                    return start
        return None

    def _join(self, start: int, end: int) -> None:
        first = last = bisect.bisect(self._gaps, (start, end))
        if first and self._gaps[first - 1][1] == start:
            first -= 1
            start = self._gaps[first][0]
        if last < len(self._gaps) and self._gaps[last][0] == end:
            end = self._gaps[last][1]
            last += 1
        self._gaps[first:last] = [(start, end)]


class Buffer:
    """Words on the card, as (polynomials, moduli, degree). They hold anything until a kernel writes them."""

    __slots__ = ("_arena", "_end", "address", "shape")

    def __init__(self, arena: Arena, shape: tuple[int, int, int]) -> None:
        self.address, self._end = arena.take(math.prod(shape))
        self.shape = shape
        self._arena = arena

    def __del__(self) -> None:
        if hasattr(self, "_arena"):
            self._arena.returned.append((self.address, self._end))
