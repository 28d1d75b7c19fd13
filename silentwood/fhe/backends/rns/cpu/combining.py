"""The one step of the bulk circuit, `Evaluator.combine`, as a single kernel on one thread.

A step computes a1 b1 + a2 b2 + ... + c, where every letter is a sum of ciphertexts times small integers. Done
by the book, that is three operations, each of which reads and writes megabytes:

1. *Tensor.* Multiply the pairs of polynomials out, which gives three: (c0, c1, c2).
2. *Relinearise.* Cut c2 into *digits*, each its value under a group of the primes. Multiply each digit by
   its part of the key, and add those to P c0 and P c1, where P is the product of the key's *special* primes.
3. *Switch down.* Divide by P, and by the primes that the step drops. Together they are the *sources*. To
   divide exactly, first subtract the *remainder*, which is the value under the sources.

`combine` does all three in two visits to each prime, so that little goes to memory and back:

- Going up, it forms the tensor there (`tensors.py`), keeps P c0 and P c1, and takes c2 to coefficients,
  where it becomes part of a digit. It takes the primes digit by digit, which gives each its *place*.
- Going down, it adds the digits times the key. The sources are the highest primes, so they come first, and
  each adds its part to the remainder. By the time of a prime that stays, the remainder is whole, and it is
  subtracted and divided out.

A rotation is the same step with no tensor: the permuted c0 is kept, and the permuted c1 is cut into digits.

Digits and the remainder are numbers under several primes, and are needed under the others. Each is held in
*mixed radix*, as k0 + p0 k1 + p0 p1 k2 ... with every k centred. Under 5 and 7, the number 17 is 2 + 5 * 3,
so it is held as (2, 3), and under 11 it is 2 + 5 * 3 = 6. That is exact, and costs one product a prime.
"""

import math
from itertools import accumulate, pairwise

import numpy as np
from numpy.typing import NDArray

from silentwood.fhe.backends.rns.cpu import ntt, tensors
from silentwood.fhe.backends.rns.cpu.arithmetic import Modulus, modulus_at, multiply_by, reduce
from silentwood.fhe.backends.rns.cpu.compiling import inlined, routine
from silentwood.fhe.backends.rns.cpu.plaintexts import clear
from silentwood.fhe.backends.rns.cpu.vector import (
    LINE,
    WORD,
    Vector,
    broadcast,
    load,
    load_word,
    store,
)
from silentwood.fhe.backends.rns.ring import Ring
from silentwood.fhe.modular import centre
from silentwood.fhe.parameters import Digits

# A prime's constants begin with the four of `tensors`: 1 / t, P, t P, and what the third polynomial is scaled
# by. Then that over the degree; its place, and the range of its digit's places; 1 / its own radix there and
# among the sources. Then the prime whose place is this prime's number, and the radices of digits and sources.
_THIRD_DEGREE, _PLACE, _START, _STOP = (WORD * index for index in range(4, 8))
_DIGIT_DIVISOR, _DIVISOR, _PLACED, _RADICES = (WORD * index for index in range(8, 12))


def constants(
    ring: Ring, low: int, level: int, digits: Digits, specials: int, rotation: bool
) -> NDArray[np.float64]:
    """A row for each prime of the level, and then for each special one."""
    plain, top = ring.plain_modulus, ring.special
    primes = [*ring.moduli[:level], *ring.moduli[top + 1 - specials : top + 1]]
    scale, sources = math.prod(primes[level:]), primes[low:][::-1]
    factor = 1 if rotation else plain
    # The key holds the last special prime as a factor already.
    third = factor * math.prod(primes[level:-1])
    groups = digits.under(level)
    placed = [*(index for group in groups for index in group), *range(level, len(primes))]
    edges = pairwise(accumulate(map(len, groups), initial=0))
    spans = [(start, stop) for start, stop in edges for _ in range(start, stop)] + [(0, 0)] * specials
    digit_radices = [math.prod(primes[i] for i in group[:at]) for group in groups for at in range(len(group))]
    radices = [math.prod(sources[:index]) for index in range(len(sources) + 1)]
    rows = []
    for index, p in enumerate(primes):
        place = placed.index(index)
        own = (
            digit_radices[place] if index < level else 1,
            radices[min(len(sources), len(primes) - 1 - index)],
        )
        scalars = pow(plain, -1, p), scale, factor * scale, third, third * pow(ring.degree, -1, p)
        divisors = (pow(x, -1, p) for x in own)
        row = *scalars, place, *spans[place], *divisors, placed[index], *digit_radices, *radices[:-1]
        rows.append([centre(x, p) for x in row])
    return np.array(rows, dtype=np.float64)


def work_rows(level: int) -> int:
    """The polynomials of working memory: two to work in, the digits, and a pair for each possible source."""
    return 2 + level + 2 * (level + 1)


@inlined
def _number(at: int, gap: int, count: int, radices: int, m: Modulus) -> Vector:
    """Under a prime, the number whose `count` k are `gap` apart.

    A k is below 2^49, so a product is at most 0.57 p. The result is at most 2^49 + 1.7 p, or 2.3 p after a
    reduction, and either is within what a transform takes.
    """
    total = load(at)
    for index in range(1, count):
        total = total + multiply_by(load(at + index * gap), broadcast(radices + index * WORD), m)
        if index & 3 == 0:
            total = reduce(total, m)
    return total


@routine
def _carry(size: int, table: int, number: int, gap: int, count: int, radices: int, out: int) -> None:
    m = modulus_at(table)
    # As a constant, the count is compiled out of the loop.
    if count == 2:
        for at in range(0, size, LINE):
            store(out + at, _number(number + at, gap, 2, radices, m))
    elif count == 3:
        for at in range(0, size, LINE):
            store(out + at, _number(number + at, gap, 3, radices, m))
    else:
        for at in range(0, size, LINE):
            store(out + at, _number(number + at, gap, count, radices, m))


@inlined
def _carried(size: int, table: int, number: int, gap: int, count: int, radices: int, work: int) -> int:
    """Where a number in mixed radix is under this table's prime. With one k it needs no work."""
    if count == 1:
        return number
    _carry(size, table, number, gap, count, radices, work)
    return work


@routine
def _extend(
    degree: int,
    table: int,
    source: int,
    factor: int,
    number: int,
    gap: int,
    count: int,
    radices: int,
    divisor: int,
) -> None:
    """Give a number its next k, after `count` others, from its transform under this table's prime.

    The transform's coefficients are multiplied by the degree and by the word at `factor`. Then what the other
    k have said is taken off, and the rest is multiplied by the word at `divisor`, and centred.
    """
    out = number + count * gap
    if not count:
        ntt.inverse(source, out, degree, table, factor, 0)
        return
    ntt.unscaled_inverse(source, out, degree, table, 0)
    m, scale, inverse = modulus_at(table), broadcast(factor), broadcast(divisor)
    for at in range(0, degree * WORD, LINE):
        rest = multiply_by(load(out + at), scale, m) - _number(number + at, gap, count, radices, m)
        store(out + at, reduce(multiply_by(rest, inverse, m), m))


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
    for place in range(level if specials else 0):
        prime = int(load_word(constants + place * width + _PLACED))
        table, own, row = ntt.table_at(tables, prime, degree), constants + prime * width, prime * size
        sums, gap = _sums(prime, low, last, size, out, remainders)
        # Under its own primes a digit needs no transform, so it meets the key at once.
        tensors.tensor(
            size,
            row,
            table,
            own,
            listing,
            count,
            rotated,
            level * size,
            order,
            pair + row,
            key_gap,
            sums,
            gap,
            work,
        )
        start = int(load_word(own + _START))
        digit, radices = digits + start * size, own + _RADICES + start * WORD
        _extend(
            degree,
            table,
            work,
            own + _THIRD_DEGREE,
            digit,
            size,
            place - start,
            radices,
            own + _DIGIT_DIVISOR,
        )
        if place + 1 == load_word(own + _STOP):
            pair += 2 * key_gap
    # Going down: the other digits times the key, and then the division.
    for prime in range(last, -1, -1):
        index = prime if prime < level else top - last + prime
        table, own = ntt.table_at(tables, index, degree), constants + prime * width
        sums, gap = _sums(prime, low, last, size, out, remainders)
        if prime >= level:
            clear(sums, 2 * size)
        elif not specials:
            tensors.add_up(listing, prime * size, size, table, own, sums, gap)
        pair, start = key + index * size, 0
        while specials and start < level:
            first = int(load_word(constants + start * width + _PLACED))
            stop = int(load_word(constants + first * width + _STOP))
            if not start <= load_word(own + _PLACE) < stop:
                radices = own + _RADICES + start * WORD
                digit = _carried(size, table, digits + start * size, size, stop - start, radices, work)
                ntt.forward_accumulate(digit, work, degree, table, pair, key_gap, sums, gap)
            pair, start = pair + 2 * key_gap, stop
        # Under a source this leaves the remainder's next k, and under a prime that stays, the quotient.
        radices, divisor = own + _RADICES + level * WORD, own + _DIVISOR
        for side in range(2 if sources else 0):
            row, remainder = sums + side * gap, remainders + side * size
            if prime >= low:
                unit = table + ntt.INVERSE_DEGREE
                _extend(degree, table, row, unit, remainder, 2 * size, last - prime, radices, divisor)
            else:
                carried = _carried(size, table, remainder, 2 * size, sources, radices, work)
                # A step that only drops would otherwise wait for the next prime's operand.
                operand = 0 if specials or not prime else tensors.first_term(listing, side)
                ahead = operand + (prime - 1) * size if operand else row
                ntt.forward_subtract(carried, work, degree, table, row, divisor, ahead)
