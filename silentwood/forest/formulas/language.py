"""What a formula is, what each operation means, and the bounds on one that comes from a peer.

A formula is an expression tree, written out as a list of instructions. Each takes the values of earlier ones,
so a part that is used twice is written once, and nothing here recurses. `debt / (income + 1)` is:

    0  input 0       1  input 1       2  number 1       3  add 1, 2       4  divide 0, 3

Every value is a float64, and NaN is a missing one. An operation means what NumPy's does, so that a client
gets the very bits that the owner's code got. Outside its domain it gives a missing value, and never an error.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

# Of all the formulas of one manifest together.
MAX_INSTRUCTIONS = 1 << 14
MAX_NUMBERS = 1 << 18

Operand = NDArray[np.floating[Any]]


class Instruction(NamedTuple):
    """`operands` are the places of earlier instructions.

    `numbers` has the value of a `number`, or a `table`'s xs and then its ys. `input` says which one an
    `input` reads. With `single`, the operands are rounded to float32 and the operation is done in float32.
    """

    operation: str
    operands: tuple[int, ...] = ()
    numbers: tuple[float, ...] = ()
    input: int = 0
    single: bool = False


@dataclass(frozen=True)
class Formula:
    """`results` are the places of the instructions whose values it gives."""

    instructions: tuple[Instruction, ...]
    results: tuple[int, ...]


class Operation(NamedTuple):
    """A `costly` one runs a routine for each value, where the others are a few machine instructions."""

    arity: int
    function: Callable[..., NDArray[Any]]
    costly: bool = False


def _logarithm(function: Callable[[Operand], Operand], pole: float = 0) -> Operation:
    return Operation(1, lambda x: function(np.where(x > pole, x, np.nan)), costly=True)


def _whole_division(function: Callable[[Operand, Operand], Operand]) -> Operation:
    """Long division takes a step for each bit of the quotient, so the domain ends at 53 of them."""
    return Operation(2, lambda x, y: function(np.where(np.abs(x / y) < 2.0**53, x, np.nan), y), costly=True)


def _power(x: Operand, y: Operand) -> Operand:
    return np.where((x == 0) & (y < 0), np.nan, np.power(x, y))


def _choose(condition: Operand, x: Operand, y: Operand) -> Operand:
    return np.where(condition != 0, x, y)


def _erfc(x: Operand) -> Operand:
    return np.fromiter(map(math.erfc, x.tolist()), x.dtype, len(x))


# Besides these there are `input`, `number`, `nan` and `table`, which read their instruction's own fields.
OPERATIONS = {
    "copy": Operation(1, np.positive),
    "negate": Operation(1, np.negative),
    "add": Operation(2, np.add),
    "subtract": Operation(2, np.subtract),
    "multiply": Operation(2, np.multiply),
    "divide": Operation(2, lambda x, y: x / np.where(y == 0, np.nan, y)),
    "floor_divide": _whole_division(np.floor_divide),
    "remainder": _whole_division(np.remainder),
    "power": Operation(2, _power, costly=True),
    "less": Operation(2, np.less),
    "less_equal": Operation(2, np.less_equal),
    "equal": Operation(2, np.equal),
    "not_equal": Operation(2, np.not_equal),
    "choose": Operation(3, _choose),
    "missing": Operation(1, np.isnan),
    "abs": Operation(1, np.abs),
    "min": Operation(2, np.minimum),
    "max": Operation(2, np.maximum),
    "floor": Operation(1, np.floor),
    "ceil": Operation(1, np.ceil),
    "round": Operation(1, np.rint),
    "sqrt": Operation(1, np.sqrt),
    "log": _logarithm(np.log),
    "log2": _logarithm(np.log2),
    "log10": _logarithm(np.log10),
    "log1p": _logarithm(np.log1p, -1),
    "exp": Operation(1, np.exp, costly=True),
    "expm1": Operation(1, np.expm1, costly=True),
    "sin": Operation(1, np.sin, costly=True),
    "cos": Operation(1, np.cos, costly=True),
    "erfc": Operation(1, _erfc, costly=True),
}
ARITIES = {"input": 0, "number": 0, "nan": 0, "table": 1} | {name: o.arity for name, o in OPERATIONS.items()}


def size_fault(formulas: Iterable[Formula]) -> str | None:
    """Whether a manifest's formulas are too large, as the end of "the manifest has ..."."""
    instructions = [instruction for formula in formulas for instruction in formula.instructions]
    if len(instructions) > MAX_INSTRUCTIONS:
        return f"formulas of {len(instructions)} operations, where {MAX_INSTRUCTIONS} are allowed"
    if (numbers := sum(len(instruction.numbers) for instruction in instructions)) > MAX_NUMBERS:
        return f"formulas with {numbers} numbers, where {MAX_NUMBERS} are allowed"
    return None


def formula_fault(formula: Formula, inputs: int) -> str | None:
    """The first thing wrong with a formula over so many inputs. It quotes none of a peer's text."""
    for place, instruction in enumerate(formula.instructions):
        if instruction.operation not in ARITIES:
            return "a formula with an operation that this version of SilentWood does not know"
        if len(instruction.operands) != ARITIES[instruction.operation]:
            return "a formula with the wrong number of operands"
        if not all(0 <= operand < place for operand in instruction.operands):
            return "a formula that uses a value before it is made"
        if not 0 <= instruction.input < (inputs if instruction.operation == "input" else 1):
            return "a formula that reads an input that does not exist"
        if not _numbers_suit(instruction):
            return "a formula with a bad number or table"
    if not formula.results or not all(0 <= result < len(formula.instructions) for result in formula.results):
        return "a formula whose result does not exist"
    return None


def _numbers_suit(instruction: Instruction) -> bool:
    numbers = instruction.numbers
    if instruction.operation == "number":
        return len(numbers) == 1 and not math.isnan(numbers[0])
    if instruction.operation != "table":
        return not numbers
    ascending = all(low < high for low, high in pairwise(numbers[: len(numbers) // 2]))
    return bool(numbers) and len(numbers) % 2 == 0 and all(map(math.isfinite, numbers)) and ascending
