"""A sparse matrix applied to a periodic ciphertext, by its diagonals, with baby and giant steps.

The input has period 2H, and its second row is its first moved by H. So H rotations bring every cell to
every column, in one row or the other. They are the sums of a baby and a giant offset, each built along
axes whose steps all have keys.
"""

from dataclasses import dataclass

import numpy as np

from silentwood.circuits.packed.layout import BABY_STEPS, ODD_STEP
from silentwood.fhe.interfaces import Values, Weights

# A step and how many multiples of it, from 0. Earlier axes vary fastest.
Axes = tuple[tuple[int, int], ...]

_MIDDLE_STEPS = 8


def _offsets(axes: Axes) -> Values:
    offsets = np.zeros(1, dtype=np.int64)
    for step, count in axes:
        offsets = (step * np.arange(count)[:, np.newaxis] + offsets).reshape(-1)
    return offsets


@dataclass(frozen=True, eq=False)
class Diagonals:
    """For each distance from a column to a cell: its plaintext in the grid, its row and its giant offset."""

    width: int
    babies: Axes
    giants: Axes
    shape: tuple[int, int]
    plaintext: Values
    row_start: Values
    giant_offset: Values

    @classmethod
    def of(cls, period: int, width: int) -> "Diagonals":
        half = period // 2
        middle = min(_MIDDLE_STEPS, half // BABY_STEPS)
        stride = BABY_STEPS * middle
        # Babies take enough of the last axis to be about the square root of H.
        shared = max(1, (1 << (half.bit_length() - 1) // 2) // BABY_STEPS)
        babies = ((ODD_STEP, BABY_STEPS), (stride, shared))
        giants = ((BABY_STEPS, middle), (stride * shared, half // (stride * shared)))
        giant_offsets, baby_offsets = _offsets(giants), _offsets(babies)
        distances = (giant_offsets[:, np.newaxis] + baby_offsets).reshape(-1)
        entry = np.argsort(np.concatenate((distances, distances + half)) % period)
        rows, plaintext = np.divmod(entry, half)
        shape = (len(giant_offsets), len(baby_offsets))
        return cls(
            width, babies, giants, shape, plaintext, rows * width, giant_offsets[plaintext // shape[1]]
        )

    def weights(self, columns: Values, cells: Values, values: Values) -> Weights:
        """The grid that adds each value times its cell to its column, once the two rows are summed."""
        distances = (cells - columns) & (len(self.plaintext) - 1)
        slots = self.row_start[distances] + ((columns + self.giant_offset[distances]) & (self.width - 1))
        return Weights.from_entries(*self.shape, self.plaintext[distances], slots, values)
