"""Files of pickle, joblib and cloudpickle, read as data. Nothing that one names is imported, built or called.

`pickle_opcodes.py` writes down what a file asks for. Here each request becomes a value. A few names mean
data, such as a list or a NumPy array, and our own code makes that. Any other name becomes a stand-in, so
`os.system("...")` is a stand-in called `system` with one argument, and is refused as no model.

A small pickle can describe a huge value, by naming one list twice at each of many levels. Later code walks
values as trees, so each is charged in full every time that it is named, against a budget. A value that holds
itself is cut at that point. What comes out is therefore a finite tree of bounded size and depth.
"""

import re
import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from silentwood.errors import ModelError
from silentwood.importers.formats import pickled_numpy, pickled_pandas
from silentwood.importers.formats.pickle_opcodes import DICT, FROZENSET, LIST, SET, PickleMachine, Request
from silentwood.importers.libraries.sklearn_before_1_2 import updated
from silentwood.importers.stand_ins import Reference, StandIn, name_of

MAX_DEPTH = 100
# What a value is charged beside its bytes, and the budget as a multiple of the limit on a file.
_OVERHEAD, _GROWTH = 128, 4

# Protocols 0 and 1 have no signature, but start with a class, a list, a dict or a text, perhaps in tuples.
_START = re.compile(rb"\x80[\x02-\x09]|\({0,9}(c[\w.]+\n\w+\n|[\]}]q|\(([dl]p\d|V.{0,99}\np\d|X..\0\0))")
# The methods by which a step or a member answers. A model's own `predict` is the business of the checks.
_METHODS = ("decision_function", "transform")
_DICTS = {"dict", "OrderedDict", "defaultdict", "Counter", "Bunch"}
# Large or cyclic, and no part of any prediction.
_UNREAD = {("pandas", "DataFrame"), ("numpy", "__randomstate_ctor"), ("numpy", "__generator_ctor")}
# Where cloudpickle and dill hold the owner's own code, in place of its name.
_CODE = {"_make_skeleton_class", "_make_skeleton_enum", "_make_function", "_make_skel_func", "_fill_function"}
_CODE |= {"_create_function", "_create_type"}


def recognises(data: bytes) -> bool:
    return bool(_START.match(data))


def loads(data: bytes, limit: int) -> Any:
    """What the file holds, or a tuple if several pickles were written to it one after another."""
    reader, found = _Reader(data, _GROWTH * limit), []
    # Text with a wrong escape gives a warning.
    with warnings.catch_warnings(action="ignore"):
        while data[(at := reader.machine.file.tell()) : at + 3].strip():
            found.append(reader.value(reader.graph()))
    return found[0] if len(found) == 1 else tuple(found)


class _Reader:
    def __init__(self, data: bytes, budget: int) -> None:
        self.machine = PickleMachine(data, self._read_payload)
        self._data, self._budget = memoryview(data), budget
        self._spent = self._depth = 0
        # By id: a part of the graph, which keeps the id taken, its value, and what that cost.
        self._known: dict[int, tuple[Any, Any, int]] = {}

    def graph(self) -> Any:
        try:
            return self.machine.run()
        except ModelError:
            raise
        except (ValueError, IndexError) as error:
            at = self.machine.file.tell()
            if at >= len(self._data):
                raise ValueError("the pickle ends too soon, so it is cut short") from error
            raise ValueError(f"the pickle makes no sense at byte {at}") from error

    def _read_payload(self, request: Request) -> None:
        """joblib pickles only an array's type and shape, and puts its contents between two opcodes."""
        kind = request.arguments[0] if _wraps_a_class(request.maker) else request.maker
        if not (isinstance(kind, Reference) and "joblib.numpy_pickle" in kind.module):
            return
        if kind.name != "NumpyArrayWrapper":
            raise ModelError("it was saved by a joblib before 0.10; save it again with a later one")
        state, file = self.value(request.state), self.machine.file
        if state["dtype"].hasobject:
            request.payload = self.machine.run()
            return
        if state.get("numpy_array_alignment_bytes") is not None:
            file.read(int.from_bytes(file.read(1)))
        size = pickled_numpy.count_of(state["shape"]) * state["dtype"].itemsize
        request.payload = self._data[file.tell() : file.tell() + size]
        file.seek(len(request.payload), 1)

    def value(self, part: Any) -> Any:
        if not isinstance(part, Request | tuple):
            self._spend(_OVERHEAD + _size(part))
            return pickled_pandas.constant(part) if isinstance(part, Reference) else part
        if id(part) in self._known:
            _, value, cost = self._known[id(part)]
            self._spend(cost)
            return value
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise ModelError(
                f"the pickle nests over {MAX_DEPTH} deep, as no model does; save the model alone"
            )
        if not len(self._known) % 1024:
            self.machine.check_time()
        before = self._spent
        self._known[id(part)] = part, StandIn("builtins", "cycle"), _OVERHEAD
        value = tuple(map(self.value, part)) if isinstance(part, tuple) else self._answer(part)
        self._spend(_OVERHEAD * (1 + pickled_numpy.unstored(value)))
        # Every tree names the type of its nodes, which is far smaller than the request for it.
        cost = _OVERHEAD + len(str(value)) if isinstance(value, np.dtype) else self._spent - before
        self._known[id(part)] = part, value, cost
        self._depth -= 1
        return value

    def _spend(self, cost: int) -> None:
        self._spent += cost
        if self._spent > self._budget:
            raise ModelError(
                f"what the pickle describes would take over {self._budget >> 20} MiB; save the model without "
                "its data, or train fewer trees"
            )

    def _answer(self, request: Request) -> Any:
        maker, arguments = self.value(request.maker), request.arguments
        if not isinstance(arguments, tuple):
            raise ValueError("the pickle gives a call no arguments")
        if _wraps_a_class(maker):
            # A subclass of list or dict is then given its contents as the third.
            contents = arguments[2] if maker.name == "_reconstructor" else None
            if contents is not None:
                return self.value(contents)
            maker, arguments = self.value(arguments[0]), ()
        if not isinstance(maker, Reference):
            return StandIn("__main__", "object")
        package = maker.module.partition(".")[0]
        if maker.name in _CODE and package in ("cloudpickle", "dill", "joblib"):
            return Reference("__main__", _name_of_code(arguments))
        if (package, maker.name) in _UNREAD:
            return StandIn(maker.module, maker.name)
        arguments, state = self.value(arguments), self.value(request.state)
        items = list(map(self.value, request.items or ()))
        if request.payload is not None:
            return pickled_numpy.from_joblib(state, self.value(request.payload))
        if maker in (LIST, SET, FROZENSET):
            # Before protocol 4, a set is made of a list.
            items[:0] = list.copy(arguments[0]) if arguments else []
            return items if maker == LIST else set(_keys(items))
        if maker == DICT or (maker.name in _DICTS and package in ("collections", "sklearn")):
            given = arguments[0] if arguments and isinstance(arguments[0], dict) else {}
            return given | dict(zip(_keys(items[::2]), items[1::2], strict=True))
        made = _BUILT_IN.get((maker.module, maker.name)) or pickled_numpy.MAKERS.get((package, maker.name))
        if made:
            return made(arguments, state)
        return pickled_pandas.as_data(updated(_object(maker, arguments, state)), state)


def _keys(keys: list[Any]) -> list[Any]:
    """Keys that were chosen to share a hash would take quadratic time to store."""
    if len(keys) > 64 and max(Counter(map(hash, keys)).values()) > 64:
        raise ValueError("the pickle repeats a key")
    return keys


def _size(value: Any) -> int:
    if isinstance(value, int):
        return value.bit_length() // 8
    return len(value) if isinstance(value, str | bytes | bytearray | memoryview) else 0


def _wraps_a_class(maker: Any) -> bool:
    """Old protocols and Cython pass a class to a function that makes an empty object of it."""
    named = isinstance(maker, Reference)
    return named and (maker.module == "copyreg" or maker.name.startswith("__pyx_unpickle_"))


def _name_of_code(arguments: tuple[Any, ...]) -> str:
    """A class has its name among the arguments. A function's code has it after the name of its file."""
    for _ in range(2):
        if isinstance(first := arguments[0], Request) and isinstance(first.arguments, tuple):
            arguments = first.arguments if len(first.arguments) > 2 else arguments
    texts = [argument for argument in arguments[:20] if isinstance(argument, str)]
    return texts[len(arguments) > 10] if len(texts) > 1 else "function"


def _object(kind: Reference, arguments: tuple[Any, ...], state: Any) -> StandIn:
    # An object with slots has a pair of dicts.
    parts = state if isinstance(state, tuple) and len(state) == 2 else [state]
    attributes = {name: value for part in parts if isinstance(part, dict) for name, value in part.items()}
    for method in _METHODS if "_sklearn_version" in attributes else ():
        if isinstance(attributes.get(method), Reference | StandIn):
            raise ModelError(
                f"its {kind.name!s:.80} has had its {method} replaced by other code, which is not run; "
                "save it as it was fitted"
            )
    return StandIn(kind.module, kind.name, attributes, arguments)


def _bytes(arguments: tuple[Any, ...], _: Any) -> bytes:
    """Before protocol 3, bytes are text with one character for each. A number would be a size to allocate."""
    given = arguments[0] if arguments else b""
    return given.encode("latin-1") if isinstance(given, str) else bytes(memoryview(given))


def _partial(_: Any, state: Any) -> StandIn:
    return StandIn(
        "functools", "partial", dict(zip(("func", "args", "kwds", "namespace"), state, strict=True))
    )


def _attribute(arguments: tuple[Any, ...], _: Any) -> Reference:
    """A method, or a class inside another."""
    owner, name = arguments
    return Reference("__main__", f"{getattr(owner, 'name', name_of(owner))!s:.200}.{name!s:.200}")


_BUILT_IN: dict[tuple[str, str], Callable[[Any, Any], Any]] = {
    ("_codecs", "encode"): _bytes,
    ("builtins", "bytes"): _bytes,
    ("builtins", "bytearray"): _bytes,
    ("builtins", "slice"): lambda arguments, _: slice(*arguments),
    ("builtins", "range"): lambda arguments, _: range(*arguments),
    ("builtins", "xrange"): lambda arguments, _: range(*arguments),
    ("builtins", "getattr"): _attribute,
    ("functools", "partial"): _partial,
}
