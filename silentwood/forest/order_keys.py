"""Order keys: unsigned integers that sort as the float32 values they stand for.

A forest only ever asks `key > cut`. No number maps to the two lowest keys, which stand for a missing
value and for an entry that a sparse matrix does not store. What those two mean is the model's business,
so the manifest need not say.
"""

import struct

import numpy as np
from numpy.typing import ArrayLike, NDArray

OrderKeys = NDArray[np.uint32]

MISSING = 0
ABSENT = 1
_SIGN = np.uint32(1 << 31)


def order_keys(values: ArrayLike) -> OrderKeys:
    """Round to float32 and map to 32-bit keys. -0 and +0 share a key, and NaN is `MISSING`."""
    with np.errstate(over="ignore", invalid="ignore"):
        floats = np.asarray(values, dtype=np.float32)
    bits = floats.view(np.uint32)
    bits = np.where(bits == _SIGN, np.uint32(0), bits)
    keys = np.where(bits & _SIGN, ~bits, bits | _SIGN)
    return np.where(np.isnan(floats), np.uint32(MISSING), keys)


def order_key(value: float) -> int:
    """The key of one number that is already a float32, without NumPy's cost for each call."""
    magnitude = int.from_bytes(struct.pack(">f", abs(value)))
    return (1 << 31) + magnitude if value >= 0 else (1 << 31) - 1 - magnitude


def key_values(keys: ArrayLike) -> NDArray[np.float32]:
    """The numbers that keys stand for. `MISSING` and `ABSENT` give NaN."""
    bits = np.asarray(keys, dtype=np.uint32)
    return np.where(bits & _SIGN, bits ^ _SIGN, ~bits).view(np.float32)
