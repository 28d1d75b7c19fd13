"""The packed circuit's slots and keys, which follow from the bit width and the number of features.

A key is sent once, as hexadecimal digits, each one-hot. Digit d (most significant first) with value v in
lane l sets one slot. At 32 bits there are 8 digits and 128 lanes:

    row v // 8      | v % 8 = 0                    | v % 8 = 1                    | ... 8 runs of 1024
                    | d = 0    | d = 1    | ...    | d = 0    | d = 1    | ...    |
                    | l 0..127 | l 0..127 |        | l 0..127 | l 0..127 |        |

A ciphertext carries as many features as it has lanes. With fewer, lane l repeats feature l % count.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from silentwood.circuits.bcc import TRUE_PATHS, Distribution
from silentwood.circuits.circuit import Layout
from silentwood.circuits.manifest import Manifest
from silentwood.circuits.scores import from_fixed
from silentwood.fhe.interfaces import Values
from silentwood.fhe.parameters import PACKED_PATHS, PACKED_SCORES, SWAP, KeyPlan, Parameters
from silentwood.forest.order_keys import OrderKeys

DIGIT_BITS = 4
RUNS = 8

# The level of everything after the comparisons.
LOW_LEVEL = 3
# An odd step reaches every residue of a power of two. This one also changes both lane and digit.
ODD_STEP = 149
# The step that takes over from `BABY_STEPS` odd ones in a matrix product.
BABY_STEPS = 16

Rings = tuple[Parameters, Parameters]
RINGS: Rings = (PACKED_PATHS, PACKED_SCORES)


class PackedLayout(Layout):
    """`rings` is for tests, which alone may choose small ones."""

    def __init__(self, manifest: Manifest, rings: Rings = RINGS) -> None:
        paths, scores = rings
        self.manifest = manifest
        self.width = paths.degree // 2
        self.run = self.width // RUNS
        self.digits = manifest.schema.bits // DIGIT_BITS
        self.lanes = self.run // self.digits
        self.distribution = Distribution(self.width, self.width // 8)
        self.queries = -(-len(manifest.schema.features) // self.lanes)
        self.challenges = manifest.blocks
        self.results = manifest.schema.outputs

        # Each fold halves the digits. Only the first of three needs every prime.
        folds = [(self.run // 8, paths.top), (self.run // 4, paths.top - 1), (self.run // 2, paths.top - 1)]
        self.folds = [(step, level) for step, level in folds if step >= self.lanes]
        self.strides = sorted({BABY_STEPS, *(self.run >> shift for shift in range(4))})
        rotations = (
            (SWAP, paths.top),
            (self.run, paths.top),
            *self.folds,
            *((step, LOW_LEVEL) for step in (ODD_STEP, *self.strides)),
        )
        self.key_plans = (KeyPlan(paths, LOW_LEVEL, self.folds[0][1], rotations), KeyPlan(scores, scores.top))

    def lane_features(self, query: int) -> Values:
        """The feature in each lane of one query ciphertext."""
        count = min(self.lanes, len(self.manifest.schema.features) - query * self.lanes)
        return query * self.lanes + np.arange(self.lanes) % count

    def split(self, keys: Values) -> Values:
        """The digits of keys, on a new first axis."""
        shifts = DIGIT_BITS * np.arange(self.digits - 1, -1, -1)
        return np.asarray(keys >> shifts[:, np.newaxis] & (2**DIGIT_BITS - 1))

    def encode(self, row: OrderKeys) -> list[Values]:
        plaintexts = []
        for query in range(self.queries):
            digits = self.split(row[self.lane_features(query)].astype(np.int64)).reshape(-1)
            slots = np.zeros(2 * self.width, dtype=np.int64)
            slots[digits * self.run + np.arange(self.run)] = 1
            plaintexts.append(slots)
        return plaintexts

    def convert(self, challenge: Values) -> Values:
        # The second row repeats the first.
        codes = TRUE_PATHS.apply(challenge[: self.width])
        return np.pad(codes, (0, self.key_plans[-1].parameters.degree - self.width))

    def decode(self, results: Sequence[int]) -> NDArray[np.float64]:
        return from_fixed(results, self.manifest.scale_bits, self.key_plans[-1].parameters.plain_modulus)
