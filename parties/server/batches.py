"""Where batches wait: in line for room, on disk, and in line to compute, which they do one at a time.

A batch is written to disk as fast as it comes, and nothing is computed until all of it is there. So the pace
at which the server reads says nothing of the model.
"""

import threading
from collections import deque
from collections.abc import Sequence
from fractions import Fraction

from silentwood.circuits.watch import AbandonedError
from silentwood.files import Scratch
from silentwood.parties.errors import RefusedError

# Batches that have room at once. The rest wait for the answer to their booking.
MOST_ADMITTED = 4
_POLL_SECONDS = 0.1


class Line:
    """Shares of one whole, given out in the order in which they were asked for."""

    def __init__(self) -> None:
        self.taken = Fraction(0)
        self._waiting: deque[object] = deque()
        self._change = threading.Condition()

    def take(self, share: Fraction, ended: threading.Event | None) -> None:
        """Wait for a share until `ended` is set. Without that event, refuse rather than wait."""
        place = object()
        with self._change:
            self._waiting.append(place)
            try:
                while self._waiting[0] is not place or self.taken + share > 1:
                    if ended is None:
                        raise RefusedError("busy", "other batches have all the room that there is")
                    self._change.wait(_POLL_SECONDS)
                    if ended.is_set():
                        raise AbandonedError("the batch was abandoned")
                self.taken += share
            finally:
                self._waiting.remove(place)
                self._change.notify_all()

    def give_back(self, share: Fraction) -> None:
        with self._change:
            self.taken -= share
            self._change.notify_all()


class Upload(Sequence[bytes]):
    """A batch's ciphertexts, all of one size, on disk. A full disk shows before the first is sent."""

    def __init__(self, size: int) -> None:
        self._scratch = Scratch()
        self._count = self._item_bytes = 0
        self.close = self._scratch.close
        try:
            self._scratch.claim(size)
        except OSError:
            self.close()
            raise

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: int) -> bytes:  # type: ignore[override]
        start = range(self._count)[index] * self._item_bytes
        return self._scratch.read(start, start + self._item_bytes)

    def append(self, item: bytes) -> None:
        self._scratch.write(self._count * len(item), item)
        self._count, self._item_bytes = self._count + 1, len(item)

    def clear(self) -> None:
        """The disk stays claimed, for the next payload."""
        self._count = 0


class Batches:
    """`room` stands for `disk_bytes`, and for half of the key cache: the other half is for single rows."""

    def __init__(self, disk_bytes: int) -> None:
        self.disk_bytes = disk_bytes
        self.room = Line()
        self.turn = Line()

    def share(self, disk_bytes: int, key_bytes: int, key_capacity: int) -> Fraction:
        shares = Fraction(disk_bytes, self.disk_bytes), Fraction(2 * key_bytes, key_capacity)
        return min(Fraction(1), max(Fraction(1, MOST_ADMITTED), *shares))
