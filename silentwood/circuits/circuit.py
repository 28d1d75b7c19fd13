"""The three faces of a circuit.

A `Layout` is the client's, and knows the manifest alone. A `Plan` is a forest compiled for the circuit.
A `Program` is a plan made ready on one backend. Ciphertexts pass in and out as bytes.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from silentwood.circuits.manifest import Manifest
from silentwood.circuits.watch import Watch
from silentwood.fhe.backend import AnyEvaluator, Backend, Values
from silentwood.fhe.parameters import KeyPlan
from silentwood.forest.keys import Keys


class Layout(ABC):
    """What the messages hold.

    `key_plans` has an entry for each round. The `queries` and `challenges` ciphertexts are under the first,
    and as many replies as challenges, and the `results` scalars, under the last. A circuit of one round
    has no challenges.
    """

    manifest: Manifest
    key_plans: tuple[KeyPlan, ...]
    queries: int
    challenges: int
    results: int

    @abstractmethod
    def encode(self, row: Keys) -> list[Values]:
        """The query's plaintexts for one row of keys."""

    @abstractmethod
    def convert(self, challenge: Values) -> Values:
        """The reply's plaintext for a decrypted challenge. It never fails, whatever the values."""

    @abstractmethod
    def decode(self, results: Sequence[int]) -> NDArray[np.float64]:
        """The scores. It never fails, whatever the values."""


class Program(ABC):
    """The server's computation. It keeps nothing of a query, so threads may share it.

    `evaluators`, and the `keys` that they loaded, go with the layout's key plans.
    """

    layout: Layout
    evaluators: tuple[AnyEvaluator, ...]

    @abstractmethod
    def begin(self, keys: Sequence[Any], query: Sequence[bytes], watch: Watch) -> tuple[list[bytes], Any]:
        """The challenges, and the secret state that `finish` needs, once."""

    @abstractmethod
    def finish(self, keys: Sequence[Any], state: Any, reply: Sequence[bytes], watch: Watch) -> list[bytes]:
        """The results. In a circuit of one round `reply` is empty."""


class Plan(ABC):
    """A compiled forest whose noise leaves room for flooding."""

    layout: Layout

    @abstractmethod
    def bind(self, backend: Backend) -> Program: ...

    @abstractmethod
    def figures(self) -> dict[str, int]:
        """Sizes and counts of operations, for the model's owner."""
