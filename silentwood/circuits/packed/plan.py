"""A forest cut into blocks, each of which leaves room for flooding."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

from silentwood.circuits.circuit import Plan
from silentwood.circuits.manifest import Manifest
from silentwood.circuits.packed.block import Block, build_block
from silentwood.circuits.packed.layout import PackedLayout, Rings, rings_for
from silentwood.circuits.packed.program import PackedProgram
from silentwood.circuits.paths import Comparison, PathSet, path_forest
from silentwood.circuits.rehearsal import rehearse
from silentwood.circuits.scores import choose_scale
from silentwood.errors import ModelError
from silentwood.fhe.backends.noise import FLOODING_BUDGET, EstimatingBackend
from silentwood.fhe.interfaces import Backend
from silentwood.forest.model import Forest


class _TreeTooLargeError(Exception):
    """One tree alone does not make a sound block."""


def _groups(trees: Sequence[PathSet], layout: PackedLayout) -> Iterator[list[PathSet]]:
    """Runs of trees that fit a block by their counts. There is always one."""
    group: list[PathSet] = []
    paths = 0
    comparisons: set[Comparison] = set()
    for tree in trees:
        paths += len(tree.paths)
        comparisons |= tree.comparisons
        if group and not (
            layout.distribution.holds(len(group) + 1, paths) and len(comparisons) <= layout.width
        ):
            yield group
            group, paths, comparisons = [], len(tree.paths), set(tree.comparisons)
        group.append(tree)
    yield group


class PackedPlan(Plan):
    layout: PackedLayout

    def __init__(self, forest: Forest, rings: Rings | None = None) -> None:
        rings = rings or rings_for(forest.schema.bits)
        manifest = Manifest(forest.schema, "packed", choose_scale(forest, rings[1].plain_modulus), blocks=1)
        self.layout = PackedLayout(manifest, rings)
        limit = self.layout.width // 4
        while True:
            self._forest = path_forest(forest, manifest.scale_bits, limit)
            try:
                groups = _groups(self._forest.trees, self.layout)
                self.blocks = [block for group in groups for block in self._sound_blocks(group)]
                break
            except _TreeTooLargeError:
                if not (limit := limit // 8):
                    raise ModelError(
                        "one path of the model takes more comparisons than a block holds"
                    ) from None
        self.layout = PackedLayout(replace(manifest, blocks=len(self.blocks)), rings)
        self._budget, self._counts = self._rehearse(self.blocks)
        if self._budget < FLOODING_BUDGET:
            raise ModelError("the model has too many leaves for their sum to leave room for noise flooding")

    def _rehearse(self, blocks: Sequence[Block]) -> tuple[float, Counter[str]]:
        return rehearse(PackedProgram(self.layout, blocks, self._forest.base, EstimatingBackend()))

    def _sound_blocks(self, trees: Sequence[PathSet]) -> Iterator[Block]:
        """Where the noise would be too great the block is halved. The flooding never gives way."""
        fits = self.layout.distribution.holds(len(trees), sum(len(tree.paths) for tree in trees))
        block = build_block(trees, self.layout) if fits else None
        if block is not None and self._rehearse([block])[0] >= FLOODING_BUDGET:
            yield block
        elif len(trees) > 1:
            yield from self._sound_blocks(trees[: len(trees) // 2])
            yield from self._sound_blocks(trees[len(trees) // 2 :])
        else:
            raise _TreeTooLargeError

    def bind(self, backend: Backend) -> PackedProgram:
        return PackedProgram(self.layout, self.blocks, self._forest.base, backend)

    def figures(self) -> dict[str, int]:
        return {
            "comparisons": len(
                frozenset[Comparison]().union(*(tree.comparisons for tree in self._forest.trees))
            ),
            "paths": self._forest.paths,
            "shared_paths": self._forest.shared_paths,
            "blocks": len(self.blocks),
            "passes": sum(len(block.passes) for block in self.blocks),
            **self._counts,
            "noise_budget": int(self._budget),
        }
