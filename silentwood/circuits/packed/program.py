"""The packed circuit, step by step. No step spends a rotation on a single node or path."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial, reduce
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from silentwood.circuits.circuit import ScoringProgram
from silentwood.circuits.packed.block import Block
from silentwood.circuits.packed.diagonals import Axes, Diagonals
from silentwood.circuits.packed.layout import LOW_LEVEL, PackedLayout, keyed
from silentwood.circuits.packed.routes import Route
from silentwood.circuits.packed.selection import Selection
from silentwood.circuits.scores import aggregate
from silentwood.circuits.watch import Watch
from silentwood.fhe.interfaces import AnyEvaluator, Backend, Prepared, Values, Weights
from silentwood.fhe.parameters import SWAP

# Fixed plaintexts are kept encoded up to this many bytes. The rest are encoded again for each query.
PREPARED_BYTES = 512 << 20
# Rotations take 10 MB for each query ciphertext, so a wide query keeps those of only so many groups.
KEPT_GROUPS = 8
# So many scores have their sanitisers drawn while the client works. Each holds 0.4 MB until the reply.
_EARLY_SCORES = 8

Encrypted = Any
# *Greater*, then *equal*. A mirrored pass has one ciphertext for both.
Pair = list[Encrypted]


class _Secrets(NamedTuple):
    """What a query keeps between its rounds: where the paths went, and its first scores' sanitisers."""

    positions: list[Values]
    releasers: list[Callable[[Encrypted], bytes]]


class _Round:
    """The steps of round 1, under one client's keys."""

    def __init__(self, selection: Selection, evaluator: AnyEvaluator, keys: Any) -> None:
        self.layout, self.paired, self.mirrored = selection.layout, selection.paired, selection.mirrored
        self.evaluator = evaluator
        self.keys = keys

    def horner(self, a: Encrypted, step: int, terms: Sequence[Encrypted | None]) -> Encrypted:
        """For any step that keys can make."""
        step, times = keyed(step, self.layout.width)
        spaced = [turn for term in terms for turn in (*[None] * (times - 1), term)]
        return self.evaluator.horner(a, step, self.keys, spaced)

    def rotate(self, a: Encrypted, step: int, plus: Encrypted | None = None) -> Encrypted:
        return self.horner(a, step, [plus])

    def spread(self, a: Encrypted, axes: Axes) -> list[Encrypted]:
        """Every rotation along the axes."""
        rotations = [a]
        for step, count in axes:
            size = len(rotations)
            for index in range(size * (count - 1)):
                rotations.append(self.rotate(rotations[index], step))
        return rotations

    def collect(self, terms: Sequence[Encrypted], axes: Axes) -> Encrypted:
        """The sum of the terms, each rotated by its offset along the axes, by Horner's rule."""
        for step, count in axes:
            runs = (terms[start : start + count][::-1] for start in range(0, len(terms), count))
            terms = [self.horner(last, step, rest) for last, *rest in runs]
        return terms[0]

    def select(self, rotations: Sequence[Encrypted], selectors: Weights | Prepared) -> list[Pair]:
        """*Greater* and *equal* for the digits of one plane: for all, or for the high and the low ones."""
        rows = self.evaluator.dot(rotations, selectors)
        if self.paired:
            return [rows[:2], rows[2:]]
        return [[self.rotate(rows[index + 1], SWAP, rows[index]) for index in range(0, len(rows), 2)]]

    def fold(self, high: Pair, low: Pair, level: int) -> Pair:
        """G = G_hi + E_hi G_lo and, unless `low` has no E, E = E_hi E_lo. Both drop to the level."""
        if self.mirrored:
            # With E_hi - 1 for E_hi, and so with G_lo added.
            high = [self.evaluator.add(high[0], low[0]), self.rotate(high[0], SWAP, high[0])]
        return self.evaluator.multiply_add(high[1], low, high[0], level, self.keys)

    def compare(self, planes: Sequence[list[Pair]]) -> Encrypted:
        """One pass, a range cover in base 16. Digits that were not selected side by side rotate to meet."""
        steps, (top, *levels) = zip(*self.layout.folds, strict=True)
        pairs = [reduce(partial(self.fold, level=top), digits) for digits in zip(*planes, strict=True)]
        pairs = [[self.evaluator.drop(a, top) for a in pair] for pair in pairs]
        for step, level in zip(steps, (*levels, LOW_LEVEL), strict=True):
            high, *others = pairs
            wanted = high[:1] if 2 * step == self.layout.run else high
            pairs = [self.fold(high, others[0] if others else [self.rotate(a, step) for a in wanted], level)]
        return pairs[0][0]

    def gather(self, results: Sequence[Encrypted], masks: Weights | Prepared, route: Route) -> Encrypted:
        """Every result in its cells, repeated along its row."""
        shifted = [shift for result in results for shift in self.spread(result, route.babies)]
        cells = self.collect(self.evaluator.dot(shifted, masks), route.giants)
        for step in route.repeats:
            cells = self.rotate(cells, step, cells)
        return cells

    def shuffle(self, cells: Encrypted, diagonals: Diagonals, matrix: Weights, offsets: Values) -> Encrypted:
        """The challenge, in both rows."""
        products = self.evaluator.dot(self.spread(cells, diagonals.babies), matrix)
        rows = self.collect(products, diagonals.giants)
        return self.evaluator.add_plain(self.rotate(rows, SWAP, rows), np.tile(offsets, 2))


def encoded_bytes(weights: Weights, level: int, layout: PackedLayout) -> int:
    return 16 * layout.width * level * weights.plaintexts


def kept_encoded(layout: PackedLayout, blocks: Sequence[Block]) -> Iterator[tuple[Weights, int]]:
    """The fixed plaintexts that `PREPARED_BYTES` holds, with their levels."""
    room, top = PREPARED_BYTES, layout.key_plans[0].parameters.top
    for block in blocks:
        selectors = [(weights, top) for passes in block.passes.values() for weights in chain(*passes)]
        for weights, level in (*selectors, (block.masks, LOW_LEVEL)):
            if (size := encoded_bytes(weights, level, layout)) <= room:
                room -= size
                yield weights, level


class PackedProgram(ScoringProgram):
    layout: PackedLayout

    def __init__(self, selection: Selection, blocks: Sequence[Block], base: Values, backend: Backend) -> None:
        self.layout = layout = selection.layout
        self._selection = selection
        self.evaluators = tuple(backend.evaluator(plan.parameters) for plan in layout.key_plans)
        self._blocks = blocks
        self._base = base
        self._prepared = {
            weights: self.evaluators[0].prepare(weights, level)
            for weights, level in kept_encoded(layout, blocks)
        }

    def _draw(self, block: Block) -> tuple[Values, Weights, Values]:
        """Each path's position in a challenge, and the affine map from the cells to that challenge.

        The path map, the randoms and the permutation are one matrix, made afresh.
        """
        modulus = self.evaluators[0].parameters.plain_modulus
        secret = self.layout.distribution.shuffle(block.trees, block.sizes, modulus)
        columns, values = secret.positions[block.paths], secret.factors[block.paths] * block.signs
        matrix = block.route.diagonals.weights(
            columns, block.cells.astype(np.int64), values, self.layout.width
        )
        offsets = secret.padding.copy()
        offsets[secret.positions] = secret.factors * block.constants
        return secret.positions, matrix, offsets

    def begin(
        self, keys: Sequence[Any], query: Sequence[bytes], watch: Watch
    ) -> tuple[list[bytes], _Secrets]:
        evaluator = self.evaluators[0]
        steps = _Round(self._selection, evaluator, keys[0])
        with watch.stage("load"):
            loaded = evaluator.each(evaluator.load, query)

        @lru_cache(maxsize=KEPT_GROUPS)
        def decompress(group: int) -> list[list[Encrypted]]:
            planes = loaded[group * self.layout.planes :][: self.layout.planes]
            with watch.stage("decompress"):
                return evaluator.each(partial(steps.spread, axes=self._selection.axes), planes)

        def compare(rotations: list[list[Encrypted]], planes: list[Weights]) -> Encrypted:
            watch.check()
            selectors = [self._prepared.get(weights, weights) for weights in planes]
            return steps.compare(list(map(steps.select, rotations, selectors)))

        challenges, positions = [], []
        for block in self._blocks:
            drawn, release = evaluator.ahead(partial(self._draw, block)), evaluator.releaser(keys[0])
            results = []
            for group, passes in block.passes.items():
                rotations = decompress(group)
                with watch.stage("compare"):
                    results += evaluator.each(partial(compare, rotations), passes)
            with watch.stage("gather"):
                cells = steps.gather(results, self._prepared.get(block.masks, block.masks), block.route)
            with watch.stage("shuffle"):
                secret, matrix, offsets = drawn()
                challenge = steps.shuffle(cells, block.route.diagonals, matrix, offsets)
            with watch.stage("sanitise"):
                challenges.append(release(challenge))
            positions.append(secret)
        outputs = range(min(len(self._base), _EARLY_SCORES))
        return challenges, _Secrets(
            positions, [self.evaluators[1].releaser(keys[1], scalar=True) for _ in outputs]
        )

    def finish(
        self,
        keys: Sequence[Any],
        state: _Secrets,
        reply: Sequence[bytes],
        watch: Watch,
        added: Values | None = None,
    ) -> list[bytes]:
        """Each score leaves with its value of `added`, which is (outputs, 1)."""
        evaluator = self.evaluators[1]
        base = self._base if added is None else self._base + added[:, 0]
        with watch.stage("load"):
            replies = evaluator.each(evaluator.load, reply)

        def score(output: int) -> bytes:
            watch.check()
            leaves = [block.leaves[:, output] for block in self._blocks]
            total = aggregate(evaluator, replies, state.positions, leaves, int(base[output]))
            if output < len(state.releasers):
                return state.releasers[output](total)
            return evaluator.release(total, keys[1], scalar=True)

        with watch.stage("aggregate"):
            return evaluator.each(score, range(len(self._base)))


class WorstShuffleProgram(PackedProgram):
    """For the planner's dry run only: no draw, so that no luck passes a plan or changes its figures."""

    def _draw(self, block: Block) -> tuple[Values, Weights, Values]:
        offsets = np.zeros(self.layout.width, dtype=np.int64)
        return np.arange(len(block.constants)), block.route.diagonals.fullest(), offsets
