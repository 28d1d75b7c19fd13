"""The CPU as a device of the RNS evaluator: it lays out operands and hands their addresses to the kernels.

Every array whose address is passed is held in a variable until the call returns.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np

from silentwood.cores import usable_cores
from silentwood.fhe.backends.rns.cpu import combining, ntt, operations, plaintexts, steps, tensors
from silentwood.fhe.backends.rns.cpu.memory import Buffer, Pool
from silentwood.fhe.backends.rns.cpu.script import Script, real_word
from silentwood.fhe.backends.rns.cpu.team import Team
from silentwood.fhe.backends.rns.cpu.vector import WORD
from silentwood.fhe.backends.rns.evaluator import RnsBackend
from silentwood.fhe.backends.rns.kernels import Kernels
from silentwood.fhe.backends.rns.ring import Conversion, Ring
from silentwood.fhe.interfaces import Item, Products, Result, Sum, Values, Weights
from silentwood.fhe.modular import centre
from silentwood.fhe.parameters import Digits

# Scripts take their working memory in multiples of this many polynomials, so that most share one size.
_WORK_ROWS = 128


def _written(ring: Ring, table_size: int, write: Callable[..., None], *options: object) -> Script:
    script = Script(ring, table_size)
    write(script, *options)
    return script


def _shape(buffer: Buffer | None) -> operations.Shape:
    return (0, 0) if buffer is None else buffer.shape[:2]


def _addresses(buffers: Sequence[Buffer | int | None]) -> Values:
    return np.array(
        [each.address if isinstance(each, Buffer) else each or 0 for each in buffers], dtype=np.int64
    )


class CpuKernels(Kernels[Buffer]):
    coarse = True

    def __init__(self, ring: Ring, team: Team) -> None:
        super().__init__(ring)
        if ring.degree < ntt.SMALLEST_DEGREE:
            raise ValueError(f"the degree must be at least {ntt.SMALLEST_DEGREE}")
        self._team = team
        self._pool: Pool = {}
        self._degree = ring.degree
        self._entries = ntt.entries(ring.degree)
        self._positions = np.argsort(self._entries)
        self._slot_offsets = self._positions[ring.slot_entries] * WORD
        tables = np.stack([ntt.table(ring, index) for index in range(len(ring.moduli))])
        self._tables = Buffer(1, *tables.shape)
        self._tables.array[0] = tables
        self._automorphisms: dict[int, Buffer] = {}
        self._script = cache(partial(_written, ring, tables[0].nbytes))
        self._combining = cache(partial(combining.constants, ring))

    def _buffer(self, polynomials: int, moduli: int, degree: int) -> Buffer:
        return Buffer(polynomials, moduli, degree, self._pool)

    def _perform(self, script: Script, *operands: Buffer | int | None) -> None:
        rows = script.work_rows + self._team.size * steps.SCRATCH_ROWS
        work = self._buffer(-(-rows // _WORK_ROWS), _WORK_ROWS, self._degree)
        code, bases = script.code, _addresses([None, None, work, self._tables, *operands])
        scratch = work.address + script.work_rows * self._degree * WORD
        self._team.run(
            steps.perform,
            len(script.tasks),
            self._degree,
            code.ctypes.data,
            bases.ctypes.data,
            scratch,
        )

    def _table(self, index: int) -> int:
        return self._tables.address + index * self._tables.shape[2] * WORD

    def adopt(self, transformed: Values, moduli: Sequence[int]) -> Buffer:
        # One polynomial is a message. More are a key.
        out = Buffer(
            len(transformed), len(moduli), self._degree, self._pool if len(transformed) == 1 else None
        )
        source, size = np.ascontiguousarray(transformed, dtype=np.int64), self._degree * WORD
        start, entries = source.ctypes.data, self._entries.ctypes.data
        for row, index in enumerate([*moduli] * len(source)):
            plaintexts.take_in(
                start + row * size, entries, size, self._table(index), out.address + row * size
            )
        return out

    def transform(self, a: Buffer, out: Buffer, first: int, back: bool) -> Buffer:
        self._perform(self._script(operations.transform, _shape(a), first, back), a, out)
        return out

    def forward(self, coefficients: Values, level: int) -> Buffer:
        out = self._buffer(len(coefficients), level, self._degree)
        out.array[:] = coefficients
        return self.transform(out, out, 0, back=False)

    def inverse(self, a: Buffer, first: int = 0) -> Values:
        out = self.transform(a, self._buffer(*a.shape), first, back=True)
        centred = out.array.astype(np.int64)
        moduli = np.array(self.ring.moduli[first : first + a.shape[1]])[:, np.newaxis]
        centred += centred >> 63 & moduli
        return centred

    def linear(self, a: Buffer | None, b: Buffer, factors: Sequence[int]) -> Buffer:
        out = self._buffer(*(a or b).shape)
        level = out.shape[1]
        words = [real_word(centre(*pair)) for pair in zip(factors, self.ring.moduli[:level], strict=True)]
        self._perform(self._script(operations.linear, _shape(a)[0], _shape(b), level), *words, a, b, out)
        return out

    def convert(self, x: Buffer, conversion: Conversion, w: Buffer | None = None) -> Buffer:
        out = self._buffer(x.shape[0], len(conversion.targets), self._degree)
        self._perform(self._script(operations.convert, conversion, _shape(x), _shape(w)), x, w, out)
        return out

    def tensor(self, a: Buffer, b: Buffer, first: int = 0) -> Buffer:
        out = self._buffer(3, *a.shape[1:])
        self._perform(self._script(operations.tensor, a.shape[1], first), a, b, out)
        return out

    def _order(self, element: int) -> Buffer:
        """For each position, the byte offset of the residue that an automorphism brings there, in 32 bits."""
        if element not in self._automorphisms:
            order = self._buffer(1, 1, self._degree // 2)
            order.array.view(np.uint32)[:] = (
                self._positions[self.ring.automorphism(element)[self._entries]] * WORD
            )
            self._automorphisms.setdefault(element, order)
        return self._automorphisms[element]

    def switch_key(self, a: Buffer, element: int, key: Buffer, plus: Buffer | None = None) -> Buffer:
        return self.horner(a, element, key, [plus])

    def horner(self, a: Buffer, element: int, key: Buffer, terms: Sequence[Buffer | None]) -> Buffer:
        out, present = self._buffer(2, *a.shape[1:]), tuple(term is not None for term in terms)
        script = self._script(operations.switch_key, _shape(a), _shape(key), present)
        self._perform(script, a, key, self._order(element), *terms, out)
        return out

    def multiply(
        self, a: Buffer, others: Sequence[Buffer], key: Buffer, plus: Buffer | None, drop: bool
    ) -> list[Buffer]:
        level = a.shape[1]
        outs = [self._buffer(2, level - drop, self._degree) for _ in others]
        script = self._script(operations.multiply, level, len(others), _shape(key), bool(plus), level - drop)
        self._perform(script, a, key, plus, *others, *outs)
        return outs

    def _sparse(self, starts: Values, weights: Weights) -> list[Values]:
        parts = (starts, self._slot_offsets[weights.slots], weights.values)
        return [np.ascontiguousarray(part, dtype=np.int64) for part in parts]

    def encode(self, weights: Weights, level: int) -> Buffer:
        entries = self._sparse(np.unique(weights.starts), weights)
        count = weights.plaintexts
        work, out = (
            self._buffer(self._team.size, 1, self._degree),
            Buffer(count, level, self._degree),
        )
        self._team.run(
            plaintexts.encode,
            count,
            *(self._degree, self._table(0), self._table(self.ring.plain.start), level),
            *(part.ctypes.data for part in entries),
            *(work.address, out.address),
        )
        return out

    def products(self, ciphertexts: Sequence[Buffer], encoded: Buffer, chosen: Values) -> list[Buffer]:
        _, level, degree = encoded.shape
        outs = [self._buffer(2, level, degree) for _ in chosen]
        sources, targets, indices = (
            _addresses(ciphertexts),
            _addresses(outs),
            np.ascontiguousarray(chosen, np.int64),
        )
        self._team.run(
            plaintexts.products,
            level * max(1, degree * WORD // plaintexts.PIECE),
            *(degree, self._table(0), level, *chosen.shape, sources.ctypes.data, ciphertexts[0].shape[1]),
            *(encoded.address, indices.ctypes.data, targets.ctypes.data),
        )
        return outs

    def dot(self, ciphertexts: Sequence[Buffer], weights: Weights) -> list[Buffer]:
        _, level, degree = ciphertexts[0].shape
        outs = [self._buffer(2, level, degree) for _ in range(weights.rows)]
        sources, targets, entries = (
            _addresses(ciphertexts),
            _addresses(outs),
            self._sparse(weights.starts, weights),
        )
        work = self._buffer(min(weights.rows, self._team.size), plaintexts.BATCH + 1, degree)
        self._team.run(
            plaintexts.dot,
            weights.rows,
            *(degree, self._table(0), self._table(self.ring.plain.start), level, weights.columns),
            *(part.ctypes.data for part in (sources, *entries)),
            *(work.address, targets.ctypes.data),
        )
        return outs

    def each(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        return self._team.each(function, items)

    def ahead(self, job: Callable[[], Result]) -> Callable[[], Result]:
        results = self._team.start([job])
        return lambda: results()[0]

    def combine(
        self, products: Products[Buffer], plain: Sum[Buffer], levels: range, key: Buffer, digits: Digits
    ) -> Buffer:
        return self._step(products, plain, levels, key, digits)

    def rotate(self, a: Buffer, element: int, key: Buffer, digits: Digits, plus: Buffer | None) -> Buffer:
        level, plain = a.shape[1], Sum([] if plus is None else [(plus, 1)])
        return self._step((), plain, range(level, level), key, digits, (a, self._order(element)))

    def _step(
        self,
        products: Products[Buffer],
        plain: Sum[Buffer],
        levels: range,
        key: Buffer,
        digits: Digits,
        rotation: tuple[Buffer, Buffer] | None = None,
    ) -> Buffer:
        degree, top = self._degree, self.ring.special
        specials = digits.specials if products or rotation else 0
        if specials and key.shape[1] != top + 1:
            raise ValueError("the key must have every prime")
        # One size for every level, so that the pool keeps one of these for each thread.
        work, out = self._buffer(1, combining.work_rows(top), degree), self._buffer(2, levels.start, degree)
        constants = self._combining(levels.start, levels.stop, digits, specials, bool(rotation))
        listing = tensors.listing(products, plain)
        rotated, order = (each.address for each in rotation) if rotation else (0, 0)
        combining.combine(
            *(degree, self._table(0), constants.ctypes.data, levels.start, levels.stop, specials, top),
            *(listing.ctypes.data, len(products), rotated, order, key.address, work.address, out.address),
        )
        return out

    def stow(self, a: Buffer) -> memoryview:
        return a.array.data

    def unstow(self, data: bytes, level: int) -> Buffer:
        out = self._buffer(2, level, self._degree)
        out.array[:] = np.frombuffer(data).reshape(out.shape)
        return out

    def rest(self) -> None:
        # A buffer that lives on, as a client's public key does, still refers to the spares of its size.
        for spares in list(self._pool.values()):
            spares.clear()


def numba_backend(threads: int | None = None) -> RnsBackend:
    """By default on every core, as far as the process's affinity and its container's quota allow."""
    team = Team(threads or usable_cores())
    return RnsBackend("numba", partial(CpuKernels, team=team), team.size)
