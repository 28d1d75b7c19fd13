"""RCC: from a query to every comparison `key > cut`, which all four circuits share.

A pass compares each feature with one cut in each lane. It counts the ones that the query's code words share
with the cover's, tests that count for `WEIGHT`, and sums over the heights. A comparison then stands in its
feature's first slot, as 0 or `TRUE`, and takes one rotation to reach slot 0.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from silentwood.circuits.conditions import Comparison
from silentwood.circuits.paper.codes import WEIGHT, cover
from silentwood.circuits.paper.lanes import Lanes
from silentwood.circuits.paper.layout import PaperLayout
from silentwood.circuits.paper.variants import Levels
from silentwood.circuits.watch import Watch
from silentwood.fhe.interfaces import AnyEvaluator, Prepared, Weights
from silentwood.fhe.parameters import SWAP
from silentwood.forest.order_keys import ABSENT

# Dividing by it here would cost noise, so a later plaintext does.
TRUE = math.factorial(WEIGHT)

# A backend transforms the query once for each product, so several passes share one.
_PASSES_AT_ONCE = 8
_PREPARED_BYTES = 1 << 29


class Passes:
    """The pass and the slot of each comparison. `covers` holds, by group, the plaintexts of its passes."""

    def __init__(self, comparisons: Sequence[Comparison], lanes: Lanes) -> None:
        features, cuts = np.array(comparisons, dtype=np.int64).reshape(-1, 2).T
        order = np.argsort(features, kind="stable")
        ranks = np.empty_like(order)
        ranks[order] = np.arange(len(order)) - np.searchsorted(features[order], features[order])
        groups, columns = np.divmod(features, lanes.group_features)
        turns, lane = np.divmod(ranks, lanes.repetition)
        counts = np.zeros(lanes.groups, dtype=np.int64)
        np.maximum.at(counts, groups, turns + 1)
        slots = lane * lanes.width + columns * lanes.bits

        def weights(group: int, first: int) -> Weights:
            rows = min(_PASSES_AT_ONCE, int(counts[group]) - first)
            chosen = np.flatnonzero((groups == group) & (first <= turns) & (turns < first + rows))
            words, present = cover(cuts[chosen], lanes.bits)
            which, heights = np.nonzero(present)
            cells = (turns[chosen[which], None] - first) * lanes.code_length + words[present]
            at = np.repeat(slots[chosen[which]] + heights, WEIGHT)
            return Weights.from_entries(rows, lanes.code_length, cells.ravel(), at, np.ones_like(at))

        self.passes: list[int] = ((np.cumsum(counts) - counts)[groups] + turns).tolist()
        self.slots: list[int] = slots.tolist()
        self.covers = [
            [weights(group, first) for first in range(0, count, _PASSES_AT_ONCE)]
            for group, count in enumerate(counts.tolist())
        ]


def tests_presence(comparison: Comparison) -> bool:
    """Whether it only finds a missing value. The paper has no such test, so even lone trees share these."""
    return comparison.cut <= ABSENT


def most_on_one_feature(comparisons: Sequence[Comparison]) -> int:
    return max(Counter(comparison.feature for comparison in comparisons).values(), default=0)


@dataclass(frozen=True, eq=False)
class Compared:
    """One query's outcome. `aligned(index, level)` has that comparison in slot 0, and junk in the others."""

    aligned: Callable[[int, int], Any]
    zero: Any


class Comparator:
    def __init__(
        self, evaluator: AnyEvaluator, layout: PaperLayout, placement: Passes, levels: Levels
    ) -> None:
        self._evaluator = evaluator
        self._lanes = lanes = layout.lanes
        self._rotator = layout.rotator
        self._placement = placement
        self._levels = levels
        self._covers: list[list[Weights | Prepared]] = [list(group) for group in placement.covers]
        room = _PREPARED_BYTES // (8 * levels.match * lanes.degree)
        for prepared, group in zip(self._covers, placement.covers, strict=True):
            for index, weights in enumerate(group):
                if (room := room - weights.plaintexts) >= 0:
                    prepared[index] = evaluator.prepare(weights, levels.match)
        slots = np.arange(lanes.packing * lanes.width)
        masks = Weights.from_entries(lanes.packing, 1, slots // lanes.width, slots, np.ones_like(slots))
        self._masks = evaluator.prepare(masks, evaluator.parameters.top) if lanes.packing > 1 else None

    def compare(self, keys: Any, query: Sequence[bytes], watch: Watch) -> Compared:
        evaluator, placement, size = self._evaluator, self._placement, self._lanes.group_ciphertexts
        rows: list[tuple[Any, Any]] = []
        for group, covers in enumerate(self._covers):
            code = self._code(keys, query[group * size : (group + 1) * size], watch)
            for weights in covers:
                with watch.stage("compare"):
                    matches = evaluator.dot(code, weights)
                for shared in matches:
                    with watch.stage("compare"):
                        result = self._any_equal(shared, keys)
                        rows.append((result, evaluator.rotate(result, SWAP, keys)))
        with watch.stage("compare"):
            nothing = Weights.from_dense(np.zeros((1, 1, 1), dtype=np.int64))
            (zero,) = evaluator.dot([evaluator.drop(code[0], self._levels.extract)], nothing)

        def aligned(index: int, level: int) -> Any:
            row, column = divmod(placement.slots[index], self._rotator.columns)
            result = evaluator.drop(rows[placement.passes[index]][row], level)
            return self._rotator.rotate(evaluator, result, column, keys)

        return Compared(aligned, zero)

    def _code(self, keys: Any, query: Sequence[bytes], watch: Watch) -> list[Any]:
        """A ciphertext for each bit of the code words, with that bit in every lane."""
        evaluator, lanes, level = self._evaluator, self._lanes, self._levels.match
        code = []
        for data in query:
            with watch.stage("load"):
                ciphertext = evaluator.load(data)
                if self._masks is None:
                    code.append(evaluator.drop(ciphertext, level))
                    continue
            with watch.stage("decompress"):
                masked = evaluator.dot([ciphertext], self._masks)
            for lane in masked[: lanes.code_length - len(code)]:
                with watch.stage("decompress"):
                    code.append(self._summed(evaluator.drop(lane, level), lanes.spreading_steps, keys))
        return code

    def _summed(self, ciphertext: Any, steps: Sequence[int], keys: Any) -> Any:
        for step in steps:
            ciphertext = self._evaluator.rotate(ciphertext, step, keys, plus=ciphertext)
        return ciphertext

    def _any_equal(self, shared: Any, keys: Any) -> Any:
        """x (x - 1) ... (x - 7), which is 8! at x = 8 and zero below, summed over the heights.

        With y = x (x - 7) the factors pair up as y (y + 6) (y + 10) (y + 12), and with z = y (y + 12)
        that is z (z + 4 y + 60): three multiplications.
        """
        evaluator, (first, second, third) = self._evaluator, self._levels.products

        def product(a: Any, b: Any, constant: int) -> Any:
            shifted = evaluator.add_plain(b, np.full(self._lanes.degree, constant, dtype=np.int64))
            return evaluator.multiply(a, [shifted], keys)[0]

        x = evaluator.drop(shared, first)
        y = evaluator.drop(product(x, x, -7), second)
        z = evaluator.drop(product(y, y, 12), third)
        equal = product(z, evaluator.add(z, evaluator.scale(evaluator.drop(y, third), 4)), 60)
        return self._summed(evaluator.drop(equal, self._levels.extract), self._lanes.folding_steps, keys)
