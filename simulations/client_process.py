"""The client's process: the ordinary `Remote`, driven from outside and timed from inside."""

import os
import time
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from silentwood.forest.order_keys import OrderKeys
from silentwood.forest.schema import Schema
from silentwood.transport.client.remote import connect

# Whoever drives this process sets the deadlines, and a server that has gone is not coming back.
_TIMEOUT = 86_400
_RETRY_SECONDS = 10


@dataclass(frozen=True)
class Answers:
    """Some queries or batches. `seconds` leaves the set-up of keys out, and `elapsed` has everything."""

    scores: NDArray[np.float64]
    seconds: list[float]
    bytes: list[int]
    key_bytes: int
    stages: list[dict[str, float]]
    elapsed: float


class Asker:
    """One connection at a time."""

    def __init__(self) -> None:
        self._open = ExitStack()

    def connect(self, address: str, keys: Path | None = None) -> tuple[Schema, float]:
        """The schema, and the seconds that it took to get. Keys are kept in the file `keys`, if named."""
        # The server is at the far end of our own network, whatever proxy the user's other traffic takes.
        os.environ["no_grpc_proxy"] = address.rpartition(":")[0]  # noqa: SIM112
        start = time.perf_counter()
        self._remote = connect(address, insecure=True, keys=keys, timeout=_TIMEOUT, retry_for=_RETRY_SECONDS)
        self._open.enter_context(self._remote)
        # The server is new to stored keys too. A query that it refused for them would count twice.
        self._remote._client.accepted = 0
        return self._remote.schema, time.perf_counter() - start

    def ask(self, rows: OrderKeys, in_flight: int = 1, bulk: bool = False) -> Answers:
        start = time.perf_counter()
        answers = list((self._remote.batches if bulk else self._remote.stream)(rows, in_flight))
        elapsed = time.perf_counter() - start
        return Answers(
            np.vstack([answer.scores for answer in answers]),
            [answer.seconds for answer in answers],
            [answer.bytes_sent + answer.bytes_received for answer in answers],
            sum(answer.key_bytes for answer in answers),
            [dict(answer.stages) for answer in answers],
            elapsed,
        )

    def close(self) -> None:
        self._open.close()
