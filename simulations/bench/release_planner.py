"""Plans a model's batches, from this file alone, so that any release with batches can run it."""

import os
import time
from contextlib import suppress
from pathlib import Path

import silentwood
from silentwood.circuits.registry import compile_bulk


class ReleasePlanner:
    def load(self, model: Path) -> int:
        """The id of this process. Its peak of memory starts afresh here, where Linux allows that."""
        forest = silentwood.load(model)
        self._forest = forest.wide or forest
        with suppress(OSError):
            Path("/proc/self/clear_refs").write_text("5")
        return os.getpid()

    def plan(self, memory_bytes: int, disk_bytes: int) -> float:
        """The seconds that it took. The plan is kept, as a server would keep it."""
        start = time.perf_counter()
        self._plan = compile_bulk(self._forest, memory_bytes, disk_bytes)
        return time.perf_counter() - start
