"""Where the values of a deciding round go among the slots.

Every such round has one shape. For each row the client sends some *groups* of *inputs*. For each group the
server answers with some *outputs*, each of which is a secret linear form in that group's inputs.

In a batch a slot is a row, so each input and each output is a ciphertext, and the server adds up products. A
short batch has too few rows to fill one, so several groups lie side by side in it.

A single row's inputs all fit in one ciphertext. The server cannot add slots together without rotations, so it
multiplies each input by its factor where it stands, and the client adds up the slots of a group. To work on
several outputs at once, the client sends as many copies of its inputs as fit:

    | copy 0                        | copy 1                        | ... | spare, all 0
    | group 0       | group 1 | ... | group 0       | group 1 | ... |
    | input 0, 1 .. |

Copy c of the server's ciphertext k then holds output `k * copies + c` of every group.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from silentwood.fhe.interfaces import Values
from silentwood.fhe.parameters import Parameters


@dataclass(frozen=True)
class Packing(ABC):
    """One round's counts, and the client's side of it. `sent` and `answered` count ciphertexts."""

    ring: Parameters
    rows: int
    groups: int
    inputs: int
    outputs: int

    @property
    @abstractmethod
    def sent(self) -> int: ...

    @property
    @abstractmethod
    def answered(self) -> int: ...

    @abstractmethod
    def pack(self, groups: Iterable[Values]) -> Iterator[Values]:
        """The client's plaintexts, from each group's (inputs, rows)."""

    @abstractmethod
    def unpack(self, answers: Iterable[Values]) -> Iterator[Values]:
        """Each group's (outputs, rows), from the decrypted answers."""


class RowPacking(Packing):
    @property
    def copies(self) -> int:
        return min(self.outputs, self.ring.degree // (self.groups * self.inputs))

    @property
    def sent(self) -> int:
        return 1

    @property
    def answered(self) -> int:
        return -(-self.outputs // self.copies)

    def slots(self, values: Values) -> Values:
        """The plaintexts, as (count, degree), that hold an array of (copies or outputs, groups, inputs)."""
        whole = np.pad(values.reshape(len(values), -1), ((0, -len(values) % self.copies), (0, 0)))
        used = whole.reshape(len(whole) // self.copies, -1)
        return np.pad(used, ((0, 0), (0, self.ring.degree - used.shape[1])))

    def pack(self, groups: Iterable[Values]) -> Iterator[Values]:
        return iter(self.slots(np.tile(np.hstack(list(groups)).T, (self.copies, 1, 1))))

    def unpack(self, answers: Iterable[Values]) -> Iterator[Values]:
        used = np.stack(list(answers))[:, : self.copies * self.groups * self.inputs]
        sums = used.reshape(-1, self.groups, self.inputs).sum(axis=2) % self.ring.plain_modulus
        yield from sums[: self.outputs].T[..., np.newaxis]


class BatchPacking(Packing):
    """All the rows of each group lie end to end, and are cut into *parts* that fill a ciphertext.

    Ciphertexts go by part, and then by input or output.
    """

    @property
    def width(self) -> int:
        """The rows of a *piece*: those of one group in one part."""
        return min(self.rows, self.ring.degree)

    @property
    def parts(self) -> list[list[tuple[int, int]]]:
        """The group and the first row of each piece of each part."""
        pieces = list(product(range(self.groups), range(0, self.rows, self.width)))
        count = self.ring.degree // self.width
        return [pieces[start : start + count] for start in range(0, len(pieces), count)]

    @property
    def sent(self) -> int:
        return len(self.parts) * self.inputs

    @property
    def answered(self) -> int:
        return len(self.parts) * self.outputs

    def filled(self, pieces: Sequence[NDArray[Any]]) -> Values:
        """Arrays with rows on the last axis, side by side, and then zeros up to the ring's degree."""
        spare = np.zeros_like(
            pieces[0], shape=(*pieces[0].shape[:-1], self.ring.degree - len(pieces) * self.width)
        )
        return np.concatenate((*pieces, spare), axis=-1)

    def pack(self, groups: Iterable[Values]) -> Iterator[Values]:
        pieces = (piece for inputs in groups for piece in np.hsplit(inputs, self.rows // self.width))
        for part in self.parts:
            yield from self.filled(list(islice(pieces, len(part))))

    def unpack(self, answers: Iterable[Values]) -> Iterator[Values]:
        unread = iter(answers)
        parts = (np.stack(list(islice(unread, self.outputs))) for _ in self.parts)
        pieces = (piece for part in parts for piece in np.hsplit(part, self.ring.degree // self.width))
        for _ in range(self.groups):
            yield np.hstack(list(islice(pieces, self.rows // self.width)))
