"""Point and range-cover encodings with constant-weight codes, as in RCC-PDTE (Mahdavi et al., 2023).

Keys are the leaves of a complete binary tree, in which the ancestor of a key at height h is `key >> h`.
A key is above a cut exactly when one of its ancestors is in the cut's cover, and never is more than one.
Every node's code word has `WEIGHT` ones, so two words share that many only if they are the same.
"""

import math

import numpy as np
from numpy.typing import NDArray

from silentwood.fhe.interfaces import Values

WEIGHT = 8

# By bit width, the shortest length with a word for every key.
CODE_LENGTHS = {16: 19, 32: 64}

_BINOMIALS = np.array(
    [[math.comb(n, k) for n in range(max(CODE_LENGTHS.values()))] for k in range(WEIGHT + 1)], dtype=np.int64
)


def code_words(numbers: Values) -> Values:
    """Where each number's word has its ones, on a new last axis: the combinatorial number system."""
    ones = np.empty((*numbers.shape, WEIGHT), dtype=np.int64)
    for k in range(WEIGHT, 0, -1):
        position = np.searchsorted(_BINOMIALS[k], numbers, side="right") - 1
        numbers = numbers - _BINOMIALS[k, position]
        ones[..., k - 1] = position
    return ones


def point(keys: Values, bits: int) -> Values:
    """The words of each key's ancestors, as (keys, heights, WEIGHT). No cover holds the root."""
    return code_words(keys[:, None] >> np.arange(bits))


def cover(cuts: Values, bits: int) -> tuple[Values, NDArray[np.bool_]]:
    """The subtrees that hold the keys above each cut: their words, and the heights at which there is one.

    They are the right siblings of the cut's own ancestors.
    """
    ancestors = cuts[:, None] >> np.arange(bits)
    return code_words(ancestors | 1), ancestors & 1 == 0
