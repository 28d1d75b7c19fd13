"""The three faces of a circuit.

A `Layout` is the client's, and knows the manifest alone. A `Plan` is a forest compiled for the circuit.
A `Program` is a plan made ready on one backend. Ciphertexts pass in and out as bytes.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from silentwood.circuits.manifest import Manifest
from silentwood.circuits.watch import Watch
from silentwood.fhe.interfaces import AnyEvaluator, Backend, Values
from silentwood.fhe.parameters import KeyPlan
from silentwood.forest.order_keys import OrderKeys


class Layout(ABC):
    """What the messages hold.

    `key_plans` has an entry for each round. The `queries` and `challenges` ciphertexts are under the first,
    and the `replies` and `results` under the last. A circuit of one round has no challenges. One query
    scores `rows` rows. If that is 1, each result is a scalar, and otherwise a whole ciphertext.
    """

    manifest: Manifest
    key_plans: tuple[KeyPlan, ...]
    queries: int
    challenges: int
    results: int
    rows = 1

    @property
    def replies(self) -> int:
        return self.challenges

    @abstractmethod
    def encode(self, rows: OrderKeys, /) -> Iterable[Values]:
        """The query's plaintexts: for one row as (features,), or for a batch as (1 to `rows`, features)."""

    @abstractmethod
    def convert(self, challenge: Values) -> Values:
        """The reply's plaintexts for a decrypted challenge, end to end. No value makes it fail."""

    @abstractmethod
    def decode(self, results: Sequence[Any]) -> NDArray[np.float64]:
        """The scores, as (outputs,) or for a batch (`rows`, outputs). It never fails, whatever the values."""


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
