"""A pickle's opcodes to a graph of what they ask for. None of it is done.

A pickle is a program for a small stack machine: push this number, name that function, call it, give the
result this state. Python's own machine makes each call as it comes. This one only writes it down, as a
`Request`. Even a list, a set or a dict is a request, so no key is hashed and nothing is allocated because the
file says so. `pickle.py` then decides what each request stands for.

`pickletools` decodes the opcodes, and believes no length beyond the bytes that are there.
"""

import io
import pickletools
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from silentwood.errors import ModelError
from silentwood.importers.stand_ins import Reference

# A scikit-learn tree takes about 230. An opcode that may make an object counts as four, for its memory.
MAX_OPCODES = 1 << 22
MAX_SECONDS = 30

LIST, DICT, SET, FROZENSET = (Reference("builtins", name) for name in ("list", "dict", "set", "frozenset"))

_LITERALS = {
    *("INT", "BININT", "BININT1", "BININT2", "LONG", "LONG1", "LONG4", "FLOAT", "BINFLOAT", "NONE"),
    *("STRING", "BINSTRING", "SHORT_BINSTRING", "BINBYTES", "SHORT_BINBYTES", "BINBYTES8", "BYTEARRAY8"),
    *("UNICODE", "BINUNICODE", "SHORT_BINUNICODE", "BINUNICODE8"),
}
_CONSTANTS = {"NEWTRUE": True, "NEWFALSE": False, "EMPTY_TUPLE": ()}
_PUTS, _GETS = {"MEMOIZE", "PUT", "BINPUT", "LONG_BINPUT"}, {"GET", "BINGET", "LONG_BINGET"}
_LIGHT = {*_LITERALS, *_CONSTANTS, *_PUTS, *_GETS, "APPEND", "SETITEM"}
_EMPTY = {"EMPTY_LIST": LIST, "EMPTY_DICT": DICT, "EMPTY_SET": SET}
_MARKED = {"LIST": LIST, "DICT": DICT, "FROZENSET": FROZENSET}
_SHORT = {"TUPLE1": 1, "TUPLE2": 2, "TUPLE3": 3, "APPEND": 1, "SETITEM": 2}
# Protocols 0 to 2 use the names of Python 2.
_MODULES = {"__builtin__": "builtins", "copy_reg": "copyreg"}


@dataclass(eq=False, repr=False, slots=True)
class Request:
    """A call of `maker`, whose result is then given `items` and `state`.

    A dict's items are its keys and values in turn. `payload` is what joblib wrote after the request.
    """

    maker: Any
    arguments: Any = ()
    items: list[Any] | None = None
    state: Any = None
    payload: Any = None


class PickleMachine:
    """`built` is told of each request that has just been given its state, and may read on in `file`."""

    def __init__(self, data: bytes, built: Callable[[Request], None]) -> None:
        self.file = io.BytesIO(data)
        self._built = built
        self._opcodes = 0
        self._deadline = time.thread_time() + MAX_SECONDS

    def check_time(self) -> None:
        """The counts bound the work. This is for any that a file has found a way to make slow."""
        if time.thread_time() > self._deadline:
            raise ModelError(f"the pickle takes over {MAX_SECONDS} s to read; save the model alone")

    def run(self) -> Any:
        """The graph of the next pickle in the file. Raises ValueError or IndexError for a damaged one."""
        stack: list[Any] = []
        # A mark sets the stack aside, and starts a new one for the items that follow.
        aside: list[list[Any]] = []
        memo: dict[int, Any] = {}
        value: Any
        for opcode, value, _ in pickletools.genops(self.file):
            name = opcode.name
            self._count(1 if name in _LIGHT else 4)
            if name in _LITERALS:
                stack.append(value)
            elif name in _PUTS:
                if value is not None and not 0 <= value <= MAX_OPCODES:
                    raise ValueError("it numbers an object out of range")
                memo[len(memo) if value is None else value] = stack[-1]
            elif name in _GETS:
                if value not in memo:
                    raise ValueError("it refers to an object that it does not hold")
                stack.append(memo[value])
            elif name == "MARK":
                aside.append(stack)
                stack = []
            elif name in _SHORT:
                items = [stack.pop() for _ in range(_SHORT[name])][::-1]
                _gather(name, value, items, stack)
            elif pickletools.markobject in opcode.stack_before or (name == "POP" and not stack):
                items, stack = stack, aside.pop()
                _gather(name, value, items, stack)
            else:
                self._step(name, value, stack)
        return stack.pop()

    def _count(self, weight: int) -> None:
        self._opcodes += weight
        if self._opcodes > MAX_OPCODES:
            raise ModelError(
                f"the pickle has over {MAX_OPCODES} parts; save the model without its data, or train "
                "fewer trees"
            )
        if self._opcodes % 4096 < weight:
            self.check_time()

    def _step(self, name: str, argument: Any, stack: list[Any]) -> None:
        if name in _CONSTANTS:
            stack.append(_CONSTANTS[name])
        elif name in _EMPTY:
            stack.append(Request(_EMPTY[name]))
        elif name in ("REDUCE", "NEWOBJ", "NEWOBJ_EX"):
            if name == "NEWOBJ_EX":
                stack.pop()
            arguments = stack.pop()
            stack.append(Request(stack.pop(), arguments))
        elif name == "BUILD":
            state = stack.pop()
            _request(stack[-1]).state = state
            self._built(stack[-1])
        elif name == "GLOBAL":
            stack.append(_named(*argument.split(" ", 1)))
        elif name == "STACK_GLOBAL":
            stack.append(_named(stack.pop(-2), stack.pop()))
        elif name == "DUP":
            stack.append(stack[-1])
        elif name == "POP":
            stack.pop()
        elif name == "PROTO" and argument > 5:
            raise ModelError(f"the pickle is of protocol {argument}, and 0 to 5 are read; save it with 5")
        elif name not in ("PROTO", "FRAME", "STOP"):
            raise ModelError(
                f"the pickle refers to data outside itself ({name}); save it with pickle.dump or joblib.dump"
            )


def _gather(name: str, argument: Any, items: list[Any], stack: list[Any]) -> None:
    """An opcode that takes `items` off the stack."""
    if name.startswith("TUPLE"):
        stack.append(tuple(items))
    elif name in _MARKED:
        stack.append(Request(_MARKED[name], items=items))
    elif name == "INST":
        stack.append(Request(_named(*argument.split(" ", 1)), tuple(items)))
    elif name == "OBJ":
        stack.append(Request(items[0], tuple(items[1:])))
    elif not name.startswith("POP"):
        request = _request(stack[-1])
        if request.items is None:
            request.items = []
        request.items += items


def _request(value: Any) -> Request:
    if not isinstance(value, Request):
        raise ValueError("it alters something that is not an object")
    return value


def _named(module: Any, name: Any) -> Reference:
    if not (isinstance(module, str) and isinstance(name, str) and len(module) + len(name) < 1024):
        raise ValueError("it names a class by something that is not a name")
    module = _MODULES.get(module, module).replace("numpy.core", "numpy._core")
    # Each version of NumPy has another home for functions such as log1p.
    return Reference("numpy" if module.startswith("numpy.") and module.endswith("umath") else module, name)
