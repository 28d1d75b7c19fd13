"""A sum of products of sums, relinearised, on one thread.

The result is left times the special prime P, beside a row for that prime, so that one conversion can divide
by P and by the primes that are dropped. Both kernels take `sums`, a pair of polynomials `gap` apart, and
`spare`, which has two rows for each prime and one more.

A sum is listed as integers: its count of terms, its constant, and for each term its address, the gap between
its polynomials and its factor. A listing holds both sums of each product, and then the plain one.
"""

from itertools import chain

import numpy as np
from numpy.typing import NDArray

from silentwood.fhe.backends.rns.cpu import ntt
from silentwood.fhe.backends.rns.cpu.arithmetic import modulus_at, multiply, multiply_add, reduce
from silentwood.fhe.backends.rns.cpu.compiling import inlined, routine
from silentwood.fhe.backends.rns.cpu.memory import Buffer
from silentwood.fhe.backends.rns.cpu.plaintexts import accumulate, clear
from silentwood.fhe.backends.rns.cpu.vector import (
    LINE,
    WORD,
    broadcast,
    load,
    load_integer,
    prefetch,
    splat,
    store,
)
from silentwood.fhe.backends.rns.ring import Ring
from silentwood.fhe.interfaces import Products, Sum, Values
from silentwood.fhe.modular import centre

# Sums are formed in pieces this long, so that seven of them stay in the first-level cache.
_PIECE = 512 * WORD
# Each prime's constants: t, 1 / t, P, and 1 / the prime before it.
_PLAIN, _PLAIN_INVERSE, _SPECIAL, _PREVIOUS_INVERSE, _CONSTANTS = (index * WORD for index in range(5))


def constants(ring: Ring) -> NDArray[np.float64]:
    plain, moduli = ring.plain_modulus, ring.moduli
    rows = [
        [centre(x, p) for x in (plain, pow(plain, -1, p), moduli[ring.special], pow(previous, -1, p))]
        for p, previous in zip(moduli[: ring.special], (1, *moduli), strict=False)
    ]
    return np.array(rows, dtype=np.float64)


def listing(products: Products[Buffer], plain: Sum[Buffer]) -> Values:
    words: list[int] = []
    for terms, constant in chain(*products, [plain]):
        words += (len(terms), constant)
        for a, factor in terms:
            words += (a.address, a.shape[1] * a.shape[2] * WORD, factor)
    return np.array(words, dtype=np.int64)


@inlined
def _sum(listed: int, offset: int, piece: int, table: int, inverse: int, out: int) -> int:
    """One piece of a listed sum, as a tight pair at `out`. Returns where the next sum is listed."""
    end: int = listed + (2 + 3 * load_integer(listed)) * WORD
    m = modulus_at(table)
    constant = multiply(splat(float(load_integer(listed + WORD))), broadcast(inverse), m)
    first = listed + 2 * WORD
    if first == end:
        for at in range(out, out + piece, LINE):
            store(at, constant)
            store(at + piece, splat(0.0))
    for term in range(first, end, 3 * WORD):
        source, gap = load_integer(term) + offset, load_integer(term + WORD)
        factor = splat(float(load_integer(term + 2 * WORD)))
        for at in range(0, piece, LINE):
            prefetch(source + piece + at)
            prefetch(source + gap + piece + at)
            a, b = (constant, splat(0.0)) if term == first else (load(out + at), load(out + piece + at))
            store(out + at, multiply_add(load(source + at), factor, a, m))
            store(out + piece + at, multiply_add(load(source + gap + at), factor, b, m))
    return end


@routine
def tensors(
    degree: int,
    tables: int,
    constants: int,
    level: int,
    sums: int,
    gap: int,
    spare: int,
    listing: int,
    count: int,
) -> None:
    """The sum of `count` products and the plain sum. Its third polynomial goes to `spare`.

    With no products there is no third, and no factor P.
    """
    size = degree * WORD
    piece = min(_PIECE, size // 8)
    a = spare + level * size
    b, total = a + 2 * piece, a + 4 * piece
    for prime in range(level):
        table, own = ntt.table_at(tables, prime, degree), constants + prime * _CONSTANTS
        m, plain = modulus_at(table), broadcast(own + _PLAIN)
        special = broadcast(own + _SPECIAL) if count else splat(1.0)
        for offset in range(prime * size, (prime + 1) * size, piece):
            clear(total, 3 * piece)
            listed = listing
            for _ in range(count):
                listed = _sum(listed, offset, piece, table, own + _PLAIN_INVERSE, a)
                listed = _sum(listed, offset, piece, table, own + _PLAIN_INVERSE, b)
                for at in range(0, piece, LINE):
                    a0, a1, b0, b1 = load(a + at), load(a + piece + at), load(b + at), load(b + piece + at)
                    low, middle, high = total + at, total + piece + at, total + 2 * piece + at
                    store(low, multiply_add(a0, b0, load(low), m))
                    store(middle, multiply_add(a0, b1, multiply_add(a1, b0, load(middle), m), m))
                    store(high, multiply_add(a1, b1, load(high), m))
            _sum(listed, offset, piece, table, own + _PLAIN_INVERSE, a)
            for at in range(0, piece, LINE):
                for side in range(2):
                    x = load(a + side * piece + at)
                    if count:
                        x = multiply(multiply_add(load(total + side * piece + at), plain, x, m), special, m)
                    store(sums + side * gap + offset + at, x)
                if count:
                    store(spare + offset + at, multiply(load(total + 2 * piece + at), plain, m))


@routine
def relinearise(
    degree: int,
    tables: int,
    constants: int,
    level: int,
    sums: int,
    gap: int,
    spare: int,
    special_table: int,
    key: int,
    key_level: int,
    paired: int,
) -> None:
    """Add the third polynomial's digits times the key to `sums`, which stay below p.

    Bit i of `paired` joins primes i and i + 1 in one digit. That digit is y + p k, with y its centred residue
    under the first prime p, and k centred under the second.
    """
    size = degree * WORD
    key_gap, digits, scratch = (key_level + 1) * size, spare + level * size, spare + 2 * level * size
    for prime in range(level):
        table, row = ntt.table_at(tables, prime, degree), digits + prime * size
        ntt.inverse(spare + prime * size, row, degree, table, table + ntt.INVERSE_DEGREE, 0)
        if paired << 1 >> prime & 1:
            m, inverse = modulus_at(table), broadcast(constants + prime * _CONSTANTS + _PREVIOUS_INVERSE)
            for at in range(row, row + size, LINE):
                store(at, reduce(multiply(load(at) - load(at - size), inverse, m), m))
    for prime in range(level + 1):
        special = prime == level
        table = special_table if special else ntt.table_at(tables, prime, degree)
        m, total = modulus_at(table), sums + prime * size
        if special:
            clear(total, size)
            clear(total + gap, size)
        pair, start = key + (key_level if special else prime) * size, 0
        while start < level:
            stop, source = min(level, start + 1 + (paired >> start & 1)), digits + start * size
            if start <= prime < stop:
                accumulate(spare + prime * size, size, table, pair, key_gap, total, gap)
            else:
                if stop - start == 2:
                    radix = reduce(broadcast(ntt.table_at(tables, start, degree)), m)
                    for at in range(0, size, LINE):
                        store(scratch + at, load(source + at) + multiply(load(source + size + at), radix, m))
                    source = scratch
                ntt.forward_accumulate(source, scratch, degree, table, pair, key_gap, total, gap, 0)
            pair, start = pair + 2 * key_gap, stop
