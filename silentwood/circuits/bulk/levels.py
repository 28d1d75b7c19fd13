"""The level of each node of a graph, and the further nodes that bring a product's operands to one level.

A node is made at the lowest level that its users allow, since a step costs about the square of its level. So
a shallow model never pays for the ring's full depth.

A node may then rest above the level of some of its users. It can be added there as it is, but not multiplied,
for the reason that `lowering` gives. So the higher terms of a product's operand are first *brought down*, by
a node that sums them and drops one prime. Operands that have the same higher terms share that node.
"""

from collections.abc import Sequence

import numpy as np

from silentwood.circuits.bulk.graph import FINAL, INNER, SOURCE, SQUARE, Graph
from silentwood.fhe.backends.rns.cpu.compiling import compiled
from silentwood.fhe.backends.step_table import ARRAYS, END, HIGH, KIND, LOW, PRODUCTS, Integers

# A node that brings terms down serves this many later ones. After that it is cheaper made again than kept.
_KEPT_FOR = 4096
# Such nodes are found again by a hash of their terms, in a table that is always mostly free.
_PLACES = 16 * _KEPT_FOR
# A square times any scalar needs this many of the small primes, or the top one, to take its noise away.
_SQUARE_DROPS = 2


def levelled(
    graph: Graph, results: Sequence[int], low: int, top: int
) -> tuple[tuple[Integers, Integers, Integers], list[int]]:
    """The arrays of a table of just the nodes that make `results` at the level `low`, and where those are."""
    starts, heads, terms = graph.nodes.arrays
    heads = heads.copy()
    heads[results, LOW] = low
    _place(starts, heads, terms, top)
    if heads[:, HIGH].max() > top:
        raise ValueError("the graph is too deep for its ring")
    # At the worst each term is brought down by a node of its own. Pages that stay unused take no memory.
    most = len(heads) + np.count_nonzero(terms[:, 0] != END)
    new_starts, new_heads = np.zeros(most + 1, np.int32), np.empty((most, 4), np.int32)
    new_terms = np.empty((len(terms) + 2 * (most - len(heads)), 2), np.int32)
    numbers, recent = np.empty(len(heads), np.int32), np.full(_PLACES, -_KEPT_FOR - 1, np.int32)
    waiting = np.empty((np.diff(starts).max(), 2), np.int32)
    count = _align(starts, heads, terms, new_starts, new_heads, new_terms, numbers, recent, waiting)
    arrays = new_starts[: count + 1], new_heads[:count], new_terms[: new_starts[count]]
    return arrays, numbers[results].tolist()


@compiled(f"void({ARRAYS}, int64)")
def _place(starts: Integers, heads: Integers, terms: Integers, top: int) -> None:
    """Each node rests at the highest level at which a user is made. One that nothing uses stays at 0."""
    for node in range(len(heads) - 1, -1, -1):
        if heads[node, LOW]:
            heads[node, HIGH] += heads[node, LOW]
            for at in range(starts[node], starts[node + 1]):
                operand = terms[at, 0]
                if operand != END and heads[operand, LOW] < heads[node, HIGH]:
                    heads[operand, LOW] = heads[node, HIGH]
    # A digit's cubics are made, and turned, at its cube's level. Below the top, its square drops to that
    # level. That drop takes away the noise of a scalar, which gives the cube the factor that the cubics need.
    for node in range(len(heads)):
        kind, low, at = heads[node, KIND], heads[node, LOW], starts[node]
        if not low or heads[node, HIGH] > top:
            continue
        while terms[at, 0] != END:
            at += 1
        cube = terms[at - 1, 0] if at > starts[node] else END
        if kind == SOURCE:
            heads[node, LOW], heads[node, HIGH] = top, top
        elif kind == SQUARE:
            heads[node, HIGH] = top if top < low + _SQUARE_DROPS else low + _SQUARE_DROPS
        elif cube != END and heads[cube, KIND] < INNER:
            heads[node, HIGH] = heads[cube, HIGH]
            heads[node, LOW] = heads[cube, HIGH] if kind < INNER else low


@compiled(f"int64({ARRAYS}, int64, int64, int64, int32[::1])")
def _brought_down(
    starts: Integers, heads: Integers, terms: Integers, count: int, size: int, level: int, recent: Integers
) -> int:
    """The node that brings down the `size` terms after those of the first `count` nodes. It may be new."""
    start, place = starts[count], level
    for at in range(start, start + size):
        place = (place * 40503 + terms[at, 0] * 9973 + terms[at, 1]) % _PLACES
    while recent[place] >= count - _KEPT_FOR:
        node: int = recent[place]
        same = heads[node, LOW] == level and starts[node + 1] - starts[node] == size + 1
        for index in range(size):
            theirs, ours = starts[node] + index, start + index
            same = same and terms[theirs, 0] == terms[ours, 0] and terms[theirs, 1] == terms[ours, 1]
        if same:
            return node
        place = (place + 1) % _PLACES
    terms[start + size, 0], terms[start + size, 1] = END, 0
    heads[count, KIND], heads[count, PRODUCTS] = INNER, 0
    heads[count, LOW], heads[count, HIGH] = level, level + 1
    starts[count + 1], recent[place] = start + size + 1, count
    return count


@compiled(f"int64({ARRAYS}, {ARRAYS}, int32[::1], int32[::1], int32[:, ::1])")
def _align(
    starts: Integers,
    heads: Integers,
    terms: Integers,
    new_starts: Integers,
    new_heads: Integers,
    new_terms: Integers,
    numbers: Integers,
    recent: Integers,
    waiting: Integers,
) -> int:
    """Copy each node that is used, after those that bring its terms down. Until then its terms are `waiting`.

    `numbers` gets each node's place in the new table. The result is that table's length.
    """
    count = 0
    for node in range(len(heads)):
        kind, low, level = heads[node, KIND], heads[node, LOW], heads[node, HIGH]
        if not low:
            continue
        kept = higher = sums = scale = 0
        for at in range(starts[node], starts[node + 1]):
            operand, factor = terms[at, 0], terms[at, 1]
            # A plain sum that drops no prime is on its way to be an operand, unless it is a sum of leaves.
            multiplied = kind >= INNER if sums else kind == INNER and low == level
            # A leaf's scalars differ from limb to limb, but its terms do not, so each comes down alone.
            alone = kind == FINAL and sums % 2 == 0
            comes_down = operand != END and multiplied and heads[operand, LOW] > level
            if comes_down:
                if not higher:
                    scale = factor if alone else 1 if factor > 0 else -1
                free = new_starts[count] + higher
                new_terms[free, 0], new_terms[free, 1] = numbers[operand], factor // scale
                higher += 1
            if higher and (alone or operand == END):
                lower = _brought_down(new_starts, new_heads, new_terms, count, higher, level, recent)
                waiting[kept, 0], waiting[kept, 1] = lower, scale
                count, kept, higher = count + (lower == count), kept + 1, 0
            if not comes_down:
                waiting[kept, 0], waiting[kept, 1] = END if operand == END else numbers[operand], factor
                kept, sums = kept + 1, sums + (operand == END)
        for index in range(kept):
            free = new_starts[count] + index
            new_terms[free, 0], new_terms[free, 1] = waiting[index, 0], waiting[index, 1]
        for column in range(4):
            new_heads[count, column] = heads[node, column]
        new_starts[count + 1], numbers[node] = new_starts[count] + kept, count
        count += 1
    return count
