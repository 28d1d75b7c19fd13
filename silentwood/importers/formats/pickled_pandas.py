"""The pandas objects that a pickled model holds, as plain data.

A fitted step keeps whatever it was given, so its columns are often an Index, as from `select_dtypes`. An
Index becomes an array, and a Series a stand-in with `index` and `values`. Anything else stays a stand-in.
"""

from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from silentwood.importers.stand_ins import Reference, StandIn

_OFFSETS = {"string": "<i4", "large_string": "<i8"}
# No model has more columns. Anything longer is data that was saved beside one.
_MOST_ITEMS = 1 << 20
_NA = StandIn("pandas._libs.missing", "NAType")


def constant(named: Reference) -> Any:
    """`pandas.NA` is pickled by its name, as a class is."""
    return _NA if named.name == "NA" and named.module.partition(".")[0] == "pandas" else named


def as_data(saved: StandIn, state: Any) -> Any:
    """`state` is as the file has it, which for some classes is a tuple."""
    if saved.package in ("pandas", "pyarrow"):
        # A layout that is not known here matters only if a prediction needs it, and is refused there.
        with suppress(LookupError, AttributeError, TypeError, ValueError):
            return _converted(saved, state)
    return saved


def _converted(saved: StandIn, state: Any) -> Any:
    name = saved.name
    if name == "_new_Index":
        kind, parts = saved.arguments
        if kind.name == "RangeIndex":
            return range(parts["start"], parts["stop"], parts["step"])
        return parts["data"]
    if name == "SingleBlockManager":
        (index,), (values,) = state[:2]
        return {"index": index, "values": values}
    if name == "Series":
        return StandIn("pandas", name, saved.state.get("_mgr") or saved._data)
    if name == "_restore_array":
        return _texts(*saved.arguments[0][:5])
    if name == "chunked_array":
        return np.concatenate([_objects(chunk) for chunk in saved.arguments[0]])
    if name.startswith("ArrowStringArray"):
        return saved.state.get("_pa_array", saved.state.get("_data", saved))
    if name.startswith("StringArray"):
        return state[1]
    if name == "Categorical":
        return _with_gaps(state[0].categories, state[1], state[1] < 0)
    if name in ("IntegerArray", "FloatingArray", "BooleanArray"):
        return _with_gaps(saved._data, np.arange(len(_objects(saved._data))), saved._mask)
    return saved


def _with_gaps(values: Any, chosen: NDArray[Any], missing: NDArray[np.bool_]) -> NDArray[Any]:
    picked: NDArray[Any] = _objects(values)[chosen.ravel()[: _MOST_ITEMS + 1]]
    picked[missing.ravel()] = np.nan
    return picked


def _objects(values: Any) -> NDArray[Any]:
    """An array of text would give every item the room of the longest."""
    if not isinstance(values, np.ndarray | range) or len(values) > _MOST_ITEMS:
        raise ValueError("it is no list of columns or categories")
    return np.array(values, dtype=object)


def _texts(kind: StandIn, count: int, gaps: int, first: int, buffers: list[Any]) -> NDArray[Any]:
    """Arrow keeps a bit for each text that is present, the offset of each, and all their bytes."""
    present, offsets, text = (memoryview(buffer.arguments[0] if buffer else b"") for buffer in buffers)
    ends = np.frombuffer(offsets, _OFFSETS[kind.arguments[0]])[first : first + count + 1]
    if count > _MOST_ITEMS or len(ends) != count + 1 or ends[0] < 0 or (ends[1:] < ends[:-1]).any():
        raise ValueError("the texts overlap, or are too many")
    texts = np.array([str(text[start:end], "utf-8") for start, end in pairwise(ends.tolist())], dtype=object)
    if gaps:
        bits = np.unpackbits(np.frombuffer(present, np.uint8), bitorder="little")
        texts[bits[first : first + count] == 0] = np.nan
    return texts
