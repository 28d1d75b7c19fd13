"""Ciphertexts and keys on the wire: bit-packed residues and seeds, of a size that the parameters fix.

Nothing here has a header or a length, so a peer can choose values but never a shape.

    seeded      seed (64 bytes) | first polynomial, prime by prime, each at the width of its prime
    keys        the public key | for each switching key, one seeded pair for each prime of its level
    released    first polynomial (or its constant, padded to 8 values) | second polynomial,
                both under one prime and cut to the high bits that decryption needs
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from silentwood.errors import MalformedError
from silentwood.fhe.interfaces import Values
from silentwood.fhe.parameters import KeyPlan, Parameters

SEED_BYTES = 64
_GROUP = 8  # values that fill a whole number of bytes at any width


@dataclass(frozen=True, eq=False)
class Seeded:
    """An RLWE pair: the residues (primes, degree) of one polynomial, and the seed of the other."""

    body: Values
    seed: bytes


@dataclass(frozen=True, eq=False)
class KeyMaterial:
    """Evaluation keys as they travel.

    `public` is an encryption of zero, as coefficients. A switching key of level L is L pairs in SEAL's NTT
    order, each under the first L primes and the last.
    """

    public: Seeded
    switching: dict[int, list[Seeded]]


def _words(buffer: bytearray, groups: int, width: int, member: int) -> Values:
    """The unaligned word in which one member of each group begins."""
    return np.ndarray((groups,), "<i8", buffer, member * width // 8, (width,))


def pack(values: Values, width: int) -> bytes:
    """Little-endian bit packing of a multiple of 8 values, each below 2^width, for a width of 8 to 56."""
    if width == 32:
        return values.astype("<u4").tobytes()
    groups = values.reshape(-1, _GROUP)
    buffer = bytearray(len(groups) * width + 8)
    for member in range(_GROUP):
        _words(buffer, len(groups), width, member)[:] |= groups[:, member] << (member * width % 8)
    return bytes(memoryview(buffer)[:-8])


def unpack(data: bytes | memoryview, width: int) -> Values:
    buffer = bytearray(len(data) + 8)
    buffer[:-8] = data
    groups = np.empty((len(data) // width, _GROUP), dtype=np.int64)
    for member in range(_GROUP):
        np.right_shift(_words(buffer, len(groups), width, member), member * width % 8, out=groups[:, member])
    groups &= (1 << width) - 1
    return groups.reshape(-1)


def expect_size(what: str, data: bytes | memoryview, size: int) -> None:
    if len(data) != size:
        raise MalformedError(f"{what} must have {size} bytes, not {len(data)}")


def _seeded_size(degree: int, primes: Sequence[int]) -> int:
    return SEED_BYTES + sum(map(int.bit_length, primes)) * degree // 8


def pack_seeded(pair: Seeded, primes: Sequence[int]) -> bytes:
    rows = (pack(row, prime.bit_length()) for row, prime in zip(pair.body, primes, strict=True))
    return b"".join((pair.seed, *rows))


def _checked_rows(data: memoryview, degree: int, primes: Sequence[int]) -> Iterator[NDArray[np.integer[Any]]]:
    """A seeded pair's residues under each prime in turn. Those of 32 bits are read where they lie."""
    start = SEED_BYTES
    for prime in primes:
        width = prime.bit_length()
        packed = data[start : (start := start + degree * width // 8)]
        row = np.frombuffer(packed, "<u4") if width == 32 else unpack(packed, width)
        if row.max() >= prime:
            raise MalformedError("a residue is not below its prime")
        yield row


def _unpack_seeded(data: memoryview, degree: int, primes: Sequence[int]) -> Seeded:
    body = np.empty((len(primes), degree), dtype=np.int64)
    for index, row in enumerate(_checked_rows(data, degree, primes)):
        body[index] = row
    return Seeded(body, bytes(data[:SEED_BYTES]))


def fresh_size(parameters: Parameters) -> int:
    return _seeded_size(parameters.degree, parameters.primes[:-1])


def unpack_fresh(data: bytes, parameters: Parameters) -> Seeded:
    expect_size("a ciphertext", data, fresh_size(parameters))
    return _unpack_seeded(memoryview(data), parameters.degree, parameters.primes[:-1])


def check_fresh(data: bytes, parameters: Parameters) -> None:
    """Refuse just what `unpack_fresh` would, in less time."""
    expect_size("a ciphertext", data, fresh_size(parameters))
    for _ in _checked_rows(memoryview(data), parameters.degree, parameters.primes[:-1]):
        pass


def key_primes(parameters: Parameters, level: int) -> list[int]:
    """The indices of the primes that a switching key keeps."""
    return [*range(level), parameters.top]


def _pair_primes(plan: KeyPlan) -> list[Sequence[int]]:
    """The primes of each pair among the evaluation keys, in order."""
    primes = plan.parameters.primes
    switching = [(*primes[:level], primes[-1]) for level in plan.switching.values() for _ in range(level)]
    return [primes[: plan.public], *switching]


def keys_size(plan: KeyPlan) -> int:
    return sum(_seeded_size(plan.parameters.degree, primes) for primes in _pair_primes(plan))


def unpack_keys(data: bytes, plan: KeyPlan) -> KeyMaterial:
    expect_size("the evaluation keys", data, keys_size(plan))
    degree, rest, pairs = plan.parameters.degree, memoryview(data), []
    for primes in _pair_primes(plan):
        pairs.append(_unpack_seeded(rest, degree, primes))
        rest = rest[_seeded_size(degree, primes) :]
    following = iter(pairs[1:])
    return KeyMaterial(
        pairs[0], {name: list(islice(following, level)) for name, level in plan.switching.items()}
    )


def _released_parts(parameters: Parameters, scalar: bool) -> list[tuple[int, int]]:
    """Count and width for each polynomial.

    Cutting the first errs by at most Δ/32 and cutting the second by a deviation of Δ/64, out of the Δ/4
    that flooding leaves.
    """
    plain = math.log2(parameters.plain_modulus - 1)
    first = math.ceil(plain + 4)
    second = math.ceil(plain + 6 + math.log2(parameters.rounding_noise))
    whole = parameters.primes[0].bit_length()
    return [(_GROUP if scalar else parameters.degree, first), (parameters.degree, min(second, whole))]


def released_size(parameters: Parameters, scalar: bool) -> int:
    return sum(count * width // 8 for count, width in _released_parts(parameters, scalar))


def pack_released(residues: Values, parameters: Parameters, scalar: bool) -> bytes:
    """From (2, degree) coefficients under the first prime."""
    first = np.pad(residues[0, :1], (0, _GROUP - 1)) if scalar else residues[0]
    data = b""
    for part, (_, width) in zip((first, residues[1]), _released_parts(parameters, scalar), strict=True):
        if width < parameters.primes[0].bit_length():
            part = np.rint(part * (2**width / parameters.primes[0])).astype(np.int64) & (2**width - 1)
        data += pack(part, width)
    return data


def unpack_released(data: bytes, parameters: Parameters, scalar: bool) -> Values:
    """(2, degree) coefficients under the first prime. Any bytes of the right size are a ciphertext."""
    expect_size("a ciphertext", data, released_size(parameters, scalar))
    prime = parameters.primes[0]
    residues = np.zeros((2, parameters.degree), dtype=np.int64)
    start = 0
    for row, (count, width) in zip(residues, _released_parts(parameters, scalar), strict=True):
        part = unpack(data[start : (start := start + count * width // 8)], width)
        row[:count] = np.rint(part * (prime / 2**width)) if width < prime.bit_length() else part
    return np.minimum(residues, prime - 1)
