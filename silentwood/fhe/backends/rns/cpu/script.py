"""An operation written down once, as tasks that threads may share, for `steps.perform` to run many times.

Tasks are written in an order in which one thread could do them. A step waits for just those earlier tasks
that wrote what it touches, or read what it writes, so no thread stands at a barrier while there is work.
"""

import struct
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, chain
from typing import NamedTuple

import numpy as np

from silentwood.fhe.backends.rns.cpu import steps
from silentwood.fhe.backends.rns.cpu.vector import WORD
from silentwood.fhe.backends.rns.ring import Ring
from silentwood.fhe.interfaces import Values
from silentwood.fhe.modular import centre


class Place(NamedTuple):
    """Where a polynomial under one modulus is, in bytes from the base of a slot."""

    slot: int
    offset: int


class Term(NamedTuple):
    """A polynomial times a factor, or else times a number that is `given` as the script is run.

    It may first be put in an `order`, or be a digit under a `source` prime.
    """

    place: Place
    factor: int = 1
    order: Place = Place(steps.CONSTANT, 0)
    source: int | None = None
    given: Place | None = None


# By polynomial, and then by modulus.
Grid = list[list[Place]]


def real_word(value: float) -> int:
    word: int = struct.unpack("q", struct.pack("d", value))[0]
    return word


def _real(value: float) -> Place:
    return Place(steps.CONSTANT, real_word(value))


class Script:
    """A step names its modulus by index. `scratch` is the thread's own, and is lost when a task ends."""

    def __init__(self, ring: Ring, table_size: int) -> None:
        self.ring = ring
        self.tasks: list[list[int]] = []
        self.work_rows = 0
        self._size, self._table_size = ring.degree * WORD, table_size
        self.scratch = [Place(steps.SCRATCH, row * self._size) for row in range(1, steps.SCRATCH_ROWS)]
        self._slot = steps.TABLES
        self._writers: dict[Place, int] = {}
        self._readers: defaultdict[Place, set[int]] = defaultdict(set)
        self._awaited: set[int] = set()

    @cached_property
    def code(self) -> Values:
        starts = accumulate(map(len, self.tasks), initial=len(self.tasks) + 1)
        return np.array([*(start * WORD for start in starts), *chain(*self.tasks)], dtype=np.int64)

    def _grid(self, slot: int, first: int, count: int, level: int) -> Grid:
        starts = (first + index * level for index in range(count))
        return [[Place(slot, (start + row) * self._size) for row in range(level)] for start in starts]

    def operand(self, count: int, level: int) -> Grid:
        """The next of the arrays that the script is run on."""
        self._slot += 1
        return self._grid(self._slot, 0, count, level)

    def number(self) -> Place:
        """The next operand is no array, but the `real_word` of a centred residue."""
        return self.operand(1, 1)[0][0]

    def work(self, count: int, level: int) -> Grid:
        self.work_rows += count * level
        return self._grid(steps.WORK, self.work_rows - count * level, count, level)

    def task(self) -> None:
        """Begin the next."""
        self._awaited = {len(self.tasks)}
        self.tasks.append([])

    def _step(
        self,
        kind: int,
        prime: int,
        arguments: Sequence[Place],
        read: Sequence[Place],
        written: Sequence[Place],
    ) -> None:
        task, words = len(self.tasks) - 1, self.tasks[-1]
        read, written = ([at for at in places if at.slot != steps.SCRATCH] for places in (read, written))
        needed = {self._writers.get(place, task) for place in (*read, *written)}
        needed.update(*(self._readers.pop(place, ()) for place in written))
        for earlier in sorted(needed - self._awaited):
            words += (steps.WAIT, 1, steps.CONSTANT, earlier)
        self._awaited |= needed
        self._writers.update(dict.fromkeys(written, task))
        for place in read:
            self._readers[place].add(task)
        table = steps.TABLES, prime * self._table_size
        words += (kind, 1 + len(arguments), *table, *chain(*arguments))

    def _residue(self, value: int, prime: int) -> Place:
        return _real(centre(value, self.ring.moduli[prime]))

    def forward(self, prime: int, source: Place, target: Place) -> None:
        self._step(steps.FORWARD, prime, (source, target), [source], [target])

    def inverse(self, prime: int, source: Place, target: Place, factor: int = 1) -> None:
        """The centred coefficients, times a factor."""
        scale = self._residue(factor * pow(self.ring.degree, -1, self.ring.moduli[prime]), prime)
        self._step(steps.INVERSE, prime, (source, target, scale), [source], [target])

    def mix(self, prime: int, target: Place, terms: Sequence[Term], wrap: int = 0) -> None:
        """The centred sum of terms below 2^50, plus `wrap` times the integer nearest to Σ digit / source."""
        arguments = [target, self._residue(wrap, prime)]
        for place, factor, order, source, given in terms:
            share = 0 if source is None else 1 / self.ring.moduli[source]
            arguments += (place, order, given or self._residue(factor, prime), _real(share))
        self._step(steps.MIX, prime, arguments, [term.place for term in terms], [target])

    def tensor(self, prime: int, a: Sequence[Place], b: Sequence[Place], out: Sequence[Place]) -> None:
        self._step(steps.TENSOR, prime, (*a, *b, *out), (*a, *b), out)

    def accumulate(
        self, prime: int, x: Place, pair: Sequence[Place], sums: Sequence[Place], *, transformed: bool
    ) -> None:
        """Add the transform of x times each of a pair to two sums. It may use the first of `scratch`."""
        kind = steps.ACCUMULATE if transformed else steps.FORWARD_ACCUMULATE
        self._step(kind, prime, (x, *pair, *sums, self.scratch[0]), (x, *pair), sums)
