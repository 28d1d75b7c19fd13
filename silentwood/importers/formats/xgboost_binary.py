"""XGBoost's old binary format, restated as the document of its JSON format."""

import re
import struct
from typing import Any

import numpy as np
from numpy.typing import NDArray

_MAGIC = b"binf"
# The C structures, with their unused fields as padding.
_LEARNER = struct.Struct("<fIii4xIII104x")
_BOOSTER = struct.Struct("<ii152x")
_TREE = struct.Struct("<ii12xi124x")
_COUNT = struct.Struct("<Q")
_NODE = np.dtype([("parent", "<i4"), ("left", "<i4"), ("right", "<i4"), ("test", "<u4"), ("value", "<f4")])
_STATISTICS_SIZE = 16
_NAMES = re.compile(rb".\0{7}\w+:\w+.\0{7}(gbtree|dart|gblinear)", re.S)


def recognises(data: bytes) -> bool:
    """The format has no signature, but an objective and a booster are named at a fixed place."""
    return bool(_NAMES.match(data, _LEARNER.size + len(_MAGIC) * data.startswith(_MAGIC)))


def loads(data: bytes) -> dict[str, Any]:
    """Raises ValueError if the data ends too soon."""
    reader = _Reader(data.removeprefix(_MAGIC))
    base, columns, classes, has_attributes, major, minor, targets = reader.fields(_LEARNER)
    objective = reader.text()
    booster: dict[str, Any] = {"name": reader.text()}
    attributes = {}
    if booster["name"] != "gblinear":
        count, parallel = reader.fields(_BOOSTER)
        trees = [_tree(reader, major) for _ in range(count)]
        sizes = {"num_trees": count} | ({"num_parallel_tree": parallel} if (major, minor) >= (1, 6) else {})
        outputs = reader.array("<i4", count).tolist()
        booster["model"] = {"gbtree_model_param": sizes, "trees": trees, "tree_info": outputs}
        if booster["name"] == "dart" and count:
            booster["weight_drop"] = reader.array("<f4", reader.count()).tolist()
        if has_attributes:
            attributes = {reader.text(): reader.text() for _ in range(reader.count())}
    shape = {
        "base_score": repr(base),
        "num_feature": columns,
        "num_class": classes,
        "num_target": targets or 1,
    }
    learner = {
        "attributes": attributes,
        "gradient_booster": booster,
        "learner_model_param": shape,
        "objective": {"name": objective},
    }
    # The patch level is not saved, and the last of a series is the likeliest.
    return {"learner": learner, "version": [major, minor, 99]}


class _Reader:
    def __init__(self, data: bytes) -> None:
        self._rest = memoryview(data)

    def take(self, size: int) -> memoryview:
        if not 0 <= size <= len(self._rest):
            raise ValueError("it ends too soon")
        taken, self._rest = self._rest[:size], self._rest[size:]
        return taken

    def fields(self, layout: struct.Struct) -> tuple[Any, ...]:
        return layout.unpack(self.take(layout.size))

    def count(self) -> int:
        return int(self.fields(_COUNT)[0])

    def text(self) -> str:
        return str(self.take(self.count()), "utf-8")

    def array(self, dtype: Any, count: int) -> NDArray[Any]:
        return np.frombuffer(self.take(count * np.dtype(dtype).itemsize), dtype)


def _tree(reader: _Reader, major: int) -> dict[str, Any]:
    roots, count, leaf_vector = reader.fields(_TREE)
    # XGBoost 2 writes a leaf's width where earlier versions wrote 0.
    if roots != 1 or leaf_vector != (1 if major >= 2 else 0):
        raise ValueError("a tree has several roots or vector leaves")
    nodes = reader.array(_NODE, count)
    reader.take(count * _STATISTICS_SIZE)
    return {
        "tree_param": {"num_nodes": count},
        "left_children": nodes["left"].tolist(),
        "right_children": nodes["right"].tolist(),
        "split_indices": (nodes["test"] & 0x7FFFFFFF).tolist(),
        "default_left": (nodes["test"] >> 31).tolist(),
        "split_conditions": nodes["value"].tolist(),
    }
