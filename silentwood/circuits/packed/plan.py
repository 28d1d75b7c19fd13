"""A forest cut into blocks, each of which leaves room for flooding."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from silentwood.circuits.circuit import Plan
from silentwood.circuits.manifest import Manifest
from silentwood.circuits.packed.block import Block, Failures, build_block
from silentwood.circuits.packed.diagonals import count
from silentwood.circuits.packed.layout import LOW_LEVEL, PackedLayout, Rings, rings_for
from silentwood.circuits.packed.placement import fewest_passes
from silentwood.circuits.packed.program import (
    KEPT_GROUPS,
    PackedProgram,
    WorstShuffleProgram,
    encoded_bytes,
    kept_encoded,
)
from silentwood.circuits.packed.routes import Route
from silentwood.circuits.packed.segments import deal
from silentwood.circuits.packed.selection import Selection
from silentwood.circuits.paths import PathSet, path_forest
from silentwood.circuits.rehearsal import rehearse
from silentwood.circuits.scores import choose_scale
from silentwood.errors import ModelError
from silentwood.fhe.backends.noise import FLOODING_BUDGET, EstimatingBackend
from silentwood.fhe.interfaces import Backend
from silentwood.forest.model import Forest

# What a paired pass costs, and its 40 further rotations of the query, in single passes.
_PAIRED_PASS = 1.4
_PAIRED_QUERY = 2
# The working memory of a pass, in ciphertexts.
_PASS_PAIRS = 32


def _selections(drafts: Sequence[Failures], layout: PackedLayout) -> list[Selection]:
    """One that must serve, and any that may be cheaper.

    Paired passes need a key that 16 bits lack, and more memory than several groups should take.
    """
    single, mirrored = Selection(layout), Selection(layout, mirrored=True)
    passes = [fewest_passes(draft.features, single) for draft in drafts]
    if passes == [fewest_passes(drafts[0].features, mirrored)]:
        return [single, mirrored]
    cost = _PAIRED_QUERY + _PAIRED_PASS * sum(-(-number // 2) for number in passes)
    return [Selection(layout, paired=layout.digits == 8 and layout.groups == 1 and cost < sum(passes))]


def _halves(trees: list[PathSet]) -> list[list[PathSet]]:
    if len(trees) > 1:
        return [trees[: len(trees) // 2], trees[len(trees) // 2 :]]
    for tree in trees:
        if parts := tree.split(tree.false_paths // 2) or tree.split(tree.false_paths - 1):
            return [[part] for part in parts]
    raise ModelError("one path of the model takes more comparisons than a block holds")


class _Planned(NamedTuple):
    selection: Selection
    blocks: list[Block]
    budget: float
    counts: Counter[str]


class PackedPlan(Plan):
    layout: PackedLayout

    def __init__(self, forest: Forest, rings: Rings | None = None) -> None:
        rings = rings or rings_for(forest.schema.bits)
        manifest = Manifest(forest.schema, "packed", choose_scale(forest, rings[1].plain_modulus), blocks=1)
        layout = PackedLayout(manifest, rings)
        paths = path_forest(forest, manifest.scale_bits)
        drafts = [Failures(segments) for segments in deal(paths.trees, layout.distribution)]
        self._base = paths.base
        self._sizes = {
            "comparisons": len(np.unique(np.concatenate([draft.numbers for draft in drafts]))),
            "paths": paths.paths,
            "shared_paths": paths.shared_paths,
        }
        first, *others = _selections(drafts, layout)
        plans = [self._planned(drafts, first)]
        with suppress(ModelError):
            plans += [self._planned(drafts, selection) for selection in others]
        self.selection, self.blocks, self._budget, self._counts = min(
            plans, key=lambda plan: (len(plan.blocks), plan.counts["transforms"])
        )
        self.layout = self.selection.layout
        if self._budget < FLOODING_BUDGET:
            raise ModelError("the model has too many leaves for their sum to leave room for noise flooding")

    def _planned(self, drafts: Sequence[Failures], selection: Selection) -> _Planned:
        misses: Counter[Route] = Counter()
        blocks = [block for draft in drafts for block in self._sound_blocks(draft, selection, misses)]
        manifest, rings = selection.layout.manifest, selection.layout.rings
        selection = replace(selection, layout=PackedLayout(replace(manifest, blocks=len(blocks)), rings))
        return _Planned(selection, blocks, *self._rehearse(selection, blocks))

    def _rehearse(self, selection: Selection, blocks: Sequence[Block]) -> tuple[float, Counter[str]]:
        return rehearse(WorstShuffleProgram(selection, blocks, self._base, EstimatingBackend()))

    def _sound_blocks(self, draft: Failures, selection: Selection, misses: Counter[Route]) -> Iterator[Block]:
        """Where the noise would be too great the block is halved. The flooding never gives way."""
        block = build_block(draft, selection, misses)
        if block is not None and self._rehearse(selection, [block])[0] >= FLOODING_BUDGET:
            yield block
            return
        for half in _halves([tree for trees in draft.segments for tree in trees]):
            for segments in deal(half, selection.layout.distribution):
                yield from self._sound_blocks(Failures(segments), selection, misses)

    def bind(self, backend: Backend) -> PackedProgram:
        return PackedProgram(self.selection, self.blocks, self._base, backend)

    def _pair_bytes(self, level: int) -> int:
        return 32 * self.layout.width * level

    def _memory_bytes(self) -> int:
        """Roughly: the encoded plaintexts, and the most ciphertexts that one thread's query holds."""
        layout = self.layout
        rotations = count(self.selection.axes) * layout.planes * min(layout.groups, KEPT_GROUPS)
        top = self._pair_bytes(layout.key_plans[0].parameters.top) * (
            layout.queries + rotations + _PASS_PAIRS
        )
        low = max(
            2 * (block.masks.rows + block.masks.columns)
            + sum(map(count, (block.route.diagonals.babies, block.route.diagonals.giants)))
            for block in self.blocks
        )
        encoded = sum(encoded_bytes(*kept, layout) for kept in kept_encoded(layout, self.blocks))
        return encoded + top + low * self._pair_bytes(LOW_LEVEL)

    def figures(self) -> dict[str, int]:
        """Work is counted for a shuffle that touches every diagonal, as almost all do.

        `memory_bytes` is for one thread, and each further one takes `thread_bytes`.
        """
        return {
            **self._sizes,
            "blocks": len(self.blocks),
            "passes": sum(len(passes) for block in self.blocks for passes in block.passes.values()),
            **self._counts,
            "noise_budget": int(self._budget),
            "memory_bytes": self._memory_bytes(),
            "thread_bytes": _PASS_PAIRS * self._pair_bytes(self.layout.key_plans[0].parameters.top),
        }
