"""The CPU as a device of the RNS evaluator: it lays out operands and hands their addresses to the kernels.

Every array whose address is passed is held in a variable until the call returns.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial

import joblib
import numpy as np
from numpy.typing import NDArray

from silentwood.fhe.backends.rns.cpu import combining, ntt, plaintexts, polynomials, switching
from silentwood.fhe.backends.rns.cpu.memory import Buffer, Pool
from silentwood.fhe.backends.rns.cpu.team import Team
from silentwood.fhe.backends.rns.cpu.vector import WORD
from silentwood.fhe.backends.rns.evaluator import RnsBackend
from silentwood.fhe.backends.rns.kernels import Kernels
from silentwood.fhe.backends.rns.ring import Conversion, Ring
from silentwood.fhe.interfaces import Item, Products, Result, Sum, Values, Weights
from silentwood.fhe.modular import centre
from silentwood.fhe.parameters import Digits


def _address(buffer: Buffer | None) -> int:
    return 0 if buffer is None else buffer.address


def _addresses(buffers: Sequence[Buffer]) -> Values:
    return np.array([buffer.address for buffer in buffers], dtype=np.int64)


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
        special = ring.moduli[ring.special]
        self._special_inverses = self._words(
            [centre(pow(special, -1, p), p) for p in ring.moduli[: ring.special]]
        )
        self._automorphisms: dict[int, NDArray[np.uint32]] = {}
        self._conversions: dict[Conversion, Buffer] = {}
        self._combining = cache(partial(combining.constants, ring))

    def _buffer(self, polynomials: int, moduli: int, degree: int) -> Buffer:
        return Buffer(polynomials, moduli, degree, self._pool)

    def _words(self, values: Sequence[float]) -> Buffer:
        buffer = self._buffer(1, 1, len(values))
        buffer.array[:] = values
        return buffer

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

    def transform(self, a: Buffer, first: int, back: bool) -> None:
        count, level, degree = a.shape
        self._team.run(
            polynomials.transform, count * level, degree, self._table(first), count, level, a.address, back
        )

    def forward(self, coefficients: Values, level: int) -> Buffer:
        out = self._buffer(len(coefficients), level, self._degree)
        out.array[:] = coefficients
        self.transform(out, 0, back=False)
        return out

    def inverse(self, a: Buffer, first: int = 0) -> Values:
        copy = self._buffer(*a.shape)
        copy.array[:] = a.array
        self.transform(copy, first, back=True)
        centred = copy.array.astype(np.int64)
        moduli = np.array(self.ring.moduli[first : first + a.shape[1]])[:, np.newaxis]
        centred += centred >> 63 & moduli
        return centred

    def linear(self, a: Buffer | None, b: Buffer, factors: Sequence[int]) -> Buffer:
        count, level, degree = (a or b).shape
        out = self._buffer(count, level, degree)
        centred = self._words([centre(*pair) for pair in zip(factors, self.ring.moduli[:level], strict=True)])
        operands = (_address(a), b.address, *b.shape[:2], centred.address, out.address)
        self._team.run(polynomials.linear, count * level, degree, self._table(0), count, level, *operands)
        return out

    def _constants(self, conversion: Conversion) -> Buffer:
        if conversion not in self._conversions:
            sources = [self.ring.moduli[index] for index in conversion.sources]
            words: list[float] = [
                centre(pre * pow(self._degree, -1, p), p)
                for pre, p in zip(conversion.pre, sources, strict=True)
            ]
            words += [1 / prime for prime in sources]
            for j, index in enumerate(conversion.targets):
                row = (*conversion.matrix[j], conversion.wrap[j], conversion.own[j])
                words += [centre(factor, self.ring.moduli[index]) for factor in row]
            self._conversions.setdefault(conversion, self._words(words))
        return self._conversions[conversion]

    def convert(self, x: Buffer, conversion: Conversion, w: Buffer | None = None) -> Buffer:
        count, level, degree = x.shape
        sources, targets = conversion.sources, conversion.targets
        work, out = self._buffer(count, len(sources), degree), self._buffer(count, len(targets), degree)
        self._team.run(
            polynomials.convert,
            count * max(len(sources), len(targets)),
            degree,
            *(self._table(sources.start), len(sources), self._table(targets.start), len(targets)),
            *(self._constants(conversion).address, count, x.address, level, _address(w), (w or x).shape[1]),
            *(work.address, out.address),
        )
        return out

    def tensor(self, a: Buffer, b: Buffer, first: int = 0) -> Buffer:
        _, level, degree = a.shape
        out = self._buffer(3, level, degree)
        self._team.run(
            polynomials.tensor,
            2 * level,
            degree,
            self._table(first),
            level,
            a.address,
            b.address,
            out.address,
        )
        return out

    def switch_key(self, a: Buffer, element: int, key: Buffer, plus: Buffer | None = None) -> Buffer:
        count, level, degree = a.shape
        if element not in self._automorphisms:
            sources = self._positions[self.ring.automorphism(element)[self._entries]]
            self._automorphisms.setdefault(element, (sources * WORD).astype(np.uint32))
        work, out = self._buffer(5, level + 1, degree), self._buffer(2, level, degree)
        self._team.run(
            switching.switch_key,
            2 * level,
            *(degree, self._table(0), self._table(self.ring.special), self._special_inverses.address),
            *(level, count, a.address, self._automorphisms[element].ctypes.data),
            *(key.address, key.shape[1] - 1, _address(plus), work.address, out.address),
        )
        return out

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
            *(self._degree, self._table(0), self._table(self.ring.plain.start), level, count),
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
            chosen.size * level,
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
            *(
                degree,
                self._table(0),
                self._table(self.ring.plain.start),
                level,
                weights.rows,
                weights.columns,
            ),
            *(part.ctypes.data for part in (sources, *entries)),
            *(work.address, targets.ctypes.data),
        )
        return outs

    def each(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        return self._team.each(function, items)

    def combine(
        self, products: Products[Buffer], plain: Sum[Buffer], levels: range, key: Buffer, digits: Digits
    ) -> Buffer:
        degree, top, specials = self._degree, self.ring.special, digits.specials if products else 0
        if products and key.shape[1] != top + 1:
            raise ValueError("the relinearisation key must have every prime")
        # One size for every level, so that the pool keeps one of these for each thread.
        work, out = self._buffer(1, combining.work_rows(top), degree), self._buffer(2, levels.start, degree)
        constants = self._combining(levels.start, levels.stop, digits.runs, specials)
        listing = combining.listing(products, plain)
        combining.combine(
            *(degree, self._table(0), constants.ctypes.data, levels.start, levels.stop, specials, top),
            *(listing.ctypes.data, len(products), key.address, work.address, out.address),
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
    team = Team(threads or joblib.cpu_count())
    return RnsBackend("numba", partial(CpuKernels, team=team), team.size)
