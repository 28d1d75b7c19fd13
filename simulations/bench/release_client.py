"""A client that any release can run, from this file alone: it uses only the public API of 0.1.0."""

from pathlib import Path
from typing import Any

import silentwood


class ReleaseClient:
    def ready(self) -> None:
        """Answers once the imports are over."""

    def connect(self, address: str, keys: Path) -> None:
        self._remote = silentwood.connect(address, keys=keys, timeout=86_400)

    def ask(self, rows: Any) -> tuple[list[float], list[list[float]]]:
        """Each row's seconds, and its scores."""
        answers = list(self._remote.stream(self._remote.encode(rows)))
        return [answer.seconds for answer in answers], [answer.scores.tolist() for answer in answers]
