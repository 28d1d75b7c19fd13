"""Where a pass compares, and the plaintexts that select each digit's *greater* and *equal*.

A *site* is a lane in one of the 16 runs of a group. In each *pass* a site compares its lane's feature with
one cut, and ends with the result in its first digit.

In a *single* pass each digit is selected in its own place, and half of them rotate for the first fold. In a
*paired* pass the high and the low digit of each pair are selected into one slot of two ciphertexts. The
first fold then needs no rotation, and the slots between hold as many sites again. That takes 48 rotations
of the query where single passes take 8, so it pays only from about eight passes on.

A *mirrored* pass has half the sites, since each takes its column in both rows: one for *greater* and one
for *less*, both negated. One more than their sum is *equal*, so a fold takes one ciphertext and one product.
It serves a model that fits one such pass. Even then it is skipped where its fewer sites would make gathering
dearer, or where its extra bit of noise would need a second block.
"""

from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from silentwood.circuits.packed.diagonals import Axes, count
from silentwood.circuits.packed.layout import RUNS, PackedLayout
from silentwood.fhe.interfaces import Values, Weights
from silentwood.fhe.parameters import SWAP


@cache
def _constant(value: int, bits: int) -> Values:
    """All of a selector's weights are equal, so every pass takes its own from one such array."""
    return np.full(1 << bits, value, dtype=np.int64)


@dataclass(frozen=True)
class Selection:
    layout: PackedLayout
    paired: bool = False
    mirrored: bool = False

    @property
    def axes(self) -> Axes:
        """The rotations of a query ciphertext that selectors weigh."""
        runs = (self.layout.run, RUNS)
        return ((self.layout.lanes, 3), runs, (SWAP, 2)) if self.paired else (runs,)

    def sites(self, spacing: int) -> Values:
        """The slots of the sites in the first `spacing` columns, as (sites of a lane, lanes)."""
        layout = self.layout
        starts = np.arange(0, spacing, layout.run)
        if self.paired:
            starts = np.r_[starts, (starts - layout.lanes) % spacing]
        rows = [starts // layout.run % 2] if self.mirrored else [0, 1]
        starts = np.concatenate([starts + row * layout.width for row in rows])
        return starts[:, np.newaxis] + np.arange(layout.lanes)

    def selectors(self, sites: Values, digits: Values) -> Weights:
        """Weights that compare one plane at these sites with the (digits, sites) of their cuts.

        The rows of a paired pass are greater and equal for the high digits, then for the low. A site of a
        single pass sees only the 8 values of its own row, and gets the other 8 from the slot opposite. So
        its rows are greater, greater to be swapped, equal, and equal to be swapped. A mirrored pass has
        only the first two, in which *less* goes to the row opposite.
        """
        layout = self.layout
        width, lanes = layout.width, layout.lanes
        # Narrow integers, since a large forest has hundreds of passes of half a million entries.
        arange = partial(np.arange, dtype=np.int16)
        sites, digits = sites.astype(np.int16), digits.astype(np.int16)
        place, side, turn = (
            arange(layout.digits)[:, None],
            arange(2).reshape(-1, 1, 1, 1),
            arange(RUNS)[:, None, None],
        )
        low = place % 2 * self.paired
        row, column = sites // width, (sites + lanes * (place - low)) % width
        # A site between two others starts one digit early, and so looks one further.
        ahead = low + (sites % layout.run >= lanes)
        values = RUNS * (row ^ side) + (((column + lanes * ahead) // layout.run + turn) & (RUNS - 1))
        columns = count(self.axes)
        if self.paired:
            cells, equal = 2 * low * columns + (side * RUNS + turn) * 3 + ahead, columns
        else:
            swapped = side ^ (values < digits) if self.mirrored else side
            cells, equal, row = swapped * columns + turn, 2 * columns, row ^ side
        chosen = np.flatnonzero(values != digits if self.mirrored else values >= digits)
        cells = (cells + np.int16(equal) * (values == digits)).take(chosen)
        slots = np.broadcast_to(row * width + column, values.shape).ravel().take(chosen)
        rows, weight = (2, -1) if self.mirrored else (4, 1)
        weights = _constant(weight, len(slots).bit_length())[: len(slots)]
        return replace(Weights.from_entries(rows, columns, cells, slots, weights), values=weights)
