"""The packed circuit's slots and keys, which follow from the bit width and the number of features.

An order key is sent once, as hexadecimal digits, each one-hot. Digit d (most significant first) with value v
in lane l sets one slot. At 32 bits there are 8 digits and 128 lanes:

    row v // 8      | v % 8 = 0                    | v % 8 = 1                    | ... 8 runs of 1024
                    | d = 0    | d = 1    | ...    | d = 0    | d = 1    | ...    |
                    | l 0..127 | l 0..127 |        | l 0..127 | l 0..127 |        |

A *group* is as many features as there are lanes. With fewer, lane l repeats feature l % count. A group takes
one ciphertext, and at 64 bits two *planes* of the shape above: the high digit of each byte, then the low.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np
from numpy.typing import NDArray

from silentwood.circuits.bcc import TRUE_PATHS, Distribution
from silentwood.circuits.circuit import ScoringLayout
from silentwood.circuits.manifest import Manifest
from silentwood.circuits.scores import from_fixed
from silentwood.fhe.interfaces import Values
from silentwood.fhe.parameters import PACKED_PATHS, PACKED_SCORES, SWAP, KeyPlan, Parameters, ntt_primes
from silentwood.forest.order_keys import OrderKeys

DIGIT_BITS = 4
RUNS = 8

# The level of everything after the comparisons.
LOW_LEVEL = 3
# An odd step reaches every residue of a power of two. This one also changes both lane and digit.
ODD_STEP = 149
# The least power of two that has a key at every bit width.
EVEN_STEP = 16
MOST_SEGMENTS = 32

Rings = tuple[Parameters, Parameters]
RINGS: Rings = (PACKED_PATHS, PACKED_SCORES)
# Joining the two planes is one more multiplication, which takes one more prime.
WIDE_RINGS: Rings = (Parameters("packed_wide_paths", 16384, 65537, ntt_primes(16384, 7)), PACKED_SCORES)


def rings_for(bits: int) -> Rings:
    return WIDE_RINGS if bits == 64 else RINGS


def _even_steps(width: int) -> list[int]:
    return sorted({EVEN_STEP, *(width // RUNS >> shift for shift in range(4))})


@cache
def keyed(step: int, width: int) -> tuple[int, int]:
    """A step that has a key, and how many rotations by it make this one."""
    if step == SWAP:
        return SWAP, 1
    unit = ODD_STEP if step % ODD_STEP == 0 else max(even for even in _even_steps(width) if even <= step)
    return unit, step // unit


def _distribution(width: int, features: int) -> Distribution:
    """As many segments as leave room for any tree to be split.

    A piece of a tree needs a false path for each feature above it, so a segment must hold more false paths
    than there are features. The count then follows from the manifest, and tells nothing of the trees.
    """
    distribution = Distribution(width, width // 8, min(MOST_SEGMENTS, width // 32))
    while distribution.segments > 1 and 8 * features > 7 * distribution.path_room:
        distribution = replace(distribution, segments=distribution.segments // 2)
    return distribution


class PackedLayout(ScoringLayout):
    """`rings` is for tests, which alone may choose small ones."""

    def __init__(self, manifest: Manifest, rings: Rings | None = None) -> None:
        bits = manifest.schema.bits
        paths, scores = self.rings = rings or rings_for(bits)
        self.manifest = manifest
        self.width = paths.degree // 2
        self.run = self.width // RUNS
        self.planes = 2 if bits == 64 else 1
        self.digits = bits // DIGIT_BITS // self.planes
        self.lanes = self.run // self.digits
        self.distribution = _distribution(self.width, len(manifest.schema.features))
        self.groups = -(-len(manifest.schema.features) // self.lanes)
        self.queries = self.groups * self.planes
        self.challenges = manifest.blocks
        self.results = manifest.schema.outputs

        # Each fold halves the digits. Only the first of three needs two primes above the low level.
        folds = [(self.run >> shift, LOW_LEVEL + spare) for shift, spare in ((3, 2), (2, 1), (1, 1))]
        self.folds = [(step, level) for step, level in folds if step >= self.lanes]
        # Two planes are joined at the top, where a paired pass also needs the step of the first fold.
        products = paths.top if self.planes > 1 else self.folds[0][1]
        rotations = (
            (SWAP, paths.top),
            (self.run, paths.top),
            (self.folds[0][0], products),
            *self.folds[1:],
            *((step, LOW_LEVEL) for step in (ODD_STEP, *_even_steps(self.width))),
        )
        self.key_plans = (KeyPlan(paths, LOW_LEVEL, products, rotations), KeyPlan(scores, scores.top))

    def lane_features(self, group: int) -> Values:
        """The feature in each lane of one group."""
        count = min(self.lanes, len(self.manifest.schema.features) - group * self.lanes)
        return group * self.lanes + np.arange(self.lanes) % count

    def split(self, order_keys: OrderKeys) -> Values:
        """The digits of order keys, as (planes, digits, order keys)."""
        places = np.arange(self.digits * self.planes, dtype=np.uint64)[::-1].reshape(-1, self.planes).T
        digits = order_keys >> DIGIT_BITS * places[..., np.newaxis] & (2**DIGIT_BITS - 1)
        return np.asarray(digits, dtype=np.int64)

    def encode(self, row: OrderKeys) -> list[Values]:
        plaintexts = []
        for group in range(self.groups):
            for digits in self.split(row[self.lane_features(group)]):
                slots = np.zeros(2 * self.width, dtype=np.int64)
                slots[digits.reshape(-1) * self.run + np.arange(self.run)] = 1
                plaintexts.append(slots)
        return plaintexts

    def convert(self, challenge: Values) -> Values:
        # The second row repeats the first.
        codes = TRUE_PATHS.apply(challenge[: self.width])
        return np.pad(codes, (0, self.key_plans[-1].parameters.degree - self.width))

    def decode(self, results: Sequence[int]) -> NDArray[np.float64]:
        return from_fixed(results, self.manifest.scale_bits, self.key_plans[-1].parameters.plain_modulus)
