"""Scores in fixed point, and their blind aggregation."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from silentwood.errors import ModelError
from silentwood.fhe.interfaces import AnyEvaluator, Values
from silentwood.fhe.modular import centre
from silentwood.forest.model import LEAF, Forest

# The scale is published. Above this many bits it moves in wide steps, so it says little of the leaves.
_AMPLE_BITS = 28
_STEP_BITS = 12
_MOST_BITS = 100


def choose_scale(forest: Forest, modulus: int) -> int:
    """The bits of a scale at which no possible score, and no rounding of it, leaves ±modulus / 2."""
    if forest.edges:
        # A forest that decides is in fixed point already, and so publishes no scale.
        return 0
    low, high = forest.base.astype(np.float64), forest.base.astype(np.float64)
    largest = float(np.abs(forest.base).max())
    for tree in forest.trees:
        leaves = tree.values[tree.feature == LEAF]
        outputs = slice(tree.output, tree.output + leaves.shape[1])
        low[outputs] += leaves.min(axis=0)
        high[outputs] += leaves.max(axis=0)
        largest = max(largest, float(np.abs(leaves).max()))
    bound = float(np.abs([*low, *high, largest]).max())
    if not math.isfinite(bound):
        raise ModelError("the model has a leaf or a base score that is not a finite number")
    if bound == 0:
        return _AMPLE_BITS
    bits = min(_MOST_BITS, math.floor(math.log2(modulus // 2 - len(forest.trees) - 2) - math.log2(bound)))
    return bits if bits <= _AMPLE_BITS else bits - (bits - _AMPLE_BITS) % _STEP_BITS


def to_fixed(values: NDArray[np.float64], scale_bits: int) -> Values:
    return np.rint(np.ldexp(values, scale_bits)).astype(np.int64)


def from_fixed(residues: Sequence[int] | Values, scale_bits: int, modulus: int) -> NDArray[np.float64]:
    with np.errstate(over="ignore", under="ignore"):
        return np.ldexp(centre(np.array(residues, dtype=np.int64), modulus).astype(np.float64), -scale_bits)


def aggregate(
    evaluator: AnyEvaluator,
    replies: Sequence[Any],
    positions: Sequence[Values],
    leaves: Sequence[Values],
    base: int,
) -> Any:
    """One score, to be released as a scalar: the base, plus each block's leaves where its reply holds a 1.

    The replies hold coefficients, so one product for each block sums them, with no rotation.
    """
    vectors = np.zeros((len(replies), evaluator.parameters.degree), dtype=np.int64)
    for vector, at, values in zip(vectors, positions, leaves, strict=True):
        vector[at] = values
    constant = np.zeros(evaluator.parameters.degree, dtype=np.int64)
    constant[0] = base
    return evaluator.add_plain(evaluator.inner_product(replies, vectors), constant)
