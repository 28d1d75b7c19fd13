"""Kernels on whole arrays of polynomials: transforms, sums, tensors and base conversion.

Operands are addresses of contiguous (polynomials, moduli, degree) arrays of tight residues, and 0 stands
for an operand that is left out. `tables` is the table of the first modulus.
"""

from silentwood.fhe.backends.rns.cpu import ntt
from silentwood.fhe.backends.rns.cpu.arithmetic import modulus_at, multiply, multiply_add, nearest, reduce
from silentwood.fhe.backends.rns.cpu.team import Ticket, advance, begin, end, shared, wait
from silentwood.fhe.backends.rns.cpu.vector import LINE, WORD, broadcast, fma, load, splat, store


@shared
def transform(
    ticket: Ticket, thread: int, degree: int, tables: int, count: int, level: int, a: int, back: int
) -> None:
    """In place, forward or `back`."""
    task = begin(ticket, thread)
    while task < count * level:
        row, table = a + task * degree * WORD, ntt.table_at(tables, task % level, degree)
        if back:
            ntt.inverse(row, row, degree, table, table + ntt.INVERSE_DEGREE, 0)
        else:
            ntt.forward(row, row, degree, table)
        task = advance(ticket)
    end(ticket, thread, count * level)


@shared
def linear(
    ticket: Ticket,
    thread: int,
    degree: int,
    tables: int,
    count: int,
    level: int,
    a: int,
    b: int,
    b_count: int,
    b_level: int,
    factors: int,
    out: int,
) -> None:
    size = degree * WORD
    task = begin(ticket, thread)
    while task < count * level:
        m = modulus_at(ntt.table_at(tables, task % level, degree))
        factor = broadcast(factors + task % level * WORD)
        other = b + task // level * (b_level - level) * size
        for at in range(task * size, (task + 1) * size, LINE):
            x = load(a + at) if a else splat(0.0)
            store(out + at, multiply_add(load(other + at), factor, x, m) if task < b_count * level else x)
        task = advance(ticket)
    end(ticket, thread, count * level)


@shared
def tensor(
    ticket: Ticket, thread: int, degree: int, tables: int, level: int, a: int, b: int, out: int
) -> None:
    half, gap = degree * WORD // 2, level * degree * WORD
    task = begin(ticket, thread)
    while task < 2 * level:
        m = modulus_at(ntt.table_at(tables, task // 2, degree))
        for at in range(task * half, (task + 1) * half, LINE):
            a0, a1, b0, b1 = load(a + at), load(a + gap + at), load(b + at), load(b + gap + at)
            store(out + at, multiply(a0, b0, m))
            store(out + gap + at, multiply_add(a0, b1, multiply(a1, b0, m), m))
            store(out + 2 * gap + at, multiply(a1, b1, m))
        task = advance(ticket)
    end(ticket, thread, 2 * level)


@shared
def convert(
    ticket: Ticket,
    thread: int,
    degree: int,
    source_tables: int,
    sources: int,
    target_tables: int,
    targets: int,
    constants: int,
    count: int,
    x: int,
    x_level: int,
    w: int,
    w_level: int,
    work: int,
    out: int,
) -> None:
    """`constants` are pre / degree, 1 / source, and then for each target its matrix row, wrap and own."""
    size = degree * WORD
    inverses = count * sources
    task = begin(ticket, thread)
    while task < inverses + count * targets:
        if task < inverses:
            polynomial, i = divmod(task, sources)
            row = x + ((polynomial + 1) * x_level - sources + i) * size
            table = ntt.table_at(source_tables, i, degree)
            ntt.inverse(row, work + task * size, degree, table, constants + i * WORD, 0)
        else:
            wait(ticket, inverses)
            polynomial, j = divmod(task - inverses, targets)
            table = ntt.table_at(target_tables, j, degree)
            m, factors = modulus_at(table), constants + (2 * sources + j * (sources + 2)) * WORD
            digits, row = work + polynomial * sources * size, out + (task - inverses) * size
            wrap = broadcast(factors + sources * WORD)
            for at in range(0, size, LINE):
                total = turns = splat(0.0)
                for i in range(sources):
                    y = load(digits + i * size + at)
                    turns = fma(y, broadcast(constants + (sources + i) * WORD), turns)
                    # Products are below 0.57 p, so the total stays below 3 p.
                    total = total + multiply(y, broadcast(factors + i * WORD), m)
                    if i & 3 == 3:
                        total = reduce(total, m)
                store(row + at, total + multiply(nearest(turns, splat(1.0)), wrap, m))
            ntt.forward(row, row, degree, table)
            if w:
                own, other = broadcast(factors + (sources + 1) * WORD), w + (polynomial * w_level + j) * size
                for at in range(0, size, LINE):
                    store(row + at, multiply_add(load(other + at), own, load(row + at), m))
        task = advance(ticket)
    end(ticket, thread, inverses + count * targets)
