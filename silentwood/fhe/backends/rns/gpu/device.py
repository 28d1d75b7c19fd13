"""A GPU as a device of the RNS evaluator: each operation as launches of kernels.

Arrays are centred residues in SEAL's own order. Constants go to the card once, when they are first used.
A buffer whose address is passed as a number is held in a variable until its launch is queued.
"""

from collections.abc import Sequence
from functools import lru_cache, partial

import numpy as np

from silentwood.fhe.backends.rns.evaluator import RnsBackend
from silentwood.fhe.backends.rns.gpu import ntt, plaintexts, polynomials
from silentwood.fhe.backends.rns.gpu.arithmetic import as_factor
from silentwood.fhe.backends.rns.gpu.card import Card
from silentwood.fhe.backends.rns.gpu.memory import WORD, Buffer
from silentwood.fhe.backends.rns.kernels import Kernels
from silentwood.fhe.backends.rns.ring import Conversion, Ring
from silentwood.fhe.interfaces import Values, Weights

# `dot` holds this many bytes of plaintexts at a time, or one row of them if that is more.
BATCH_BYTES = 128 << 20

# Short lists that are kept on the card. There is a limit because a circuit may scale by any number.
_LISTS = 1024


class CudaKernels(Kernels[Buffer]):
    def __init__(self, ring: Ring, card: Card) -> None:
        super().__init__(ring)
        self._card = card
        self._degree = ring.degree
        self._passes = ntt.passes(ring.degree, card.geometry.tile_bits)
        self._tiles = max(1, ring.degree >> card.geometry.tile_bits)
        self._tables = [card.upload(ntt.table(ring, index)) for index in range(len(ring.moduli))]
        self._inverse_degree = [pow(ring.degree, -1, p) for p in ring.moduli]
        self._inverse_special = [pow(ring.moduli[ring.special], -1, p) for p in ring.moduli[: ring.special]]
        self._list = lru_cache(_LISTS)(card.upload)
        self._orders: dict[int, Buffer] = {}
        self._matrices: dict[Conversion, Buffer] = {}

    def _moduli(self, indices: Sequence[int]) -> Buffer:
        return self._list(tuple(self._tables[index].address for index in indices))

    def _factors(self, values: Sequence[int], indices: Sequence[int]) -> Buffer:
        pairs = zip(values, indices, strict=True)
        return self._list(tuple(as_factor(int(value), self.ring.moduli[index]) for value, index in pairs))

    def _transformed(self, source: Buffer, indices: Sequence[int], out: Buffer | None = None) -> Buffer:
        """The source has a row for each modulus, or one for them all."""
        count, level, degree = source.shape[0], len(indices), self._degree
        if source.shape[1] not in (1, level):
            raise ValueError(f"{source.shape[1]} rows cannot be transformed under {level} moduli")
        out = out or self._card.empty(count, level, degree)
        grid, sizes = (self._tiles, level, count), (degree, self._moduli(indices), count, level)
        for bits in reversed(self._passes):
            rows = source.shape[1]
            self._card.launch(
                ntt.forward, grid, *sizes, source, rows * degree, degree * (rows > 1), out, *bits
            )
            source = out
        return out

    def _coefficients(
        self,
        a: Buffer,
        indices: Sequence[int],
        scales: Sequence[int] | None = None,
        *,
        first: int = 0,
        order: Buffer | None = None,
    ) -> Buffer:
        """Of the last rows of `a`, which are under these moduli, from polynomial `first` on. Centred."""
        count, level, degree = a.shape[0] - first, len(indices), self._degree
        out = self._card.empty(count, level, degree)
        pairs = zip(scales or [1] * level, indices, strict=True)
        factors = self._factors([scale * self._inverse_degree[index] for scale, index in pairs], indices)
        grid, sizes = (self._tiles, level, count), (degree, self._moduli(indices), count, level)
        source, gap = a.address + ((first + 1) * a.shape[1] - level) * degree, a.shape[1] * degree
        self._card.launch(ntt.inverse, grid, *sizes, source, gap, order, factors, out, *self._passes[0])
        for bits in self._passes[1:]:
            self._card.launch(ntt.inverse, grid, *sizes, out, level * degree, None, None, out, *bits)
        return out

    def _linear(
        self, a: Buffer | None, b: Buffer, factors: Sequence[int], indices: Sequence[int], out: Buffer
    ) -> Buffer:
        count, level, degree = out.shape
        self._card.launch(
            polynomials.linear,
            self._card.grid(degree, level, count),
            *(degree, self._moduli(indices), count, level),
            *(a, b, *b.shape[:2], self._factors(factors, indices), out),
        )
        return out

    def _filled(self, count: int, level: int, value: int) -> Buffer:
        out, size = self._card.empty(count, level, self._degree), count * level * self._degree
        self._card.launch(plaintexts.fill, self._card.grid(size), size, value, out)
        return out

    def adopt(self, transformed: Values, moduli: Sequence[int]) -> Buffer:
        # The paper's circuits add the same constants in every query, and those need not cross the bus.
        first = int(transformed.flat[0])
        constant = (transformed == first).all()
        out = (
            self._filled(len(transformed), len(moduli), first) if constant else self._card.upload(transformed)
        )
        return self._linear(None, out, [1] * len(moduli), moduli, out)

    def forward(self, coefficients: Values, level: int) -> Buffer:
        return self._transformed(self._card.upload(coefficients), range(level))

    def inverse(self, a: Buffer, first: int = 0) -> Values:
        indices = range(first, first + a.shape[1])
        centred = self._card.download(self._coefficients(a, indices))
        moduli = np.array(self.ring.moduli[first : indices.stop])[:, np.newaxis]
        return np.where(centred < 0, centred + moduli, centred)

    def linear(self, a: Buffer | None, b: Buffer, factors: Sequence[int]) -> Buffer:
        out = self._card.empty(*(a or b).shape)
        return self._linear(a, b, factors, range(out.shape[1]), out)

    def _matrix(self, conversion: Conversion) -> Buffer:
        if conversion not in self._matrices:
            rows = zip(conversion.matrix, conversion.wrap, conversion.targets, strict=True)
            words = [
                [as_factor(x, self.ring.moduli[index]) for x in (*row, wrap)] for row, wrap, index in rows
            ]
            self._matrices.setdefault(conversion, self._card.upload(words))
        return self._matrices[conversion]

    def convert(self, x: Buffer, conversion: Conversion, w: Buffer | None = None) -> Buffer:
        sources, targets = conversion.sources, conversion.targets
        count, level, degree = x.shape[0], len(targets), self._degree
        digits, out = self._coefficients(x, sources, conversion.pre), self._card.empty(count, level, degree)
        self._card.launch(
            polynomials.convert,
            self._card.grid(degree, level, count),
            *(degree, self._moduli(targets), count, level),
            *(self._moduli(sources), len(sources), self._matrix(conversion), digits, out),
        )
        self._transformed(out, targets, out)
        return out if w is None else self._linear(out, w, conversion.own, targets, out)

    def tensor(self, a: Buffer, b: Buffer, first: int = 0) -> Buffer:
        _, level, degree = a.shape
        out, moduli = self._card.empty(3, level, degree), self._moduli(range(first, first + level))
        self._card.launch(
            polynomials.tensor, self._card.grid(degree, level), degree, moduli, level, a, b, out
        )
        return out

    def switch_key(self, a: Buffer, element: int, key: Buffer, plus: Buffer | None = None) -> Buffer:
        card, (count, level, degree) = self._card, a.shape
        if element not in self._orders:
            self._orders.setdefault(element, card.upload(self.ring.automorphism(element)))
        order, primes, raised = self._orders[element], range(level), (*range(level), self.ring.special)
        digits = self._coefficients(a, primes, first=count - 1, order=order)
        # Each row becomes a polynomial of its own, under every prime.
        digits.shape = (level, 1, degree)
        sums = card.empty(2, level + 1, degree)
        card.launch(
            polynomials.key_products,
            card.grid(degree, level + 1),
            *(
                degree,
                self._moduli(raised),
                level,
                self._transformed(digits, raised),
                key,
                key.shape[1] - 1,
                sums,
            ),
        )
        out = self._transformed(self._coefficients(sums, raised[-1:]), primes)
        card.launch(
            polynomials.key_quotients,
            card.grid(degree, level, 2),
            *(
                degree,
                self._moduli(primes),
                level,
                sums,
                self._factors(self._inverse_special[:level], primes),
            ),
            *(a, count - 1, order, plus, out),
        )
        return out

    def encode(self, weights: Weights, level: int) -> Buffer:
        card, count, size = self._card, weights.plaintexts, len(weights.slots)
        plaintext = np.repeat(weights.numbering.reshape(-1), np.diff(weights.starts))
        entries = card.upload(
            (plaintext * self._degree + self.ring.slot_entries[weights.slots], weights.values)
        )
        slots = self._filled(count, 1, 0)
        card.launch(
            plaintexts.scatter, card.grid(size), self._tables[self.ring.plain.start], size, entries, slots
        )
        return self._transformed(self._coefficients(slots, self.ring.plain), range(level))

    def products(self, ciphertexts: Sequence[Buffer], encoded: Buffer, chosen: Values) -> list[Buffer]:
        card, (_, level, degree), (count, columns) = self._card, encoded.shape, chosen.shape
        outs = [card.empty(2, level, degree) for _ in range(count)]
        terms = np.where(chosen < 0, 0, encoded.address + chosen.astype(np.int64) * level * degree)
        sums = np.column_stack((terms, [out.address for out in outs]))
        addresses = card.upload(np.append([ciphertext.address for ciphertext in ciphertexts], sums))
        card.launch(
            plaintexts.products,
            card.grid(degree, level, count),
            *(degree, self._moduli(range(level)), count, level),
            *(columns, ciphertexts[0].shape[1] * degree, addresses),
        )
        return outs

    def dot(self, ciphertexts: Sequence[Buffer], weights: Weights) -> list[Buffer]:
        step = max(1, BATCH_BYTES // (weights.columns * ciphertexts[0].shape[1] * self._degree * WORD))
        outs = []
        for first in range(0, weights.rows, step):
            outs += super().dot(ciphertexts, _rows(weights, first, min(step, weights.rows - first)))
        return outs

    def stow(self, a: Buffer) -> memoryview:
        return self._card.download(a).data

    def unstow(self, data: bytes, level: int) -> Buffer:
        return self._card.upload(np.frombuffer(data, np.int64).reshape(2, level, self._degree))

    def rest(self) -> None:
        """The card's memory is reserved once."""


def _rows(weights: Weights, first: int, count: int) -> Weights:
    starts = weights.starts[first * weights.columns : (first + count) * weights.columns + 1]
    span = slice(starts[0], starts[-1])
    return Weights(count, weights.columns, starts - starts[0], weights.slots[span], weights.values[span])


def cuda_backend(card: Card) -> RnsBackend:
    return RnsBackend("cuda", partial(CudaKernels, card=card))
