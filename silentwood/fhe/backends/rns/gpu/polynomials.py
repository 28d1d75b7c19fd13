"""Kernels that work entry by entry: sums, tensors, base conversion and the two ends of key switching.

Operands are contiguous (polynomials, level, degree) arrays of centred residues. `moduli` lists the address
of each row's table. One thread alone reads and writes an entry of `out`, so it may also be an operand.
"""

from silentwood.fhe.backends.rns.gpu.arithmetic import (
    FRACTION_BITS,
    RADIX,
    centre,
    fraction,
    modulus_at,
    multiply,
    multiply_add,
)
from silentwood.fhe.backends.rns.gpu.compiling import Memory, my_entries, my_polynomials, my_rows


def linear(
    memory: Memory,
    degree: int,
    moduli: int,
    count: int,
    level: int,
    a: int,
    b: int,
    b_count: int,
    b_level: int,
    factors: int,
    out: int,
) -> None:
    """a + factors * b, where `a` is optional and `b` may hold any integers."""
    for polynomial in my_polynomials(count):
        for row in my_rows(level):
            m, factor = modulus_at(memory, memory[moduli + row]), memory[factors + row]
            start, other = (polynomial * level + row) * degree, b + (polynomial * b_level + row) * degree
            for at in my_entries(degree):
                x = memory[a + start + at] if a else 0
                y = memory[other + at] if polynomial < b_count else 0
                memory[out + start + at] = multiply_add(y, factor, x, m)


def tensor(memory: Memory, degree: int, moduli: int, level: int, a: int, b: int, out: int) -> None:
    gap = level * degree
    for row in my_rows(level):
        table = memory[moduli + row]
        m, radix = modulus_at(memory, table), memory[table + RADIX]
        for entry in my_entries(degree):
            at = row * degree + entry
            a0, a1 = multiply(memory[a + at], radix, m), multiply(memory[a + gap + at], radix, m)
            b0, b1 = memory[b + at], memory[b + gap + at]
            memory[out + at] = multiply_add(a0, b0, 0, m)
            memory[out + gap + at] = multiply_add(a0, b1, multiply_add(a1, b0, 0, m), m)
            memory[out + 2 * gap + at] = multiply_add(a1, b1, 0, m)


def convert(
    memory: Memory,
    degree: int,
    moduli: int,
    count: int,
    level: int,
    source_moduli: int,
    sources: int,
    matrix: int,
    digits: int,
    out: int,
) -> None:
    """On coefficients, from at most 60 sources. Each row of `matrix` ends with its factor for the wraps.

    The wraps are counted rightly unless the integer is within `sources` / 2^57 of the modulus from a tie.
    There the result stands for the integer just across the tie, which is as small.
    """
    for polynomial in my_polynomials(count):
        for row in my_rows(level):
            m, factors = modulus_at(memory, memory[moduli + row]), matrix + row * (sources + 1)
            for at in my_entries(degree):
                total, wraps = 0, 1 << (FRACTION_BITS - 1)
                for source in range(sources):
                    digit = memory[digits + (polynomial * sources + source) * degree + at]
                    wraps += fraction(memory, memory[source_moduli + source], digit)
                    total = multiply_add(digit, memory[factors + source], total, m)
                total = multiply_add(wraps >> FRACTION_BITS, memory[factors + sources], total, m)
                memory[out + (polynomial * level + row) * degree + at] = total


def key_products(
    memory: Memory, degree: int, moduli: int, level: int, digits: int, key: int, key_level: int, out: int
) -> None:
    """The sum of (level, level + 1) digits times the key's pairs. The last row is the special prime's."""
    key_gap = (key_level + 1) * degree
    for row in my_rows(level + 1):
        table = memory[moduli + row]
        m, radix = modulus_at(memory, table), memory[table + RADIX]
        pairs = key + (key_level if row == level else row) * degree
        for at in my_entries(degree):
            first = second = 0
            for digit in range(level):
                x, pair = (
                    memory[digits + (digit * (level + 1) + row) * degree + at],
                    pairs + 2 * digit * key_gap,
                )
                first = multiply_add(x, memory[pair + at], first, m)
                second = multiply_add(x, memory[pair + key_gap + at], second, m)
            memory[out + row * degree + at] = multiply_add(first, radix, 0, m)
            memory[out + (level + 1 + row) * degree + at] = multiply_add(second, radix, 0, m)


def key_quotients(
    memory: Memory,
    degree: int,
    moduli: int,
    level: int,
    sums: int,
    inverses: int,
    a: int,
    kept: int,
    order: int,
    plus: int,
    out: int,
) -> None:
    """Divide `sums` by the special prime, given their remainders in `out`, and add what was not switched.

    That is the first `kept` polynomials of `a`, taken in `order`, and the optional `plus`.
    """
    for side in my_polynomials(2):
        for row in my_rows(level):
            m, inverse = modulus_at(memory, memory[moduli + row]), memory[inverses + row]
            start, dividend = (side * level + row) * degree, sums + (side * (level + 1) + row) * degree
            for at in my_entries(degree):
                rest = memory[a + start + memory[order + at]] if side < kept else 0
                if plus:
                    rest = centre(rest + memory[plus + start + at], m)
                multiple = memory[dividend + at] - memory[out + start + at]
                memory[out + start + at] = multiply_add(multiple, inverse, rest, m)
