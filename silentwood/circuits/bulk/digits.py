"""From the query's ciphertexts to `digit > v`, for each base-4 digit and v = 0, 1 and 2.

A digit arrives as x = 2 digit - 3. Any function of four values is a cubic, so x^2 and x^3 are all that it
takes.

In a short batch a row has 16 slots side by side, each with a digit of its own. The cubics are taken of all 16
at once, and then *turned*: rotated by one slot, again and again, so that each digit in turn comes to the
row's first slot. The rest of the circuit is right in that slot, and what it makes of the others is masked.
A cubic is turned before it drops its prime, so that drop takes away the noise of the rotations too.
"""

from silentwood.circuits.bulk.graph import ONE, Form, Graph
from silentwood.circuits.bulk.layout import CUBIC_SCALE, BulkLayout

# `CUBIC_SCALE * [digit > v]` in x, from the constant up, for v = 0, 1 and 2.
_CUBICS = ((51, -1, -3, 1), (24, 26, 0, -2), (-3, -1, 3, 1))


class QueryDigits:
    """Digits are numbered feature by feature, from the highest. Nodes that nothing uses are never run."""

    def __init__(self, graph: Graph, layout: BulkLayout) -> None:
        self.count = layout.digits
        self._graph = graph
        self._stride = layout.stride
        self._inverse = pow(CUBIC_SCALE, -1, layout.key_plans[0].parameters.plain_modulus)
        self._above: dict[int, list[Form]] = {}

    def above(self, digit: int, value: int) -> Form:
        if digit not in self._above:
            self._open(digit // self._stride)
        return self._above[digit][value]

    def _open(self, source: int) -> None:
        graph = self._graph
        x = graph.source(source)
        square = graph.power(x, x)
        powers = ONE, x, square, graph.power(square, x)
        cubics = [Form.of(zip(powers, (c * self._inverse for c in cubic), strict=True)) for cubic in _CUBICS]
        for place in range(self._stride):
            if self._stride > 1:
                cubics = [graph.fresh_sum(cubic, turns=place > 0) for cubic in cubics]
            self._above[source * self._stride + place] = [graph.node((), cubic) for cubic in cubics]
