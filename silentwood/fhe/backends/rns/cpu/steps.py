"""The kernel that performs a script: tasks, each a list of steps on single polynomials under one modulus.

A script's code is int64 words. It begins with the offset of each task, and of the end. A step is its kind,
its count of arguments, and two words for each: a *slot*, and a number to add to that slot's base address.
"""

from silentwood.fhe.backends.rns.cpu import ntt
from silentwood.fhe.backends.rns.cpu.arithmetic import modulus_at, multiply, multiply_add, nearest, reduce
from silentwood.fhe.backends.rns.cpu.compiling import inlined, routine
from silentwood.fhe.backends.rns.cpu.plaintexts import accumulate
from silentwood.fhe.backends.rns.cpu.tickets import Ticket, claim, held, shared, wait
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
    store_integer,
)

WAIT, FORWARD, INVERSE, MIX, TENSOR, ACCUMULATE, FORWARD_ACCUMULATE = range(7)
# The base of the first slot is 0, and that of the second is the thread's own. Operands' slots follow these.
CONSTANT, SCRATCH, WORK, TABLES = range(4)
# A thread has this many polynomials of scratch. The first holds the arguments of its step.
SCRATCH_ROWS = 4
_AHEAD = 4 * ntt.TILE


@inlined
def _argument(arguments: int, index: int) -> int:
    word: int = load_integer(arguments + index * WORD)
    return word


@inlined
def _fetch(row: int, order: int, at: int, size: int) -> Vector:
    """An order takes whole tiles to tiles, so it tells which to prefetch."""
    if not order:
        return load(row + at)
    ahead = load_integer(order + (at + _AHEAD & size - 1) // 2) & size - ntt.TILE
    prefetch(row + ahead + (at & ntt.TILE - 1))
    return gather(row, order + at // 2)


@routine
def _mix(size: int, table: int, target: int, wrap: int, count: int) -> None:
    """Terms follow the word at `wrap`, each an address, an order or 0, a factor and a share of a wrap."""
    m, terms = modulus_at(table), wrap + WORD
    # Most have few terms, whose words can stay in registers.
    if count <= 2 and not load_word(wrap):
        a, a_order, a_factor = _argument(terms, 0), _argument(terms, 1), broadcast(terms + 2 * WORD)
        b, b_order, b_factor = _argument(terms, 4), _argument(terms, 5), broadcast(terms + 6 * WORD)
        for at in range(0, size, LINE):
            total = multiply(_fetch(a, a_order, at, size), a_factor, m) if count else splat(0.0)
            if count == 2:
                total = total + multiply(_fetch(b, b_order, at, size), b_factor, m)
            store(target + at, reduce(total, m))
        return
    for at in range(0, size, LINE):
        total = turns = splat(0.0)
        for index in range(count):
            term = terms + 4 * index * WORD
            x = _fetch(_argument(term, 0), _argument(term, 1), at, size)
            turns = fma(x, broadcast(term + 3 * WORD), turns)
            # A product is below 0.63 p, so the total stays below 4 p.
            total = total + multiply(x, broadcast(term + 2 * WORD), m)
            if index & 3 == 3:
                total = reduce(total, m)
        store(target + at, reduce(total + multiply(nearest(turns, splat(1.0)), broadcast(wrap), m), m))


@routine
def _tensor(size: int, table: int, arguments: int) -> None:
    m = modulus_at(table)
    a, b, c, d = (
        _argument(arguments, 0),
        _argument(arguments, 1),
        _argument(arguments, 2),
        _argument(arguments, 3),
    )
    low, middle, high = _argument(arguments, 4), _argument(arguments, 5), _argument(arguments, 6)
    for at in range(0, size, LINE):
        a0, a1, b0, b1 = load(a + at), load(b + at), load(c + at), load(d + at)
        store(low + at, multiply(a0, b0, m))
        store(middle + at, multiply_add(a0, b1, multiply(a1, b0, m), m))
        store(high + at, multiply(a1, b1, m))


@shared
def perform(ticket: Ticket, thread: int, degree: int, code: int, bases: int, scratch: int) -> None:
    size = degree * WORD
    own = scratch + thread * SCRATCH_ROWS * size
    while claim(ticket, thread):
        task = held(ticket)
        step = code + _argument(code, task)
        while step < code + _argument(code, task + 1):
            kind, count = _argument(step, 0), _argument(step, 1)
            for index in range(count):
                slot, offset = _argument(step, 2 + 2 * index), _argument(step, 3 + 2 * index)
                store_integer(
                    own + index * WORD, offset + (own if slot == SCRATCH else _argument(bases, slot))
                )
            step += (2 + 2 * count) * WORD
            table, first, second = _argument(own, 0), _argument(own, 1), _argument(own, 2)
            if kind == WAIT:
                wait(ticket, _argument(own, 0))
            elif kind == FORWARD:
                ntt.forward(first, second, degree, table)
            elif kind == INVERSE:
                ntt.inverse(first, second, degree, table, own + 3 * WORD, 0)
            elif kind == MIX:
                _mix(size, table, first, own + 2 * WORD, (count - 3) // 4)
            elif kind == TENSOR:
                _tensor(size, table, own + WORD)
            else:
                pair_gap, sums = _argument(own, 3) - second, _argument(own, 4)
                sums_gap = _argument(own, 5) - sums
                if kind == ACCUMULATE:
                    accumulate(first, size, table, second, pair_gap, sums, sums_gap)
                else:
                    space = _argument(own, 6)
                    ntt.forward_accumulate(first, space, degree, table, second, pair_gap, sums, sums_gap)
