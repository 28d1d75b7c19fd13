"""Where a query's bits lie in the slots, with and without compression.

The slots, first row then second, are cut into `repetition` equal lanes. A lane gives each feature one slot
for every height of its point encoding. Ciphertext j holds bit j of every code word, the same in each lane,
so that the server can compare a feature with another cut in each:

    lane 0                          lane 1
    | f0: h0 h1 .. | f1: h0 h1 .. | | f0: h0 h1 .. | f1: h0 h1 .. | ...

Compression sends each bit once: lane l of ciphertext c then holds bit `c * repetition + l`.
Features that outnumber a whole ciphertext go in further groups of ciphertexts, each of one lane.
"""

from dataclasses import dataclass

import numpy as np

from silentwood.circuits.paper.codes import CODE_LENGTHS, point
from silentwood.fhe.interfaces import Values
from silentwood.fhe.parameters import SWAP


def repetition_for(cuts: int, features: int, bits: int, degree: int) -> int:
    """The lanes for `cuts` comparisons on one feature: the next power of two, or else as many as fit."""
    fitting = max(1, degree // (max(1, features) * bits))
    return min(1 << (max(1, cuts) - 1).bit_length(), 1 << (fitting.bit_length() - 1))


@dataclass(frozen=True)
class Lanes:
    degree: int
    bits: int
    features: int
    repetition: int
    compressed: bool

    @property
    def width(self) -> int:
        """The slots of a lane."""
        return self.degree // self.repetition

    @property
    def code_length(self) -> int:
        return CODE_LENGTHS[self.bits]

    @property
    def group_features(self) -> int:
        return self.width // self.bits

    @property
    def groups(self) -> int:
        return max(1, -(-self.features // self.group_features))

    @property
    def packing(self) -> int:
        """How many bits of a code word share a ciphertext."""
        return min(self.repetition, self.code_length) if self.compressed else 1

    @property
    def group_ciphertexts(self) -> int:
        return -(-self.code_length // self.packing)

    @property
    def spreading_steps(self) -> tuple[int, ...]:
        """Rotating and adding by each of these in turn copies any one lane to all: the decompression."""
        if self.packing == 1:
            return ()
        return (*(self.width << k for k in range(self.repetition.bit_length() - 2)), SWAP)

    @property
    def folding_steps(self) -> tuple[int, ...]:
        """Rotating and adding by each of these in turn sums a feature's heights into its first slot."""
        return tuple(1 << k for k in range(self.bits.bit_length() - 1))

    def encode(self, keys: Values) -> list[Values]:
        """The query's plaintexts, group by group."""
        group, index = np.divmod(np.arange(self.features)[:, None, None], self.group_features)
        slot = index * self.bits + np.arange(self.bits)[:, None]
        ciphertext, lane = np.divmod(point(keys, self.bits), self.packing)
        slots = np.zeros((self.groups, self.group_ciphertexts, self.repetition, self.width), dtype=np.int64)
        slots[group, ciphertext, lane if self.compressed else slice(None), slot] = 1
        return list(slots.reshape(-1, self.degree))
