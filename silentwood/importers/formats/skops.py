"""skops files, read as data. No class or function that a file names is imported, built or called.

So a file reads the same under every version of scikit-learn and skops.
"""

import io
import json
import math
import zipfile
from functools import cache
from typing import Any

import numpy as np

from silentwood.errors import ModelError
from silentwood.importers.formats.compression import check_size, unzipped
from silentwood.importers.stand_ins import Reference, StandIn

_NEWEST_PROTOCOL = 2
_COLLECTIONS = {"ListNode": list, "TupleNode": tuple, "SetNode": set}


def loads(data: bytes, limit: int) -> Any:
    """The content of an archive that unpacks to at most `limit` bytes.

    Collections, numbers, text and NumPy's arrays, scalars and dtypes come as themselves.
    """
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_size(sum(member.file_size for member in archive.infolist()), limit)
        schema = json.loads(unzipped(archive, archive.getinfo("schema.json")))
        if (protocol := schema.get("protocol", 0)) not in range(_NEWEST_PROTOCOL + 1):
            raise ModelError(
                f"it is in skops' protocol {protocol!r:.20}, and this version of SilentWood knows 0 to "
                f"{_NEWEST_PROTOCOL}; upgrade SilentWood, or save the model with joblib"
            )
        return _Reader(archive).value(schema)


class _Reader:
    def __init__(self, archive: zipfile.ZipFile) -> None:
        # A member is unpacked once, however many nodes name it.
        self._member = cache(lambda name: unzipped(archive, archive.getinfo(name)))

    def value(self, node: Any) -> Any:
        loader, content = node["__loader__"], node.get("content")
        if loader == "JsonNode":
            return json.loads(content)
        if loader in _COLLECTIONS:
            return _COLLECTIONS[loader](map(self.value, content))
        if loader == "DictNode":
            return self._dict(node)
        if loader == "DefaultDictNode":
            return self.value(content["main"])
        if loader == "NdArrayNode":
            return self._array(node)
        if loader == "DTypeNode":
            return self.value(content).dtype
        if loader == "SliceNode":
            return slice(content["start"], content["stop"], content["step"])
        if loader in ("BytesNode", "BytearrayNode"):
            return self._member(node["file"])
        if loader == "FunctionNode" and content:
            # Before its protocol 1, skops named a function here.
            return Reference(str(content["module_path"]), str(content["function"]))
        module, name = str(node["__module__"]), str(node["__class__"])
        if loader in ("TypeNode", "FunctionNode"):
            return Reference(module, name)
        return StandIn(module, name, *self._parts(loader, node))

    def _parts(self, loader: str, node: Any) -> tuple[dict[str, Any], tuple[Any, ...]]:
        """An object's state and arguments. What no prediction needs, such as a random state, has neither."""
        content = node.get("content")
        if loader == "PartialNode":
            return {part: self.value(value) for part, value in content.items()}, ()
        if loader == "ConstructorFromReduceNode":
            return {}, tuple(self.value(content))
        if loader not in ("ObjectNode", "TreeNode") or content is None:
            return {}, ()
        state = self.value(content)
        arguments = self.value(node["__reduce__"]["args"]) if loader == "TreeNode" else ()
        return state if isinstance(state, dict) else {}, tuple(arguments)

    def _dict(self, node: Any) -> dict[Any, Any]:
        """JSON has made text of every key."""
        kinds = [kind["__class__"] for kind in node["key_types"]["content"]]
        return {
            (key if kind.startswith("str") else json.loads(key)): self.value(value)
            for kind, (key, value) in zip(kinds, node["content"].items(), strict=False)
        }

    def _array(self, node: Any) -> Any:
        if node["type"] == "numpy":
            array = _npy(self._member(node["file"]))
            return array if node["__class__"] == "ndarray" else array[()]
        shape = self.value(node["shape"])
        items = list(map(self.value, node["content"]))
        for _ in shape[1:]:
            items = [item for row in items for item in row]
        return np.fromiter(items, dtype=object, count=len(items)).reshape(shape)


def _npy(data: bytes) -> Any:
    """A read-only view of the bytes, where `numpy.load` would allocate whatever size the header claims."""
    file = io.BytesIO(data)
    short = np.lib.format.read_magic(file) == (1, 0)
    read_header = np.lib.format.read_array_header_1_0 if short else np.lib.format.read_array_header_2_0
    shape, fortran, dtype = read_header(file)
    flat = np.frombuffer(data, dtype, math.prod(shape), file.tell()) if dtype.itemsize else np.empty(0, dtype)
    return flat.reshape(shape, order="F" if fortran else "C")
