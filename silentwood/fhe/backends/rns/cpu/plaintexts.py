"""Kernels that encode sparse plaintexts and multiply ciphertexts by them.

`ciphertexts` and `outs` are addresses of lists of addresses. Sparse weights are three lists of int64:
where each plaintext starts, and for each entry its byte offset in a transform and its value.
"""

from silentwood.fhe.backends.rns.cpu import ntt
from silentwood.fhe.backends.rns.cpu.arithmetic import modulus_at, multiply_add, reduce
from silentwood.fhe.backends.rns.cpu.compiling import routine
from silentwood.fhe.backends.rns.cpu.tickets import Ticket, claim, held, shared
from silentwood.fhe.backends.rns.cpu.vector import (
    LINE,
    WORD,
    load,
    load_integer,
    prefetch,
    splat,
    store,
    store_word,
)

# Products run over pieces this long, so that the ciphertexts' pieces stay in cache from row to row.
PIECE = 1024 * WORD
BATCH = 4


@routine
def clear(start: int, size: int) -> None:
    for at in range(start, start + size, LINE):
        store(at, splat(0.0))


@routine
def take_in(integers: int, entries: int, size: int, table: int, out: int) -> None:
    """The centred residues of int64 below 2^51 in size, in the order of the int64 `entries`."""
    for at in range(0, size, WORD):
        store_word(out + at, load_integer(integers + load_integer(entries + at) * WORD))
    m = modulus_at(table)
    for at in range(out, out + size, LINE):
        store(at, reduce(load(at), m))


@routine
def accumulate(x: int, size: int, table: int, pair: int, pair_gap: int, sums: int, sums_gap: int) -> None:
    """Add x times each of a pair to a pair of sums. All of it is tight."""
    m = modulus_at(table)
    for at in range(0, size, LINE):
        prefetch(x + at + 16 * LINE)
        factor = load(x + at)
        store(sums + at, multiply_add(factor, load(pair + at), load(sums + at), m))
        store(
            sums + sums_gap + at,
            multiply_add(factor, load(pair + pair_gap + at), load(sums + sums_gap + at), m),
        )


@routine
def _coefficients(
    degree: int, table: int, start: int, offsets: int, values: int, marks: int, out: int
) -> None:
    """The centred coefficients of the plaintext whose range of entries is at `start`."""
    clear(out, degree * WORD)
    clear(marks, degree * WORD // ntt.TILE * WORD)
    for entry in range(load_integer(start), load_integer(start + WORD)):
        offset = load_integer(offsets + entry * WORD)
        store_word(out + offset, load_integer(values + entry * WORD))
        store_word(marks + offset // ntt.TILE * WORD, 1.0)
    ntt.inverse(out, out, degree, table, table + ntt.INVERSE_DEGREE, marks)


@shared
def encode(
    ticket: Ticket,
    thread: int,
    degree: int,
    tables: int,
    plain_table: int,
    level: int,
    starts: int,
    offsets: int,
    values: int,
    work: int,
    out: int,
) -> None:
    """A plaintext to a task. `work` has a polynomial for each thread."""
    size = degree * WORD
    while claim(ticket, thread):
        task = held(ticket)
        first = out + task * level * size
        _coefficients(degree, plain_table, starts + task * WORD, offsets, values, work + thread * size, first)
        for prime in range(level - 1, -1, -1):
            ntt.forward(first, first + prime * size, degree, ntt.table_at(tables, prime, degree))


@shared
def products(
    ticket: Ticket,
    thread: int,
    degree: int,
    tables: int,
    level: int,
    rows: int,
    columns: int,
    ciphertexts: int,
    ciphertext_level: int,
    plaintexts: int,
    chosen: int,
    outs: int,
) -> None:
    """A piece of one prime's residues to a task."""
    size = degree * WORD
    piece = min(PIECE, size)
    while claim(ticket, thread):
        task = held(ticket)
        at = task * piece
        table = ntt.table_at(tables, at // size, degree)
        for row in range(rows):
            sums = load_integer(outs + row * WORD) + at
            clear(sums, piece)
            clear(sums + level * size, piece)
            for column in range(columns):
                index = load_integer(chosen + (row * columns + column) * WORD)
                if index >= 0:
                    pair = load_integer(ciphertexts + column * WORD) + at
                    plaintext = plaintexts + index * level * size + at
                    accumulate(plaintext, piece, table, pair, ciphertext_level * size, sums, level * size)


@shared
def dot(
    ticket: Ticket,
    thread: int,
    degree: int,
    tables: int,
    plain_table: int,
    level: int,
    columns: int,
    ciphertexts: int,
    starts: int,
    offsets: int,
    values: int,
    work: int,
    outs: int,
) -> None:
    """Encode and multiply, a row to a task. `work` has `BATCH` + 1 polynomials for each thread."""
    size = degree * WORD
    scratch = work + thread * (BATCH + 1) * size
    while claim(ticket, thread):
        row = held(ticket)
        out, row_starts = load_integer(outs + row * WORD), starts + row * columns * WORD
        clear(out, 2 * level * size)
        for first in range(0, columns, BATCH):
            # A batch goes prime by prime, so that one pair of sums and one table stay in cache.
            for prime in range(-1, level):
                for column in range(first, min(first + BATCH, columns)):
                    start, coefficients = row_starts + column * WORD, scratch + (1 + column - first) * size
                    if load_integer(start) == load_integer(start + WORD):
                        continue
                    if prime < 0:
                        _coefficients(degree, plain_table, start, offsets, values, scratch, coefficients)
                    else:
                        table, at = ntt.table_at(tables, prime, degree), prime * size
                        pair, gap = load_integer(ciphertexts + column * WORD) + at, level * size
                        ntt.forward_accumulate(coefficients, scratch, degree, table, pair, gap, out + at, gap)
        for polynomial in range(2 * level):
            m = modulus_at(ntt.table_at(tables, polynomial % level, degree))
            for at in range(out + polynomial * size, out + (polynomial + 1) * size, LINE):
                store(at, reduce(load(at), m))
