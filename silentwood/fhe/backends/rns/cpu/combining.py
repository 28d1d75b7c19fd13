"""The one step of the bulk circuit, `Evaluator.combine`, as a single kernel on one thread.

A step computes a1 b1 + a2 b2 + ... + c, where every letter is a sum of ciphertexts times small integers. Done
by the book, that is three operations, each of which reads and writes megabytes:

1. *Tensor.* Multiply the pairs of polynomials out, which gives three: (c0, c1, c2).
2. *Relinearise.* Cut c2 into *digits*, each its value under a run of the primes. Multiply each digit by its
   part of the key, and add those to P c0 and P c1, where P is the product of the key's *special* primes.
3. *Switch down.* Divide by P, and by the primes that the step drops. Together they are the *sources*. To
   divide exactly, first subtract the *remainder*, which is the value under the sources.

Memory is the limit, not arithmetic. So `combine` does all three in two visits to each prime:

- Going up, it forms the tensor under that prime, keeps P c0 and P c1, and takes c2 to coefficients, where it
  becomes part of a digit.
- Going down, it adds the digits times the key. The sources are the highest primes, so they come first, and
  each adds its part to the remainder. By the time of a prime that stays, the remainder is whole, and it is
  subtracted and divided out.

A rotation is the same step with no tensor: the permuted c0 is kept, and the permuted c1 is cut into digits.

Digits and the remainder are numbers under several primes, and are needed under the others. Each is held in
*mixed radix*, as k0 + p0 k1 + p0 p1 k2 ... with every k centred. Under 5 and 7, the number 17 is 2 + 5 * 3,
so it is held as (2, 3), and under 11 it is 2 + 5 * 3 = 6. That is exact, and costs one product a prime.

A kernel takes only integers, so the sums arrive in a *listing*: both sums of each product, and then c. Each
is its count of terms, its constant and its weight, and then for each term its address, the gap between its
polynomials and its factor. The weight adds up the factors' sizes.
"""

import math
from collections.abc import Sequence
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
    fma,
    gather,
    load,
    load_integer,
    load_word,
    prefetch,
    splat,
    store,
)
from silentwood.fhe.backends.rns.ring import Ring
from silentwood.fhe.interfaces import Products, Sum, Values
from silentwood.fhe.modular import centre

# Sums are formed in pieces this long, so that seven of them stay in the first-level cache.
_PIECE = 512 * WORD
# A sum of weight w is below 0.625 w p. If w^2 p is at most this, it can be multiplied with no reduction.
_LIGHT = 2.0**50
_HEAD, _TERM = 3 * WORD, 3 * WORD
# A prime's constants: 1 / t, P, t P, what the third polynomial is scaled by, and that over the degree. Then
# the range of its digit; 1 / its own radix there and among the sources; the radices of both.
_T_INVERSE, _SCALE, _T_SCALE, _THIRD, _THIRD_DEGREE = (WORD * index for index in range(5))
_START, _STOP, _DIGIT_DIVISOR, _DIVISOR, _RADICES = (WORD * index for index in range(5, 10))


def constants(
    ring: Ring, low: int, level: int, runs: Sequence[range], specials: int, rotation: bool
) -> NDArray[np.float64]:
    """A row for each prime of the level, and then for each special one."""
    plain, top = ring.plain_modulus, ring.special
    primes = [*ring.moduli[:level], *ring.moduli[top + 1 - specials : top + 1]]
    scale, sources = math.prod(primes[level:]), primes[low:][::-1]
    # The key holds the last special prime as a factor already.
    third = (1 if rotation else plain) * math.prod(primes[level:-1])
    spans = [(run.start, min(level, run.stop)) for run in runs for _ in run][:level] + [(0, 0)] * specials
    digit_radices = [math.prod(primes[start:index]) for index, (start, _) in enumerate(spans[:level])]
    radices = [math.prod(sources[:index]) for index in range(len(sources) + 1)]
    rows = []
    for index, p in enumerate(primes):
        own = (
            digit_radices[index] if index < level else 1,
            radices[min(len(sources), len(primes) - 1 - index)],
        )
        scalars = pow(plain, -1, p), scale, plain * scale, third, third * pow(ring.degree, -1, p)
        row = *scalars, *spans[index], *(pow(x, -1, p) for x in own), *digit_radices, *radices[:-1]
        rows.append([centre(x, p) for x in row])
    return np.array(rows, dtype=np.float64)


def work_rows(level: int) -> int:
    """The polynomials of working memory: two to work in, the digits, and a pair for each possible source."""
    return 2 + level + 2 * (level + 1)


def listing(products: Products[Buffer], plain: Sum[Buffer]) -> Values:
    words: list[int] = []
    for terms, constant in chain(*products, [plain]):
        words += (len(terms), constant, sum(abs(factor) for _, factor in terms) + bool(constant))
        for a, factor in terms:
            words += (a.address, a.shape[1] * a.shape[2] * WORD, factor)
    return np.array(words, dtype=np.int64)


@inlined
def _after(listed: int) -> int:
    end: int = listed + _HEAD + _TERM * load_integer(listed)
    return end


@inlined
def _operand(listed: int, offset: int, piece: int, table: int, own: int, out: int) -> tuple[int, int]:
    """Where one piece of a listed sum is, and the gap in its pair: at `out`, unless it is a bare term."""
    m, first, weight = modulus_at(table), listed + _HEAD, load_integer(listed + 2 * WORD)
    if weight == 1 and load_integer(listed) == 1 and load_integer(first + 2 * WORD) == 1:
        return load_integer(first) + offset, load_integer(first + WORD)
    light = float(weight) ** 2 * load_word(table) <= _LIGHT
    constant = multiply(splat(float(load_integer(listed + WORD))), broadcast(own + _T_INVERSE), m)
    for at in range(out, out + piece, LINE):
        store(at, constant)
        store(at + piece, splat(0.0))
    for term in range(first, _after(listed), _TERM):
        factor = splat(float(load_integer(term + 2 * WORD)))
        for side in range(2):
            source = load_integer(term) + side * load_integer(term + WORD) + offset
            for at in range(0, piece, LINE):
                prefetch(source + piece + at)
                x, total = load(source + at), load(out + side * piece + at)
                store(
                    out + side * piece + at,
                    fma(x, factor, total) if light else multiply_add(x, factor, total, m),
                )
    return out, piece


@routine
def _tensors(
    size: int, row: int, table: int, own: int, listing: int, count: int, sums: int, gap: int, work: int
) -> None:
    """Under one prime, the first two polynomials to `sums`, and the third, not yet scaled, to `work`."""
    m, piece, scale = modulus_at(table), min(_PIECE, size // 8), broadcast(own + _SCALE)
    left, right, total = work + size, work + size + 2 * piece, work + size + 4 * piece
    for start in range(0, size, piece):
        listed, low, high = listing, total, work + start
        for product in range(count):
            a, a_gap = _operand(listed, row + start, piece, table, own, left)
            b, b_gap = _operand(_after(listed), row + start, piece, table, own, right)
            listed = _after(_after(listed))
            for at in range(0, piece, LINE):
                for source in (a, a + a_gap, b, b + b_gap):
                    prefetch(source + piece + at)
                a0, a1, b0, b1 = load(a + at), load(a + a_gap + at), load(b + at), load(b + b_gap + at)
                x = y = z = splat(0.0)
                if product:
                    x, y, z = load(low + at), load(low + piece + at), load(high + at)
                store(low + at, multiply_add(a0, b0, x, m))
                store(low + piece + at, multiply_add(a0, b1, multiply_add(a1, b0, y, m), m))
                store(high + at, multiply_add(a1, b1, z, m))
        constant = multiply(splat(float(load_integer(listed + WORD))), broadcast(own + _T_INVERSE), m)
        for side in range(2):
            target, base = sums + side * gap + start, splat(0.0) if side else multiply(constant, scale, m)
            for at in range(0, piece, LINE):
                prefetch(target + piece + at)
                tensor = load(low + side * piece + at)
                store(
                    target + at, multiply_add(tensor, broadcast(own + _T_SCALE), base, m) if count else base
                )
            for term in range(listed + _HEAD, _after(listed), _TERM):
                source = load_integer(term) + side * load_integer(term + WORD) + row + start
                factor = multiply(splat(float(load_integer(term + 2 * WORD))), scale, m)
                for at in range(0, piece, LINE):
                    prefetch(source + piece + at)
                    store(target + at, multiply_add(load(source + at), factor, load(target + at), m))


@routine
def _permuted(size: int, table: int, own: int, a: int, a_gap: int, order: int, sums: int, work: int) -> None:
    """As `_tensors` for a rotation of `a`, but its first polynomial is added to `sums`."""
    m, scale = modulus_at(table), broadcast(own + _SCALE)
    for at in range(0, size, LINE):
        store(sums + at, multiply_add(gather(a, order + at // 2), scale, load(sums + at), m))
        store(work + at, gather(a + a_gap, order + at // 2))


@routine
def _mixed(size: int, table: int, digits: int, gap: int, count: int, radices: int, out: int) -> None:
    """Under this table's prime, the number whose `count` k are `gap` apart. It is only below 2^52."""
    m = modulus_at(table)
    for digit in range(1, count):
        source, radix = digits + digit * gap, broadcast(radices + digit * WORD)
        for at in range(0, size, LINE):
            store(
                out + at, load((digits if digit == 1 else out) + at) + multiply(load(source + at), radix, m)
            )


@routine
def _divide(size: int, table: int, a: int, b: int, inverse: int) -> None:
    """`a` becomes the centred (a - b) times the word at `inverse`."""
    m, factor = modulus_at(table), broadcast(inverse)
    for at in range(0, size, LINE):
        store(a + at, reduce(multiply(load(a + at) - load(b + at), factor, m), m))


@inlined
def _carried(size: int, table: int, digits: int, gap: int, count: int, radices: int, work: int) -> int:
    """Where a number in mixed radix is under this table's prime. With one k it needs no work."""
    _mixed(size, table, digits, gap, count, radices, work)
    return digits if count == 1 else work


@inlined
def _sums(prime: int, low: int, last: int, size: int, out: int, remainders: int) -> tuple[int, int]:
    """Where a prime's two polynomials are built, and their gap: in the result, unless it is a source."""
    if prime < low:
        return out + prime * size, low * size
    return remainders + 2 * (last - prime) * size, size


@routine
def combine(
    degree: int,
    tables: int,
    constants: int,
    low: int,
    level: int,
    specials: int,
    top: int,
    listing: int,
    count: int,
    rotated: int,
    order: int,
    key: int,
    work: int,
    out: int,
) -> None:
    """`count` products and a plain sum, from `level` down to `low`. No key switch, no `specials`.

    Unless it is 0, `rotated` is a ciphertext at the level, whose rotation by `order` stands for the products.
    """
    size, last = degree * WORD, level + specials - 1
    sources, key_gap = last + 1 - low, (top + 1) * size
    width, digits, pair = _RADICES + (level + sources) * WORD, work + 2 * size, key
    remainders = digits + level * size
    # Going up: the tensor, and the digits of its third polynomial.
    for prime in range(level if specials else 0):
        table, own, digit = (
            ntt.table_at(tables, prime, degree),
            constants + prime * width,
            digits + prime * size,
        )
        sums, gap = _sums(prime, low, last, size, out, remainders)
        _tensors(size, prime * size, table, own, listing, count, sums, gap, work)
        if rotated:
            _permuted(size, table, own, rotated + prime * size, level * size, order, sums, work)
        ntt.inverse(work, digit, degree, table, own + _THIRD_DEGREE, 0)
        # Under its own primes a digit needs no transform.
        m, third = modulus_at(table), broadcast(own + _THIRD)
        for at in range(work, work + size, LINE):
            store(at, multiply(load(at), third, m))
        accumulate(work, size, table, pair + prime * size, key_gap, sums, gap)
        # Take off what the digit's lower primes have said, which leaves this prime's k.
        start = int(load_word(own + _START))
        if prime > start:
            radices = own + _RADICES + start * WORD
            lower = _carried(size, table, digits + start * size, size, prime - start, radices, work)
            _divide(size, table, digit, lower, own + _DIGIT_DIVISOR)
        if prime + 1 == load_word(own + _STOP):
            pair += 2 * key_gap
    # Going down: the other digits times the key, and then the division.
    for prime in range(last, -1, -1):
        index = prime if prime < level else top - last + prime
        table, own = ntt.table_at(tables, index, degree), constants + prime * width
        sums, gap = _sums(prime, low, last, size, out, remainders)
        if prime >= level:
            clear(sums, 2 * size)
        elif not specials:
            _tensors(size, prime * size, table, own, listing, 0, sums, gap, work)
        pair, start = key + index * size, 0
        while specials and start < level:
            stop = int(load_word(constants + start * width + _STOP))
            if not start <= prime < stop:
                radices = own + _RADICES + start * WORD
                digit = _carried(size, table, digits + start * size, size, stop - start, radices, work)
                ntt.forward_accumulate(digit, work, degree, table, pair, key_gap, sums, gap)
            pair, start = pair + 2 * key_gap, stop
        # Under a source this leaves the remainder's next k, and under a prime that stays, the quotient.
        known = min(sources, last - prime)
        for side in range(2):
            row = sums + side * gap
            if prime >= low:
                ntt.inverse(row, row, degree, table, table + ntt.INVERSE_DEGREE, 0)
            if known:
                radices = own + _RADICES + level * WORD
                remainder = _carried(size, table, remainders + side * size, 2 * size, known, radices, work)
                if prime < low:
                    ntt.forward(remainder, work, degree, table)
                _divide(size, table, row, work if prime < low else remainder, own + _DIVISOR)
