"""The server's rounds for a model that decides: the scores leave under masks, which its tests then undo."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from silentwood.circuits.circuit import Program
from silentwood.circuits.decisions.answering import Answerer, answerer
from silentwood.circuits.decisions.forms import Forms, first_unbeaten, masked_test, open_test
from silentwood.circuits.decisions.layout import SCORING_ROUNDS, DecidingLayout
from silentwood.circuits.watch import Watch
from silentwood.fhe import randomness
from silentwood.fhe.interfaces import Backend, Values

if TYPE_CHECKING:
    from silentwood.circuits.bulk.program import BulkProgram
    from silentwood.circuits.packed.program import PackedProgram


class _Masks(NamedTuple):
    """One query's: for its `scores` as (scores, rows), and for the `outcomes` of tests as (pairs, rows)."""

    scores: Values
    outcomes: Values


class _Pending(NamedTuple):
    """What a query keeps before a deciding round."""

    masks: _Masks
    declared: int
    answer: Answerer


class DecidingProgram(Program):
    """`edges` are those of `Forest`."""

    layout: DecidingLayout

    def __init__(
        self,
        layout: DecidingLayout,
        scoring: "PackedProgram | BulkProgram",
        edges: Sequence[int],
        backend: Backend,
    ) -> None:
        self.layout = layout
        self._scoring = scoring
        self._edges = edges
        self._evaluator = backend.evaluator(layout.packings[0].ring)
        self._modulus = self._evaluator.parameters.plain_modulus
        self.evaluators = (*scoring.evaluators, *(self._evaluator for _ in layout.packings))

    def answer(
        self, number: int, keys: Sequence[Any], state: Any, sent: Sequence[bytes], watch: Watch
    ) -> tuple[list[bytes], Any]:
        if number == 0:
            challenges, secret = self._scoring.begin(keys, sent, watch)
            return challenges, (secret, state or self.layout.rows)
        if number < SCORING_ROUNDS:
            (secret, declared), masks = state, self._draw_masks()
            answers = self._scoring.finish(keys, secret, sent, watch, masks.scores[:, :declared])
        else:
            masks, declared, answer = state
            with watch.stage("decide"):
                answers = answer(sent, watch)
        return answers, self._pending(number + 1, keys, masks, declared) if number + 1 < len(keys) else None

    def _draw_masks(self) -> _Masks:
        layout = self.layout
        scores = randomness.below(layout.modulus, layout.scoring.manifest.schema.outputs * layout.rows)
        outcomes = randomness.below(layout.labels, len(layout.pairs) * layout.rows)
        return _Masks(scores.reshape(-1, layout.rows), outcomes.reshape(-1, layout.rows))

    def _pending(self, number: int, keys: Sequence[Any], masks: _Masks, declared: int) -> _Pending:
        step = number - SCORING_ROUNDS
        draw = (self._pair, self._winner)[step] if self.layout.pairs else self._band
        packing = self.layout.packings[step]
        return _Pending(
            masks, declared, answerer(packing, self._evaluator, keys[number], partial(draw, masks), declared)
        )

    def _band(self, masks: _Masks, _: int, rows: slice) -> Iterator[Forms]:
        """Which tests pass follows from the band, so their outcomes need no hiding."""
        for edge in self._edges:
            yield open_test(masks.scores[0, rows] + edge + 1, self.layout.modulus, self._modulus)

    def _pair(self, masks: _Masks, pair: int, rows: slice) -> list[Forms]:
        """Whether the later class leads the earlier one by more than a tie."""
        layout, (earlier, later), (tie,) = self.layout, self.layout.pairs[pair], self._edges
        points = masks.scores[later, rows] - masks.scores[earlier, rows] + tie + 1
        return masked_test(points, layout.modulus, self._modulus, masks.outcomes[pair, rows], layout.labels)

    def _winner(self, masks: _Masks, _: int, rows: slice) -> list[Forms]:
        """The first class that no later one leads is the first within a tie of the highest score."""
        outcomes, classes = masks.outcomes[:, rows], self.layout.labels
        sums = np.zeros((classes - 1, outcomes.shape[1]), dtype=np.int64)
        for (earlier, _later), mask in zip(self.layout.pairs, outcomes, strict=True):
            sums[earlier] += mask
        return [first_unbeaten(sums % classes, self._modulus)]
