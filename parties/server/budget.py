"""A budget of queries for each client, which slows the extraction of a model through honest queries."""

import math
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable

from silentwood.errors import InputError
from silentwood.parties.errors import RefusedError


class Budget:
    """No client starts more than `queries` in any `seconds`."""

    def __init__(self, queries: int, seconds: float, clock: Callable[[], float] = time.monotonic) -> None:
        if queries < 1 or not 0 < seconds < math.inf:
            raise InputError(
                f"a budget needs at least 1 query and a positive window, not {queries} in {seconds} s"
            )
        self._queries = queries
        self._seconds = seconds
        self._clock = clock
        self._spent: defaultdict[str, deque[float]] = defaultdict(deque)
        self._lock = threading.RLock()

    def check(self, client: str) -> None:
        """Refuse if nothing is left."""
        with self._lock:
            spent, start = self._spent[client], self._clock() - self._seconds
            while spent and spent[0] <= start:
                spent.popleft()
            if len(spent) >= self._queries:
                raise RefusedError(
                    "over_budget",
                    f"this client has spent its budget of {self._queries} queries in {self._seconds:g} s; "
                    f"try again in {math.ceil(spent[0] - start)} s",
                )

    def spend(self, client: str) -> None:
        with self._lock:
            self.check(client)
            self._spent[client].append(self._clock())
