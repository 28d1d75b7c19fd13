"""The negacyclic NTT in SEAL's order, in passes through shared memory.

A pass does the butterflies over `stages` bits of the index, from bit `low`. A block takes a tile: the
entries that differ in those bits, and in as many of the lowest as fill it, so that memory is read in runs.
At degree 32768, with tiles of 1024:

    index bit      14 .. 10   9 .. 5   4 .. 0
    upper pass     stages     tile     run
    lower pass     tile       stages   stages

A tile is read whole before it is written, and no other block touches it, so a pass may work in place.
`moduli` lists the address of each row's table. A source has `gap` words from one polynomial to the next.
"""

import numpy as np
from numba import cuda, int64

from silentwood.fhe.backends.rns.gpu.arithmetic import (
    ONE,
    as_factor,
    header,
    modulus_at,
    multiply,
    multiply_add,
)
from silentwood.fhe.backends.rns.gpu.compiling import Memory, inlined, my_polynomials, my_rows
from silentwood.fhe.backends.rns.ring import Ring
from silentwood.fhe.interfaces import Values
from silentwood.fhe.modular import centre, multiply_mod

# The inverse doubles its values at each stage, so a tile could not pass 2^12 even if there were room.
TILE_BITS = 10
_TILE = 1 << TILE_BITS

_TWIDDLES = 32


def table(ring: Ring, index: int) -> Values:
    """A modulus's header, its forward twiddles from `_TWIDDLES`, and then its inverse ones."""
    p = ring.moduli[index]
    words = np.array(header(p), dtype=np.int64)
    twiddles = centre(multiply_mod(np.concatenate(ring.twiddles(index)), as_factor(1, p), p), p)
    return np.concatenate((np.pad(words, (0, _TWIDDLES - len(words))), twiddles))


def passes(degree: int, tile_bits: int) -> list[tuple[int, int, int]]:
    """Each pass's `run`, `low` and `stages`, in the inverse's order. A tile has 2^(run + stages) entries."""
    bits = degree.bit_length() - 1
    size = min(tile_bits, bits)
    return [(max(0, low + size - bits), low, min(size, bits - low)) for low in range(0, bits, size)]


@inlined
def _widen(value: int, bit: int, zeros: int) -> int:
    """Insert zeros below this bit."""
    return (value >> bit << (bit + zeros)) | (value & ((1 << bit) - 1))


@inlined
def _my_places(count: int) -> range:
    return range(cuda.threadIdx.x, count, cuda.blockDim.x)


@inlined
def _my_tiles(degree: int, size: int) -> range:
    return range(cuda.blockIdx.x, degree >> size, cuda.gridDim.x)


def forward(
    memory: Memory,
    degree: int,
    moduli: int,
    count: int,
    level: int,
    source: int,
    gap: int,
    row_gap: int,
    out: int,
    run: int,
    low: int,
    stages: int,
) -> None:
    """The source is below 2^62 in size, and a stage adds less than p. A `row_gap` of 0 repeats one row."""
    tile = cuda.shared.array(_TILE, int64)
    places, pairs = _my_places(1 << (run + stages)), _my_places(1 << (run + stages - 1))
    for polynomial in my_polynomials(count):
        for row in my_rows(level):
            table = memory[moduli + row]
            m, one = modulus_at(memory, table), memory[table + ONE]
            start, end = source + polynomial * gap + row * row_gap, out + (polynomial * level + row) * degree
            for number in _my_tiles(degree, run + stages):
                corner = _widen(number << run, low, stages)
                for at in places:
                    tile[at] = memory[start + corner + _widen(at, run, low - run)]
                cuda.syncthreads()
                for stage in range(stages - 1, -1, -1):
                    bit, twiddles = run + stage, table + _TWIDDLES + ((degree + corner) >> (low + stage + 1))
                    for pair in pairs:
                        left = _widen(pair, bit, 1)
                        right = left + (1 << bit)
                        x, y = tile[left], multiply(tile[right], memory[twiddles + (pair >> bit)], m)
                        tile[left], tile[right] = x + y, x - y
                    cuda.syncthreads()
                # A thread loads next into the very places that it stores from, so no barrier is needed.
                for at in places:
                    memory[end + corner + _widen(at, run, low - run)] = multiply_add(tile[at], one, 0, m)


def inverse(
    memory: Memory,
    degree: int,
    moduli: int,
    count: int,
    level: int,
    source: int,
    gap: int,
    order: int,
    factors: int,
    out: int,
    run: int,
    low: int,
    stages: int,
) -> None:
    """Values stay below 2^stages p. Nothing divides by the degree but the optional `factors`, one a row.

    An optional `order` lists the source of each entry, and then the pass cannot work in place. An
    automorphism takes aligned runs to aligned runs, so its reads still coalesce.
    """
    tile = cuda.shared.array(_TILE, int64)
    places, pairs = _my_places(1 << (run + stages)), _my_places(1 << (run + stages - 1))
    for polynomial in my_polynomials(count):
        for row in my_rows(level):
            table = memory[moduli + row]
            m, factor = modulus_at(memory, table), memory[factors + row if factors else table + ONE]
            start, end = source + polynomial * gap + row * degree, out + (polynomial * level + row) * degree
            for number in _my_tiles(degree, run + stages):
                corner = _widen(number << run, low, stages)
                for at in places:
                    entry = corner + _widen(at, run, low - run)
                    tile[at] = memory[start + (memory[order + entry] if order else entry)]
                cuda.syncthreads()
                for stage in range(stages):
                    bit = run + stage
                    twiddles = table + _TWIDDLES + degree + ((degree + corner) >> (low + stage + 1))
                    for pair in pairs:
                        left = _widen(pair, bit, 1)
                        right = left + (1 << bit)
                        x, y = tile[left], tile[right]
                        tile[left], tile[right] = x + y, multiply(x - y, memory[twiddles + (pair >> bit)], m)
                    cuda.syncthreads()
                for at in places:
                    memory[end + corner + _widen(at, run, low - run)] = multiply_add(tile[at], factor, 0, m)
