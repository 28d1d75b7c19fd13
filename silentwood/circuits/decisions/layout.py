"""The messages of a model that decides, which follow from its labels and from the circuit that scores it.

The first two rounds are that circuit's, except that each score comes back under a uniform mask. Then:

- For a **band**, the client sends its one masked score, digit by digit. The server tests it against each
  edge, and the answer has one zero for each edge that the score is above.
- For a **winner**, the client sends the difference of each pair of masked scores. The server tests whether
  the later class leads, and the answer says so under a new mask. The client adds those up for each class, and
  sends the sums in a fourth round. Its answer has one zero, at the first class that no later one leads.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from silentwood.circuits.circuit import Layout, Round, ScoringLayout
from silentwood.circuits.decisions.digits import DIGITS, FLAGS, one_hot
from silentwood.circuits.decisions.packing import BatchPacking, RowPacking
from silentwood.fhe.interfaces import Values
from silentwood.fhe.parameters import DECISIONS, KeyPlan, Parameters
from silentwood.forest.order_keys import OrderKeys
from silentwood.forest.schema import Schema

# The rounds of the circuit that scores, which is also the number of the first round that decides.
SCORING_ROUNDS = 2


def scoring_schema(schema: Schema) -> Schema:
    """A deciding model's schema as the scoring circuit takes it: with the scores behind the decision."""
    scores = len(schema.classes or ()) if schema.link == "winner" else 1
    return replace(schema, outputs=scores, link="identity", classes=None)


class DecidingLayout(Layout):
    """`packings` go with the rounds that decide. `pairs` is empty for a band. `ring` is for tests."""

    def __init__(self, schema: Schema, scoring: ScoringLayout, ring: Parameters = DECISIONS) -> None:
        self.manifest = replace(scoring.manifest, schema=schema)
        self.scoring = scoring
        self.rows = scoring.rows
        self.labels = labels = len(schema.classes or ())
        self.modulus = scoring.key_plans[-1].parameters.plain_modulus
        self.pairs = list(combinations(range(scoring.manifest.schema.outputs), 2))
        if self.pairs:
            shapes = [(len(self.pairs), FLAGS, 2 * DIGITS), (1, (labels - 1) * labels, labels)]
        else:
            shapes = [(1, FLAGS, (labels - 1) * DIGITS)]
        packing = RowPacking if self.rows == 1 else BatchPacking
        self.packings = [packing(ring, self.rows, *shape) for shape in shapes]
        self.key_plans = (*scoring.key_plans, *(KeyPlan(ring, ring.top) for _ in shapes))

    @property
    def rounds(self) -> tuple[Round, ...]:
        deciding = zip(self.key_plans[SCORING_ROUNDS:], self.packings, strict=True)
        return (*self.scoring.rounds, *(Round(keys, each.sent, each.answered) for keys, each in deciding))

    def encode(self, rows: OrderKeys, /) -> Iterable[Values]:
        return self.scoring.encode(rows)

    def respond(self, number: int, challenges: Iterable[Any], /) -> Iterable[Values]:
        if number == 0:
            return self.scoring.respond(number, challenges)
        if number == 1:
            return self.packings[0].pack(self._points(challenges))
        return self.packings[1].pack([self._losses(challenges)])

    def _points(self, masked: Iterable[Any]) -> Iterator[Values]:
        """The digits of the masked score, or of each pair's difference."""
        scores = self.scoring.decode(list(masked)).reshape(self.rows, -1).T.astype(np.int64)
        for points in [scores[later] - scores[earlier] for earlier, later in self.pairs] or scores:
            yield one_hot(points, self.modulus)

    def _losses(self, challenges: Iterable[Values]) -> Values:
        """For each class but the last, one-hot: how many later ones lead it, masked, mod the classes."""
        losses = np.zeros((self.labels - 1, self.rows), dtype=np.int64)
        for (earlier, _), outputs in zip(self.pairs, self.packings[0].unpack(challenges), strict=True):
            counts, payloads = outputs.reshape(2, DIGITS, self.rows)
            losses[earlier] += ((counts == 0) * payloads).sum(axis=0)
        flags = losses[:, np.newaxis] % self.labels == np.arange(self.labels)[:, np.newaxis]
        return np.asarray(flags, dtype=np.int64).reshape(-1, self.rows)

    def decode(self, results: Sequence[Values], /) -> NDArray[np.float64]:
        """The index of each row's label. It is in range whatever the server sent."""
        (outputs,) = self.packings[-1].unpack(results)
        zeros = outputs == 0
        if self.pairs:
            indices = (zeros * np.arange(self.labels)[:, np.newaxis]).max(axis=0)
        else:
            indices = zeros.reshape(-1, DIGITS, self.rows).max(axis=1).sum(axis=0)
        return np.asarray(indices if self.rows == 1 else indices[:, np.newaxis], dtype=np.float64)
