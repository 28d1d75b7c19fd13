"""From comparisons to the sums of leaves, limb by limb.

A tree's value is its leftmost leaf, plus a change for each right branch that the row takes. Whether it takes
one is a balanced product of the conditions on the way, shared along the tree. A left branch is then a
difference.

A way is cut in two at the middle of the tree's depth. All the branches under one node there have the same
first factor, so their second factors are added up, and multiplied by it once. In an *oblivious* tree, such as
CatBoost's, every node of a depth has the same condition, so all those nodes share their second factors too.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from silentwood.circuits.bulk.graph import ONE, ZERO, Form, Graph
from silentwood.circuits.bulk.layout import LIMBS
from silentwood.fhe.interfaces import Values
from silentwood.forest.model import LEAF, Tree

# A step holds all its operands in memory, so a sum of many more than this is made in several.
_OPERANDS = 40
# A condition of more comparisons than this is too noisy to multiply as it is.
_QUIET_TERMS = 3

# A feature, and cuts of which a row that goes right is above an odd number.
FeatureCuts = tuple[int, tuple[int, ...]]
# For each node on a way down a tree: twice the number of its condition, plus 1 if the way goes right.
Way = tuple[int, ...]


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


class _Ways:
    """For one tree, whether a row meets every condition of a way. Equal ways are multiplied once."""

    def __init__(self, graph: Graph, conditions: Sequence[Form]) -> None:
        self._graph = graph
        self.made: dict[Way, Form] = {(2 * number + 1,): form for number, form in enumerate(conditions)}
        self.made[()] = ONE

    def taken(self, way: Way) -> Form:
        form = self.made.get(way)
        if form is None:
            if way[-1] & 1:
                form = self._graph.sum([self.halves(way, len(way))])
            else:
                form = self.taken(way[:-1]).minus(self.taken((*way[:-1], way[-1] + 1)))
            self.made[way] = form
        return form

    def halves(self, way: Way, middle: int) -> tuple[Form, Form]:
        """Two factors. A way is cut at `middle` if it is longer, and else at a power of 2."""
        if len(way) <= middle:
            middle = 1 << (len(way) - 1).bit_length() >> 1
        return self.taken(way[:middle]), self.taken(way[middle:])


def _changes(limbed: LimbTree) -> tuple[list[int], list[list[int]]]:
    """The limbs of a tree's leftmost leaf, and for each node what taking its right branch adds to them."""
    tree, nodes = limbed.tree, np.arange(len(limbed.limbs))
    is_leaf = tree.feature == LEAF
    leftmost = np.where(is_leaf, nodes, tree.left)
    while not is_leaf[leftmost].all():
        leftmost = leftmost[leftmost]
    limbs = limbed.limbs[leftmost]
    return limbs[0].tolist(), (limbs[np.where(is_leaf, nodes, tree.right)] - limbs).tolist()


def _right_branches(tree: Tree, numbers: Mapping[int, int]) -> list[tuple[int, Way]]:
    """Each split and the way into its right branch, children first. `numbers` are the splits' conditions."""
    left, right = tree.left.tolist(), tree.right.tolist()
    branches: list[tuple[int, Way]] = []
    pending: list[tuple[int, Way]] = [(0, ())]
    while pending:
        node, way = pending.pop()
        if node in numbers:
            branch = (*way, 2 * numbers[node] + 1)
            branches.append((node, branch))
            pending += (left[node], (*way, 2 * numbers[node])), (right[node], branch)
    return branches[::-1]


class _Pending:
    """What is yet to be added to some challenges: for each first factor, the second ones and their limbs."""

    def __init__(self) -> None:
        self.factors: defaultdict[Form, list[tuple[Form, list[int]]]] = defaultdict(list)
        self.operands: set[Form | int] = set()


class LeafSums:
    """A running sum for each challenge."""

    def __init__(self, graph: Graph, challenges: int) -> None:
        self._graph = graph
        self._sums = [ZERO] * challenges
        self._pending: defaultdict[tuple[int, ...], _Pending] = defaultdict(_Pending)

    def add(self, limbed: LimbTree, conditions: Mapping[FeatureCuts, Form]) -> None:
        tests = {test: number for number, test in enumerate(dict.fromkeys(limbed.tests.values()))}
        ways = _Ways(self._graph, [conditions[test] for test in tests])
        branches = _right_branches(limbed.tree, {node: tests[test] for node, test in limbed.tests.items()})
        middle = (max((len(way) for _, way in branches), default=0) + 1) // 2
        (first, changes), challenges = _changes(limbed), tuple(limbed.challenges)
        self._note(challenges, ONE, ONE, first)
        for node, way in branches:
            if any(changes[node]):
                # The branches below may have needed this way whole, and then it takes no further product.
                a, b = (ONE, ways.made[way]) if way in ways.made else ways.halves(way, middle)
                self._note(challenges, a, b, changes[node])

    def _note(self, challenges: tuple[int, ...], a: Form, b: Form, limbs: list[int]) -> None:
        if not (a.terms and b.terms):
            constant, b = (a.constant, b) if b.terms else (b.constant, a)
            a, limbs = ONE, [constant * limb for limb in limbs]
        pending = self._pending[challenges]
        pending.factors[a].append((b, limbs))
        pending.operands.update((a, *(node for node, _ in b.terms)))
        if len(pending.operands) >= _OPERANDS:
            self._flush(challenges)

    def _flush(self, challenges: tuple[int, ...]) -> None:
        factors = self._pending.pop(challenges).factors
        linear = factors.pop(ONE, [])
        for limb, challenge in enumerate(challenges):
            products = [(a, b) for a, others in factors.items() if (b := _weighted(others, limb)).terms]
            plain, total = _weighted(linear, limb), self._sums[challenge]
            total = Form(total.terms + plain.terms, total.constant + plain.constant)
            self._sums[challenge] = self._graph.final(products, total) if products or plain.terms else total

    def finish(self) -> list[int]:
        """The node of each challenge."""
        for challenges in list(self._pending):
            self._flush(challenges)
        return [self._graph.final((), total).terms[0][0] for total in self._sums]


def _weighted(forms: Sequence[tuple[Form, list[int]]], limb: int) -> Form:
    """The sum of forms, each times one of its limbs. A node may come twice, which only `final` allows."""
    terms, constant = [], 0
    for form, limbs in forms:
        if factor := limbs[limb]:
            constant += factor * form.constant
            for node, own in form.terms:
                terms.append((node, factor * own))
    return Form(tuple(terms), constant)
