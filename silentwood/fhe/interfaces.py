"""What a circuit may ask of a backend.

Ciphertexts and keys are opaque, and no operation changes its operands. An evaluator holds no secret and no
state of a query, so any number of threads may share it. Values are integers, taken mod t.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from silentwood.fhe.parameters import KeyPlan, Parameters

Values = NDArray[np.int64]

Ciphertext = TypeVar("Ciphertext")
KeySet = TypeVar("KeySet")
Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Weights:
    """A sparse (rows, columns) grid of plaintexts, in slots.

    Plaintext `i = row * columns + column` holds `values[starts[i]:starts[i + 1]]` at the same range of
    `slots`, and zero elsewhere. No slot occurs twice in a plaintext, no value is 0 mod t, and |value| < t.
    """

    rows: int
    columns: int
    starts: NDArray[np.int64]
    slots: NDArray[np.int32]
    values: Values

    @classmethod
    def from_entries(cls, rows: int, columns: int, cells: Values, slots: Values, values: Values) -> "Weights":
        """From parallel arrays in any order, where a cell is `row * columns + column`."""
        # A stable sort of 16-bit integers is a radix sort.
        order = np.argsort(cells.astype(np.uint16) if rows * columns <= 1 << 16 else cells, kind="stable")
        starts = np.concatenate(([0], np.cumsum(np.bincount(cells, minlength=rows * columns))))
        return cls(rows, columns, starts, slots[order].astype(np.int32), values[order])

    @classmethod
    def from_dense(cls, grid: Values) -> "Weights":
        """From an array of (rows, columns, degree) with |value| < t."""
        rows, columns, degree = grid.shape
        used = np.flatnonzero(grid != 0)
        starts = used.searchsorted(np.arange(rows * columns + 1) * degree)
        slots = (used - used // degree * degree).astype(np.int32)
        return cls(rows, columns, starts, slots, grid.reshape(-1)[used].astype(np.int64, copy=False))

    @property
    def plaintexts(self) -> int:
        """How many plaintexts are not zero."""
        return int(np.count_nonzero(np.diff(self.starts)))

    @property
    def numbering(self) -> Values:
        """As (rows, columns), each plaintext's place among those that are not zero, or -1."""
        used = np.diff(self.starts) > 0
        return np.where(used, np.cumsum(used) - 1, -1).reshape(self.rows, self.columns)

    def used(self, row: int) -> NDArray[np.intp]:
        """The columns whose plaintext in this row is not zero."""
        return np.flatnonzero(np.diff(self.starts[row * self.columns : (row + 1) * self.columns + 1]))

    def span(self, row: int, column: int) -> slice:
        cell = row * self.columns + column
        return slice(self.starts[cell], self.starts[cell + 1])


@dataclass(frozen=True, eq=False)
class Prepared:
    """Weights with whatever a backend worked out ahead for one level."""

    weights: Weights
    level: int
    encoded: Any


class Sum(NamedTuple, Generic[Ciphertext]):
    """Ciphertexts times integers, plus a constant in every slot. Noise grows by the integers' sizes."""

    terms: Sequence[tuple[Ciphertext, int]]
    constant: int = 0


Products = Sequence[tuple[Sum[Ciphertext], Sum[Ciphertext]]]


def shared_level(levels: Iterable[int]) -> int:
    """The level of an operation's operands. Kernels check no bounds, so a mismatch must stop here."""
    distinct = set(levels)
    if len(distinct) != 1:
        raise ValueError(f"the operands are at levels {sorted(distinct)}")
    return distinct.pop()


def reversed_polynomial(vector: Values) -> Values:
    """The polynomial whose product with a message has their inner product as its constant coefficient."""
    return np.concatenate((vector[:1], -vector[:0:-1]))


class Evaluator(ABC, Generic[Ciphertext, KeySet]):
    """Homomorphic operations under one parameter set. Operands of one call share a level."""

    def __init__(self, parameters: Parameters) -> None:
        self.parameters = parameters

    @abstractmethod
    def load_keys(self, plan: KeyPlan, data: bytes) -> KeySet:
        """Check and expand a peer's evaluation keys. Raises `MalformedError`."""

    @abstractmethod
    def key_memory(self, plan: KeyPlan) -> int:
        """The bytes that `load_keys` keeps."""

    @abstractmethod
    def load(self, data: bytes) -> Ciphertext:
        """Check and expand a peer's fresh ciphertext, at the top level. Raises `MalformedError`."""

    @abstractmethod
    def release(self, ciphertext: Ciphertext, keys: KeySet, *, scalar: bool = False) -> bytes:
        """Sanitise and serialise: the only way out for a ciphertext.

        Adds a fresh public-key encryption of zero, floods the noise up to Δ/4 and switches the modulus
        down. The caller answers for a noise budget of `noise.FLOODING_BUDGET`. With `scalar`, only the
        constant coefficient can be decrypted; of slots, that is their sum divided by the degree.
        """

    @abstractmethod
    def add(self, a: Ciphertext, b: Ciphertext) -> Ciphertext: ...

    @abstractmethod
    def subtract(self, a: Ciphertext, b: Ciphertext) -> Ciphertext: ...

    @abstractmethod
    def add_plain(self, a: Ciphertext, values: Values) -> Ciphertext:
        """Add `degree` slots, or coefficients where the parameters have no slots."""

    @abstractmethod
    def scale(self, a: Ciphertext, factor: int) -> Ciphertext:
        """Multiply by a constant that is not 0 mod t. Noise grows by its centred size."""

    @abstractmethod
    def multiply(self, a: Ciphertext, others: Sequence[Ciphertext], keys: KeySet) -> list[Ciphertext]:
        """`a` times each of `others`, relinearised."""

    @abstractmethod
    def rotate(self, a: Ciphertext, step: int, keys: KeySet, plus: Ciphertext | None = None) -> Ciphertext:
        """Rotate both rows left by a step that has a key, or exchange them for `SWAP`; then add `plus`."""

    @abstractmethod
    def drop(self, a: Ciphertext, level: int) -> Ciphertext:
        """Switch the modulus down to `level`, which may be the present one."""

    @abstractmethod
    def prepare(self, weights: Weights, level: int) -> Prepared:
        """Trade memory for time on weights that every query uses: `level * degree` words a plaintext."""

    @abstractmethod
    def dot(self, ciphertexts: Sequence[Ciphertext], weights: Weights | Prepared) -> list[Ciphertext]:
        """For each row of weights, the sum of its plaintexts times the ciphertexts. A row may be empty."""

    @abstractmethod
    def inner_product(self, ciphertexts: Sequence[Ciphertext], vectors: Values) -> Ciphertext:
        """For coefficients: the sum of each message's inner product with its row of `vectors`.

        It lands in the constant coefficient. The others hold partial sums: release it as a scalar.
        """

    def multiply_add(
        self, a: Ciphertext, others: Sequence[Ciphertext], plus: Ciphertext | None, level: int, keys: KeySet
    ) -> list[Ciphertext]:
        """`multiply`, then add `plus` to the first product, then `drop` each."""
        first, *rest = self.multiply(a, others, keys)
        return [self.drop(b, level) for b in (first if plus is None else self.add(plus, first), *rest)]

    def horner(
        self, a: Ciphertext, step: int, keys: KeySet, terms: Sequence[Ciphertext | None]
    ) -> Ciphertext:
        """`rotate`, and add a term, for each of the terms in turn."""
        for term in terms:
            a = self.rotate(a, step, keys, term)
        return a

    def each(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """Map a function that computes with this evaluator, on several threads if that is faster."""
        return list(map(function, items))

    def ahead(self, job: Callable[[], Result]) -> Callable[[], Result]:
        """Call what this returns once, for the job's result. A spare thread may work it out meanwhile."""
        return job

    def releaser(self, keys: KeySet, *, scalar: bool = False) -> Callable[[Ciphertext], bytes]:
        """`release`, once, for a ciphertext that is yet to be made. Its sanitiser may be drawn meanwhile."""
        return lambda ciphertext: self.release(ciphertext, keys, scalar=scalar)

    def combine(
        self,
        products: Products[Ciphertext],
        plain: Sum[Ciphertext],
        levels: range,
        keys: KeySet,
        *,
        quiet: bool = False,
    ) -> Ciphertext:
        """A sum of products and `plain`, made at level `levels.stop` and switched down to `levels.start`.

        It computes as BGV does, on *remainders*: slots times -Q mod t, for the Q of a ciphertext's own level.
        An operand may be at a higher level, and keeps its remainders and noise. The result's are divided by
        the dropped primes. A product has t times the product of its operands' noises, so they must be small.
        `quiet` relinearises prime by prime, which is slower, for a result that is multiplied with no drop.
        It runs on the calling thread. It and the three methods below are for a backend that has `bulk`.
        """
        raise NotImplementedError

    def stow(self, ciphertext: Ciphertext) -> memoryview:
        """At most 16 bytes a residue pair, good while the ciphertext lives. They are not for a peer."""
        raise NotImplementedError

    def unstow(self, data: bytes, level: int) -> Ciphertext:
        """The ciphertext that gave these bytes."""
        raise NotImplementedError

    def rest(self) -> None:
        """Give back the working memory that is not in use."""
        raise NotImplementedError


AnyEvaluator = Evaluator[Any, Any]


class Backend(ABC):
    """A maker of evaluators. With `bulk` they can `combine`, on `threads` threads at once to advantage."""

    name: str
    bulk = False
    threads = 1

    @abstractmethod
    def evaluator(self, parameters: Parameters) -> AnyEvaluator: ...


class Keyring(ABC):
    """The client's side of one round: a secret key, and the evaluation keys that go with it."""

    plan: KeyPlan

    @property
    @abstractmethod
    def evaluation_keys(self) -> bytes:
        """What `Evaluator.load_keys` takes. The same bytes every time."""

    @abstractmethod
    def encrypt(self, values: Values) -> bytes:
        """Encrypt `degree` values in [0, t) with fresh randomness."""

    def encrypt_later(self) -> Callable[[Values], bytes]:
        """`encrypt`, once. What it can do without the values may be done now."""
        return self.encrypt

    def encrypt_each(self, plaintexts: Iterable[Values], count: int) -> Iterator[bytes]:
        """`encrypt` for `count` plaintexts, in order, holding only a few at a time."""
        return map(self.encrypt, plaintexts)

    @abstractmethod
    def decrypt(self, data: bytes) -> Values:
        """The values, in [0, t), of a released ciphertext. Only a wrong size raises `MalformedError`."""

    @abstractmethod
    def decrypt_scalar(self, data: bytes) -> int:
        """The value, in [0, t), of a ciphertext that was released as a scalar."""
