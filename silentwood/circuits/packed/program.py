"""The packed circuit, step by step. No step spends a rotation on a single node or path."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from silentwood.circuits.circuit import Program
from silentwood.circuits.packed.block import Block
from silentwood.circuits.packed.diagonals import Axes
from silentwood.circuits.packed.layout import LOW_LEVEL, ODD_STEP, RUNS, PackedLayout
from silentwood.circuits.scores import aggregate
from silentwood.circuits.watch import Watch
from silentwood.fhe.interfaces import AnyEvaluator, Backend, Prepared, Values, Weights
from silentwood.fhe.parameters import SWAP

# Fixed plaintexts are kept encoded up to this many bytes. The rest are encoded again for each query.
PREPARED_BYTES = 512 << 20

Ciphertext = Any


class _Round:
    """The steps of round 1, under one client's keys."""

    def __init__(self, layout: PackedLayout, evaluator: AnyEvaluator, keys: Any) -> None:
        self.layout = layout
        self.evaluator = evaluator
        self.keys = keys

    def rotate(self, a: Ciphertext, step: int, plus: Ciphertext | None = None) -> Ciphertext:
        """A power of two that has no key is several rotations by the largest one that has."""
        if step not in (SWAP, ODD_STEP):
            stride = max(stride for stride in self.layout.strides if stride <= step)
            for _ in range(step // stride - 1):
                a = self.evaluator.rotate(a, stride, self.keys)
            step = stride
        return self.evaluator.rotate(a, step, self.keys, plus)

    def spread(self, a: Ciphertext, axes: Axes) -> list[Ciphertext]:
        """Every rotation along the axes."""
        rotations = [a]
        for step, count in axes:
            size = len(rotations)
            for index in range(size * (count - 1)):
                rotations.append(self.rotate(rotations[index], step))
        return rotations

    def collect(self, terms: Sequence[Ciphertext], axes: Axes) -> Ciphertext:
        """The sum of the terms, each rotated by its offset along the axes, by Horner's rule."""
        for step, count in axes:
            sums = []
            for start in range(0, len(terms), count):
                total = terms[start + count - 1]
                for term in reversed(terms[start : start + count - 1]):
                    total = self.rotate(total, step, term)
                sums.append(total)
            terms = sums
        return terms[0]

    def select(self, rotations: Sequence[Ciphertext], selectors: Weights | Prepared) -> list[Ciphertext]:
        """*Greater* and *equal* for each digit of one plane."""
        halves = self.evaluator.dot(rotations, selectors)
        return [self.rotate(halves[index + 1], SWAP, halves[index]) for index in (0, 2)]

    def compare(self, planes: Sequence[Sequence[Ciphertext]]) -> Ciphertext:
        """One pass, a range cover in base 16. Digits fold as G = G_hi + E_hi G_lo and E = E_hi E_lo."""
        evaluator = self.evaluator
        greater, equal = planes[0]
        for low in planes[1:]:
            product, equal = evaluator.multiply(equal, low, self.keys)
            greater = evaluator.add(greater, product)
        for fold, (step, level) in enumerate(self.layout.folds, start=1):
            greater, equal = evaluator.drop(greater, level), evaluator.drop(equal, level)
            lows = [greater] if fold == len(self.layout.folds) else [greater, equal]
            products = evaluator.multiply(equal, [self.rotate(low, step) for low in lows], self.keys)
            greater, equal = evaluator.add(greater, products[0]), products[-1]
        return evaluator.drop(greater, LOW_LEVEL)

    def gather(self, results: Sequence[Ciphertext], masks: Weights | Prepared, period: int) -> Ciphertext:
        """Every result in its cell, repeated along both rows, with the second half a period ahead."""
        shifted = self.evaluator.dot(results, masks)
        packed = self.collect(shifted, ((ODD_STEP, len(shifted)),))
        step = period
        while step < self.layout.width:
            packed = self.rotate(packed, step, packed)
            step *= 2
        return self.rotate(self.rotate(packed, period // 2), SWAP, packed)

    def shuffle(self, cells: Ciphertext, block: Block) -> tuple[Ciphertext, Values]:
        """The challenge, and each path's position in it.

        The path map, the randoms and the permutation are one matrix, made afresh.
        """
        modulus = self.evaluator.parameters.plain_modulus
        secret = self.layout.distribution.shuffle(block.trees, len(block.constants), modulus)
        diagonals = block.diagonals
        weights = diagonals.weights(
            secret.positions[block.paths], block.cells, secret.factors[block.paths] * block.signs
        )
        rows = self.collect(
            self.evaluator.dot(self.spread(cells, diagonals.babies), weights), diagonals.giants
        )
        offsets = secret.padding.copy()
        offsets[secret.positions] = secret.factors * block.constants
        return self.evaluator.add_plain(self.rotate(rows, SWAP, rows), np.tile(offsets, 2)), secret.positions


class PackedProgram(Program):
    layout: PackedLayout

    def __init__(self, layout: PackedLayout, blocks: Sequence[Block], base: Values, backend: Backend) -> None:
        self.layout = layout
        self.evaluators = tuple(backend.evaluator(plan.parameters) for plan in layout.key_plans)
        self._blocks = blocks
        self._base = base
        evaluator = self.evaluators[0]
        self._prepared: dict[Weights, Prepared] = {}
        room = PREPARED_BYTES
        for block in blocks:
            selectors = [
                (weights, evaluator.parameters.top) for _, planes in block.passes for weights in planes
            ]
            for weights, level in (*selectors, (block.masks, LOW_LEVEL)):
                room -= 8 * evaluator.parameters.degree * level * weights.plaintexts
                if room >= 0:
                    self._prepared[weights] = evaluator.prepare(weights, level)

    def begin(
        self, keys: Sequence[Any], query: Sequence[bytes], watch: Watch
    ) -> tuple[list[bytes], list[Values]]:
        evaluator = self.evaluators[0]
        steps = _Round(self.layout, evaluator, keys[0])
        with watch.stage("load"):
            loaded = [evaluator.load(data) for data in query]

        # Rotations take 10 MB for each query ciphertext, so a wide query keeps only the latest few.
        @lru_cache(maxsize=8)
        def decompress(index: int) -> list[Ciphertext]:
            with watch.stage("decompress"):
                return steps.spread(loaded[index], ((self.layout.run, RUNS),))

        challenges, positions = [], []
        for block in self._blocks:
            results = []
            for group, planes in block.passes:
                rotations = [decompress(group * len(planes) + plane) for plane in range(len(planes))]
                with watch.stage("compare"):
                    selectors = [self._prepared.get(weights, weights) for weights in planes]
                    results.append(steps.compare(list(map(steps.select, rotations, selectors))))
            with watch.stage("gather"):
                cells = steps.gather(results, self._prepared.get(block.masks, block.masks), block.period)
            with watch.stage("shuffle"):
                challenge, secret = steps.shuffle(cells, block)
            with watch.stage("sanitise"):
                challenges.append(evaluator.release(challenge, keys[0]))
            positions.append(secret)
        return challenges, positions

    def finish(
        self, keys: Sequence[Any], state: list[Values], reply: Sequence[bytes], watch: Watch
    ) -> list[bytes]:
        evaluator = self.evaluators[1]
        with watch.stage("load"):
            replies = [evaluator.load(data) for data in reply]
        results = []
        for output, base in enumerate(self._base.tolist()):
            with watch.stage("aggregate"):
                leaves = [block.leaves[:, output] for block in self._blocks]
                results.append(aggregate(evaluator, keys[1], replies, state, leaves, base))
        return results
