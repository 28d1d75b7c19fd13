"""A forest's steps, made a *run* of trees at a time.

A run has a graph of its own: the comparisons that its trees need, and then the trees. Its sums of leaves are
added to those of the runs before it. Long runs share more comparisons, but these must all wait until its
trees have used them, and its graph must fit in memory while it is planned.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import cache

import numpy as np

from silentwood.circuits.bulk.bounds import Bounds
from silentwood.circuits.bulk.comparisons import cheapest_cuts, compare
from silentwood.circuits.bulk.digits import QueryDigits
from silentwood.circuits.bulk.graph import Form, Graph, GraphFullError
from silentwood.circuits.bulk.layout import LIMBS, LOW_LEVEL, BulkLayout
from silentwood.circuits.bulk.lowering import lower
from silentwood.circuits.bulk.program import Recipe
from silentwood.circuits.bulk.store import level_bytes, peaks_of
from silentwood.circuits.bulk.trees import (
    FeatureCuts,
    LeafSums,
    LimbTree,
    condition,
    path_length,
    split_limbs,
)
from silentwood.circuits.scores import to_fixed
from silentwood.fhe.backends.step_table import COMBINE, HIGH, StepTable
from silentwood.forest.model import LEAF, Forest, Tree

# What planning takes at its peak: for any run, for each term of its graph, for each node of the tree that is
# being added, and for each limb of such a node. A test holds these against the memory that is traced.
_RUN_BYTES, _TERM_BYTES, _NODE_BYTES, _LIMB_BYTES = 1 << 19, 128, 512, 64
# About what one comparison adds to that, for each digit.
_DIGIT_BYTES = 2 * _TERM_BYTES
# A run takes no further tree once planning it takes this part of the memory.
_RUN_SHARE = 1 / 8


class Runs:
    """The steps so far, for limbs of `width` bits and at most `held_bytes` of comparisons in a run.

    `peaks` are the ciphertexts that wait within any run, and `run_bytes` is the most that planning one took.
    `comparisons_bytes` is the most that the comparisons took in a run of several trees.
    """

    def __init__(
        self, forest: Forest, layout: BulkLayout, bounds: Bounds, width: int, held_bytes: int
    ) -> None:
        self.steps = StepTable()
        self.peaks = Counter[int]()
        self.run_bytes = self.comparisons_bytes = 0
        self._forest = forest
        self._layout = layout
        self._bounds = bounds
        self._width = width
        self._added = 0
        self._sums: list[int] = []
        self._base = to_fixed(forest.base, layout.manifest.scale_bits)
        self._seen = np.zeros(forest.schema.outputs, dtype=np.int64)
        length = max(map(path_length, forest.trees), default=0)
        self._level = LOW_LEVEL + max(0, (length - 1).bit_length() - 1)
        self._comparison_bytes = level_bytes(bounds.ring.degree, self._level)
        self._enough = int(bounds.memory_bytes * _RUN_SHARE)
        self._most_comparisons = min(
            held_bytes // self._comparison_bytes, self._enough // 2 // (layout.digits * _DIGIT_BYTES)
        )
        self._test = cache(self._make_test)

    @property
    def finished(self) -> bool:
        return bool(self._sums) and self._added == len(self._forest.trees)

    def recipe(self) -> Recipe:
        comparing = np.flatnonzero(self.steps.arrays[1][:, HIGH] > self._level)
        return Recipe(self.steps, int(comparing.max(initial=0)), self._sums, self._base, self._width)

    def add_run(self) -> None:
        """Raises `ModelError` if the memory does not hold the run."""
        try:
            steps, sums = lower(*self._graph(), self._bounds.ring)
        except GraphFullError:
            raise self._bounds.too_large() from None
        self.peaks |= peaks_of(steps)
        sums = [len(self.steps) + step for step in sums]
        self.steps.extend(*steps.arrays)
        for challenge, earlier in enumerate(self._sums):
            both = [(earlier, 1), (sums[challenge], 1)]
            sums[challenge] = self.steps.append(COMBINE, LOW_LEVEL, LOW_LEVEL, (), (both, 0))
        self._sums = sums

    def _graph(self) -> tuple[Graph, list[int]]:
        """That of the next run, and the node of each challenge."""
        trees, tests, comparisons = self._next_trees()
        besides = _RUN_BYTES + max(
            (len(tree.feature) * _NODE_BYTES + tree.values.size * LIMBS * _LIMB_BYTES for tree in trees),
            default=0,
        )
        graph = Graph((self._bounds.spare(self.steps) - besides) // _TERM_BYTES)
        if besides > self._bounds.spare(self.steps):
            raise GraphFullError
        conditions, sums = self._conditions(graph, tests), LeafSums(graph, self._layout.challenges)
        for tree in trees:
            sums.add(self._limbed(tree), conditions)
            self._added += 1
            # The comparisons for the trees that are left are then unused, and get no steps.
            if graph.nodes.term_count * _TERM_BYTES > self._enough:
                break
        results = sums.finish()
        self._test.cache_clear()
        self.run_bytes = max(self.run_bytes, besides + graph.nodes.term_count * _TERM_BYTES)
        if len(trees) > 1:
            self.comparisons_bytes = max(self.comparisons_bytes, comparisons * self._comparison_bytes)
        return graph, results

    def _make_test(self, feature: int, cuts: tuple[int, ...]) -> FeatureCuts:
        schema = self._forest.schema
        return feature, cheapest_cuts(cuts, schema.features[feature], schema.bits)

    def _tests(self, tree: Tree) -> dict[int, FeatureCuts]:
        return {
            node: self._test(feature, tuple(tree.cuts[node]))
            for node, feature in enumerate(tree.feature.tolist())
            if feature != LEAF
        }

    def _next_trees(self) -> tuple[Sequence[Tree], set[FeatureCuts], int]:
        """As many as have few enough comparisons, or else one. Also their tests, and that count."""
        trees, nodes = self._forest.trees[self._added :], 0
        tests: set[FeatureCuts] = set()
        comparisons: set[tuple[int, int]] = set()
        for count, tree in enumerate(trees):
            new = set(self._tests(tree).values()) - tests
            own = {(feature, cut) for feature, cuts in new for cut in cuts} - comparisons
            nodes += len(tree.feature)
            if count and (
                len(comparisons) + len(own) > self._most_comparisons or nodes * _TERM_BYTES > self._enough
            ):
                return trees[:count], tests, len(comparisons)
            tests |= new
            comparisons |= own
        return trees, tests, len(comparisons)

    def _conditions(self, graph: Graph, tests: set[FeatureCuts]) -> dict[FeatureCuts, Form]:
        by_feature = defaultdict(list)
        for feature, cuts in sorted(tests):
            by_feature[feature].append(cuts)
        conditions, digits, depth = {}, QueryDigits(graph, self._layout), self._bounds.ring.top - self._level
        for feature, nodes in by_feature.items():
            above = compare(graph, digits, feature, set().union(*nodes), depth)
            for cuts in nodes:
                conditions[feature, cuts] = condition(graph, [above[cut] for cut in cuts], depth)
        return conditions

    def _limbed(self, tree: Tree) -> LimbTree:
        """The next tree, with each leaf less the tree's least. That goes to the base."""
        manifest = self._layout.manifest
        outputs, is_leaf = np.arange(tree.values.shape[1]) + tree.output, tree.feature == LEAF
        leaves = np.zeros(tree.values.shape, dtype=np.int64)
        leaves[is_leaf] = to_fixed(tree.values[is_leaf], manifest.scale_bits)
        least = leaves[is_leaf].min(axis=0)
        leaves[is_leaf] -= least
        self._base[outputs] += least
        groups = outputs * manifest.blocks + self._seen[outputs] % manifest.blocks
        self._seen[outputs] += 1
        challenges = (groups[:, np.newaxis] * LIMBS + np.arange(LIMBS)).reshape(-1).tolist()
        limbs = split_limbs(leaves, self._width).reshape(len(leaves), -1)
        return LimbTree(tree, self._tests(tree), challenges, limbs)
