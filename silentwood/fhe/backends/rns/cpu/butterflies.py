"""The stages of an NTT, on vectors in registers, and the bounds that keep them exact.

A *butterfly* is one product with a *twiddle*, one sum and one difference. A *pass* is two or three stages of
them, on four or eight vectors. Forward, a pass of eight is `split2` and then `split4` of each half. The
inverse is `join4` of each half and then `join2`. `w` is a node's twiddle, with its two children's where there
are four.

Sums grow, and what a twiddle multiplies must be at most 2^52, so some sums are reduced. The more *room* a
modulus leaves, the fewer. Twiddles are centred, so by the bound of `multiply` a product is at most p / 2 plus
a share of the other factor: 1 / 8 under a wide modulus, and 1 / 64 under a narrow one.

*Wide* is below 2^50. A forward pass reduces the inputs that are not multiplied, so from at most 2^52 its
stages give 1.5 p, 2.19 p and 2.97 p. An inverse pass reduces the sums of all but its first stage, and takes p
to p.

*Narrow* is below 2^47. Going forward nothing is reduced. A stage takes a bound of B to 65 B / 64 + 2^46, so
the 16 stages of degree 2^16 take 2^50 to 0.61 * 2^52, and 2^51 to 0.93 * 2^52. An inverse pass takes 2.3 p to
2.3 p. It reduces only its first output, of up to 18.4 p. The next largest is four products of p / 2 + 4.6 p /
64.

*Small* is below 2^18, as t is. It goes forward as a narrow one, but the inverse reduces no sum. Up to degree
2^16 a sum stays below 2^34, so its product with a twiddle is below 2^51, and has no low part.
"""

from silentwood.fhe.backends.rns.cpu.arithmetic import Modulus, multiply_by, reduce
from silentwood.fhe.backends.rns.cpu.compiling import inlined
from silentwood.fhe.backends.rns.cpu.vector import Vector, load_word

Vectors = tuple[Vector, ...]

WIDE, NARROW, SMALL = range(3)


@inlined
def room_at(table: int) -> int:
    p = load_word(table)
    return SMALL if p < 2.0**18 else NARROW if p < 2.0**47 else WIDE


@inlined
def _split(x: Vector, y: Vector, w: Vector, m: Modulus, reducing: bool) -> tuple[Vector, Vector]:
    x, product = reduce(x, m) if reducing else x, multiply_by(y, w, m)
    return x + product, x - product


@inlined
def split2(x: Vectors, w: Vector, m: Modulus, wide: bool) -> Vectors:
    a, e = _split(x[0], x[4], w, m, wide)
    b, f = _split(x[1], x[5], w, m, wide)
    c, g = _split(x[2], x[6], w, m, wide)
    d, h = _split(x[3], x[7], w, m, wide)
    return a, b, c, d, e, f, g, h


@inlined
def split4(x: Vectors, w: Vectors, m: Modulus, reducing: bool) -> Vectors:
    """It is `reducing` if it is a whole pass under a wide modulus."""
    a, c = _split(x[0], x[2], w[0], m, reducing)
    b, d = _split(x[1], x[3], w[0], m, reducing)
    a, b = _split(a, b, w[1], m, False)
    c, d = _split(c, d, w[2], m, False)
    return a, b, c, d


@inlined
def _twisted(x: Vector, y: Vector, w: Vector, m: Modulus, room: int) -> Vector:
    return reduce((x - y) * w, m) if room == SMALL else multiply_by(x - y, w, m)


@inlined
def _join(x: Vector, y: Vector, w: Vector, m: Modulus, room: int) -> tuple[Vector, Vector]:
    return reduce(x + y, m) if room == WIDE else x + y, _twisted(x, y, w, m, room)


@inlined
def join4(x: Vectors, w: Vectors, m: Modulus, room: int, whole: bool) -> Vectors:
    """It is a `whole` pass, or else half of one."""
    a, c = _join(x[0] + x[1], x[2] + x[3], w[0], m, room)
    b, d = _join(_twisted(x[0], x[1], w[1], m, room), _twisted(x[2], x[3], w[2], m, room), w[0], m, room)
    return reduce(a, m) if whole and room == NARROW else a, b, c, d


@inlined
def join2(x: Vectors, y: Vectors, w: Vector, m: Modulus, room: int) -> Vectors:
    a, e = _join(x[0], y[0], w, m, room)
    b, f = _join(x[1], y[1], w, m, room)
    c, g = _join(x[2], y[2], w, m, room)
    d, h = _join(x[3], y[3], w, m, room)
    return reduce(a, m) if room == NARROW else a, b, c, d, e, f, g, h
