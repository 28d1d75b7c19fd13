"""Version 1.0 of Pike and Alakuijala's CityHash64, by which a CatBoost model knows a category.

Later versions, which are those that packages offer, give other values.
"""

import struct

_MASK = (1 << 64) - 1
_K0, _K1, _K2, _K3 = 0xC3A5C85C97CB3127, 0xB492B66FBE98F273, 0x9AE16A3B2F90404F, 0xC949D7C7509E6557
_JOINER = 0x9DDFEA08EB382D69


def city_hash(text: bytes) -> int:
    """Sums and products are left to grow, and are cut to 64 bits wherever high bits would move down."""
    size = len(text)
    method = _tiny if size <= 16 else _short if size <= 32 else _medium if size <= 64 else _long
    return method(text, size) & _MASK


def _words(text: bytes, start: int, count: int) -> tuple[int, ...]:
    return struct.unpack_from(f"<{count}Q", text, start)


def _turned(word: int, bits: int) -> int:
    word &= _MASK
    return word >> bits | word << 64 - bits & _MASK


def _folded(word: int) -> int:
    word &= _MASK
    return word ^ word >> 47


def _joined(low: int, high: int) -> int:
    return _folded((high ^ _folded((low ^ high) * _JOINER)) * _JOINER) * _JOINER


def _tiny(text: bytes, size: int) -> int:
    if size > 8:
        (first,), (last,) = _words(text, 0, 1), _words(text, -8, 1)
        return _joined(first, _turned(last + size, size)) ^ last
    if size >= 4:
        return _joined(size + 8 * int.from_bytes(text[:4], "little"), int.from_bytes(text[-4:], "little"))
    if size:
        return _folded((text[0] + 256 * text[size // 2]) * _K2 ^ (size + 4 * text[-1]) * _K3) * _K2
    return _K2


def _short(text: bytes, size: int) -> int:
    (first, second), (before, last) = _words(text, 0, 2), _words(text, -16, 2)
    first, last = first * _K1, last * _K2
    low = _turned(first - second, 43) + _turned(last, 30) + before * _K0
    return _joined(low, first + _turned(second ^ _K3, 20) - last + size)


def _medium(text: bytes, size: int) -> int:
    def half(start: int, one: int, two: int, end: int) -> tuple[int, int]:
        total = start + one + two
        turns = _turned(start + end, 52) + _turned(start, 37) + _turned(start + one, 7) + _turned(total, 31)
        return total + end, turns

    head, tail = _words(text, 0, 4), _words(text, -32, 4)
    front = half(head[0] + (size + tail[2]) * _K0, *head[1:])
    back = half(head[2] + tail[0], *tail[1:])
    mixed = _folded((front[0] + back[1]) * _K2 + (back[0] + front[1]) * _K0)
    return _folded(mixed * _K0 + front[1]) * _K2


def _seeded(words: tuple[int, ...], one: int, two: int) -> tuple[int, int]:
    start = one + words[0]
    total = start + words[1] + words[2]
    return total + words[3] & _MASK, _turned(two + start + words[3], 21) + _turned(total, 44) + start & _MASK


def _long(text: bytes, size: int) -> int:
    """The last 64 bytes set the state, and then every 64 from the start stir it."""
    tail = _words(text, -64, 8)
    y = tail[6] ^ _K1
    v, w = _seeded(tail[:4], size, y), _seeded(tail[4:], size * _K1, _K0)
    z = (tail[1] ^ _K0) + _folded(v[1]) * _K1
    x, y = _turned(z + _words(text, 0, 1)[0], 39) * _K1, _turned(y, 33) * _K1
    for start in range(0, size - 64, 64):
        block = _words(text, start, 8)
        x = _turned(x + y + v[0] + block[2], 37) * _K1 ^ w[1]
        y = _turned(y + v[1] + block[6], 42) * _K1 ^ v[0]
        z = _turned(z ^ w[0], 33)
        v, w = _seeded(block[:4], v[1] * _K1, x + w[0]), _seeded(block[4:], z + w[1], y)
        x, z = z, x
    return _joined(_joined(v[0], w[0]) + _folded(y) * _K1 + z, _joined(v[1], w[1]) + x)
