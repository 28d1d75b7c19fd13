"""From comparisons to the sums of leaves, limb by limb.

A tree's value is its leftmost leaf, plus a step for each right branch that the row takes. Whether it takes
one is a balanced product of the conditions on the way, shared along the tree. A left branch is then a
difference.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from silentwood.circuits.bulk.graph import ONE, ZERO, Form, Graph, separated
from silentwood.circuits.bulk.layout import LIMBS
from silentwood.fhe.interfaces import Values
from silentwood.forest.model import LEAF, Tree

# A step holds all its operands in memory, so a sum of many more than this is made in several.
_OPERANDS = 32
# A condition of more comparisons than this is too noisy to multiply as it is.
_QUIET_TERMS = 3

# A feature, and cuts of which a row that goes right is above an odd number.
FeatureCuts = tuple[int, tuple[int, ...]]
# The nodes on the way, each with whether the way goes right there.
Way = tuple[tuple[int, bool], ...]


def path_length(tree: Tree) -> int:
    """The most conditions on a path."""
    nodes, length = np.zeros(1, dtype=np.intp), 0
    while len(nodes := nodes[tree.feature[nodes] != LEAF]):
        nodes, length = np.concatenate((tree.left[nodes], tree.right[nodes])), length + 1
    return length


@dataclass(frozen=True, eq=False)
class LimbTree:
    """`tests` are by node. `limbs` has a row for each node: what a leaf adds to the `challenges`."""

    tree: Tree
    tests: Mapping[int, FeatureCuts]
    challenges: Sequence[int]
    limbs: Values


def split_limbs(leaves: Values, width: int) -> Values:
    """Integers from 0 to below 2 ** (LIMBS * width), as limbs on a new last axis, lowest first."""
    return leaves[..., np.newaxis] >> width * np.arange(LIMBS) & (1 << width) - 1


def condition(graph: Graph, comparisons: Sequence[Form], depth: int) -> Form:
    """Whether a row is above an odd number of ascending cuts, no deeper than `depth`."""
    form = Form.of((comparison, -1 if index % 2 else 1) for index, comparison in enumerate(comparisons))
    if len(form.terms) <= _QUIET_TERMS:
        return form
    total, terms = Form((), form.constant), form.terms
    while len(terms) > _OPERANDS:
        total = graph.node((), Form.of([(total, 1), (Form(terms[:_OPERANDS]), 1)]), drops=False)
        terms = terms[_OPERANDS:]
    form = Form.of([(total, 1), (Form(terms), 1)])
    return graph.node((), form) if graph.depth(form) < depth else form


class LeafSums:
    """A running sum for each challenge."""

    def __init__(self, graph: Graph, challenges: int) -> None:
        self._graph = graph
        self._sums = [ZERO] * challenges
        # What is yet to be added: for each challenge and each first factor, the second factors.
        self._pending: defaultdict[int, defaultdict[Form, list[tuple[Form, int]]]] = defaultdict(
            lambda: defaultdict(list)
        )
        self._branches = 0

    def add(self, limbed: LimbTree, conditions: Mapping[FeatureCuts, Form]) -> None:
        tree = limbed.tree

        @cache
        def taken(way: Way) -> Form:
            if not way:
                return ONE
            node, right = way[-1]
            if not right:
                return taken(way[:-1]).minus(taken((*way[:-1], (node, True))))
            return conditions[limbed.tests[node]] if len(way) == 1 else self._graph.sum([halves(way)])

        def halves(way: Way) -> tuple[Form, Form]:
            half = 1 << (len(way) - 1).bit_length() >> 1
            return taken(way[:half]), taken(way[half:])

        def leftmost(node: int) -> Values:
            while tree.feature[node] != LEAF:
                node = tree.left[node]
            limbs: Values = limbed.limbs[node]
            return limbs

        self._note(ONE, ONE, limbed.challenges, leftmost(0))
        pending: list[tuple[int, Way]] = [(0, ())]
        while pending:
            node, way = pending.pop()
            if tree.feature[node] == LEAF:
                continue
            right = (*way, (node, True))
            pending += [(int(tree.right[node]), right), (int(tree.left[node]), (*way, (node, False)))]
            if (step := leftmost(tree.right[node]) - leftmost(node)).any():
                self._note(*halves(right), limbed.challenges, step)
        taken.cache_clear()

    def _note(self, a: Form, b: Form, challenges: Sequence[int], factors: Values) -> None:
        for challenge, factor in zip(challenges, factors.tolist(), strict=True):
            if factor:
                self._pending[challenge][a].append((b, factor))
        self._branches += 1
        if self._branches >= _OPERANDS:
            self._flush()

    def _flush(self) -> None:
        for challenge, grouped in self._pending.items():
            products, linear = separated((a, Form.of(others)) for a, others in grouped.items())
            self._sums[challenge] = self._graph.final(
                products, Form.of([(self._sums[challenge], 1), *linear])
            )
        self._pending.clear()
        self._branches = 0

    def finish(self) -> list[int]:
        """The node of each challenge."""
        self._flush()
        return [self._graph.final((), total).terms[0][0] for total in self._sums]
