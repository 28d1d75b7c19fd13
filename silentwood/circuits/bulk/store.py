"""The ciphertexts between their step and their last use: in memory while they fit, and otherwise on disk.

Memory is recycled by size, so each level has a quota of its own. The ciphertext that gives way is the one
that is needed last. The file has no name, so the system frees it however the process ends.

No lock is held while the file is read or written. A ciphertext on its way to the disk is the writing thread's
to hold, and others may still take it from memory. A ciphertext is let go only when every step up to its last
user has finished, so its place in the file is never reused under a reader.
"""

import threading
from bisect import bisect_left, insort
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from silentwood.fhe.backends.step_table import END, LOW, NEVER, StepTable, Uses
from silentwood.fhe.interfaces import AnyEvaluator
from silentwood.files import Scratch

# Threads may run this many steps ahead of the first one that is not finished.
LOOKAHEAD = 16


def level_bytes(degree: int, level: int) -> int:
    return 16 * degree * level


def peaks_of(steps: StepTable) -> Counter[int]:
    """For each level, the most ciphertexts that wait at once."""
    uses, levels = Uses(steps), steps.arrays[1][:, LOW]
    # A thread that runs ahead makes ciphertexts before earlier ones are let go.
    return Counter(
        {
            level: uses.most_alive(np.flatnonzero(levels == level), LOOKAHEAD)
            for level in np.flatnonzero(np.bincount(levels)).tolist()
        }
    )


@dataclass(frozen=True)
class Quotas:
    """The ciphertexts of each level that may be in memory, and the most bytes that they and the rest take."""

    counts: dict[int, int]
    memory_bytes: int
    disk_bytes: int

    @classmethod
    def share(cls, peaks: Mapping[int, int], degree: int, memory_bytes: int) -> "Quotas":
        """A level that needs less than an even share leaves the rest to the others."""
        counts, left, disk = {}, memory_bytes, 0
        for place, level in enumerate(sorted(peaks, key=lambda level: peaks[level] * level)):
            size = level_bytes(degree, level)
            counts[level] = min(peaks[level], left // (len(peaks) - place) // size)
            left -= counts[level] * size
            disk += peaks[level] * size * (counts[level] < peaks[level])
        return cls(counts, memory_bytes - left, disk)


@dataclass(slots=True)
class _Entry:
    """A step's ciphertext, if it is in memory. `place` is its start and size, once it is in the file."""

    level: int
    next_use: int
    ciphertext: Any = None
    place: tuple[int, int] | None = None
    writing: bool = False


class Store:
    """One batch's ciphertexts, by their steps. Any thread may call it."""

    def __init__(self, evaluator: AnyEvaluator, steps: StepTable, quotas: Quotas) -> None:
        self._evaluator = evaluator
        self._steps = steps
        self._quotas = quotas
        self._uses = Uses(steps)
        self._lock = threading.Lock()
        self._entries: dict[int, _Entry] = {}
        # For each level, the next use and the step of each ciphertext within its quota, in order.
        self._held: defaultdict[int, list[tuple[int, int]]] = defaultdict(list)
        self._file: Scratch | None = None
        # A place that is let go serves its level again.
        self._vacant: defaultdict[int, list[int]] = defaultdict(list)
        self._end = 0

    def close(self) -> None:
        self._entries.clear()
        if self._file is not None:
            self._file.close()

    def put(self, step: int, ciphertext: Any) -> None:
        """A step's result. One that no step uses is not kept."""
        if (use := int(self._uses.first[step])) != NEVER:
            entry = self._entries[step] = _Entry(self._steps.level(step), use)
            self._hold(step, entry, ciphertext)

    def get(self, step: int) -> Any:
        entry = self._entries[step]
        if (ciphertext := entry.ciphertext) is None:
            assert self._file is not None and entry.place is not None
            start, size = entry.place
            ciphertext = self._evaluator.unstow(self._file.read(start, start + size), entry.level)
            self._hold(step, entry, ciphertext)
        return ciphertext

    def passed(self, step: int) -> None:
        """This step has finished, and so have all before it."""
        following = self._uses.following[self._steps.span(step)].tolist()
        uses = dict(zip(self._steps.operands(step), following, strict=True))
        del uses[END]
        with self._lock:
            for operand, use in uses.items():
                entry = self._entries[operand]
                if entry.ciphertext is not None and not entry.writing:
                    held = self._held[entry.level]
                    del held[bisect_left(held, (entry.next_use, operand))]
                    if use != NEVER:
                        insort(held, (use, operand))
                entry.next_use = use
                if use == NEVER and not entry.writing:
                    self._forget(operand)

    def _forget(self, step: int) -> None:
        entry = self._entries.pop(step)
        if entry.place is not None:
            self._vacant[entry.level].append(entry.place[0])

    def _hold(self, step: int, entry: _Entry, ciphertext: Any) -> None:
        with self._lock:
            if entry.ciphertext is not None:  # Another thread has read it too.
                return
            entry.ciphertext, held = ciphertext, self._held[entry.level]
            insort(held, (entry.next_use, step))
            if len(held) <= self._quotas.counts[entry.level]:
                return
            leaving = self._entries[latest := held.pop()[1]]
            if leaving.place is not None:
                leaving.ciphertext = None
                return
            leaving.writing = True
        self._write(latest, leaving)

    def _write(self, step: int, entry: _Entry) -> None:
        data = self._evaluator.stow(entry.ciphertext)
        with self._lock:
            if self._file is None:
                self._file = Scratch()
            if not (vacant := self._vacant[entry.level]):
                vacant.append(self._end)
                self._end += data.nbytes
            start = vacant.pop()
        self._file.write(start, data)
        with self._lock:
            entry.place = start, data.nbytes
            entry.ciphertext, entry.writing = None, False
            if entry.next_use == NEVER:
                self._forget(step)
