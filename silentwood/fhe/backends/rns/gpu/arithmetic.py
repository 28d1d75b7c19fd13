"""Signed Montgomery arithmetic with R = 2^64, for odd moduli below 2^50.

Everything is int64, because Numba makes a float of a signed and an unsigned operand. Only `low` wraps
around. Arrays hold *centred* residues, of size below p / 2. Constant factors are centred and carry an R.
"""

from numba import int64, uint64

from silentwood.fhe import modular
from silentwood.fhe.backends.rns.gpu.compiling import SIMULATED, Memory, inlined

# A modulus p, and its inverse modulo R.
Modulus = tuple[int, int]

# A modulus's table begins with those two, the factors 1 and R, and the two words of `fraction`.
ONE, RADIX, _SHIFT, _RECIPROCAL = 2, 3, 4, 5

FRACTION_BITS = 58


def _signed(word: int) -> int:
    return (word + (1 << 63)) % (1 << 64) - (1 << 63)


# The halves of a 128-bit product are an instruction each, and the simulator has neither.
if SIMULATED:

    def high(a: int, b: int) -> int:
        return int(a) * int(b) >> 64

    def low(a: int, b: int) -> int:
        return _signed(int(a) * int(b))

else:
    from numba.cuda.libdevice import mul64hi

    @inlined
    def high(a: int, b: int) -> int:
        half: int = mul64hi(a, b)
        return half

    @inlined
    def low(a: int, b: int) -> int:
        half: int = int64(uint64(a) * uint64(b))
        return half


def as_factor(value: int, p: int) -> int:
    """What `multiply` must be given to multiply by `value`."""
    return modular.centre(value << 64, p)


def header(p: int) -> list[int]:
    """The first words of a modulus's table."""
    shift = 63 - p.bit_length()
    reciprocal = (1 << (64 + FRACTION_BITS - shift)) // p
    return [p, _signed(pow(p, -1, 1 << 64)), as_factor(1, p), as_factor(1 << 64, p), shift, reciprocal]


@inlined
def modulus_at(memory: Memory, table: int) -> Modulus:
    return memory[table], memory[table + 1]


@inlined
def multiply(a: int, b: int, m: Modulus) -> int:
    """a b / R, of size at most p / 2 + |a b| / R. For a centred b that is below 3 p / 4 whatever a is."""
    return high(a, b) - high(low(low(a, b), m[1]), m[0])


@inlined
def centre(a: int, m: Modulus) -> int:
    """For |a| < 3 p / 2."""
    half = m[0] >> 1
    if a > half:
        return a - m[0]
    return a + m[0] if a < -half else a


@inlined
def multiply_add(a: int, b: int, total: int, m: Modulus) -> int:
    """a b / R + total, centred, for any a and centred b and total."""
    return centre(multiply(a, b, m) + total, m)


@inlined
def fraction(memory: Memory, table: int, a: int) -> int:
    """a / p for a centred a, with `FRACTION_BITS` binary places and an error below 2 in the last."""
    return high(a << memory[table + _SHIFT], memory[table + _RECIPROCAL])
