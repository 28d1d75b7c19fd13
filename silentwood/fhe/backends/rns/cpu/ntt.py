"""The negacyclic NTT of one polynomial, for degrees from 256.

Passes of radix 8 or 4 run over whole vectors until blocks of 64 are left, depth first so that all but the
first stay in the first-level cache. A *tile* is a block for each octet of a vector. Its last six stages
happen in registers, around an 8 x 8 transpose that is never undone: entry 8 r + c of a tile's block b, in
SEAL's order, lives in lane 8 b + r of the tile's vector c.

A modulus has a table of 2 * degree + 8 words:

    p, 1 / p, 1 / degree, padding | forward twiddles | inverse twiddles

Twiddles are centred. The first eighth are in SEAL's order, and the rest are 7 vectors for each tile.
"""

import numpy as np
from numpy.typing import NDArray

from silentwood.fhe.backends.rns.cpu.arithmetic import Modulus, modulus_at, multiply, multiply_add, reduce
from silentwood.fhe.backends.rns.cpu.compiling import inlined, routine
from silentwood.fhe.backends.rns.cpu.vector import (
    LANES,
    LINE,
    OCTET,
    OCTETS,
    WORD,
    Vector,
    broadcast,
    broadcast_apart,
    load,
    load_apart,
    load_word,
    prefetch,
    store,
    store_apart,
    transpose,
)
from silentwood.fhe.backends.rns.ring import Ring
from silentwood.fhe.interfaces import Values
from silentwood.fhe.modular import centre

SMALLEST_DEGREE = 256
BLOCK = 8 * OCTET
TILE = OCTETS * BLOCK
INVERSE_DEGREE = 2 * WORD
# Under a *small* modulus, such as t, the inverse never reduces a sum, and no product has a low part. Up to
# degree 2^16, a sum stays below 2^34, and its product with a twiddle below 2^51.
_SMALL = 2.0**18

Vectors = tuple[Vector, ...]


def entries(degree: int) -> Values:
    """The entry of SEAL's order that lives at each position here."""
    return np.arange(degree).reshape(-1, LANES, 8).transpose(0, 2, 1).reshape(-1)


def table(ring: Ring, index: int) -> NDArray[np.float64]:
    degree, prime = ring.degree, ring.moduli[index]
    nodes = np.arange(degree // 8, degree // 4).reshape(-1, 1, LANES)
    lanes = np.concatenate([width * nodes + child for width in (1, 2, 4) for child in range(width)], axis=1)
    order = np.concatenate((np.arange(degree // 8), lanes.reshape(-1)))
    head = [prime, 1 / prime, -((prime - 1) // degree), 0, 0, 0, 0, 0]
    return np.concatenate([head, *(centre(twiddles[order], prime) for twiddles in ring.twiddles(index))])


@inlined
def table_at(tables: int, index: int, degree: int) -> int:
    return tables + index * (OCTET + 2 * degree * WORD)


@inlined
def _load8(at: int, gap: int) -> Vectors:
    a, b, c, d = load(at), load(at + gap), load(at + 2 * gap), load(at + 3 * gap)
    return a, b, c, d, load(at + 4 * gap), load(at + 5 * gap), load(at + 6 * gap), load(at + 7 * gap)


@inlined
def _store4(at: int, gap: int, a: Vector, b: Vector, c: Vector, d: Vector) -> None:
    store(at, a)
    store(at + gap, b)
    store(at + 2 * gap, c)
    store(at + 3 * gap, d)


@inlined
def _store8(at: int, gap: int, x: Vectors) -> None:
    _store4(at, gap, x[0], x[1], x[2], x[3])
    _store4(at + 4 * gap, gap, x[4], x[5], x[6], x[7])


@inlined
def _load_tile(at: int) -> Vectors:
    """Vector r has row r of each block."""
    a, b, c = load_apart(at, BLOCK), load_apart(at + OCTET, BLOCK), load_apart(at + 2 * OCTET, BLOCK)
    d, e, f = (
        load_apart(at + 3 * OCTET, BLOCK),
        load_apart(at + 4 * OCTET, BLOCK),
        load_apart(at + 5 * OCTET, BLOCK),
    )
    return a, b, c, d, e, f, load_apart(at + 6 * OCTET, BLOCK), load_apart(at + 7 * OCTET, BLOCK)


@inlined
def _store_tile(at: int, x: Vectors) -> None:
    for row in range(8):
        store_apart(at + row * OCTET, BLOCK, x[row])


@inlined
def _node_twiddles(twiddles: int, node: int, gap: int) -> Vectors:
    """A node's twiddle, its two children's and its four grandchildren's.

    `gap` is 0 to fill the vectors with them, or a word to give each octet the next node's.
    """
    one, two, four = twiddles + node * WORD, twiddles + 2 * node * WORD, twiddles + 4 * node * WORD
    a, b, c = broadcast_apart(one, gap), broadcast_apart(two, 2 * gap), broadcast_apart(two + WORD, 2 * gap)
    d, e = broadcast_apart(four, 4 * gap), broadcast_apart(four + WORD, 4 * gap)
    return a, b, c, d, e, broadcast_apart(four + 2 * WORD, 4 * gap), broadcast_apart(four + 3 * WORD, 4 * gap)


@inlined
def _lane_twiddles(twiddles: int, degree: int, offset: int) -> Vectors:
    at = twiddles + (degree * WORD + 7 * offset >> 3)
    a, b, c = load(at), load(at + LINE), load(at + 2 * LINE)
    return a, b, c, load(at + 3 * LINE), load(at + 4 * LINE), load(at + 5 * LINE), load(at + 6 * LINE)


@inlined
def _tile_twiddles(twiddles: int, degree: int, offset: int) -> Vectors:
    return _node_twiddles(twiddles, (degree * WORD + offset) // BLOCK, WORD)


@inlined
def _radix(size: int) -> int:
    """The radix of the pass over `size` bytes. Blocks are reached by passes of 8, then at most two of 4."""
    return 4 if size == 4 * BLOCK or size == 16 * BLOCK else 8


@inlined
def _split(x: Vector, y: Vector, w: Vector, m: Modulus) -> tuple[Vector, Vector]:
    product = multiply(y, w, m)
    return x + product, x - product


@inlined
def _split4(
    a: Vector, b: Vector, c: Vector, d: Vector, w: Vector, u: Vector, v: Vector, m: Modulus
) -> Vectors:
    a, c = _split(a, c, w, m)
    b, d = _split(b, d, w, m)
    a, b = _split(a, b, u, m)
    c, d = _split(c, d, v, m)
    return a, b, c, d


@inlined
def _split8(x: Vectors, w: Vectors, m: Modulus) -> Vectors:
    """From at most 4 p, the stages give at most 1.5 p, 2.19 p and 2.97 p."""
    a, e = _split(reduce(x[0], m), x[4], w[0], m)
    b, f = _split(reduce(x[1], m), x[5], w[0], m)
    c, g = _split(reduce(x[2], m), x[6], w[0], m)
    d, h = _split(reduce(x[3], m), x[7], w[0], m)
    return _split4(a, b, c, d, w[1], w[3], w[4], m) + _split4(e, f, g, h, w[2], w[5], w[6], m)


@routine
def _forward_pass(source: int, target: int, size: int, node: int, table: int) -> None:
    m, w = modulus_at(table), _node_twiddles(table + OCTET, node, 0)
    if _radix(size) == 8:
        gap = size >> 3
        for at in range(0, gap, LINE):
            _store8(target + at, gap, _split8(_load8(source + at, gap), w, m))
    else:
        gap = size >> 2
        for at in range(0, gap, LINE):
            a, b = reduce(load(source + at), m), reduce(load(source + at + gap), m)
            a, b, c, d = _split4(
                a, b, load(source + at + 2 * gap), load(source + at + 3 * gap), w[0], w[1], w[2], m
            )
            _store4(target + at, gap, a, b, c, d)


@inlined
def _descend(source: int, target: int, degree: int, table: int, offset: int) -> None:
    """Run the passes over the parts that begin at this block."""
    size, parts = degree * WORD, 1
    while size > BLOCK:
        if offset & (size - 1) == 0:
            node = parts + int(np.uint32(offset) // np.uint32(size))
            _forward_pass((source if parts == 1 else target) + offset, target + offset, size, node, table)
        size, parts = (size >> 3, parts * 8) if _radix(size) == 8 else (size >> 2, parts * 4)


@inlined
def _forward_tile(source: int, target: int, degree: int, table: int, offset: int, m: Modulus) -> Vectors:
    """The transform's tile at this offset. Tiles must be asked for in order."""
    if offset & (4 * BLOCK - 1) == 0:
        _descend(source, target, degree, table, offset)
    x = _split8(_load_tile(target + offset), _tile_twiddles(table + OCTET, degree, offset), m)
    return _split8(transpose(x), _lane_twiddles(table + OCTET, degree, offset), m)


@inlined
def _reduce8(x: Vectors, m: Modulus) -> Vectors:
    a, b, c, d = reduce(x[0], m), reduce(x[1], m), reduce(x[2], m), reduce(x[3], m)
    return a, b, c, d, reduce(x[4], m), reduce(x[5], m), reduce(x[6], m), reduce(x[7], m)


@routine
def forward(source: int, target: int, degree: int, table: int) -> None:
    """From coefficients of at most 2^52 to a centred transform. The two may be one place."""
    m = modulus_at(table)
    for at in range(0, degree * WORD, TILE):
        _store8(target + at, LINE, _reduce8(_forward_tile(source, target, degree, table, at, m), m))


@routine
def forward_accumulate(
    source: int,
    work: int,
    degree: int,
    table: int,
    pair: int,
    pair_gap: int,
    sums: int,
    sums_gap: int,
) -> None:
    """Add the transform times each of a tight pair to a pair of sums, which stay below p.

    The pair comes from far away, so it is fetched while the butterflies run.
    """
    m = modulus_at(table)
    for start in range(0, degree * WORD, TILE):
        _store8(work + start, LINE, _forward_tile(source, work, degree, table, start, m))
        for at in range(start, start + TILE, LINE):
            prefetch(pair + at + 2 * TILE)
            prefetch(pair + pair_gap + at + 2 * TILE)
            x = load(work + at)
            a, b = load(sums + at), load(sums + sums_gap + at)
            store(sums + at, multiply_add(x, load(pair + at), a, m))
            store(sums + sums_gap + at, multiply_add(x, load(pair + pair_gap + at), b, m))


@inlined
def _twisted(x: Vector, y: Vector, w: Vector, m: Modulus, small: bool) -> Vector:
    return reduce((x - y) * w, m) if small else multiply(x - y, w, m)


@inlined
def _join(x: Vector, y: Vector, w: Vector, m: Modulus, small: bool) -> tuple[Vector, Vector]:
    return x + y if small else reduce(x + y, m), _twisted(x, y, w, m, small)


@inlined
def _join4(x: Vectors, w: Vector, u: Vector, v: Vector, m: Modulus, small: bool) -> Vectors:
    """From at most p to at most p. The first stage's sums, of 2 p, need no reduction."""
    a, c = _join(x[0] + x[1], x[2] + x[3], w, m, small)
    b, d = _join(_twisted(x[0], x[1], u, m, small), _twisted(x[2], x[3], v, m, small), w, m, small)
    return a, b, c, d


@inlined
def _join8(x: Vectors, w: Vectors, m: Modulus, small: bool) -> Vectors:
    a, b, c, d = _join4(x[:4], w[1], w[3], w[4], m, small)
    e, f, g, h = _join4(x[4:], w[2], w[5], w[6], m, small)
    a, e = _join(a, e, w[0], m, small)
    b, f = _join(b, f, w[0], m, small)
    c, g = _join(c, g, w[0], m, small)
    d, h = _join(d, h, w[0], m, small)
    return a, b, c, d, e, f, g, h


@inlined
def _join_part(part: int, size: int, w: Vectors, m: Modulus, small: bool) -> None:
    if _radix(size) == 8:
        gap = size >> 3
        for at in range(part, part + gap, LINE):
            _store8(at, gap, _join8(_load8(at, gap), w, m, small))
    else:
        gap = size >> 2
        for at in range(part, part + gap, LINE):
            x = load(at), load(at + gap), load(at + 2 * gap), load(at + 3 * gap)
            a, b, c, d = _join4(x, w[0], w[1], w[2], m, small)
            _store4(at, gap, a, b, c, d)


@routine
def _inverse_pass(part: int, size: int, node: int, degree: int, table: int) -> None:
    m, w = modulus_at(table), _node_twiddles(table + OCTET + degree * WORD, node, 0)
    # As a constant, `small` is compiled out of the loops.
    if load_word(table) < _SMALL:
        _join_part(part, size, w, m, True)
    else:
        _join_part(part, size, w, m, False)


@inlined
def _join_tile(source: int, target: int, degree: int, table: int, at: int, m: Modulus, small: bool) -> None:
    twiddles = table + OCTET + degree * WORD
    x = _join8(_load8(source + at, LINE), _lane_twiddles(twiddles, degree, at), m, small)
    _store_tile(target + at, _join8(transpose(x), _tile_twiddles(twiddles, degree, at), m, small))


@inlined
def _ascend(target: int, degree: int, table: int, end: int) -> None:
    """Run the inverse passes over the parts that end here, smallest first."""
    size, node, parts = BLOCK, (degree >> 6) + end // BLOCK - 1, degree >> 6
    while node > 1:
        # Passes of 4 are at the bottom, until the number of parts is a power of 8, which is 1 mod 7.
        bits = 3 if parts % 7 == 1 else 2
        size, node, parts = size << bits, node >> bits, parts >> bits
        if end & (size - 1):
            return
        _inverse_pass(target + end - size, size, node, degree, table)


@routine
def inverse(source: int, target: int, degree: int, table: int, factor: int, occupied: int) -> None:
    """From a transform of at most p to centred coefficients, times the degree and the word at `factor`.

    Unless it is 0, `occupied` is the address of a word for each tile, which is 0 for a tile of zeros.
    Such a tile skips its six stages, so source and target must then be one place.
    """
    m = modulus_at(table)
    for at in range(0, degree * WORD, TILE):
        if not occupied or load_word(occupied + at // TILE * WORD):
            if load_word(table) < _SMALL:
                _join_tile(source, target, degree, table, at, m, True)
            else:
                _join_tile(source, target, degree, table, at, m, False)
        if (at + TILE) & (4 * BLOCK - 1) == 0:
            _ascend(target, degree, table, at + TILE)
    scale = broadcast(factor)
    for at in range(target, target + degree * WORD, LINE):
        store(at, reduce(multiply(load(at), scale, m), m))
