"""A graph as steps of `Evaluator.combine`: each node gets its levels, and each term its scalar.

Products are BGV's: just after a drop the noise is so small that t times the tensor is already a ciphertext,
with no second modulus. The price is that each drop multiplies the values by a known *factor*. A scalar could
undo that, but it would multiply the noise too, which a product's operands cannot afford. So all operands at
one level carry one factor, `level_factor`. A term from a higher level is first brought down by a step of its
own, whose drop takes the scalar's noise away.

So a node's factor follows from its kind and its levels alone. A term of a plain sum takes the scalar that
turns its own factor into the one that the sum must have before its drop.
"""

import math
from collections.abc import Sequence

import numpy as np

from silentwood.circuits.bulk.graph import CUBE, FINAL, FRESH_SUM, SOURCE, SQUARE, TURNED, Graph
from silentwood.circuits.bulk.layout import CUBIC_SCALE, LOW_LEVEL, level_factor, query_factor
from silentwood.circuits.bulk.levels import levelled
from silentwood.fhe.backends.step_table import COMBINE, END, HIGH, KIND, LOAD, QUIET, TURN, StepTable
from silentwood.fhe.modular import centre
from silentwood.fhe.parameters import Parameters


def _factor(ring: Parameters, kind: int, level: int) -> int:
    """What the value of a node that rests at this level is multiplied by."""
    query, modulus = query_factor(ring), ring.plain_modulus
    if kind in (SOURCE, SQUARE, CUBE):
        power = 1 + (SOURCE, SQUARE, CUBE).index(kind)
        if level == ring.top:
            return pow(query, power, modulus)
        # The cube has the factor that the cubics need, and so the square has that over a source's.
        inverse = pow(CUBIC_SCALE * pow(query, 3 - power, modulus), -1, modulus)
        return level_factor(ring, level) ** 2 * inverse % modulus
    if kind in (FRESH_SUM, TURNED):
        return level_factor(ring, level - 1) * ring.primes[level - 1] % modulus
    return pow(level_factor(ring, level), 2 if kind == FINAL else 1, modulus)


def _rules(ring: Parameters, kind: int, low: int, high: int) -> tuple[int, int, int, int]:
    """The kind of a node's step, the inverse of its factor, its factor before its drop, and its operands'."""
    modulus, factor = ring.plain_modulus, _factor(ring, kind, low)
    # A square that is multiplied with no drop has no room for the noise of coarse digits.
    step = {SOURCE: LOAD, TURNED: TURN, SQUARE: QUIET if low == high else COMBINE}.get(kind, COMBINE)
    before = factor * math.prod(ring.primes[low:high]) % modulus
    return step, pow(factor, -1, modulus), before, level_factor(ring, high) if high < ring.top else 0


def lower(graph: Graph, results: Sequence[int], ring: Parameters) -> tuple[StepTable, list[int]]:
    """The steps that make these nodes, and the step of each."""
    (starts, heads, terms), made = levelled(graph, results, LOW_LEVEL, ring.top)
    # Few nodes differ in their kind or their levels, so the rules are worked out for one example of each.
    names = heads[:, : HIGH + 1] @ (1 << 16, 1 << 8, 1)
    _, examples, alike = np.unique(names, return_index=True, return_inverse=True)
    rules = np.array([_rules(ring, *head) for head in heads[examples, : HIGH + 1].tolist()], dtype=np.int32)
    kinds, inverses, before, multiplied = rules[alike].T

    operands, sizes = terms[:, 0], np.diff(starts)
    ends = operands == END
    # A term is in its step's plain sum if no sum has ended since that step began.
    ended = np.cumsum(ends, dtype=np.int32) - ends
    plain = ended == np.repeat(ended[starts[:-1]], sizes)
    # The terms of a product's operands have the right factor already. Their constants must be given it.
    scalars = np.where(plain, np.repeat(before, sizes), np.where(ends, np.repeat(multiplied, sizes), 1))
    scalars = scalars.astype(np.int64) * np.where(plain & ~ends, inverses[operands], 1) % ring.plain_modulus
    # A source's constant is its number. A square's scalar is on its first operand, after an empty plain sum.
    squares, numbered = heads[:, KIND] == SQUARE, starts[:-1][heads[:, KIND] == SOURCE]
    inverse = pow(query_factor(ring), -2, ring.plain_modulus)
    scalars[starts[:-1][squares] + 1] = before[squares].astype(np.int64) * inverse
    numbers = terms[numbered, 1]
    terms[:, 1] = centre(scalars * terms[:, 1], ring.plain_modulus)
    terms[numbered, 1], heads[:, KIND] = numbers, kinds
    steps = StepTable()
    steps.extend(starts, heads, terms)
    return steps, made
