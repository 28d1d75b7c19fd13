"""A Numba type of float64 lanes, in *octets* of eight, with loads and stores by address.

LLVM splits it over the registers that the CPU has, and turns `fma` into a library call where the CPU has
none, so results are the same everywhere. A modular product is a long chain of dependent instructions, and
one register's worth leaves the units idle. So a vector is one octet on AVX2 and NEON, which is several
registers already, and two on AVX-512. Addresses and offsets are in bytes.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.extending import intrinsic, models, overload, register_model

_FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES

OCTETS = 2 if "+avx512f" in _FEATURES else 1
LANES = 8 * OCTETS
WORD = 8
OCTET = 8 * WORD
LINE = LANES * WORD

Vector = Any

_DOUBLE = ir.DoubleType()
_VECTOR = ir.VectorType(_DOUBLE, LANES)
_OCTET = ir.VectorType(_DOUBLE, 8)
_I32 = ir.IntType(32)
_I64 = ir.IntType(64)


class VectorType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("Vector")


class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, data_models: Any, numba_type: Any) -> None:
        super().__init__(data_models, numba_type, _VECTOR)


register_model(VectorType)(_VectorModel)
_vector, _int, _float = VectorType(), types.int64, types.float64


def instruction(signature: Any) -> Callable[[Callable[..., Any]], Any]:
    """Make a function that emits IR from a builder and operands into one that compiled code can call."""

    def define(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, _: Any, operands: Any) -> Any:
            result = emit(builder, *operands)
            return context.get_dummy_value() if signature.return_type == types.void else result

        # Numba reads the number of operands from the typing function's own parameters.
        typers = (
            lambda context: (signature, generate),
            lambda context, a: (signature, generate),
            lambda context, a, b: (signature, generate),
            lambda context, a, b, c: (signature, generate),
        )
        return intrinsic(typers[len(signature.args)])

    return define


def call(builder: Any, name: str, result: Any, *operands: Any) -> Any:
    kind = ir.FunctionType(result, [operand.type for operand in operands])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), operands)


def _shuffle(builder: Any, a: Any, b: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_I32, len(lanes)), lanes))


def _splat(builder: Any, value: Any) -> Any:
    first = builder.insert_element(ir.Constant(_VECTOR, None), value, _I32(0))
    return _shuffle(builder, first, first, [0] * LANES)


def _load(builder: Any, address: Any, kind: Any) -> Any:
    return builder.load(builder.inttoptr(address, kind.as_pointer()), align=4 if kind == _I32 else WORD)


def _store(builder: Any, address: Any, value: Any) -> None:
    builder.store(value, builder.inttoptr(address, value.type.as_pointer()), align=WORD)


splat = instruction(_vector(_float))(_splat)
load = instruction(_vector(_int))(lambda builder, address: _load(builder, address, _VECTOR))
load_word = instruction(_float(_int))(lambda builder, address: _load(builder, address, _DOUBLE))
load_integer = instruction(_int(_int))(lambda builder, address: _load(builder, address, _I64))
broadcast = instruction(_vector(_int))(lambda builder, at: _splat(builder, _load(builder, at, _DOUBLE)))
store = instruction(types.void(_int, _vector))(_store)
store_word = instruction(types.void(_int, _float))(_store)
store_integer = instruction(types.void(_int, _int))(_store)
fma = instruction(_vector(_vector, _vector, _vector))(
    lambda builder, a, b, c: call(builder, "llvm.fma.v8f64", _VECTOR, a, b, c)
)


def _apart(builder: Any, address: Any, gap: Any) -> list[Any]:
    return [builder.add(address, builder.mul(gap, _I64(octet))) for octet in range(OCTETS)]


@instruction(_vector(_int, _int))
def load_apart(builder: Any, address: Any, gap: Any) -> Any:
    """Octets that lie `gap` apart."""
    octets = [_load(builder, at, _OCTET) for at in _apart(builder, address, gap)]
    return _shuffle(builder, octets[0], octets[-1], list(range(LANES)))


@instruction(_vector(_int, _int))
def broadcast_apart(builder: Any, address: Any, gap: Any) -> Any:
    """Words that lie `gap` apart, each filling an octet."""
    octets = [_splat(builder, _load(builder, at, _DOUBLE)) for at in _apart(builder, address, gap)]
    return _shuffle(builder, octets[0], octets[-1], [lane // 8 * LANES + lane % 8 for lane in range(LANES)])


@instruction(types.void(_int, _int, _vector))
def store_apart(builder: Any, address: Any, gap: Any, value: Any) -> None:
    for octet, at in enumerate(_apart(builder, address, gap)):
        _store(builder, at, _shuffle(builder, value, value, list(range(8 * octet, 8 * octet + 8))))


@instruction(_vector(_int, _int))
def gather(builder: Any, base: Any, offsets: Any) -> Any:
    """The words at `base` plus a 32-bit offset for each lane."""
    result = ir.Constant(_VECTOR, None)
    for lane in range(LANES):
        offset = builder.zext(_load(builder, builder.add(offsets, _I64(4 * lane)), _I32), _I64)
        result = builder.insert_element(
            result, _load(builder, builder.add(base, offset), _DOUBLE), _I32(lane)
        )
    return result


@instruction(types.void(_int))
def prefetch(builder: Any, address: Any) -> None:
    """Start reading a vector into the second-level cache. Any address is safe."""
    for at in _apart(builder, address, _I64(OCTET)):
        pointer = builder.inttoptr(at, ir.IntType(8).as_pointer())
        call(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, _I32(0), _I32(2), _I32(1))


@instruction(types.UniTuple(_vector, 8)(types.UniTuple(_vector, 8)))
def transpose(builder: Any, square: Any) -> Any:
    """Transpose the 8 x 8 square that eight vectors hold in each octet."""
    rows = [builder.extract_value(square, index) for index in range(8)]
    for bit in (1, 2, 4):
        # Exchange this bit of the row with the same bit of the lane.
        low = [lane - bit + LANES if lane & bit else lane for lane in range(LANES)]
        high = [lane + bit for lane in low]
        rows = [_shuffle(builder, rows[i & ~bit], rows[i | bit], high if i & bit else low) for i in range(8)]
    return cgutils.pack_array(builder, rows)


def _define(symbol: Callable[..., Any], operation: Any, unary: bool = False) -> None:
    binary_typer = lambda a, b: (lambda a, b: operation(a, b)) if a == b == _vector else None  # noqa: E731
    unary_typer = lambda a: (lambda a: operation(a)) if a == _vector else None  # noqa: E731
    overload(symbol, jit_options={"forceinline": True})(unary_typer if unary else binary_typer)


_binary = instruction(_vector(_vector, _vector))
_define(operator.add, _binary(lambda builder, a, b: builder.fadd(a, b)))
_define(operator.sub, _binary(lambda builder, a, b: builder.fsub(a, b)))
_define(operator.mul, _binary(lambda builder, a, b: builder.fmul(a, b)))
_define(operator.neg, instruction(_vector(_vector))(lambda builder, a: builder.fneg(a)), unary=True)
