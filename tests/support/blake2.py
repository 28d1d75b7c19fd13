"""BLAKE2b under any parameter block, for many messages at once. hashlib refuses BLAKE2Xb's blocks."""

import math

import numpy as np

# The first 64 bits after the point of the square roots of the first primes.
_START = np.array([math.isqrt(prime << 128) % 2**64 for prime in (2, 3, 5, 7, 11, 13, 17, 19)], np.uint64)
_ORDERS = [
    *("0123456789abcdef", "ea489fd61c02b753", "b8c052fdae367194", "7931dcbe265a40f8", "905724afe1bc683d"),
    *("2c6a0b834d75fe19", "c51fed4a0763928b", "db7ec13950f4862a", "6fe9b308c2d714a5", "a2847615fb9e3cd0"),
]
_QUARTERS = [
    [4 * row + (column + slant * row) % 4 for row in range(4)] for slant in (0, 1) for column in range(4)
]


def _words(rows):
    return np.frombuffer(b"".join(rows), "<u8").reshape(len(rows), -1).T


def blake2b(parameters, messages):
    """The 8 words of each hash. The messages have one length, and a key is the first block of its message."""
    state, size = _words(parameters) ^ _START[:, None], len(messages[0])
    for start in range(0, size, 128):
        block = _words([message[start : start + 128].ljust(128, b"\0") for message in messages])
        v = np.vstack([state, np.broadcast_to(_START[:, None], state.shape)])
        v[12] ^= np.uint64(min(start + 128, size))
        if start + 128 >= size:
            v[14] = ~v[14]
        for order in _ORDERS + _ORDERS[:2]:
            words = (block[int(digit, 16)] for digit in order)
            for a, b, c, d in _QUARTERS:
                for first, second in ((32, 24), (16, 63)):
                    v[a] += v[b] + next(words)
                    v[d] = _turned(v[d] ^ v[a], first)
                    v[c] += v[d]
                    v[b] = _turned(v[b] ^ v[c], second)
        state = state ^ v[:8] ^ v[8:]
    return state.T


def _turned(words, bits):
    return words >> bits | words << 64 - bits
