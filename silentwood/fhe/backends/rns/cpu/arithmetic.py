"""Exact modular arithmetic on integers held as signed float64, for a modulus p below 2^50.

Adding and taking away 1.5 * 2^52 rounds a quotient q to an integer, for |q| <= 2^51.
A product a b is split without error into h = fl(a b) and fma(a, b, -h). Then h - q p is an integer below
2^53, which fma gives exactly. Only the choice of q is inexact: fl(a b) and fl(1 / p) each err by 2^-53, so

    |multiply(a, b)| <= p / 2 + |a b| / 2^52      for |a b| < 2^51 p, so for |a b| <= 2 p^2

A residue at rest is *tight*: at most 0.625 p. A product of two tight residues is tight.
"""

from silentwood.fhe.backends.rns.cpu.compiling import inlined
from silentwood.fhe.backends.rns.cpu.vector import WORD, Vector, broadcast, fma, splat

# p and 1 / p in every lane.
Modulus = tuple[Vector, Vector]

_ROUNDER = 1.5 * 2.0**52


@inlined
def modulus_at(table: int) -> Modulus:
    return broadcast(table), broadcast(table + WORD)


@inlined
def nearest(a: Vector, b: Vector) -> Vector:
    """The integer nearest to a b."""
    return fma(a, b, splat(_ROUNDER)) - splat(_ROUNDER)


@inlined
def reduce(a: Vector, m: Modulus) -> Vector:
    """The centred representative, for |a| <= 2^52. Up to 2^51 p it is at most p / 2 + |a| / 2^53."""
    return fma(-nearest(a, m[1]), m[0], a)


@inlined
def multiply(a: Vector, b: Vector, m: Modulus) -> Vector:
    high = a * b
    return fma(-nearest(high, m[1]), m[0], high) + fma(a, b, -high)


@inlined
def multiply_by(a: Vector, b: Vector, m: Modulus) -> Vector:
    """`multiply`, for a b that serves many. The quotient comes from b / p, so it does not wait for a b."""
    high = a * b
    return fma(-nearest(a, b * m[1]), m[0], high) + fma(a, b, -high)


@inlined
def multiply_add(a: Vector, b: Vector, c: Vector, m: Modulus) -> Vector:
    """a b + c for |c| <= 2 p, within the bound of `multiply`."""
    high = a * b
    return fma(-nearest(fma(a, b, c), m[1]), m[0], high) + (fma(a, b, -high) + c)
