"""Steps of `Evaluator.combine` in three flat arrays, so that millions are small and kernels can walk them.

A step has a row of `heads`, and the rows of `terms` from its own entry of `starts` to the next. Those are its
plain sum, and then both sums of each product. A term is an earlier step and its factor. A sum ends with `END`
and its constant. So a step that makes (a - b) (c + 1) + 5 d has these terms:

    (d, 5) (END, 0)    (a, 1) (b, -1) (END, 0)    (c, 1) (END, 1)
"""

from array import array
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from silentwood.fhe.backends.rns.cpu.compiling import compiled
from silentwood.fhe.interfaces import Products, Sum

Integers = NDArray[np.int32]
# A sum's terms and its constant.
_Listed = tuple[Iterable[tuple[int, int]], int]

END = -1
# The columns of `heads`. A step is made at the level HIGH, and rests at LOW.
KIND, LOW, HIGH, PRODUCTS = range(4)
# The kinds of step. QUIET is COMBINE with `quiet`. LOAD takes the query's ciphertext whose number is its
# constant, and TURN rotates its one term by one slot.
COMBINE, QUIET, LOAD, TURN = range(4)
# The next use of a step that has none left.
NEVER = np.iinfo(np.int32).max
# The arrays of a table, in a kernel's signature.
ARRAYS = "int32[::1], int32[:, ::1], int32[:, ::1]"


class Step(NamedTuple):
    """A kind of step, and the arguments of `combine`."""

    kind: int
    products: Products[Any]
    plain: Sum[Any]
    levels: range


class StepTable:
    """It grows in place, which it cannot while any of its `arrays` is held."""

    def __init__(self) -> None:
        self._starts, self._heads, self._terms = array("i", [0]), array("i"), array("i")

    def __len__(self) -> int:
        return len(self._starts) - 1

    @property
    def term_count(self) -> int:
        return self._starts[-1]

    @property
    def nbytes(self) -> int:
        return sum(words.__sizeof__() for words in (self._starts, self._heads, self._terms))

    @property
    def arrays(self) -> tuple[Integers, Integers, Integers]:
        """Views of `starts`, `heads` and `terms`."""
        starts, heads, terms = (np.asarray(words) for words in (self._starts, self._heads, self._terms))
        return starts, heads.reshape(-1, 4), terms.reshape(-1, 2)

    def append(
        self, kind: int, low: int, high: int, products: Sequence[tuple[_Listed, _Listed]], plain: _Listed
    ) -> int:
        """The new step's number."""
        words: list[int] = []
        for sums in ((plain,), *products):
            for terms, constant in sums:
                for term in terms:
                    words += term
                words += END, constant
        self._heads.fromlist([kind, low, high, len(products)])
        self._terms.fromlist(words)
        self._starts.append(len(self._terms) >> 1)
        return len(self._starts) - 2

    def extend(self, starts: Integers, heads: Integers, terms: Integers) -> None:
        """Append the steps of another table, which are then numbered after these."""
        moved = terms.copy()
        moved[:, 0] += (terms[:, 0] != END) * np.int32(len(self))
        self._starts.frombytes((starts[1:] + self.term_count).tobytes())
        self._heads.frombytes(heads.tobytes())
        self._terms.frombytes(moved.tobytes())

    def level(self, step: int) -> int:
        """That at which it rests."""
        return self._heads[4 * step + LOW]

    def span(self, step: int) -> slice:
        """Its rows of `terms`."""
        return slice(self._starts[step], self._starts[step + 1])

    def operands(self, step: int) -> list[int]:
        """For each of its rows of `terms`, an earlier step or `END`."""
        return self._terms[2 * self._starts[step] : 2 * self._starts[step + 1] : 2].tolist()

    def drops(self, step: int) -> int:
        return self._heads[4 * step + HIGH] - self._heads[4 * step + LOW]

    def filled(self, step: int, ciphertexts: Mapping[int, Any]) -> Step:
        """The step, with the ciphertexts of its operands in place of their numbers."""
        kind, low, high, _ = self._heads[4 * step : 4 * step + 4]
        words = iter(self._terms[2 * self._starts[step] : 2 * self._starts[step + 1]])
        sums: list[Sum[Any]] = []
        terms: list[tuple[Any, int]] = []
        for operand in words:
            if operand == END:
                sums.append(Sum(terms, next(words)))
                terms = []
            else:
                terms.append((ciphertexts[operand], next(words)))
        return Step(
            kind, [(sums[at], sums[at + 1]) for at in range(1, len(sums), 2)], sums[0], range(low, high)
        )


class Uses:
    """When each step of a table is needed.

    `first` and `last` are by step: its first user or `NEVER`, and its last user or itself. `following` is by
    term: the next step after this term's own that has the same operand, or `NEVER`.
    """

    def __init__(self, steps: StepTable) -> None:
        self.first = np.full(len(steps), NEVER, dtype=np.int32)
        self.last = np.arange(len(steps), dtype=np.int32)
        self.following = np.empty(steps.term_count, dtype=np.int32)
        _link(*steps.arrays, self.first, self.last, self.following)

    def most_alive(self, among: NDArray[np.integer], lingering: int = 0) -> int:
        """Of these ascending steps, if each lives until `lingering` steps after its last user."""
        ends = np.sort(self.last[among])
        gone = np.searchsorted(ends, (among - lingering).astype(np.int32))
        return int((np.arange(1, len(among) + 1) - gone).max(initial=0))


@compiled(f"void({ARRAYS}, int32[::1], int32[::1], int32[::1])")
def _link(
    starts: Integers, heads: Integers, terms: Integers, first: Integers, last: Integers, following: Integers
) -> None:
    for step in range(len(heads) - 1, -1, -1):
        for at in range(starts[step], starts[step + 1]):
            following[at] = NEVER if terms[at, 0] == END else first[terms[at, 0]]
        for at in range(starts[step], starts[step + 1]):
            operand = terms[at, 0]
            if operand != END:
                if first[operand] == NEVER:
                    last[operand] = step
                first[operand] = step
