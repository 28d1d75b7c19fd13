"""A budget of rows for each client, which slows the extraction of a model through honest queries."""

import math
import threading
import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable
from contextlib import suppress

from silentwood.errors import InputError
from silentwood.parties.errors import RefusedError

Receipt = tuple[float, int]


class Budget:
    """No client starts on more than `rows` in any `seconds`."""

    def __init__(self, rows: int, seconds: float, clock: Callable[[], float] = time.monotonic) -> None:
        if rows < 1 or not 0 < seconds < math.inf:
            raise InputError(
                f"a budget needs at least 1 query and a positive window, not {rows} in {seconds} s"
            )
        self._rows = rows
        self._seconds = seconds
        self._clock = clock
        self._receipts: defaultdict[str, deque[Receipt]] = defaultdict(deque)
        self._spent = Counter[str]()
        self._lock = threading.RLock()

    def check(self, client: str, rows: int = 1) -> None:
        """Refuse unless that many are left."""
        with self._lock:
            receipts, start = self._receipts[client], self._clock() - self._seconds
            while receipts and receipts[0][0] <= start:
                self._spent[client] -= receipts.popleft()[1]
            left = self._rows - self._spent[client]
            if rows <= left:
                return
            lacking, wait = min(rows, self._rows) - left, 0.0
            for when, count in receipts:
                if lacking > 0:
                    lacking, wait = lacking - count, when - start
            budget = f"its budget of {self._rows} queries in {self._seconds:g} s"
            state = f"{left} left of {budget}, and a batch counts as {rows}" if left else f"spent {budget}"
            advice = (
                "ask about fewer rows" if left and rows > self._rows else f"try again in {math.ceil(wait)} s"
            )
            raise RefusedError("over_budget", f"this client has {state}; {advice}", left)

    def spend(self, client: str, rows: int = 1, replacing: Receipt | None = None) -> Receipt:
        """Rows that were set aside by an earlier receipt count from now instead."""
        with self._lock:
            if replacing is not None:
                self.refund(client, replacing)
            self.check(client, rows)
            self._receipts[client].append((self._clock(), rows))
            self._spent[client] += rows
            return self._receipts[client][-1]

    def refund(self, client: str, receipt: Receipt) -> None:
        with self._lock, suppress(ValueError):  # It may have left the window.
            self._receipts[client].remove(receipt)
            self._spent[client] -= receipt[1]
