"""MultiplyPath: the baseline's one round, in which a path is the product of its edges.

Only slot 0 means anything until the leaf's plaintext, which is zero elsewhere, clears the junk. An edge is
0 or `TRUE`. Edges are multiplied as a binary counter carries, so a path of n edges takes log2(n) layers of
products, and paths share the products over their common prefix.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from silentwood.circuits.circuit import ScoringProgram
from silentwood.circuits.conditions import Comparison
from silentwood.circuits.paper.comparison_cache import Held
from silentwood.circuits.paper.comparisons import TRUE, Comparator, Passes, tests_presence
from silentwood.circuits.paper.layout import PaperLayout
from silentwood.circuits.paper.variants import LEAF_LEVEL, MAX_LAYERS, multiply_path_levels
from silentwood.circuits.scores import to_fixed
from silentwood.circuits.watch import Watch
from silentwood.errors import ModelError
from silentwood.fhe.interfaces import AnyEvaluator, Backend, Values, Weights
from silentwood.forest.model import LEAF, Forest, Tree


class Branch(NamedTuple):
    """A row goes right on the alternating sum of `comparisons`. A leaf is its fixed-point values."""

    comparisons: list[int]
    left: "Branch | Values"
    right: "Branch | Values"


class Factored(NamedTuple):
    """A tree whose longest path takes `layers` of products."""

    root: Branch
    output: int
    layers: int


def _layers(tree: Tree) -> int:
    """The layers of products that the tree's longest path takes."""
    depth, nodes = 0, np.zeros(1, dtype=np.int32)
    while len(nodes := nodes[tree.feature[nodes] != LEAF]):
        depth, nodes = depth + 1, np.concatenate((tree.left[nodes], tree.right[nodes]))
    if depth > 1 << MAX_LAYERS:
        raise ModelError(
            f"a tree has depth {depth} and the baseline circuit holds {1 << MAX_LAYERS} at most: "
            "choose another circuit, or train shallower trees"
        )
    return max(0, depth - 1).bit_length()


class MultiplyPaths:
    """A forest as products. Each tree has comparisons of its own, extracted at the `levels` that it needs."""

    def __init__(self, forest: Forest, scale_bits: int) -> None:
        self.base = to_fixed(forest.base, scale_bits)
        self.trees: list[Factored] = []
        self.uses: Counter[int] = Counter()
        self.figures = {"paths": 0, "shared_paths": 0, "shuffled_paths": 0}
        indices: dict[tuple[object, int, Comparison], int] = {}

        def branch(scope: int, tree: Tree, layers: int, node: int) -> Branch | Values:
            if tree.feature[node] == LEAF:
                self.figures["paths"] += 1
                return to_fixed(tree.values[node], scale_bits)
            cuts = [int(cut) for cut in tree.cuts[node] if cut < (1 << forest.schema.bits) - 1]
            left = branch(scope, tree, layers, tree.left[node])
            if not cuts:
                return left
            tests = [Comparison(int(tree.feature[node]), cut) for cut in cuts]
            own = [
                indices.setdefault((None if tests_presence(c) else scope, layers, c), len(indices))
                for c in tests
            ]
            self.uses.update(own)
            return Branch(own, left, branch(scope, tree, layers, tree.right[node]))

        for scope, tree in enumerate(forest.trees):
            layers = _layers(tree)
            if isinstance(root := branch(scope, tree, layers, 0), Branch):
                self.trees.append(Factored(root, tree.output, layers))
            else:
                self.base[tree.output : tree.output + len(root)] += root
        self.comparisons = [comparison for _, _, comparison in indices]
        self.levels = [LEAF_LEVEL + layers for _, layers, _ in indices]
        self.layers = max((tree.layers for tree in self.trees), default=0)


class _Walk:
    """One tree for one query. A run is the product of 2^layer edges, and a prefix is runs, longest first."""

    def __init__(self, evaluator: AnyEvaluator, keys: Any, layers: int, held: Held, watch: Watch) -> None:
        self._evaluator = evaluator
        self._keys = keys
        self._level = LEAF_LEVEL + layers
        self._held = held
        self._watch = watch

    def _product(self, layer: int, a: Any, b: Any) -> Any:
        """Of a run of this layer and one that is no longer. Each layer spends a prime."""
        evaluator, level = self._evaluator, self._level - layer
        with self._watch.stage("paths"):
            (product,) = evaluator.multiply(evaluator.drop(a, level), [evaluator.drop(b, level)], self._keys)
            return evaluator.drop(product, level - 1)

    def _edges(self, split: Branch) -> tuple[Any, Any]:
        evaluator = self._evaluator
        right = self._held.take(split.comparisons[0])
        for position, index in enumerate(split.comparisons[1:]):
            comparison = self._held.take(index)
            with self._watch.stage("paths"):
                right = (evaluator.add if position % 2 else evaluator.subtract)(right, comparison)
        with self._watch.stage("paths"):
            true = np.full(evaluator.parameters.degree, TRUE, dtype=np.int64)
            return evaluator.add_plain(evaluator.scale(right, -1), true), right

    def paths(self, split: Branch, prefix: list[tuple[int, Any]]) -> Iterator[tuple[Any, int, Values]]:
        """For each leaf under a split: the product of its path, the path's length and the leaf's values."""
        for child, product in zip((split.left, split.right), self._edges(split), strict=True):
            runs, layer = prefix.copy(), 0
            while runs and runs[-1][0] == layer:
                product = self._product(layer, runs.pop()[1], product)
                layer += 1
            if isinstance(child, Branch):
                yield from self.paths(child, [*runs, (layer, product)])
                continue
            for longer, run in reversed(runs):
                product = self._product(longer, run, product)
            yield product, (1 << layer) + sum(1 << longer for longer, _ in runs), child


class MultiplyPathProgram(ScoringProgram):
    def __init__(
        self, layout: PaperLayout, forest: MultiplyPaths, placement: Passes, backend: Backend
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
        forest = self._forest
        compared = self._comparator.compare(keys[0], query, watch)
        size = 16 * (LEAF_LEVEL + forest.layers) * evaluator.parameters.degree
        held = Held(lambda index: compared.aligned(index, forest.levels[index]), forest.uses, size, watch)
        totals = [evaluator.drop(compared.zero, LEAF_LEVEL)] * self.layout.results
        for tree in forest.trees:
            walk = _Walk(evaluator, keys[0], tree.layers, held, watch)
            for product, edges, values in walk.paths(tree.root, []):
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
