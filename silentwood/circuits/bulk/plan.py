"""A forest compiled for batches, within bounds on memory and disk, with room left for flooding."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from silentwood.circuits.bulk.comparisons import cheapest_cuts, compare
from silentwood.circuits.bulk.digits import QueryDigits
from silentwood.circuits.bulk.graph import Graph
from silentwood.circuits.bulk.layout import (
    GROUP_TREES,
    LIMBS,
    LOW_LEVEL,
    RINGS,
    SHORT,
    BulkLayout,
    RingsByCircuit,
    longest_path,
)
from silentwood.circuits.bulk.lowering import lower
from silentwood.circuits.bulk.program import BulkProgram, Recipe
from silentwood.circuits.bulk.store import Quotas, level_bytes
from silentwood.circuits.bulk.trees import LeafSums, LimbTree, condition, path_length, split_limbs
from silentwood.circuits.circuit import Plan
from silentwood.circuits.manifest import Manifest
from silentwood.circuits.rehearsal import rehearse
from silentwood.circuits.scores import choose_scale, to_fixed
from silentwood.errors import BackendError, ModelError
from silentwood.fhe.backends import noise
from silentwood.fhe.backends.root_noise import RootEstimatingBackend
from silentwood.fhe.interfaces import Backend, Values
from silentwood.fhe.parameters import PACKED_SCORES, Parameters
from silentwood.forest.model import LEAF, Forest

_WIDEST_LIMB = 8
# Eight of these still hold any leaf, and a group's sum of them is below t / 2.
_NARROWEST_LIMB = 5
# What a thread holds outside the store, in ciphertexts at the top level: its operands, and its work.
_THREAD_CIPHERTEXTS = 24


def _tree_counts(forest: Forest) -> Values:
    counts = np.zeros(forest.schema.outputs, dtype=np.int64)
    for tree in forest.trees:
        counts[tree.output : tree.output + tree.values.shape[1]] += 1
    return counts


def _thread_bytes(ring: Parameters) -> int:
    """A quarter of the memory is for threads, and the rest for what waits between steps."""
    return _THREAD_CIPHERTEXTS * level_bytes(ring.degree, ring.top)


def describe(
    forest: Forest, memory_bytes: int | None = None, rings: RingsByCircuit = RINGS, short: bool = False
) -> Manifest:
    """The cheaper ring that holds the longest path, and the packed circuit's scale, so that scores agree."""
    length, bits = max(map(path_length, forest.trees), default=0), forest.schema.bits
    limits = {name: longest_path(paths, bits) for name, (paths, _) in rings.items()}
    circuit = next((name for name, limit in limits.items() if length <= limit), None)
    if circuit is None:
        raise ModelError(
            f"a tree is {length} deep, and at {bits} bits a batch takes at most {max(limits.values())}"
        )
    if memory_bytes is not None and memory_bytes < (least := 4 * _thread_bytes(rings[circuit][0])):
        raise ModelError(f"a batch needs {-(-least >> 20)} MiB of memory: raise its bound")
    groups = max(1, -(-int(_tree_counts(forest).max()) // GROUP_TREES))
    return Manifest(
        forest.schema, circuit + SHORT * short, choose_scale(forest, PACKED_SCORES.plain_modulus), groups
    )


class BulkPlan(Plan):
    layout: BulkLayout

    def __init__(
        self,
        forest: Forest,
        memory_bytes: int,
        disk_bytes: int,
        rings: RingsByCircuit = RINGS,
        short: bool = False,
    ) -> None:
        self.layout = BulkLayout(describe(forest, memory_bytes, rings, short), rings)
        self._forest = forest
        self._ring = ring = self.layout.key_plans[0].parameters
        self._thread_bytes = _thread_bytes(ring)
        self._most_threads = memory_bytes // 4 // self._thread_bytes
        room = memory_bytes * 3 // 4
        trees = -(-max(1, int(_tree_counts(forest).max())) // self.layout.manifest.blocks)
        width = min(_WIDEST_LIMB, (ring.plain_modulus // 2 // trees + 1).bit_length() - 1)
        held = max(room // 2, disk_bytes * 3 // 4)
        while True:
            self._recipe = self._compile(width, held)
            self._quotas = Quotas.share(self._recipe.steps, ring.degree, room)
            if self._quotas.disk_bytes > disk_bytes:
                if (held := held // 2) < room // 8:
                    needed = -(-self._quotas.disk_bytes >> 20)
                    raise ModelError(
                        f"a batch needs {needed} MiB more of disk, or more memory: raise a bound"
                    )
                continue
            self._budget, self._counts = rehearse(
                BulkProgram(self.layout, self._recipe, RootEstimatingBackend(ring), None, 1)
            )
            if self._budget >= noise.FLOODING_BUDGET:
                return
            # Narrower limbs are quieter. The flooding never gives way.
            if width == _NARROWEST_LIMB:
                raise ModelError("a batch would leave no room for noise flooding")
            width = _NARROWEST_LIMB

    def _limbed(self, width: int) -> tuple[list[LimbTree], Values]:
        """The trees with each leaf less its tree's least, and the base plus those."""
        manifest, schema = self.layout.manifest, self._forest.schema
        base, seen = (
            to_fixed(self._forest.base, manifest.scale_bits),
            np.zeros(schema.outputs, dtype=np.int64),
        )
        limbed = []
        for tree in self._forest.trees:
            outputs, is_leaf = np.arange(tree.values.shape[1]) + tree.output, tree.feature == LEAF
            leaves = np.zeros(tree.values.shape, dtype=np.int64)
            leaves[is_leaf] = to_fixed(tree.values[is_leaf], manifest.scale_bits)
            least = leaves[is_leaf].min(axis=0)
            leaves[is_leaf] -= least
            base[outputs] += least
            groups = outputs * manifest.blocks + seen[outputs] % manifest.blocks
            seen[outputs] += 1
            tests = {
                node: (feature, cheapest_cuts(tree.cuts[node], schema.features[feature], schema.bits))
                for node, feature in enumerate(tree.feature.tolist())
                if feature != LEAF
            }
            challenges = (groups[:, np.newaxis] * LIMBS + np.arange(LIMBS)).reshape(-1).tolist()
            limbed.append(
                LimbTree(tree, tests, challenges, split_limbs(leaves, width).reshape(len(leaves), -1))
            )
        return limbed, base

    def _compile(self, width: int, held_bytes: int) -> Recipe:
        """Comparisons are made again for each run of trees, so that at most `held_bytes` of them wait."""
        ring, graph = self._ring, Graph()
        limbed, base = self._limbed(width)
        length = max(map(path_length, self._forest.trees), default=0)
        level = LOW_LEVEL + max(0, (length - 1).bit_length() - 1)
        sums = LeafSums(graph, self.layout.challenges)
        for trees in _runs(limbed, held_bytes // level_bytes(ring.degree, level)):
            tests = defaultdict(set)
            for feature, cuts in (test for tree in trees for test in tree.tests.values()):
                tests[feature].add(cuts)
            conditions, digits = {}, QueryDigits(graph, self.layout)
            for feature, nodes in sorted(tests.items()):
                above = compare(graph, digits, feature, set().union(*nodes), ring.top - level)
                for cuts in sorted(nodes):
                    conditions[feature, cuts] = condition(
                        graph, [above[cut] for cut in cuts], ring.top - level
                    )
            for tree in trees:
                sums.add(tree, conditions)
        return Recipe(*lower(graph, sums.finish(), ring), base, width)

    def bind(self, backend: Backend) -> BulkProgram:
        if not backend.bulk:
            raise BackendError(f"the backend {backend.name} has no bulk circuit")
        return BulkProgram(
            self.layout, self._recipe, backend, self._quotas, min(backend.threads, self._most_threads)
        )

    def figures(self) -> dict[str, int]:
        """`memory_bytes` is for one thread, and each further one takes `thread_bytes`."""
        return {
            "steps": len(self._recipe.steps),
            **self._counts,
            "noise_budget": int(self._budget),
            "memory_bytes": self._quotas.memory_bytes + self._thread_bytes,
            "thread_bytes": self._thread_bytes,
            "disk_bytes": self._quotas.disk_bytes,
        }


def _runs(trees: Sequence[LimbTree], most: int) -> Iterator[list[LimbTree]]:
    """Runs of trees that have at most this many distinct comparisons, or else of one tree."""
    run: list[LimbTree] = []
    comparisons: set[tuple[int, int]] = set()
    for tree in trees:
        own = {(feature, cut) for feature, cuts in tree.tests.values() for cut in cuts}
        comparisons |= own
        if run and len(comparisons) > most:
            yield run
            run, comparisons = [], own
        run.append(tree)
    yield run
