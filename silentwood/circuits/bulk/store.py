"""The ciphertexts between their step and their last use: in memory while they fit, and otherwise on disk.

Memory is recycled by size, so each level has a quota of its own. The ciphertext that gives way is the one
that is needed last. The file has no name, so the system frees it however the process ends.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from silentwood.circuits.bulk.lowering import Step
from silentwood.fhe.interfaces import AnyEvaluator
from silentwood.files import Scratch

# Threads may run this many steps ahead of the first one that is not finished.
LOOKAHEAD = 16


def level_bytes(degree: int, level: int) -> int:
    return 16 * degree * level


def users_of(steps: Sequence[Step]) -> list[list[int]]:
    """For each step, the steps that use it, in order."""
    users: list[list[int]] = [[] for _ in steps]
    for index, step in enumerate(steps):
        for operand in step.operands:
            users[operand].append(index)
    return users


@dataclass(frozen=True)
class Quotas:
    """The ciphertexts of each level that may be in memory, and the most bytes that they and the rest take."""

    counts: dict[int, int]
    memory_bytes: int
    disk_bytes: int

    @classmethod
    def share(cls, steps: Sequence[Step], degree: int, memory_bytes: int) -> "Quotas":
        """A level that needs less than an even share leaves the rest to the others."""
        live, peaks = Counter[int](), Counter[int]()
        ending = defaultdict(list)
        for index, (step, users) in enumerate(zip(steps, users_of(steps), strict=True)):
            level = step.levels.start
            live[level] += 1
            peaks[level] = max(peaks[level], live[level])
            # A thread that runs ahead makes ciphertexts before earlier ones are let go.
            ending[max(users, default=index) + LOOKAHEAD].append(level)
            live.subtract(ending.pop(index, ()))
        counts, left, disk = {}, memory_bytes, 0
        for place, level in enumerate(sorted(peaks, key=lambda level: peaks[level] * level)):
            size = level_bytes(degree, level)
            counts[level] = min(peaks[level], left // (len(peaks) - place) // size)
            left -= counts[level] * size
            disk += peaks[level] * size * (counts[level] < peaks[level])
        return cls(counts, memory_bytes - left, disk)


class Store:
    """One batch's ciphertexts, by their steps. The caller holds a lock around every call."""

    def __init__(self, evaluator: AnyEvaluator, steps: Sequence[Step], quotas: Quotas | None) -> None:
        self._evaluator = evaluator
        self._steps = steps
        self._quotas = quotas
        self._users = users_of(steps)
        self._held: defaultdict[int, dict[int, Any]] = defaultdict(dict)
        self._file: Scratch | None = None
        # Where each one on disk begins, and its size. A place that is let go serves its level again.
        self._places: dict[int, tuple[int, int]] = {}
        self._vacant: defaultdict[int, list[int]] = defaultdict(list)
        self._end = 0

    def close(self) -> None:
        self._held.clear()
        if self._file is not None:
            self._file.close()

    def put(self, step: int, ciphertext: Any) -> None:
        level = self._steps[step].levels.start
        held = self._held[level]
        held[step] = ciphertext
        if self._quotas is not None and len(held) > self._quotas.counts[level]:
            latest = max(held, key=lambda other: self._users[other][0])
            self._write(latest, level, held.pop(latest))

    def get(self, step: int) -> Any:
        level = self._steps[step].levels.start
        if step in self._held[level]:
            return self._held[level][step]
        assert self._file is not None
        start, size = self._places[step]
        ciphertext = self._evaluator.unstow(self._file.read(start, start + size), level)
        self.put(step, ciphertext)
        return ciphertext

    def used(self, step: int, user: int) -> None:
        self._users[step].remove(user)
        if not self._users[step]:
            level = self._steps[step].levels.start
            self._held[level].pop(step, None)
            if step in self._places:
                self._vacant[level].append(self._places.pop(step)[0])

    def _write(self, step: int, level: int, ciphertext: Any) -> None:
        if step in self._places:
            return
        if self._file is None:
            self._file = Scratch()
        data = self._evaluator.stow(ciphertext)
        if not self._vacant[level]:
            self._vacant[level].append(self._end)
            self._end += data.nbytes
        self._places[step] = self._vacant[level].pop(), data.nbytes
        self._file.write(self._places[step][0], data)
