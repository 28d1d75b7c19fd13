"""NumPy's types, scalars and arrays, out of what a pickle says of them.

NumPy's own unpickling believes a file: a forged type can make it take bytes for pointers. So a type is made
afresh from its name and its fields, and an array is a view of bytes that are really there.
"""

import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from silentwood.importers.stand_ins import Reference, StandIn

_TYPE = re.compile(r"[biufcSUVOMm]\d{1,7}")
_MOST_AXES = 32
_LONGEST_RECORD = 1 << 24


def count_of(shape: Any) -> int:
    if len(shape) > _MOST_AXES or not all(type(size) is int and 0 <= size < 1 << 40 for size in shape):
        raise ValueError("an array has an impossible shape")
    return int(math.prod(shape))


def unstored(value: Any) -> int:
    """How many items a value has that a file need not spell out, such as the rows of an empty array."""
    if isinstance(value, range):
        return abs((value.stop - value.start) // value.step)
    if isinstance(value, np.ndarray) and (value.dtype.hasobject or not value.nbytes):
        return math.prod(size or 1 for size in value.shape)
    return 0


def from_joblib(state: dict[str, Any], payload: Any) -> Any:
    """An array of objects has been pickled in the ordinary way."""
    if state["dtype"].hasobject:
        return payload
    return _array(payload, state["dtype"], state["shape"], state["order"])


def _dtype(arguments: tuple[Any, ...], state: Any) -> Any:
    name, (_, order, element, names, fields, size) = arguments[0], state[:6]
    if not _TYPE.fullmatch(name) or order not in ("<", ">", "|", "="):
        raise ValueError("an array has a type that NumPy does not know")
    if name[0] in "Mm":
        unit, multiple = state[8][1][:2]
        return np.dtype(f"{order}{name}[{multiple:d}{unit.decode()}]" if unit != b"generic" else order + name)
    parts = [element[0]] if element else [fields[field][0] for field in names or ()]
    if not all(isinstance(part, np.dtype) for part in parts):
        raise ValueError("an array's field has no type")
    # Objects never share a record with bytes, so no bytes can be laid over them.
    if name[0] == "O" or any(part.hasobject for part in parts):
        return np.dtype(object)
    if element:
        _check_within(0, count_of(element[1]) * parts[0].itemsize, size)
        return np.dtype((parts[0], element[1]))
    if names:
        offsets = [fields[field][1] for field in names]
        for offset, part in zip(offsets, parts, strict=True):
            _check_within(offset, part.itemsize, size)
        return np.dtype({"names": names, "formats": parts, "offsets": offsets, "itemsize": size})
    return np.dtype(order + name)


def _check_within(offset: Any, length: int, size: Any) -> None:
    """NumPy's own test of this overflows, and then reads beyond the array."""
    if not (type(offset) is type(size) is int and 0 <= offset <= size - length and size <= _LONGEST_RECORD):
        raise ValueError("an array's field lies outside its record")


def _array(contents: Any, dtype: Any, shape: Any, order: Any) -> NDArray[Any]:
    """`contents` are bytes, or a list of objects row by row."""
    count = count_of(shape)
    if not isinstance(dtype, np.dtype) or dtype.shape or not dtype.itemsize:
        raise ValueError("an array has no type")
    if len(contents) != (count if dtype.hasobject else count * dtype.itemsize):
        raise ValueError("an array is not of the size that it declares, so it is cut short")
    if dtype.hasobject:
        if not isinstance(contents, list):
            raise ValueError("an array of objects holds bytes")
        return np.fromiter(contents, dtype=object, count=count).reshape(shape)
    # Python 2 wrote bytes as text.
    flat = np.frombuffer(contents.encode("latin-1") if isinstance(contents, str) else contents, dtype)
    flat = np.require(flat, dtype.newbyteorder("="), "A")
    return flat.reshape(shape, order="F" if order == "F" else "C")


def _reconstructed(arguments: tuple[Any, ...], state: Any) -> Any:
    kind = arguments[0]
    if kind.name not in ("ndarray", "matrix", "memmap"):
        return StandIn(kind.module, kind.name)
    shape, dtype, fortran, contents = state[-4:]
    return _array(contents, dtype, shape, "F" if fortran else "C")


def _buffered(arguments: tuple[Any, ...], _: Any) -> Any:
    """Protocol 5. The order "K" comes with the order of the axes."""
    array = _array(*arguments[:4])
    return array.transpose(arguments[4]) if arguments[3] == "K" and arguments[4:] else array


def _scalar(arguments: tuple[Any, ...], _: Any) -> Any:
    dtype, contents = arguments
    if dtype.hasobject or not dtype.itemsize:
        return contents if dtype.kind != "U" else np.str_()
    return _array(contents, dtype, (), "C")[()]


# By package and name. Each takes the arguments of the call, and the state that its result was given.
MAKERS: dict[tuple[str, str], Callable[[Any, Any], Any]] = {
    ("numpy", "dtype"): _dtype,
    ("numpy", "_convert_to_stringdtype_kwargs"): lambda arguments, _: np.dtype(object),
    ("numpy", "_reconstruct"): _reconstructed,
    ("numpy", "_frombuffer"): _buffered,
    ("numpy", "scalar"): _scalar,
    ("numpy", "_ufunc_reconstruct"): lambda arguments, _: Reference(
        "numpy" if arguments[0].startswith("numpy") else str(arguments[0]), str(arguments[1])
    ),
}
