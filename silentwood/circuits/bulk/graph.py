"""Arithmetic on slots mod t, as a graph of sums of products. It knows no levels yet, only depths.

A node is a whole sum of products, because that takes only one relinearisation however long it is, and one
division then takes away the special prime and the dropped one together.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from silentwood.fhe.backends.step_table import END, StepTable

# The kinds of node. The first five are *fresh*: polynomials in a ciphertext of the query's, which is a
# SOURCE. An INNER node may be multiplied. A FINAL one is a sum of leaves, and never is.
SOURCE, SQUARE, CUBE, FRESH_SUM, TURNED, INNER, FINAL = range(7)


class Form(NamedTuple):
    """Nodes times integers, in the order of the graph, plus a constant. Equal forms compare equal."""

    terms: tuple[tuple[int, int], ...] = ()
    constant: int = 0

    @classmethod
    def of(cls, scaled: Iterable[tuple["Form", int]]) -> "Form":
        factors: dict[int, int] = {}
        constant = 0
        for (terms, own), scale in scaled:
            constant += scale * own
            for node, factor in terms:
                factors[node] = factors.get(node, 0) + scale * factor
        return cls(tuple([term for term in sorted(factors.items()) if term[1]]), constant)

    def minus(self, other: "Form") -> "Form":
        if self.terms and other.terms and self.terms[-1][0] >= other.terms[0][0]:
            return Form.of([(self, 1), (other, -1)])
        negated = [(node, -factor) for node, factor in other.terms]
        return Form((*self.terms, *negated), self.constant - other.constant)


ZERO, ONE = Form(), Form((), 1)
# A form's terms and constant, where the terms need not be in order, and a node may come twice.
LooseForm = tuple[Sequence[tuple[int, int]], int]


class GraphFullError(Exception):
    """A graph would pass its most terms."""


class Graph:
    """`nodes` come after their operands, in the order in which they are best computed.

    They are held as steps are. Until they get their levels, LOW is 0 and HIGH counts the primes they drop.
    """

    def __init__(self, most_terms: int) -> None:
        self.nodes = StepTable()
        self._most_terms = most_terms
        self._depths: list[int] = []

    def _append(
        self, kind: int, products: Sequence[tuple[LooseForm, LooseForm]], plain: LooseForm, drops: int = 0
    ) -> Form:
        if self.nodes.term_count > self._most_terms:
            raise GraphFullError
        return Form(((self.nodes.append(kind, 0, drops, products, plain), 1),))

    def depth(self, *forms: Form) -> int:
        """The levels that they are below the query, at the least."""
        depths = self._depths
        for node in range(len(depths), len(self.nodes)):
            deepest = max((depths[each] for each in self.nodes.operands(node) if each != END), default=0)
            depths.append(deepest + self.nodes.drops(node))
        return max((depths[node] for form in forms for node, _ in form.terms), default=0)

    def source(self, index: int) -> Form:
        """The query's ciphertext of this number."""
        return self._append(SOURCE, (), Form((), index))

    def power(self, a: Form, b: Form) -> Form:
        """A source times itself, or that square times the source."""
        return self._append(SQUARE if a == b else CUBE, [(a, b)], ZERO)

    def fresh_sum(self, plain: Form, turns: bool) -> Form:
        """A sum of fresh nodes that drops no prime. One that `turns` is one node, rotated by a slot."""
        return self._append(TURNED if turns else FRESH_SUM, (), plain)

    def node(self, products: Sequence[tuple[Form, Form]], plain: Form = ZERO, drops: bool = True) -> Form:
        """It `drops` one prime, as it must if it has products, or none."""
        assert drops or not products
        return self._append(INNER, products, plain, drops)

    def final(self, products: Sequence[tuple[LooseForm, LooseForm]], plain: LooseForm) -> Form:
        return self._append(FINAL, products, plain)

    def sum(self, products: Iterable[tuple[Form, Form]]) -> Form:
        """As `node`, but a product with a constant costs nothing, and nor does a sum of only those."""
        kept, linear = separated(products)
        plain = Form.of(linear) if linear else ZERO
        return self._append(INNER, kept, plain, 1) if kept else plain


def separated(
    products: Iterable[tuple[Form, Form]],
) -> tuple[list[tuple[Form, Form]], list[tuple[Form, int]]]:
    """The products of two ciphertexts, and the rest as forms with their scales."""
    kept, linear = [], []
    for a, b in products:
        if a.terms and b.terms:
            kept.append((a, b))
        else:
            linear.append((a, b.constant) if a.terms else (b, a.constant))
    return kept, linear
