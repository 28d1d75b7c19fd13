"""Steps run on several threads, each of which takes the first step whose operands are made.

A step is whole on its thread, so no thread ever spins for another, and a single row that arrives meanwhile
gets its share of the cores. The lock here is held only to choose a step and to tick it off.
"""

import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from silentwood.circuits.bulk.store import LOOKAHEAD, Store
from silentwood.fhe.backends.step_table import END, StepTable

# From a step's number and its operands by their numbers, to its ciphertext.
Compute = Callable[[int, Mapping[int, Any]], Any]


class _Run:
    def __init__(self, steps: StepTable, store: Store, compute: Compute) -> None:
        self.failure: BaseException | None = None
        self._steps = steps
        self._store = store
        self._compute = compute
        self._changed = threading.Condition(threading.Lock())
        self._first = self._unseen = 0
        # The steps within reach that are not finished, and those that are not taken, with their operands.
        self._unfinished: set[int] = set()
        self._waiting: dict[int, set[int]] = {}

    def _take(self) -> tuple[int, set[int]] | None:
        with self._changed:
            while self.failure is None and self._first < len(self._steps):
                while self._unseen < min(len(self._steps), self._first + LOOKAHEAD):
                    self._waiting[self._unseen] = set(self._steps.operands(self._unseen)) - {END}
                    self._unfinished.add(self._unseen)
                    self._unseen += 1
                for index, operands in self._waiting.items():
                    if operands.isdisjoint(self._unfinished):
                        return index, self._waiting.pop(index)
                self._changed.wait()
        return None

    def _run(self, index: int, operands: set[int]) -> None:
        store = self._store
        store.put(index, self._compute(index, {operand: store.get(operand) for operand in operands}))
        with self._changed:
            self._unfinished.remove(index)
            while self._first < self._unseen and self._first not in self._unfinished:
                store.passed(self._first)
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


def run(steps: StepTable, store: Store, compute: Compute, threads: int) -> None:
    """Compute every step. The first error stops all threads, and is raised."""
    state = _Run(steps, store, compute)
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
