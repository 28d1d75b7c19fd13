"""The three faces of a circuit.

A `Layout` is the client's, and knows the manifest alone. A `Plan` is a forest compiled for the circuit.
A `Program` is a plan made ready on one backend. Ciphertexts pass in and out as bytes.

A circuit takes one or more *rounds*, numbered from 0. In each, the client sends ciphertexts and the server
answers with others, all under that round's own keys. The first thing sent is the *query*, and the last answer
is the *result*. Any other answer is a *challenge*: the client decrypts it and makes of it a *reply*, which
begins the next round.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from silentwood.circuits.manifest import Manifest
from silentwood.circuits.watch import Watch
from silentwood.fhe.interfaces import AnyEvaluator, Backend, Values
from silentwood.fhe.parameters import KeyPlan
from silentwood.forest.order_keys import OrderKeys


class Round(NamedTuple):
    """The client sends `sent` ciphertexts, and the server answers with `answered`.

    A `scalar` answer is cut down to one number, and decrypts to an integer in place of an array.
    """

    keys: KeyPlan
    sent: int
    answered: int
    scalar: bool = False


class Layout(ABC):
    """What the messages hold. One query asks about `rows` rows, and `key_plans` are those of the rounds."""

    manifest: Manifest
    key_plans: tuple[KeyPlan, ...]
    rows = 1

    @property
    @abstractmethod
    def rounds(self) -> tuple[Round, ...]: ...

    @abstractmethod
    def encode(self, rows: OrderKeys, /) -> Iterable[Values]:
        """The query's plaintexts: for one row as (features,), or for a batch as (1 to `rows`, features)."""

    @abstractmethod
    def respond(self, number: int, challenges: Iterable[Any], /) -> Iterable[Values]:
        """The plaintexts of the reply to a round's decrypted challenges. No value makes it fail."""

    @abstractmethod
    def decode(self, results: Sequence[Any], /) -> NDArray[np.float64]:
        """The outputs, as (outputs,) or for a batch (`rows`, outputs). No value makes it fail."""


class Program(ABC):
    """The server's computation. It keeps nothing of a query, so threads may share it.

    `evaluators`, and the `keys` that they loaded, go with the layout's rounds.
    """

    layout: Layout
    evaluators: tuple[AnyEvaluator, ...]

    @abstractmethod
    def answer(
        self, number: int, keys: Sequence[Any], state: Any, sent: Sequence[bytes], watch: Watch
    ) -> tuple[list[bytes], Any]:
        """A round's answer, and the secret state that the next round needs, once.

        The first round's state is None, or the count of rows that a batch declared. All that is answered for
        any further row is then uniform.
        """


class Plan(ABC):
    """A compiled forest whose noise leaves room for flooding."""

    layout: Layout

    @abstractmethod
    def bind(self, backend: Backend) -> Program: ...

    @abstractmethod
    def figures(self) -> dict[str, int]:
        """Sizes and counts of operations, for the model's owner."""


class ScoringLayout(Layout):
    """A circuit whose results are scores. It takes two rounds, or one if it has no `challenges`.

    Each count is of ciphertexts. For one row a result is a scalar, and for a batch a whole ciphertext.
    """

    queries: int
    challenges: int
    results: int

    @property
    def replies(self) -> int:
        return self.challenges

    @property
    def rounds(self) -> tuple[Round, ...]:
        first, last, scalar = self.key_plans[0], self.key_plans[-1], self.rows == 1
        if not self.challenges:
            return (Round(first, self.queries, self.results, scalar),)
        return Round(first, self.queries, self.challenges), Round(last, self.replies, self.results, scalar)

    def respond(self, number: int, challenges: Iterable[Values], /) -> Iterator[Values]:
        for challenge in challenges:
            yield from self.convert(challenge).reshape(self.replies // self.challenges, -1)

    @abstractmethod
    def convert(self, challenge: Values) -> Values:
        """The reply's plaintexts for one decrypted challenge, end to end. No value makes it fail."""


class ScoringProgram(Program):
    """The program of a `ScoringLayout`, in two halves."""

    layout: ScoringLayout

    def answer(
        self, number: int, keys: Sequence[Any], state: Any, sent: Sequence[bytes], watch: Watch
    ) -> tuple[list[bytes], Any]:
        if number == 0:
            challenges, state = self.begin(keys, sent, watch)
            if self.layout.challenges:
                return challenges, state
            sent = []
        return self.finish(keys, state, sent, watch), None

    @abstractmethod
    def begin(self, keys: Sequence[Any], query: Sequence[bytes], watch: Watch) -> tuple[list[bytes], Any]:
        """The challenges, and the secret state that `finish` needs, once."""

    @abstractmethod
    def finish(self, keys: Sequence[Any], state: Any, reply: Sequence[bytes], watch: Watch) -> list[bytes]:
        """The results. In a circuit of one round `reply` is empty."""
