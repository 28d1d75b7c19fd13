"""Key switching with one special prime, as SEAL's keys want it, fused with the automorphism before it."""

from silentwood.fhe.backends.rns.cpu import ntt
from silentwood.fhe.backends.rns.cpu.arithmetic import modulus_at, multiply_add, reduce
from silentwood.fhe.backends.rns.cpu.plaintexts import accumulate, clear
from silentwood.fhe.backends.rns.cpu.team import Ticket, advance, begin, end, shared, wait
from silentwood.fhe.backends.rns.cpu.vector import LINE, WORD, broadcast, gather, load, splat, store


@shared
def switch_key(
    ticket: Ticket,
    thread: int,
    degree: int,
    tables: int,
    special_table: int,
    special_inverses: int,
    level: int,
    count: int,
    a: int,
    automorphism: int,
    key: int,
    key_level: int,
    plus: int,
    work: int,
    out: int,
) -> None:
    """`automorphism` lists 32-bit byte offsets. `work` is (5, level + 1, degree).

    Phase 1 takes each digit to coefficients. Phase 2 sums digits times key under each prime, beginning
    with the special one, whose sums also go to coefficients. Phase 3 divides by it.
    """
    size = degree * WORD
    gap, key_gap = (level + 1) * size, (key_level + 1) * size
    moved, digits, scratch, sums = work, work + gap, work + 2 * gap, work + 3 * gap
    task = begin(ticket, thread)
    while task < 4 * level + 1:
        if task < level:
            table, row = ntt.table_at(tables, task, degree), a + ((count - 1) * level + task) * size
            for at in range(0, size, LINE):
                store(moved + task * size + at, gather(row, automorphism + at // 2))
            ntt.inverse(
                moved + task * size, digits + task * size, degree, table, table + ntt.INVERSE_DEGREE, 0
            )
        elif task <= 2 * level:
            wait(ticket, level)
            prime = 2 * level - task
            special = prime == level
            table = special_table if special else ntt.table_at(tables, prime, degree)
            pairs, total = key + (key_level if special else prime) * size, sums + prime * size
            first = 1
            for digit in range(level):
                if digit != prime:
                    pair, space = pairs + 2 * digit * key_gap, scratch + prime * size
                    ntt.forward_accumulate(
                        digits + digit * size, space, degree, table, pair, key_gap, total, gap, first
                    )
                    first = 0
            if special:
                for row in (total, total + gap):
                    ntt.inverse(row, row, degree, table, table + ntt.INVERSE_DEGREE, 0)
            else:
                if first:
                    clear(total, size)
                    clear(total + gap, size)
                accumulate(
                    moved + prime * size, size, table, pairs + 2 * prime * key_gap, key_gap, total, gap
                )
        else:
            wait(ticket, 2 * level + 1)
            index = task - 2 * level - 1
            side, prime = divmod(index, level)
            table, row = ntt.table_at(tables, prime, degree), out + index * size
            ntt.forward(sums + side * gap + level * size, row, degree, table)
            m, factor = modulus_at(table), broadcast(special_inverses + prime * WORD)
            total = sums + side * gap + prime * size
            for at in range(0, size, LINE):
                rest = gather(a + index * size, automorphism + at // 2) if side < count - 1 else splat(0.0)
                if plus:
                    rest = rest + load(plus + index * size + at)
                store(row + at, reduce(multiply_add(load(total + at) - load(row + at), factor, rest, m), m))
        task = advance(ticket)
    end(ticket, thread, 4 * level + 1)
