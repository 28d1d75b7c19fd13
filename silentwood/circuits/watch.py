"""Time by stage for one query, and the means to abandon it."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from silentwood.errors import SilentWoodError


class AbandonedError(SilentWoodError):
    """Nobody waits for this query any longer."""


class Watch:
    """Another thread may `abandon` the query, which then stops at its next stage or `check`."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self._abandoned = False

    def abandon(self) -> None:
        self._abandoned = True

    def check(self) -> None:
        """Stop here if the query has been abandoned."""
        if self._abandoned:
            raise AbandonedError("the query was abandoned")

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Add the time inside to `seconds[name]`. Stages do not nest."""
        self.check()
        start = time.perf_counter()
        yield
        self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - start
