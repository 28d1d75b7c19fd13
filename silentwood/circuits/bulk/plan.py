"""A forest compiled for batches, within bounds on memory and disk, with room left for flooding."""

import threading

import numpy as np

from silentwood.circuits.bulk.bounds import Bounds, plans_held, thread_bytes
from silentwood.circuits.bulk.layout import GROUP_TREES, RINGS, BulkLayout, RingsByCircuit, longest_path
from silentwood.circuits.bulk.program import BulkProgram, EstimatedProgram, Recipe
from silentwood.circuits.bulk.runs import Runs
from silentwood.circuits.bulk.store import Quotas, peaks_of
from silentwood.circuits.bulk.trees import path_length
from silentwood.circuits.circuit import Plan
from silentwood.circuits.manifest import SHORT, Manifest
from silentwood.circuits.rehearsal import rehearse
from silentwood.circuits.scores import choose_scale
from silentwood.errors import BackendError, ModelError
from silentwood.fhe.backends import noise
from silentwood.fhe.interfaces import Backend, Values
from silentwood.fhe.parameters import PACKED_SCORES
from silentwood.forest.model import Forest

_WIDEST_LIMB = 8
# Eight of these still hold any leaf, and a group's sum of them is below t / 2.
_NARROWEST_LIMB = 5
# The bound on memory allows for the making of one plan at a time.
_planning = threading.Lock()


def _tree_counts(forest: Forest) -> Values:
    counts = np.zeros(forest.schema.outputs, dtype=np.int64)
    for tree in forest.trees:
        counts[tree.output : tree.output + tree.values.shape[1]] += 1
    return counts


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
    if memory_bytes is not None and memory_bytes < (least := 4 * thread_bytes(rings[circuit][0])):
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
        ring = self.layout.key_plans[0].parameters
        self._bounds = Bounds(ring, memory_bytes, disk_bytes, plans_held(forest), forest.schema.outputs)
        trees = -(-max(1, int(_tree_counts(forest).max())) // self.layout.manifest.blocks)
        widest = min(_WIDEST_LIMB, (ring.plain_modulus // 2 // trees + 1).bit_length() - 1)
        self._held_bytes = max(self._bounds.room // 2, disk_bytes * 3 // 4)
        # Narrower limbs are quieter. The flooding never gives way.
        for width in dict.fromkeys((widest, _NARROWEST_LIMB)):
            with _planning:
                self._recipe, self._quotas, self._aside = self._compile(forest, width)
                self._budget, self._counts = rehearse(EstimatedProgram(self.layout, self._recipe))
                if self._budget >= noise.FLOODING_BUDGET:
                    return
                del self._recipe
        raise ModelError("a batch would leave no room for noise flooding")

    def _compile(self, forest: Forest, width: int) -> tuple[Recipe, Quotas, int]:
        """Also the memory set aside. Once a run passes the disk's bound, it starts over with shorter ones."""
        bounds = self._bounds
        while True:
            runs = Runs(forest, self.layout, bounds, width, self._held_bytes)
            while not runs.finished:
                runs.add_run()
                peaks = peaks_of(runs.steps) if runs.finished else runs.peaks
                quotas = bounds.quotas(runs.steps, peaks, runs.run_bytes)
                if quotas.disk_bytes > bounds.disk_bytes:
                    break
            else:
                return runs.recipe(), quotas, bounds.set_aside(runs.steps, peaks, runs.run_bytes)
            self._held_bytes = min(self._held_bytes, runs.comparisons_bytes) // 2
            if not self._held_bytes:
                needed = -(-(quotas.disk_bytes - bounds.disk_bytes) >> 20)
                raise ModelError(
                    f"a batch needs at least {needed} MiB more of disk, or more memory: raise a bound"
                )

    def bind(self, backend: Backend) -> BulkProgram:
        if not backend.bulk:
            raise BackendError(f"the backend {backend.name} has no bulk circuit")
        return BulkProgram(
            self.layout, self._recipe, backend, self._quotas, min(backend.threads, self._bounds.most_threads)
        )

    def figures(self) -> dict[str, int]:
        """`memory_bytes` is for one thread, and each further one takes `thread_bytes`.

        It includes `plan_bytes`, which is all that is set aside for plans and for making them.
        """
        thread = thread_bytes(self._bounds.ring)
        return {
            "steps": len(self._recipe.steps),
            **self._counts,
            "noise_budget": int(self._budget),
            "memory_bytes": self._aside + self._quotas.memory_bytes + thread,
            "plan_bytes": self._aside,
            "thread_bytes": thread,
            "disk_bytes": self._quotas.disk_bytes,
        }
