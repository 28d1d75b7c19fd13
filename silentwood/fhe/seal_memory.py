"""Seeded ciphertexts, copied from where SEAL holds them in this process's memory.

The bindings give a seeded ciphertext out only by `save`, which always compresses it, and that takes over half
as long as encrypting. So we follow the pointers to its words instead:

    Python's object -> SEAL's ciphertext -> the first polynomial | a marker | the seed of the second
    Python's object -> SEAL's set of keys -> its places -> the ciphertexts of the one place that is filled

Those layouts are a compiler's choice, and no promise. Three things make it safe to rely on them:

1. Linux does the reading, through /proc/self/mem. A wrong address is an error, never a crash. Nothing is
   written, and no length that is read exceeds what the ring implies.
2. Words are taken only from a ciphertext that names the ring, has its shape, and has the marker of a seed
   just where the first polynomial ends.
3. `sealio` takes nothing from here until a ciphertext that it read both ways has agreed, in this process.

Whatever is not as expected raises `LayoutError`, and the caller then asks `save`.
"""

import os
import struct
from collections.abc import Iterator, Sequence

import numpy as np

from silentwood.fhe.codec import SEED_BYTES, Seeded

_MEMORY = "/proc/self/mem"
# A pybind11 object begins as any other does, and goes on with the address of what it wraps.
_WRAPPER = struct.Struct(f"{object.__basicsize__}xQ")
# Parameter id, (NTT form), polynomials, degree, primes, (scale, correction factor, pool, capacity), the count
# of words, their address, (their place in the pool).
_CIPHERTEXT = struct.Struct("4Q8x3Q40x2Q24x")
# The marker, (a header), the kind of generator, the seed.
_SEED = struct.Struct(f"q16xB{SEED_BYTES}s")
_MARKER, _BLAKE2XB = -1, 1
# (Pool, parameter id), and where its list of places begins and ends.
_KEY_SET = struct.Struct("48x2Q")
# Where a list begins and ends, (and where its room does).
_LIST = struct.Struct("2Q8x")


class LayoutError(Exception):
    """This system does not show a process its memory, or this build of SEAL lays it out otherwise."""


def read_ciphertext(item: object, ring_id: Sequence[int], shape: tuple[int, int]) -> Seeded:
    """A seeded ciphertext with this parameter id, whose polynomials have the shape (primes, degree)."""
    return _ciphertext(_wrapped(item), ring_id, shape)


def read_key(item: object, ring_id: Sequence[int], shape: tuple[int, int]) -> Iterator[Seeded]:
    """The ciphertexts of the one switching key in a seeded set: one for each prime but the last."""
    primes, degree = shape
    start, end = _fields(_KEY_SET, _wrapped(item))
    if not 0 < end - start <= degree * _LIST.size or (end - start) % _LIST.size:
        raise LayoutError("a set of keys has no list of places")
    places = np.frombuffer(_read(start, end - start), np.uint64).reshape(-1, _LIST.size // 8)[:, :2]
    filled = places[places[:, 0] != places[:, 1]].tolist()
    if [last - first for first, last in filled] != [(primes - 1) * _CIPHERTEXT.size]:
        raise LayoutError("a set of keys does not hold just one")
    first, last = filled[0]
    # As a generator, this keeps `item` alive, and with it all that these addresses point to.
    for address in range(first, last, _CIPHERTEXT.size):
        yield _ciphertext(address, ring_id, shape)


def _ciphertext(address: int, ring_id: Sequence[int], shape: tuple[int, int]) -> Seeded:
    primes, degree = shape
    *described, words = _fields(_CIPHERTEXT, address)
    if described != [*ring_id, 2, degree, primes, 2 * primes * degree]:
        raise LayoutError("this is no ciphertext of the ring")
    size = 8 * primes * degree
    data = _read(words, size + _SEED.size)
    marker, generator, seed = _SEED.unpack_from(data, size)
    if (marker, generator) != (_MARKER, _BLAKE2XB):
        raise LayoutError("no seed follows the first polynomial")
    return Seeded(np.frombuffer(data, np.int64, primes * degree).reshape(shape), seed)


def _wrapped(item: object) -> int:
    return _fields(_WRAPPER, id(item))[0]


def _fields(layout: struct.Struct, address: int) -> tuple[int, ...]:
    return layout.unpack(_read(address, layout.size))


def _read(address: int, size: int) -> bytes:
    """The file is opened each time, since after a fork an open one would show the parent's memory."""
    try:
        with open(_MEMORY, "rb", buffering=0) as memory:
            data = os.pread(memory.fileno(), size, address)
    except (OSError, OverflowError) as error:
        raise LayoutError(f"memory cannot be read: {error}") from None
    if len(data) != size:
        raise LayoutError("memory ends too soon")
    return data
