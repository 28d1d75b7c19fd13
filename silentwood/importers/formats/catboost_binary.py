"""CatBoost's .cbm format, restated as the document of its JSON format.

A file is a signature, a FlatBuffer with the trees, and then one for each table of counts by category. Fields
are read by their numbers in CatBoost's model.fbs, features.fbs and ctr_data.fbs.
"""

import json
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from silentwood.importers.formats.flatbuffers import FlatBuffer, FlatTable

_MAGIC = b"CBM1"
_TREATMENTS = ("AsIs", "AsFalse", "AsTrue")
_COUNTERS = (
    "Borders",
    "Buckets",
    "BinarizedTargetMeanValue",
    "FloatTargetMeanValue",
    "Counter",
    "FeatureFreq",
)
_BUCKET = np.dtype([("hash", "<u8"), ("row", "<u4")])
_EMPTY = (1 << 64) - 1
_MOST_LEVELS = 32


def recognises(data: bytes) -> bool:
    return data.startswith(_MAGIC)


def loads(data: bytes) -> dict[str, Any]:
    """Raises ValueError or IndexError for a damaged file."""
    parts = _Parts(data)
    core = parts.table()
    if core.text(0) != "FlabuffersModel_v1":
        raise ValueError("it is in a form of .cbm that this version of SilentWood does not know")
    model = core.table(1)
    features = _features(model)
    document: dict[str, Any] = {
        "model_info": {pair.text(0): _parsed(pair.text(1)) for pair in core.tables(2)},
        "features_info": features,
        "scale_and_bias": [
            model.number(14, "d", 1.0),
            model.vector(16, "<f8").tolist() or model.number(15, "d"),
        ],
        "trees" if len(model.vector(10, "<u4")) else "oblivious_trees": list(_trees(model)),
    }
    if features["ctrs"] and not (features["text_features"] or features["embedding_features"]):
        document["ctr_data"] = dict(_table(parts.table()) for _ in range(parts.size()))
    return document


class _Parts:
    def __init__(self, data: bytes) -> None:
        self._rest = memoryview(data)[len(_MAGIC) :]

    def size(self) -> int:
        return int.from_bytes(self._take(4), "little")

    def table(self) -> FlatTable:
        return FlatBuffer(self._take(self.size())).root()

    def _take(self, size: int) -> memoryview:
        if size > len(self._rest):
            raise ValueError("it ends too soon")
        taken, self._rest = self._rest[:size], self._rest[size:]
        return taken


def _parsed(text: str) -> Any:
    """Options are JSON inside a text."""
    with suppress(ValueError):
        return json.loads(text) if text.startswith("{") else text
    return text


def _placed(feature: FlatTable, first: int, name: int) -> dict[str, Any]:
    return {
        "feature_index": feature.number(first, "i", -1),
        "flat_feature_index": feature.number(first + 1, "i", -1),
        "feature_id": feature.text(name),
    }


def _features(model: FlatTable) -> dict[str, Any]:
    numbers = [
        _placed(each, 1, 4)
        | {
            "has_nans": bool(each.number(0, "B")),
            "borders": each.vector(3, "<f4").tolist(),
            "nan_value_treatment": _TREATMENTS[each.number(5, "B")],
        }
        for each in model.tables(5)
    ]
    tested = {each.number(0, "i", -1): each.vector(1, "<i4").tolist() for each in model.tables(6)}
    categorical = [_placed(each, 0, 2) for each in model.tables(4)]
    for feature in categorical:
        feature["values"] = tested.pop(feature["feature_index"], [])
    if tested:
        raise ValueError("a split tests a feature that does not exist")
    return {
        "float_features": numbers,
        "categorical_features": categorical,
        "text_features": [_placed(each, 0, 2) for each in model.tables(12)],
        "embedding_features": [_placed(each, 0, 2) for each in model.tables(18)],
        "ctrs": [_counter(each.table(0), each.vector(1, "<f4")) for each in model.tables(7)],
    }


def _identity(base: FlatTable) -> dict[str, Any]:
    """What a counter counts, which is also how its table is found."""
    columns, kind = base.table(0), _COUNTERS[base.number(1, "B")]
    elements: list[dict[str, Any]] = [
        {"combination_element": "cat_feature_value", "cat_feature_index": index}
        for index in columns.vector(0, "<i4").tolist()
    ]
    for field, element, key in (1, "float_feature", "float"), (2, "cat_feature_exact_value", "cat"):
        indices = columns.vector(field, "<i4, <i4")["f0"].tolist()
        elements += [{"combination_element": element, f"{key}_feature_index": index} for index in indices]
    return {"elements": elements, "ctr_type": kind, "identifier": repr((elements, kind, base.number(2, "i")))}


def _counter(counter: FlatTable, borders: NDArray[np.float32]) -> dict[str, Any]:
    return _identity(counter.table(0)) | {
        "target_border_idx": counter.number(1, "i"),
        "prior_numerator": counter.number(2, "f"),
        # The spelling is CatBoost's.
        "prior_denomerator": counter.number(3, "f", 1.0),
        "shift": counter.number(4, "f"),
        "scale": counter.number(5, "f", 1.0),
        "borders": borders.tolist(),
    }


def _table(table: FlatTable) -> tuple[str, dict[str, Any]]:
    identity = _identity(table.table(0))
    buckets, counts = (table.vector(field, "u1").tobytes() for field in (1, 2))
    if identity["ctr_type"].endswith("MeanValue"):
        rows = np.frombuffer(counts, "<f4, <i4").tolist()
    else:
        width = table.number(4, "i") if identity["ctr_type"] in ("Borders", "Buckets") else 1
        rows = np.frombuffer(counts, "<i4").reshape(-1, width).tolist()
    held = [(key, row) for key, row in np.frombuffer(buckets, _BUCKET).tolist() if key != _EMPTY]
    if len(held) > len(rows):
        raise ValueError("a table of counts is cut short")
    return identity["identifier"], {
        "hash_map": [value for key, row in held for value in (key, *rows[row])],
        "hash_stride": 1 + len(rows[0]),
        "counter_denominator": table.number(3, "i"),
    }


def _trees(model: FlatTable) -> Iterator[dict[str, Any]]:
    """All trees share one vector of splits and one of leaves."""
    outputs, leaves = model.number(0, "i"), model.vector(8, "<f8")
    splits, sizes = (model.vector(field, "<u4").tolist() for field in (1, 2))
    steps, firsts = model.vector(10, "<u2, <u2").tolist(), model.vector(11, "<u4").tolist()
    if sum(sizes) != len(splits) or outputs < 1:
        raise ValueError("its trees are not of the sizes that it declares")
    start = taken = 0

    def values(first: int, count: int) -> Any:
        nonlocal taken
        taken += count * outputs
        if max(taken, first + count * outputs) > len(leaves):
            raise ValueError("a tree's leaves are cut short")
        return leaves[first : first + count * outputs].tolist()

    def node(at: int) -> dict[str, Any]:
        """A node has the distance to each child. 0 means that the node itself holds that leaf."""
        if not any(steps[at]):
            return {"value": values(firsts[at], 1)}
        left, right = (node(at + step) if step else {"value": values(firsts[at], 1)} for step in steps[at])
        return {"split": {"split_index": splits[at]}, "left": left, "right": right}

    for size in sizes:
        if steps:
            yield node(start)
        else:
            tests = [{"split_index": index} for index in splits[start : start + size]]
            yield {"splits": tests, "leaf_values": values(taken, 1 << min(size, _MOST_LEVELS))}
        start += size
