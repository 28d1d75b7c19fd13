"""Where batches wait: in line for room, on disk, and in line to compute, which they do one at a time.

A batch is written to disk as fast as it comes, and nothing is computed until all of it is there. So the pace
at which the server reads says nothing of the model.
"""

import threading
from collections.abc import Sequence
from fractions import Fraction

from silentwood.circuits.watch import AbandonedError
from silentwood.errors import BackendError, InputError, ModelError
from silentwood.files import Scratch
from silentwood.parties.errors import RefusedError
from silentwood.shortage import DISK_FULL, shortage

# Batches that have room at once. The rest wait for the answer to their booking.
MOST_ADMITTED = 4
_POLL_SECONDS = 0.1


class Line:
    """Shares of one whole, given out in the order in which they were asked for.

    A named holder who has some already must leave enough for one more. Until then, others pass it by.
    """

    def __init__(self) -> None:
        self._held: list[tuple[str, Fraction]] = []
        self._waiting: dict[object, tuple[str, Fraction]] = {}
        self._change = threading.Condition()

    @property
    def taken(self) -> Fraction:
        return sum((share for _, share in tuple(self._held)), Fraction(0))

    def take(self, share: Fraction, ended: threading.Event | None, holder: str = "") -> None:
        """Wait for a share until `ended` is set. Without that event, refuse rather than wait."""
        place = object()
        with self._change:
            self._waiting[place] = holder, share
            try:
                while self._first() is not place or self.taken + share > 1:
                    if ended is None:
                        raise RefusedError("busy", "other batches have all the room that there is")
                    self._change.wait(_POLL_SECONDS)
                    if ended.is_set():
                        raise AbandonedError("the batch was abandoned")
                self._held.append((holder, share))
            finally:
                del self._waiting[place]
                self._change.notify_all()

    def give_back(self, share: Fraction, holder: str = "") -> None:
        with self._change:
            self._held.remove((holder, share))
            self._change.notify_all()

    def _first(self) -> object:
        for place, (holder, share) in self._waiting.items():
            own = sum(held for name, held in self._held if name == holder)
            if not (holder and own) or own + 2 * share <= 1:
                return place
        return None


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


def refusal_for(error: Exception) -> RefusedError | None:
    """What a client is told if its batch fails for want of something that single rows may not need.

    The error itself may describe the model, so it is not quoted.
    """
    if shortage(error):
        return RefusedError("no_bulk", "it cannot compute this batch, as it is out of memory")
    if isinstance(error, OSError) and error.errno in DISK_FULL:
        return RefusedError("no_bulk", f"its disk cannot hold this batch ({error.strerror})")
    if isinstance(error, OSError | BackendError | ModelError | InputError):
        return RefusedError("no_bulk", "it cannot compute this batch; its log says why")
    return None
