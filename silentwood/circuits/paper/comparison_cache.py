"""Extracted comparisons, made when first needed and let go after their last use."""

from collections import Counter
from collections.abc import Callable
from typing import Any

from silentwood.circuits.watch import Watch

# Past this, the comparison that was used longest ago is let go, and is extracted again if it is needed.
HELD_BYTES = 2 << 30


class Held:
    """For one query. `uses` says how often each comparison will be taken, and `size` is its bytes."""

    def __init__(self, extract: Callable[[int], Any], uses: Counter[int], size: int, watch: Watch) -> None:
        self._extract = extract
        self._uses = uses.copy()
        self._room = HELD_BYTES // size
        self._watch = watch
        self._held: dict[int, Any] = {}

    def take(self, index: int) -> Any:
        if index in self._held:
            comparison = self._held.pop(index)
        else:
            with self._watch.stage("extract"):
                comparison = self._extract(index)
        self._uses[index] -= 1
        if self._uses[index]:
            self._held[index] = comparison
            if len(self._held) > self._room:
                del self._held[next(iter(self._held))]
        return comparison
