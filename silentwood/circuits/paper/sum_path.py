"""SumPath, blind shuffling and blind score aggregation: the two rounds of the circuits with BCC.

A path's sum counts its failed conditions in slot 0, and is zero in every other slot. It is computed once,
but each tree that has it gives it a slot and a random factor of its own, so a block's zeros never vary.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from silentwood.circuits.bcc import Distribution, Shuffle
from silentwood.circuits.circuit import ScoringProgram
from silentwood.circuits.conditions import Comparison, Path
from silentwood.circuits.paper.comparison_cache import Held
from silentwood.circuits.paper.comparisons import TRUE, Comparator, Compared, Passes, tests_presence
from silentwood.circuits.paper.layout import PaperLayout
from silentwood.circuits.paper.variants import SHUFFLE_LEVEL, SUM_PATH_LEVELS
from silentwood.circuits.paths import PathSet, path_forest
from silentwood.circuits.scores import aggregate
from silentwood.circuits.watch import Watch
from silentwood.fhe.interfaces import Backend, Values, Weights
from silentwood.fhe.parameters import SWAP
from silentwood.forest.model import Forest


@dataclass(frozen=True, eq=False)
class PathSum:
    """Signed comparisons, and each (block, path) that they stand for."""

    terms: list[tuple[int, int]]
    places: list[tuple[int, int]] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class SumBlock:
    """Whole trees. By path: the constant of its sum, and its leaves as (paths, outputs)."""

    trees: int
    constants: Values
    leaves: Values


def _grouped(trees: Sequence[PathSet], distribution: Distribution) -> list[list[PathSet]]:
    blocks: list[list[PathSet]] = [[]]
    paths = 0
    for tree in trees:
        paths += len(tree.leaves)
        if not distribution.holds(len(blocks[-1]) + 1, paths):
            blocks.append([])
            paths = len(tree.leaves)
        blocks[-1].append(tree)
    return blocks


class SumPaths:
    """A forest as sums. With `clustered`, trees share comparisons and paths. Without, each tree is alone."""

    def __init__(self, forest: Forest, scale_bits: int, degree: int, clustered: bool) -> None:
        self.distribution = Distribution(slots=degree, zeros=degree // 2)
        compiled = path_forest(forest, scale_bits, merge=clustered)
        pieces = [piece for tree in compiled.trees for piece in tree.pieces(degree // 4 - 1)]
        indices: dict[tuple[object, Comparison], int] = {}
        sums: dict[tuple[object, Path], PathSum] = {}

        def index(scope: object, comparison: Comparison) -> int:
            return indices.setdefault(
                (None if tests_presence(comparison) else scope, comparison), len(indices)
            )

        self.blocks = []
        for block, trees in enumerate(_grouped(pieces, self.distribution)):
            constants: list[int] = []
            for tree in trees:
                scope = None if clustered else tree
                for path in tree.paths:
                    constant, terms = tree.conditions.failures(path)
                    if terms:
                        signed = [(index(scope, comparison), sign) for comparison, sign in terms]
                        sums.setdefault((scope, path), PathSum(signed)).places.append((block, len(constants)))
                    constants.append(constant)
            leaves = [np.empty((0, forest.schema.outputs), dtype=np.int64), *(tree.leaves for tree in trees)]
            self.blocks.append(
                SumBlock(len(trees), np.array(constants, dtype=np.int64), np.concatenate(leaves))
            )
        self.base = compiled.base
        self.comparisons = [comparison for _, comparison in indices]
        self.sums = list(sums.values())
        self.uses = Counter(number for path in self.sums for number, _ in path.terms)
        self.figures = {
            "paths": compiled.paths,
            "shared_paths": compiled.shared_paths if clustered else 0,
            "shuffled_paths": sum(len(path.places) for path in self.sums),
        }


class SumPathProgram(ScoringProgram):
    layout: PaperLayout

    def __init__(self, layout: PaperLayout, forest: SumPaths, placement: Passes, backend: Backend) -> None:
        self.layout = layout
        self.evaluators = tuple(backend.evaluator(plan.parameters) for plan in layout.key_plans)
        self._forest = forest
        self._first = first = self.evaluators[0]
        self._modulus = first.parameters.plain_modulus
        self._comparator = Comparator(first, layout, placement, SUM_PATH_LEVELS)
        slot_zero = Weights.from_dense(np.array([[[pow(TRUE, -1, self._modulus)]]]))
        self._mask = first.prepare(slot_zero, SUM_PATH_LEVELS.extract)

    def _shuffle(self, block: SumBlock) -> Shuffle:
        return self._forest.distribution.shuffle(block.trees, len(block.constants), self._modulus)

    def begin(self, keys: Sequence[Any], query: Sequence[bytes], watch: Watch) -> tuple[list[bytes], Any]:
        evaluator, blocks = self._first, self._forest.blocks
        compared = self._comparator.compare(keys[0], query, watch)
        with watch.stage("shuffle"):
            shuffles = [self._shuffle(block) for block in blocks]
        scattered = self._scatter(keys[0], compared, shuffles, watch)
        challenges = []
        for block, shuffle, (upper, lower) in zip(blocks, shuffles, scattered, strict=True):
            with watch.stage("shuffle"):
                plain = shuffle.padding.copy()
                plain[shuffle.positions] = block.constants * shuffle.factors
                padded = evaluator.add_plain(evaluator.rotate(lower, SWAP, keys[0], plus=upper), plain)
            with watch.stage("sanitise"):
                challenges.append(evaluator.release(padded, keys[0]))
        return challenges, [shuffle.positions for shuffle in shuffles]

    def _scatter(
        self, keys: Any, compared: Compared, shuffles: list[Shuffle], watch: Watch
    ) -> list[list[Any]]:
        """For each block, the paths that are bound for either row, both still in the first row."""
        evaluator, rotator, level = self._first, self.layout.rotator, SUM_PATH_LEVELS.extract

        def extract(index: int) -> Any:
            return evaluator.dot([compared.aligned(index, level)], self._mask)[0]

        held = Held(extract, self._forest.uses, 16 * level * evaluator.parameters.degree, watch)
        rows = [[evaluator.drop(compared.zero, SHUFFLE_LEVEL)] * 2 for _ in shuffles]
        for path in self._forest.sums:
            # The sum takes its first term as positive, and the random factor puts the sign right.
            (first, leading), *others = path.terms
            total = held.take(first)
            for index, sign in others:
                comparison = held.take(index)
                with watch.stage("paths"):
                    total = (evaluator.add if sign == leading else evaluator.subtract)(total, comparison)
            for block, at in path.places:
                with watch.stage("shuffle"):
                    row, column = divmod(int(shuffles[block].positions[at]), rotator.columns)
                    blinded = evaluator.scale(total, leading * int(shuffles[block].factors[at]))
                    moved = rotator.rotate(evaluator, evaluator.drop(blinded, SHUFFLE_LEVEL), -column, keys)
                    rows[block][row] = evaluator.add(rows[block][row], moved)
        return rows

    def finish(self, keys: Sequence[Any], state: Any, reply: Sequence[bytes], watch: Watch) -> list[bytes]:
        evaluator = self.evaluators[1]
        with watch.stage("load"):
            replies = [evaluator.load(data) for data in reply]
        results = []
        for output, base in enumerate(self._forest.base.tolist()):
            with watch.stage("aggregate"):
                leaves = [block.leaves[:, output] for block in self._forest.blocks]
                total = aggregate(evaluator, replies, state, leaves, base)
                results.append(evaluator.release(total, keys[1], scalar=True))
        return results


class WorstSumProgram(SumPathProgram):
    """For the planner's dry run only: the largest factors, so that no lucky draw passes a plan."""

    def _shuffle(self, block: SumBlock) -> Shuffle:
        slots, paths = self._forest.distribution.slots, len(block.constants)
        # An odd stride near the golden ratio spreads the paths as a random draw does.
        positions = np.arange(1, paths + 1) * (slots * 618 // 1000 | 1) % slots
        return Shuffle(positions, np.full(paths, self._modulus // 2), np.zeros(slots, dtype=np.int64))
