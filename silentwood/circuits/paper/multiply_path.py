"""MultiplyPath: the baseline's one round, in which a path is the product of its edges.

Only slot 0 means anything until the leaf's plaintext, which is zero elsewhere, clears the junk. An edge is
0 or `TRUE`. Edges are multiplied as a binary counter carries, so a path of n edges takes log2(n) layers of
products, and paths share the products over their common prefix.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from silentwood.circuits.circuit import Program
from silentwood.circuits.paper.comparing import TRUE, Comparator, Compared, Placement
from silentwood.circuits.paper.holding import Held
from silentwood.circuits.paper.layout import PaperLayout
from silentwood.circuits.paper.variants import LEAF_LEVEL, MAX_LAYERS, multiply_path_levels
from silentwood.circuits.paths import Comparison
from silentwood.circuits.scores import to_fixed
from silentwood.circuits.watch import Watch
from silentwood.errors import ModelError
from silentwood.fhe.backend import AnyEvaluator, Backend, Values, Weights
from silentwood.forest.model import LEAF, Forest, Tree


class Split(NamedTuple):
    """A row goes right on the alternating sum of `comparisons`. A leaf is its fixed-point values."""

    comparisons: list[int]
    left: "Split | Values"
    right: "Split | Values"


@dataclass(frozen=True, eq=False)
class Factored:
    """A tree whose longest path takes `layers` of products."""

    root: Split
    output: int
    layers: int
    uses: Counter[int]


class MultiplyPaths:
    """A forest as products. Each tree has comparisons of its own."""

    def __init__(self, forest: Forest, scale_bits: int) -> None:
        self.base = to_fixed(forest.base, scale_bits)
        self.comparisons: list[Comparison] = []
        self.trees: list[Factored] = []
        self.figures = {"paths": 0, "shared_paths": 0, "shuffled_paths": 0}
        for tree in forest.trees:
            self._add(tree, scale_bits, (1 << forest.schema.bits) - 1)
        self.layers = max((tree.layers for tree in self.trees), default=0)

    def _add(self, tree: Tree, scale_bits: int, top_key: int) -> None:
        indices: dict[Comparison, int] = {}
        uses: Counter[int] = Counter()
        depths = []

        def branch(node: int, depth: int) -> Split | Values:
            if depth > 1 << MAX_LAYERS:
                raise ModelError(
                    f"the baseline circuit holds trees of depth {1 << MAX_LAYERS} at most: "
                    "choose another circuit, or train shallower trees"
                )
            while tree.feature[node] != LEAF and not (cuts := [c for c in tree.cuts[node] if c < top_key]):
                node = tree.left[node]
            if tree.feature[node] == LEAF:
                depths.append(depth)
                return to_fixed(tree.values[node], scale_bits)
            tests = [Comparison(int(tree.feature[node]), int(cut)) for cut in cuts]
            own = [indices.setdefault(test, len(self.comparisons) + len(indices)) for test in tests]
            uses.update(own)
            return Split(own, branch(tree.left[node], depth + 1), branch(tree.right[node], depth + 1))

        root = branch(0, 0)
        self.comparisons += indices
        self.figures["paths"] += len(depths)
        if isinstance(root, Split):
            self.trees.append(Factored(root, tree.output, (max(depths) - 1).bit_length(), uses))
        else:
            self.base[tree.output : tree.output + len(root)] += root


class _Walk:
    """One tree for one query. A run is the product of 2^layer edges, and a prefix is runs, longest first."""

    def __init__(
        self, evaluator: AnyEvaluator, keys: Any, tree: Factored, compared: Compared, watch: Watch
    ) -> None:
        self._evaluator = evaluator
        self._keys = keys
        self._watch = watch
        self._level = level = LEAF_LEVEL + tree.layers
        size = 16 * level * evaluator.parameters.degree
        self._held = Held(lambda index: compared.aligned(index, level), tree.uses, size, watch)

    def _product(self, layer: int, a: Any, b: Any) -> Any:
        """Of a run of this layer and one that is no longer. Each layer spends a prime."""
        evaluator, level = self._evaluator, self._level - layer
        with self._watch.stage("paths"):
            (product,) = evaluator.multiply(evaluator.drop(a, level), [evaluator.drop(b, level)], self._keys)
            return evaluator.drop(product, level - 1)

    def _edges(self, split: Split) -> tuple[Any, Any]:
        evaluator = self._evaluator
        right = self._held.take(split.comparisons[0])
        for position, index in enumerate(split.comparisons[1:]):
            comparison = self._held.take(index)
            with self._watch.stage("paths"):
                right = (evaluator.add if position % 2 else evaluator.subtract)(right, comparison)
        with self._watch.stage("paths"):
            true = np.full(evaluator.parameters.degree, TRUE, dtype=np.int64)
            return evaluator.add_plain(evaluator.scale(right, -1), true), right

    def paths(self, split: Split, prefix: list[tuple[int, Any]]) -> Iterator[tuple[Any, int, Values]]:
        """For each leaf under a split: the product of its path, the path's length and the leaf's values."""
        for child, product in zip((split.left, split.right), self._edges(split), strict=True):
            runs, layer = prefix.copy(), 0
            while runs and runs[-1][0] == layer:
                product = self._product(*runs.pop(), product)
                layer += 1
            if isinstance(child, Split):
                yield from self.paths(child, [*runs, (layer, product)])
                continue
            for run in reversed(runs):
                product = self._product(*run, product)
            yield product, (1 << layer) + sum(1 << longer for longer, _ in runs), child


class MultiplyPathProgram(Program):
    def __init__(
        self, layout: PaperLayout, forest: MultiplyPaths, placement: Placement, backend: Backend
    ) -> None:
        self.layout = layout
        self.evaluators = (backend.evaluator(layout.key_plans[0].parameters),)
        self._forest = forest
        self._comparator = Comparator(
            self.evaluators[0], layout, placement, multiply_path_levels(forest.layers)
        )

    def _weighted(self, values: Values, edges: int) -> Values:
        """Undoes the factor that each edge brings, and the degree by which a released scalar is divided."""
        parameters = self.evaluators[0].parameters
        modulus = parameters.plain_modulus
        factor = parameters.degree * pow(TRUE, -edges, modulus)
        return np.array([value * factor % modulus for value in values.tolist()], dtype=np.int64)

    def begin(self, keys: Sequence[Any], query: Sequence[bytes], watch: Watch) -> tuple[list[bytes], Any]:
        (evaluator,) = self.evaluators
        compared = self._comparator.compare(keys[0], query, watch)
        totals = [evaluator.drop(compared.zero, LEAF_LEVEL)] * self.layout.results
        for tree in self._forest.trees:
            for product, edges, values in _Walk(evaluator, keys[0], tree, compared, watch).paths(
                tree.root, []
            ):
                with watch.stage("aggregate"):
                    leaf = Weights.from_dense(self._weighted(values, edges).reshape(-1, 1, 1))
                    scores = evaluator.dot([evaluator.drop(product, LEAF_LEVEL)], leaf)
                    for output, score in enumerate(scores, tree.output):
                        totals[output] = evaluator.add(totals[output], score)
        return [], totals

    def finish(self, keys: Sequence[Any], state: Any, reply: Sequence[bytes], watch: Watch) -> list[bytes]:
        (evaluator,) = self.evaluators
        results = []
        for total, base in zip(state, self._weighted(self._forest.base, 0), strict=True):
            with watch.stage("sanitise"):
                slots = np.zeros(evaluator.parameters.degree, dtype=np.int64)
                slots[0] = base
                results.append(evaluator.release(evaluator.add_plain(total, slots), keys[0], scalar=True))
        return results
