"""A formula's values for some rows. The server chose the formula, so the work must not show the values.

Every instruction is done for every row, both sides of a choice included, and none can raise or warn. That is
not enough: a processor is many times slower on some numbers, such as subnormal ones, and a formula could make
those for some rows only. So `evaluate` is padded to an allowance that follows from the formula and the count
of rows, and that covers the slowest numbers.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from silentwood.forest.formulas.language import OPERATIONS, Formula, Instruction, Operand
from silentwood.forest.order_keys import value_type
from silentwood.timing import evenly

# Up to 500 values NumPy keeps the interpreter's lock, as the padding does. Other threads then cannot tell the
# two apart. It also bounds the memory.
_RUN_ROWS = 500
_INSTRUCTION_SECONDS = 20e-6
_VALUE_SECONDS = 40e-9
_COSTLY_VALUE_SECONDS = 600e-9
_TABLE_NUMBER_SECONDS = 100e-9


def evaluate(formula: Formula, inputs: NDArray[np.float64]) -> NDArray[np.float64]:
    """(rows, results) for (rows, inputs), in a time that does not depend on the values."""
    results = np.empty((len(inputs), len(formula.results)))
    for run in _runs(len(inputs)):
        with evenly(allowance(formula, len(inputs[run]))):
            values = every_value(formula, inputs[run])
            for index, place in enumerate(formula.results):
                results[run, index] = values[place]
    return results


def allowance(formula: Formula, rows: int) -> float:
    """The processor time, in seconds, to which `evaluate` pads so many rows."""
    run = _INSTRUCTION_SECONDS * (1 + len(formula.instructions) + len(formula.results))
    row = _VALUE_SECONDS * len(formula.results)
    for instruction in formula.instructions:
        operation = OPERATIONS.get(instruction.operation)
        costly = operation.costly if operation else instruction.operation == "table"
        run += _TABLE_NUMBER_SECONDS * len(instruction.numbers)
        row += _COSTLY_VALUE_SECONDS if costly else _VALUE_SECONDS
    return run * -(-rows // _RUN_ROWS) + row * rows


def every_value(formula: Formula, inputs: NDArray[np.float64]) -> list[NDArray[np.float64]]:
    """Each instruction's value for each row. It is not padded, so it is for the model's owner."""
    values: list[NDArray[np.float64]] = []
    with np.errstate(all="ignore"):
        for instruction in formula.instructions:
            kind = value_type(32 if instruction.single else 64)
            operands = [values[place].astype(kind, copy=False) for place in instruction.operands]
            value = _value(instruction, operands, inputs).astype(kind, copy=False)
            values.append(value.astype(np.float64, copy=False))
    return values


def _value(instruction: Instruction, operands: list[Operand], inputs: NDArray[np.float64]) -> Operand:
    match instruction.operation:
        case "input":
            return np.ascontiguousarray(inputs[:, instruction.input])
        case "number":
            return np.full(len(inputs), instruction.numbers[0])
        case "nan":
            return np.full(len(inputs), np.nan)
        case "table":
            xs, ys = np.reshape(instruction.numbers, (2, -1))
            return np.where(np.isnan(operands[0]), np.nan, np.interp(operands[0], xs, ys))
    return OPERATIONS[instruction.operation].function(*operands)


def _runs(rows: int) -> Iterator[slice]:
    return (slice(start, start + _RUN_ROWS) for start in range(0, rows, _RUN_ROWS))
