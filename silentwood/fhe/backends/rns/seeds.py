"""The uniform polynomial behind a seed, exactly as SEAL draws it.

SEAL's generator is BLAKE2Xb, keyed with the seed, giving 4096 bytes for each value of a counter. hashlib
computes the root hashes, but refuses the parameters of the 64 output blocks under each, so those are
compressed here, side by side. The seeds and the polynomials are public.
"""

import hashlib
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from silentwood.fhe.backends.rns.cpu.compiling import compiled, inlined
from silentwood.fhe.interfaces import Values

Words = NDArray[np.uint64]

_BLOCKS = 64
_WORDS = 8 * _BLOCKS
_LENGTH_FIELD = 8 * _WORDS << 32

# RFC 7693: the initial state, the message schedule, and the columns and diagonals that a round mixes.
_INITIAL = np.array(
    [
        *(0x6A09E667F3BCC908, 0xBB67AE8584CAA73B, 0x3C6EF372FE94F82B, 0xA54FF53A5F1D36F1),
        *(0x510E527FADE682D1, 0x9B05688C2B3E6C1F, 0x1F83D9ABFB41BD6B, 0x5BE0CD19137E2179),
    ],
    dtype=np.uint64,
)
_ORDERS = (
    "0123456789abcdef ea489fd61c02b753 b8c052fdae367194 7931dcbe265a40f8 905724afe1bc683d "
    "2c6a0b834d75fe19 c51fed4a0763928b db7ec13950f4862a 6fe9b308c2d714a5 a2847615fb9e3cd0"
)
_SCHEDULE = np.array([[int(digit, 16) for digit in order] for order in _ORDERS.split()])
_QUARTETS = np.array(
    [[4 * row + (start + slope * row) % 4 for row in range(4)] for slope in (0, 1) for start in range(4)]
)
# The state under an output block's parameters: 64 bytes of digest, leaf and inner length, at offset 0.
_START = _INITIAL ^ np.array([64 | 64 << 32, _LENGTH_FIELD, 64 << 8, 0, 0, 0, 0, 0], dtype=np.uint64)


@inlined
def _rotated(word: np.uint64, bits: int) -> np.uint64:
    return (word >> np.uint64(bits)) | (word << np.uint64(64 - bits))


@inlined
def _mix(wa: Words, wb: Words, wc: Words, wd: Words, x: np.uint64, y: np.uint64) -> None:
    for block in range(len(wa)):
        a = wa[block] + wb[block] + x
        d = _rotated(wd[block] ^ a, 32)
        c = wc[block] + d
        b = _rotated(wb[block] ^ c, 24)
        a += b + y
        d = _rotated(d ^ a, 16)
        c += d
        wa[block], wb[block], wc[block], wd[block] = a, _rotated(b ^ c, 63), c, d


@compiled("uint64[::1](uint64[:, ::1])")
def _output(roots: Words) -> Words:
    words = np.empty(len(roots) * _WORDS, dtype=np.uint64)
    state = np.empty((16, _BLOCKS), dtype=np.uint64)
    message = np.zeros(16, dtype=np.uint64)
    for counter in range(len(roots)):
        for row in range(8):
            message[row] = roots[counter, row]
            state[row] = _START[row]
            state[8 + row] = _INITIAL[row]
        for block in range(_BLOCKS):
            state[1, block] ^= np.uint64(block)
            state[12, block] ^= np.uint64(64)
            state[14, block] = ~state[14, block]
        for turn in range(12):
            for step in range(8):
                x, y = message[_SCHEDULE[turn % 10, 2 * step]], message[_SCHEDULE[turn % 10, 2 * step + 1]]
                at = _QUARTETS[step]
                _mix(state[at[0]], state[at[1]], state[at[2]], state[at[3]], x, y)
        for block in range(_BLOCKS):
            for row in range(8):
                start = _START[row] ^ np.uint64(block if row == 1 else 0)
                words[counter * _WORDS + 8 * block + row] = start ^ state[row, block] ^ state[8 + row, block]
    return words


def _stream(seed: bytes, counters: range) -> Words:
    keyed = hashlib.blake2b(key=seed, node_offset=_LENGTH_FIELD)
    roots = bytearray()
    for counter in counters:
        root = keyed.copy()
        root.update(counter.to_bytes(8, "little"))
        roots += root.digest()
    return _output(np.frombuffer(roots, dtype=np.uint64).reshape(-1, 8))


def expand_seed(seed: bytes, primes: Sequence[int], degree: int) -> Values:
    """Residues as (primes, degree). A word that would bias its residue gives way to the next unused one."""
    needed = len(primes) * degree
    counter = needed // _WORDS + 1
    words = _stream(seed, range(counter))
    residues, spare = words[:needed].reshape(-1, degree), words[needed:].tolist()
    for row, prime in zip(residues, primes, strict=True):
        limit = (2**64 - 1) // prime * prime - 1
        for index in np.flatnonzero(row >= limit):
            while row[index] >= limit:
                if not spare:
                    spare, counter = _stream(seed, range(counter, counter + 1)).tolist(), counter + 1
                row[index] = spare.pop(0)
        row -= row // prime * prime
    return residues.view(np.int64)
