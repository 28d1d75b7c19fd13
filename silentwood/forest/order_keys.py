"""Order keys: unsigned integers that sort as the float32 or float64 values they stand for.

A forest only ever asks `order key > cut`. No number maps to the two lowest order keys, which stand for a
missing value and for an entry that a sparse matrix does not store. What those two mean is the model's
business, so the manifest need not say.
"""

import struct
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

# uint64 at 64 bits, and otherwise uint32.
OrderKeys = NDArray[np.unsignedinteger[Any]]

MISSING = 0
ABSENT = 1


def key_type(bits: int) -> type[np.unsignedinteger[Any]]:
    return np.uint64 if bits == 64 else np.uint32


def value_type(bits: int) -> type[np.floating[Any]]:
    return np.float64 if bits == 64 else np.float32


def order_keys(values: ArrayLike, bits: int = 32) -> OrderKeys:
    """Round to floats of 32 or 64 bits, and map them. -0 and +0 share an order key, and NaN is `MISSING`."""
    with np.errstate(over="ignore", invalid="ignore"):
        floats = np.asarray(values, dtype=value_type(bits))
    unsigned = key_type(bits)
    sign = unsigned(1 << bits - 1)
    words = floats.view(unsigned)
    words = np.where(words == sign, unsigned(0), words)
    return np.where(np.isnan(floats), unsigned(MISSING), np.where(words & sign, ~words, words | sign))


def order_key(value: float, bits: int = 32) -> int:
    """The order key of one number that is already a float of that width, without NumPy's cost."""
    magnitude = int.from_bytes(struct.pack(">d" if bits == 64 else ">f", abs(value)))
    sign = 1 << bits - 1
    return sign + magnitude if value >= 0 else sign - 1 - magnitude


def key_values(keys: ArrayLike, bits: int = 32) -> NDArray[np.floating[Any]]:
    """The numbers that order keys stand for. `MISSING` and `ABSENT` give NaN."""
    words = np.asarray(keys, dtype=key_type(bits))
    sign = key_type(bits)(1 << bits - 1)
    return np.where(words & sign, words ^ sign, ~words).view(value_type(bits))
