"""A graph as steps of `Evaluator.combine`: each node gets its level, and each term its scalar.

A node is made at the lowest level that its users allow, since a step costs about the square of its level. So
a shallow model never pays for the ring's full depth.

Products are BGV's: just after a drop the noise is so small that t times the tensor is already a ciphertext,
with no second modulus. The price is that each drop multiplies the values by a known factor. A scalar could
undo that, but it would multiply the noise too, which a product's operands cannot afford. So all operands at
one level carry one factor, `level_factor`. A term from a higher level is first brought down by a step of its
own, whose drop takes the scalar's noise away.
"""

import math
from collections import deque
from collections.abc import Sequence
from functools import cache
from itertools import chain
from typing import NamedTuple, cast

from silentwood.circuits.bulk.graph import Form, Graph, Node
from silentwood.circuits.bulk.layout import CUBIC_SCALE, LOW_LEVEL, level_factor, query_factor
from silentwood.fhe.interfaces import Products, Sum
from silentwood.fhe.modular import centre
from silentwood.fhe.parameters import Parameters

# A term that was brought down serves this many later steps. After that it is cheaper made again than kept.
_KEPT_FOR = 4096
# A square times any scalar needs this many of the small primes, or the top one, to take its noise away.
_SQUARE_DROPS = 2


class Step(NamedTuple):
    """The arguments of `combine`, with earlier steps for ciphertexts; or the query's ciphertext `source`.

    A step that `turns` rotates the one term of `plain` by one slot.
    """

    products: Products[int]
    plain: Sum[int]
    levels: range
    quiet: bool = False
    source: int | None = None
    turns: bool = False

    @property
    def operands(self) -> set[int]:
        return {step for total in chain([self.plain], *self.products) for step, _ in total.terms}


def _levels(nodes: Sequence[Node], results: Sequence[int], top: int) -> list[range | None]:
    """From the level at which each node rests to that at which it is made. None if nothing uses it."""
    wanted = [0] * len(nodes)
    for result in results:
        wanted[result] = LOW_LEVEL
    levels: list[range | None] = [None] * len(nodes)
    for index in reversed(range(len(nodes))):
        node, low = nodes[index], wanted[index]
        if not low:
            continue
        if low + node.depth > top:
            raise ValueError("the graph is too deep for its ring")
        low = low if node.source is None else top
        high = low + node.drops
        levels[index] = range(low, high)
        for form in chain([node.plain], *node.products):
            for operand, _ in form.terms:
                wanted[operand] = max(wanted[operand], high)
    _place_powers(nodes, levels, top)
    return levels


def _place_powers(nodes: Sequence[Node], levels: list[range | None], top: int) -> None:
    """A digit's cubics are made, and turned, at its cube's level. Below the top, its square drops to it.

    That drop takes away the noise of a scalar, which gives the cube the factor that the cubics need.
    """
    for index, (node, at) in enumerate(zip(nodes, levels, strict=True)):
        if at is None:
            continue
        if node.fresh and node.products and node.products[0][0] == node.products[0][1]:
            levels[index] = range(at.start, min(top, at.start + _SQUARE_DROPS))
        elif node.plain.terms and nodes[cube := node.plain.terms[-1][0]].fresh:
            level = cast(range, levels[cube]).stop
            levels[index] = range(level if node.fresh else at.start, level)


class _Lowering:
    def __init__(self, ring: Parameters) -> None:
        self.steps: list[Step] = []
        # For each node: its step, and what its value is multiplied by there.
        self.made: dict[int, tuple[int, int]] = {}
        self._ring = ring
        self._modulus = ring.plain_modulus
        self._inverse = cache(lambda factor: pow(factor, -1, ring.plain_modulus))
        self._lowered: dict[tuple[Form, int], int] = {}

    def _append(self, step: Step) -> int:
        self.steps.append(step)
        return len(self.steps) - 1

    def _scaled(self, form: Form, factor: int) -> Sum[int]:
        """The form times `factor`, by whatever scalars that takes."""
        made = [(*self.made[node], scale) for node, scale in form.terms]
        terms = [
            (step, centre(scale * factor * self._inverse(own), self._modulus)) for step, own, scale in made
        ]
        return Sum(tuple(terms), centre(form.constant * factor, self._modulus))

    def _dropped(self, levels: range) -> int:
        return math.prod(self._ring.primes[levels.start : levels.stop])

    def _before_drop(self, levels: range) -> int:
        return level_factor(self._ring, levels.start) * self._dropped(levels) % self._modulus

    def _aligned(self, form: Form, level: int, *, apart: bool) -> Sum[int]:
        """The form times the level's factor. Higher terms come down in one step, or each `apart`."""
        rests = {node: self.steps[self.made[node][0]].levels.start for node, _ in form.terms}
        higher = [term for term in form.terms if rests[term[0]] > level]
        own = Form(tuple(term for term in form.terms if rests[term[0]] == level), form.constant)
        terms, constant = self._scaled(own, level_factor(self._ring, level))
        if apart:
            return Sum(
                [*terms, *((self._lower(Form(((node, 1),)), level), k) for node, k in higher)], constant
            )
        if higher:
            sign = 1 if higher[0][1] > 0 else -1
            terms = [*terms, (self._lower(Form(tuple((node, sign * k) for node, k in higher)), level), sign)]
        return Sum(terms, constant)

    def _lower(self, form: Form, level: int) -> int:
        step = self._lowered.get((form, level))
        if step is None or step < len(self.steps) - _KEPT_FOR:
            levels = range(level, level + 1)
            step = self._lowered[form, level] = self._append(
                Step((), self._scaled(form, self._before_drop(levels)), levels)
            )
        return step

    def add(self, index: int, node: Node, levels: range) -> None:
        level, ring = levels.stop, self._ring
        if node.source is not None:
            step, factor = Step((), Sum(()), levels, source=node.source), query_factor(ring)
        elif node.fresh and not node.products:
            factor = self._before_drop(range(level - 1, level))
            step = Step((), self._scaled(node.plain, factor), levels, turns=node.turned)
        elif node.fresh:
            (a, first), (b, second) = (self.made[form.terms[0][0]] for form in node.products[0])
            factor, scalar = first * second, 1
            if levels:
                factor = level_factor(ring, levels.start) ** 2 * self._inverse(CUBIC_SCALE * first)
                scalar = centre(factor * self._dropped(levels) * self._inverse(first * second), self._modulus)
            # A square that is multiplied with no drop has no room for the noise of coarse digits.
            step = Step([(Sum([(a, scalar)]), Sum([(b, 1)]))], Sum(()), levels, a == b and not levels)
        elif not levels and not node.final:
            step, factor = (
                Step((), self._aligned(node.plain, level, apart=False), levels),
                level_factor(ring, level),
            )
        else:
            # A leaf's scalars differ from limb to limb, but its terms do not.
            products = [
                (self._aligned(a, level, apart=False), self._aligned(b, level, apart=node.final))
                for a, b in node.products
            ]
            factor = level_factor(ring, level) ** 2 if node.final else level_factor(ring, levels.start)
            step = Step(
                products,
                self._scaled(node.plain, factor if node.final else self._before_drop(levels)),
                levels,
            )
        self.made[index] = self._append(step), factor % self._modulus


def lower(graph: Graph, results: Sequence[int], ring: Parameters) -> tuple[list[Step], list[int]]:
    """The steps that make these nodes, and the step of each. It empties the graph."""
    levels = _levels(graph.nodes, results, ring.top)
    placed = deque(
        (index, node, at)
        for index, (node, at) in enumerate(zip(graph.nodes, levels, strict=True))
        if at is not None
    )
    lowering = _Lowering(ring)
    # The nodes go as their steps come, so that a large forest is not held twice.
    graph.nodes.clear()
    while placed:
        index, node, at = placed.popleft()
        lowering.add(index, node, at)
    return lowering.steps, [lowering.made[result][0] for result in results]
