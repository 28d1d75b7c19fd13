"""The first part of a step of the bulk circuit: its sums of ciphertexts, and their products, under one prime.

Operands are far larger than the caches, so they are read a *piece* at a time, and all that is made from a
piece stays in cache. Reading them is most of the cost of a step with many terms.

A kernel takes only integers, so the sums arrive in a *listing*: both sums of each product, and then the plain
one. Each is three words, and three more for each term:

    the count of terms, the weight, the constant | the addresses of a term's two polynomials, its factor

The *weight* is 1 plus the factors' sizes. Constants and factors are floats, and the rest are integers.
"""

from itertools import chain

import numpy as np

from silentwood.fhe.backends.rns.cpu.arithmetic import modulus_at, multiply, multiply_add, multiply_by, reduce
from silentwood.fhe.backends.rns.cpu.compiling import inlined, routine
from silentwood.fhe.backends.rns.cpu.memory import Buffer
from silentwood.fhe.backends.rns.cpu.vector import (
    LINE,
    WORD,
    Vector,
    broadcast,
    fma,
    gather,
    load,
    load_integer,
    load_word,
    prefetch,
    splat,
    store,
)
from silentwood.fhe.interfaces import Products, Sum, Values

# Memory is quickest to read in long runs, and seven of these still fit in the second-level cache.
_PIECE = 2048 * WORD
_AHEAD = 32 * WORD
_ENTRY = 3 * WORD
# Of a sum's weight times its entries.
_HEAVIEST = 1 << 46
# A prime's first constants: 1 / t, and the scales of the plain sum, of a tensor and of its third polynomial.
_T_INVERSE, _PLAIN, _TENSOR, _THIRD = (WORD * index for index in range(4))


def listing(products: Products[Buffer], plain: Sum[Buffer]) -> Values:
    words: list[int] = []
    for terms, constant in chain(*products, [plain]):
        weight = 1 + sum(abs(factor) for _, factor in terms)
        if max(weight * (len(terms) + 1), abs(constant)) > _HEAVIEST:
            raise ValueError("a sum's factors are too large to be exact")
        words += (len(terms), weight, constant)
        for a, factor in terms:
            words += (a.address, a.address + a.shape[1] * a.shape[2] * WORD, factor)
    listed = np.array(words, dtype=np.int64)
    listed.view(np.float64)[2::3] = words[2::3]
    return listed


@inlined
def _after(listed: int) -> int:
    end: int = listed + _ENTRY * (1 + load_integer(listed))
    return end


@inlined
def first_term(listed: int, side: int) -> int:
    """The address of one polynomial of a sum's first term, or 0 if it has none."""
    return load_integer(listed + _ENTRY + side * WORD) if load_integer(listed) else 0


@inlined
def _streamed(at: int) -> Vector:
    prefetch(at + _AHEAD)
    return load(at)


@inlined
def _widened(x: Vector, factor: Vector, high: Vector, low: Vector) -> tuple[Vector, Vector]:
    """Add a product to high + low. The low part takes what the high one rounds away."""
    higher = fma(x, factor, high)
    return higher, low + fma(x, factor, high - higher)


@routine
def add_up(listed: int, offset: int, size: int, table: int, own: int, out: int, gap: int) -> None:
    """`size` bytes of a listed sum from this offset, as a tight pair.

    A sum of weight w is at most 0.625 w p. If a float cannot hold that, the sum is kept in two parts. The
    high one starts at 4 w p, so all its values are within a factor of two, and their differences are exact.
    Each entry adds at most 4.7 w p / 2^53 to the low one, which so stays below p / 25.
    """
    m, terms, zero = modulus_at(table), range(listed + _ENTRY, _after(listed), _ENTRY), splat(0.0)
    constant = multiply(broadcast(listed + 2 * WORD), broadcast(own + _T_INVERSE), m)
    reach = load_integer(listed + WORD) * load_word(table)
    if reach <= 2.0**53:
        for at in range(0, size, LINE):
            x, y = constant, zero
            for term in terms:
                factor = broadcast(term + 2 * WORD)
                x = fma(_streamed(load_integer(term) + offset + at), factor, x)
                y = fma(_streamed(load_integer(term + WORD) + offset + at), factor, y)
            store(out + at, reduce(x, m))
            store(out + gap + at, reduce(y, m))
        return
    start = splat(4 * reach)
    for at in range(0, size, LINE):
        (x, x_low), y, y_low = _widened(constant, splat(1.0), start, zero), start, zero
        for term in terms:
            factor = broadcast(term + 2 * WORD)
            x, x_low = _widened(_streamed(load_integer(term) + offset + at), factor, x, x_low)
            y, y_low = _widened(_streamed(load_integer(term + WORD) + offset + at), factor, y, y_low)
        store(out + at, reduce(x - start, m) + x_low)
        store(out + gap + at, reduce(y - start, m) + y_low)


@inlined
def _operand(listed: int, offset: int, piece: int, table: int, own: int, out: int) -> tuple[int, int]:
    """Where the two polynomials of a piece of a listed sum are: at `out`, unless it is a bare term."""
    term = listed + _ENTRY
    single = load_integer(listed) == 1 and not load_word(listed + 2 * WORD)
    if single and load_word(term + 2 * WORD) == 1:
        return load_integer(term) + offset, load_integer(term + WORD) + offset
    add_up(listed, offset, piece, table, own, out, piece)
    return out, out + piece


@routine
def tensor(
    size: int,
    row: int,
    table: int,
    own: int,
    listing: int,
    count: int,
    rotated: int,
    rotated_gap: int,
    order: int,
    pair: int,
    pair_gap: int,
    sums: int,
    gap: int,
    work: int,
) -> None:
    """The third polynomial, not yet scaled, to `work`. To `sums` go the rest, and its products with a pair.

    All are below p. A tensor takes three products, since a0 b1 + a1 b0 = (a0 + a1) (b0 + b1) - a0 b0 - a1 b1.
    Unless it is 0, `rotated` is a ciphertext, which stands for the tensor (c0, 0, c1) in this `order`.
    """
    m, piece = modulus_at(table), min(_PIECE, size // 8)
    plain_scale, scale, third = broadcast(own + _PLAIN), broadcast(own + _TENSOR), broadcast(own + _THIRD)
    left, right = work + size, work + size + 2 * piece
    low, middle = right + 2 * piece, right + 3 * piece
    for start in range(0, size, piece):
        listed, high = listing, work + start
        for at in range(0, piece if rotated else 0, LINE):
            offsets = order + (start + at) // 2
            x, z = gather(rotated + row, offsets), gather(rotated + rotated_gap + row, offsets)
            store(low + at, x)
            store(middle + at, x + z)
            store(high + at, z)
        for product in range(count):
            a, a_second = _operand(listed, row + start, piece, table, own, left)
            b, b_second = _operand(_after(listed), row + start, piece, table, own, right)
            listed = _after(_after(listed))
            for at in range(0, piece, LINE):
                a0, a1 = _streamed(a + at), _streamed(a_second + at)
                b0, b1 = _streamed(b + at), _streamed(b_second + at)
                if product:
                    store(low + at, multiply_add(a0, b0, load(low + at), m))
                    store(middle + at, multiply_add(a0 + a1, b0 + b1, load(middle + at), m))
                    store(high + at, multiply_add(a1, b1, load(high + at), m))
                else:
                    store(low + at, multiply(a0, b0, m))
                    store(middle + at, multiply(a0 + a1, b0 + b1, m))
                    store(high + at, multiply(a1, b1, m))
        plain = load_integer(listed) or load_word(listed + 2 * WORD) != 0
        c, c_second = _operand(listed, row + start, piece, table, own, left) if plain else (0, 0)
        for at in range(0, piece, LINE):
            prefetch(sums + start + at + _AHEAD)
            prefetch(sums + gap + start + at + _AHEAD)
            x, z = load(low + at), load(high + at)
            # The middle is at most 2.2 p. Scaled, and with the plain sum, it is at most 1.4 p.
            y = multiply_by(load(middle + at) - x - z, scale, m)
            x, z = multiply_by(x, scale, m), multiply_by(z, third, m)
            if plain:
                x = x + multiply_by(_streamed(c + at), plain_scale, m)
                y = y + multiply_by(_streamed(c_second + at), plain_scale, m)
            store(sums + start + at, multiply_add(z, _streamed(pair + start + at), x, m))
            store(sums + gap + start + at, multiply_add(z, _streamed(pair + pair_gap + start + at), y, m))
