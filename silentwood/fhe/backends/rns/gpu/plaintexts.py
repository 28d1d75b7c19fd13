"""Kernels that lay out sparse plaintexts, and multiply ciphertexts by plaintexts."""

from silentwood.fhe.backends.rns.gpu.arithmetic import ONE, RADIX, modulus_at, multiply_add
from silentwood.fhe.backends.rns.gpu.compiling import Memory, my_entries, my_polynomials, my_rows


def fill(memory: Memory, count: int, value: int, out: int) -> None:
    for at in my_entries(count):
        memory[out + at] = value


def scatter(memory: Memory, table: int, count: int, entries: int, out: int) -> None:
    """`entries` is `count` places, no two alike, and then their values, which may be any integers."""
    m, one = modulus_at(memory, table), memory[table + ONE]
    for at in my_entries(count):
        memory[out + memory[entries + at]] = multiply_add(memory[entries + count + at], one, 0, m)


def products(
    memory: Memory, degree: int, moduli: int, count: int, level: int, columns: int, gap: int, addresses: int
) -> None:
    """Each of `count` sums of ciphertexts times plaintexts, which stays in registers until it is whole.

    `addresses` lists the ciphertexts, and then for each sum its plaintexts and where it goes. A ciphertext
    has `gap` words between its polynomials.
    """
    for result in my_polynomials(count):
        plaintexts = addresses + columns + result * (columns + 1)
        out = memory[plaintexts + columns]
        for row in my_rows(level):
            table = memory[moduli + row]
            m, radix = modulus_at(memory, table), memory[table + RADIX]
            for entry in my_entries(degree):
                at = row * degree + entry
                first = second = 0
                for column in range(columns):
                    plaintext = memory[plaintexts + column]
                    if plaintext:
                        x, pair = memory[plaintext + at], memory[addresses + column] + at
                        first = multiply_add(x, memory[pair], first, m)
                        second = multiply_add(x, memory[pair + gap], second, m)
                memory[out + at] = multiply_add(first, radix, 0, m)
                memory[out + level * degree + at] = multiply_add(second, radix, 0, m)
