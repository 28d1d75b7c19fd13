"""Arithmetic on slots mod t, as a graph of sums of products. It knows no levels yet, only depths.

A node is a whole sum of products, because that takes only one relinearisation however long it is, and one
division then takes away the special prime and the dropped one together.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple


class Form(NamedTuple):
    """Nodes times integers, in the order of the graph, plus a constant. Equal forms compare equal."""

    terms: tuple[tuple[int, int], ...] = ()
    constant: int = 0

    @classmethod
    def of(cls, scaled: Iterable[tuple["Form", int]]) -> "Form":
        factors: dict[int, int] = {}
        constant = 0
        for form, scale in scaled:
            constant += scale * form.constant
            for node, factor in form.terms:
                factors[node] = factors.get(node, 0) + scale * factor
        return cls(tuple(term for term in sorted(factors.items()) if term[1]), constant)

    def minus(self, other: "Form") -> "Form":
        return Form.of([(self, 1), (other, -1)])


ZERO, ONE = Form(), Form((), 1)


@dataclass(slots=True)
class Node:
    """A sum of `products` and `plain`, or the query's ciphertext number `source`.

    It `drops` one prime or none. `depth` counts the levels that it is below the query at the least. A `fresh`
    node is a polynomial in a ciphertext of the query's, and may be `turned` by one slot. A `final` one is a
    sum of leaves, never multiplied.
    """

    products: Sequence[tuple[Form, Form]]
    plain: Form
    drops: bool
    depth: int
    fresh: bool = False
    final: bool = False
    source: int | None = None
    turned: bool = False


class Graph:
    """`nodes` come after their operands, in the order in which they are best computed."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []

    def _append(self, node: Node) -> Form:
        self.nodes.append(node)
        return Form(((len(self.nodes) - 1, 1),))

    def depth(self, *forms: Form) -> int:
        return max((self.nodes[node].depth for form in forms for node, _ in form.terms), default=0)

    def source(self, index: int) -> Form:
        return self._append(Node((), ZERO, False, 0, fresh=True, source=index))

    def power(self, a: Form, b: Form) -> Form:
        """The product of two fresh nodes."""
        return self._append(Node([(a, b)], ZERO, False, 0, fresh=True))

    def fresh_sum(self, plain: Form, turns: bool) -> Form:
        """A sum of fresh nodes that drops no prime. One that `turns` is one node, rotated by a slot."""
        return self._append(Node((), plain, False, 0, fresh=True, turned=turns))

    def node(self, products: Sequence[tuple[Form, Form]], plain: Form = ZERO, drops: bool = True) -> Form:
        return self._append(Node(products, plain, drops, self.depth(plain, *chain(*products)) + drops))

    def final(self, products: Sequence[tuple[Form, Form]], plain: Form) -> Form:
        return self._append(Node(products, plain, False, self.depth(plain, *chain(*products)), final=True))

    def sum(self, products: Iterable[tuple[Form, Form]]) -> Form:
        """As `node`, but a product with a constant costs nothing, and nor does a sum of only those."""
        kept, linear = separated(products)
        plain = Form.of(linear)
        return self.node(kept, plain) if kept else plain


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
