"""Steps run on several threads, each of which takes the first step whose operands are made.

A step is whole on its thread, so no thread ever spins for another, and a single row that arrives meanwhile
gets its share of the cores.
"""

import threading
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from typing import Any

from silentwood.circuits.bulk.lowering import Step
from silentwood.circuits.bulk.store import LOOKAHEAD, Store

# From a step's number and its operands by their numbers, to its ciphertext.
Compute = Callable[[int, Mapping[int, Any]], Any]


class _Run:
    def __init__(
        self, steps: Sequence[Step], store: Store, compute: Compute, results: Collection[int]
    ) -> None:
        self.failure: BaseException | None = None
        self._steps = steps
        self._store = store
        self._compute = compute
        self._results = results
        self._changed = threading.Condition()
        self._finished = bytearray(len(steps) + 1)
        self._first = self._unseen = 0
        # The steps within reach that no thread has taken, with their operands.
        self._waiting: dict[int, set[int]] = {}

    def _take(self) -> tuple[int, dict[int, Any]] | None:
        with self._changed:
            while self.failure is None and self._first < len(self._steps):
                while self._unseen < min(len(self._steps), self._first + LOOKAHEAD):
                    self._waiting[self._unseen] = self._steps[self._unseen].operands
                    self._unseen += 1
                for index, operands in self._waiting.items():
                    if all(self._finished[operand] for operand in operands):
                        del self._waiting[index]
                        return index, {operand: self._store.get(operand) for operand in operands}
                self._changed.wait()
        return None

    def _run(self, index: int, operands: dict[int, Any]) -> None:
        ciphertext = self._compute(index, operands)
        with self._changed:
            for operand in operands:
                self._store.used(operand, index)
            operands.clear()
            if index not in self._results:
                self._store.put(index, ciphertext)
            self._finished[index] = True
            while self._finished[self._first]:
                self._first += 1
            self._changed.notify_all()

    def work(self) -> None:
        try:
            while task := self._take():
                self._run(*task)
        except BaseException as error:
            with self._changed:
                self.failure = self.failure or error
                self._changed.notify_all()


def run(
    steps: Sequence[Step], store: Store, compute: Compute, results: Collection[int], threads: int
) -> None:
    """Compute every step. `results` are not stored. The first error stops all threads, and is raised."""
    state = _Run(steps, store, compute, results)
    others = [threading.Thread(target=state.work, name="silentwood-batch") for _ in range(threads - 1)]
    started = []
    with suppress(RuntimeError):  # The system has no more threads to give, and fewer will do.
        for thread in others:
            thread.start()
            started.append(thread)
    state.work()
    for thread in started:
        thread.join()
    if state.failure is not None:
        raise state.failure
