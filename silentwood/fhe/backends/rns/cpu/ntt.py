"""The negacyclic NTT of one polynomial, for degrees from 256. `butterflies.py` has its arithmetic and bounds.

Passes of radix 8 or 4 run over whole vectors until blocks of 64 are left, depth first so that all but the
first stay in the first-level cache. A *tile* is a block for each octet of a vector. Its last six stages
happen in registers, around an 8 x 8 transpose that is never undone: entry 8 r + c of a tile's block b, in
SEAL's order, lives in lane 8 b + r of the tile's vector c.

A modulus has a table of 2 * degree + 8 words:

    p, 1 / p, 1 / degree, padding | forward twiddles | inverse twiddles

Twiddles are centred. The first eighth are in SEAL's order, and the rest are 7 vectors for each tile.

Registers are short, and LLVM keeps to the order of the source. So a tile loads each twiddle only where it is
needed, and results are stored as soon as they are made. A modulus's room is passed down as a constant, which
compiles it out of the loops.
"""

import numpy as np
from numpy.typing import NDArray

from silentwood.fhe.backends.rns.cpu.arithmetic import Modulus, modulus_at, multiply_add, multiply_by, reduce
from silentwood.fhe.backends.rns.cpu.butterflies import (
    NARROW,
    SMALL,
    WIDE,
    Vectors,
    join2,
    join4,
    room_at,
    split2,
    split4,
)
from silentwood.fhe.backends.rns.cpu.compiling import inlined, routine
from silentwood.fhe.backends.rns.cpu.vector import (
    LANES,
    LINE,
    OCTET,
    OCTETS,
    WORD,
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


def entries(degree: int) -> Values:
    """The entry of SEAL's order that lives at each position here."""
    return np.arange(degree).reshape(-1, LANES, 8).transpose(0, 2, 1).reshape(-1)


def table(ring: Ring, index: int) -> NDArray[np.float64]:
    degree, prime = ring.degree, ring.moduli[index]
    nodes = np.arange(degree // 8, degree // 4).reshape(-1, 1, LANES)
    # A node, and then each of its children with its own two.
    family = (1, 0), (2, 0), (4, 0), (4, 1), (2, 1), (4, 2), (4, 3)
    lanes = np.concatenate([width * nodes + child for width, child in family], axis=1)
    order = np.concatenate((np.arange(degree // 8), lanes.reshape(-1)))
    head = [prime, 1 / prime, -((prime - 1) // degree), 0, 0, 0, 0, 0]
    return np.concatenate([head, *(centre(twiddles[order], prime) for twiddles in ring.twiddles(index))])


@inlined
def table_at(tables: int, index: int, degree: int) -> int:
    return tables + index * (OCTET + 2 * degree * WORD)


@inlined
def _load4(at: int, gap: int) -> Vectors:
    return load(at), load(at + gap), load(at + 2 * gap), load(at + 3 * gap)


@inlined
def _store4(at: int, gap: int, x: Vectors) -> None:
    store(at, x[0])
    store(at + gap, x[1])
    store(at + 2 * gap, x[2])
    store(at + 3 * gap, x[3])


@inlined
def _load_rows(at: int) -> Vectors:
    """Four rows of each block of a tile."""
    a, b = load_apart(at, BLOCK), load_apart(at + OCTET, BLOCK)
    return a, b, load_apart(at + 2 * OCTET, BLOCK), load_apart(at + 3 * OCTET, BLOCK)


@inlined
def _node_twiddles(twiddles: int, node: int, gap: int) -> Vectors:
    """A node's twiddle and its two children's. Each octet has those of the node `gap` bytes further."""
    one, two = twiddles + node * WORD, twiddles + 2 * node * WORD
    return broadcast_apart(one, gap), broadcast_apart(two, 2 * gap), broadcast_apart(two + WORD, 2 * gap)


@inlined
def _tile_twiddles(twiddles: int, degree: int, offset: int) -> tuple[int, int]:
    """The node of a tile's first block, and the address of the twiddles of its lanes."""
    return (degree * WORD + offset) // BLOCK, twiddles + (degree * WORD + 7 * offset >> 3)


@inlined
def _lane_twiddles(at: int) -> Vectors:
    return load(at), load(at + LINE), load(at + 2 * LINE)


@inlined
def _radix(size: int) -> int:
    """The radix of the pass over `size` bytes. Blocks are reached by passes of 8, then at most two of 4."""
    return 4 if size == 4 * BLOCK or size == 16 * BLOCK else 8


@inlined
def _split_part(source: int, target: int, size: int, node: int, table: int, wide: bool) -> None:
    m, w = modulus_at(table), _node_twiddles(table + OCTET, node, 0)
    if _radix(size) == 4:
        gap = size >> 2
        for at in range(0, gap, LINE):
            _store4(target + at, gap, split4(_load4(source + at, gap), w, m, wide))
        return
    gap, half = size >> 3, size >> 1
    u, v = _node_twiddles(table + OCTET, 2 * node, 0), _node_twiddles(table + OCTET, 2 * node + 1, 0)
    for at in range(0, gap, LINE):
        x = split2(_load4(source + at, gap) + _load4(source + half + at, gap), w[0], m, wide)
        _store4(target + at, gap, split4(x[:4], u, m, False))
        _store4(target + half + at, gap, split4(x[4:], v, m, False))


@routine
def _forward_pass(source: int, target: int, size: int, node: int, table: int) -> None:
    if room_at(table) == WIDE:
        _split_part(source, target, size, node, table, True)
    else:
        _split_part(source, target, size, node, table, False)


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
def _split_tile(tile: int, degree: int, table: int, offset: int, wide: bool) -> None:
    m, twiddles = modulus_at(table), table + OCTET
    node, lanes = _tile_twiddles(twiddles, degree, offset)
    x = _load_rows(tile) + _load_rows(tile + 4 * OCTET)
    x = split2(x, broadcast_apart(twiddles + node * WORD, WORD), m, wide)
    first = split4(x[:4], _node_twiddles(twiddles, 2 * node, 2 * WORD), m, False)
    second = split4(x[4:], _node_twiddles(twiddles, 2 * node + 1, 2 * WORD), m, False)
    x = split2(transpose(first + second), load(lanes), m, wide)
    _store4(tile, LINE, split4(x[:4], _lane_twiddles(lanes + LINE), m, False))
    _store4(tile + 4 * LINE, LINE, split4(x[4:], _lane_twiddles(lanes + 4 * LINE), m, False))


@routine
def _forward_tile(source: int, target: int, degree: int, table: int, offset: int) -> None:
    """Make the transform's tile at this offset, not yet reduced. Tiles must be asked for in order."""
    if offset & (4 * BLOCK - 1) == 0:
        _descend(source, target, degree, table, offset)
    if room_at(table) == WIDE:
        _split_tile(target + offset, degree, table, offset, True)
    else:
        _split_tile(target + offset, degree, table, offset, False)


@routine
def forward(source: int, target: int, degree: int, table: int) -> None:
    """From coefficients of at most 2^51, or 4 p, to a centred transform. The two may be one place."""
    m = modulus_at(table)
    for start in range(0, degree * WORD, TILE):
        _forward_tile(source, target, degree, table, start)
        for at in range(target + start, target + start + TILE, LINE):
            store(at, reduce(load(at), m))


@routine
def forward_accumulate(
    source: int, work: int, degree: int, table: int, pair: int, pair_gap: int, sums: int, sums_gap: int
) -> None:
    """Add the transform times each of a tight pair to a pair of sums, which stay below p.

    The coefficients are at most 2^50, or 4 p. The pair comes from far away, so it is fetched while the
    butterflies run.
    """
    m = modulus_at(table)
    for start in range(0, degree * WORD, TILE):
        _forward_tile(source, work, degree, table, start)
        for at in range(start, start + TILE, LINE):
            prefetch(pair + at + 2 * TILE)
            prefetch(pair + pair_gap + at + 2 * TILE)
            x = load(work + at)
            a, b = load(sums + at), load(sums + sums_gap + at)
            store(sums + at, multiply_add(x, load(pair + at), a, m))
            store(sums + sums_gap + at, multiply_add(x, load(pair + pair_gap + at), b, m))


@routine
def forward_subtract(
    source: int, work: int, degree: int, table: int, row: int, factor: int, ahead: int
) -> None:
    """Take the transform from a row of at most p, multiply by the centred word at `factor`, and centre.

    The coefficients are at most 2^50, or 4 p. The polynomial at `ahead` is fetched meanwhile.
    """
    m, scale = modulus_at(table), broadcast(factor)
    for start in range(0, degree * WORD, TILE):
        _forward_tile(source, work, degree, table, start)
        for at in range(start, start + TILE, LINE):
            prefetch(ahead + at)
            store(row + at, reduce(multiply_by(load(row + at) - load(work + at), scale, m), m))


@inlined
def _join_part(part: int, size: int, twiddles: int, node: int, m: Modulus, room: int) -> None:
    w = _node_twiddles(twiddles, node, 0)
    if _radix(size) == 4:
        gap = size >> 2
        for at in range(part, part + gap, LINE):
            _store4(at, gap, join4(_load4(at, gap), w, m, room, True))
        return
    gap, half = size >> 3, size >> 1
    u, v = _node_twiddles(twiddles, 2 * node, 0), _node_twiddles(twiddles, 2 * node + 1, 0)
    for at in range(part, part + gap, LINE):
        first = join4(_load4(at, gap), u, m, room, False)
        x = join2(first, join4(_load4(at + half, gap), v, m, room, False), w[0], m, room)
        _store4(at, gap, x[:4])
        _store4(at + half, gap, x[4:])


@routine
def _inverse_pass(part: int, size: int, node: int, degree: int, table: int) -> None:
    m, twiddles = modulus_at(table), table + OCTET + degree * WORD
    if room_at(table) == WIDE:
        _join_part(part, size, twiddles, node, m, WIDE)
    elif room_at(table) == NARROW:
        _join_part(part, size, twiddles, node, m, NARROW)
    else:
        _join_part(part, size, twiddles, node, m, SMALL)


@inlined
def _join_tile(source: int, target: int, degree: int, table: int, offset: int, room: int) -> None:
    m, twiddles = modulus_at(table), table + OCTET + degree * WORD
    node, lanes = _tile_twiddles(twiddles, degree, offset)
    first = join4(_load4(source + offset, LINE), _lane_twiddles(lanes + LINE), m, room, False)
    second = join4(_load4(source + offset + 4 * LINE, LINE), _lane_twiddles(lanes + 4 * LINE), m, room, False)
    x = transpose(join2(first, second, load(lanes), m, room))
    first = join4(x[:4], _node_twiddles(twiddles, 2 * node, 2 * WORD), m, room, False)
    second = join4(x[4:], _node_twiddles(twiddles, 2 * node + 1, 2 * WORD), m, room, False)
    x = join2(first, second, broadcast_apart(twiddles + node * WORD, WORD), m, room)
    for row in range(8):
        store_apart(target + offset + row * OCTET, BLOCK, x[row])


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
def unscaled_inverse(source: int, target: int, degree: int, table: int, occupied: int) -> None:
    """From a transform of at most p to its coefficients times the degree, not yet reduced.

    Unless it is 0, `occupied` is the address of a word for each tile, which is 0 for a tile of zeros.
    Such a tile skips its six stages, so source and target must then be one place.
    """
    room = room_at(table)
    for at in range(0, degree * WORD, TILE):
        if not occupied or load_word(occupied + at // TILE * WORD):
            if room == WIDE:
                _join_tile(source, target, degree, table, at, WIDE)
            elif room == NARROW:
                _join_tile(source, target, degree, table, at, NARROW)
            else:
                _join_tile(source, target, degree, table, at, SMALL)
        if (at + TILE) & (4 * BLOCK - 1) == 0:
            _ascend(target, degree, table, at + TILE)


@routine
def inverse(source: int, target: int, degree: int, table: int, factor: int, occupied: int) -> None:
    """`unscaled_inverse`, times the centred word at `factor`, and centred."""
    unscaled_inverse(source, target, degree, table, occupied)
    m, scale = modulus_at(table), broadcast(factor)
    for at in range(target, target + degree * WORD, LINE):
        store(at, reduce(multiply_by(load(at), scale, m), m))
