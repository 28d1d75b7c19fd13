"""Formulas as they are put together: with Python's operators, and one inside another."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce

from silentwood.forest.formulas.language import Formula, Instruction


@dataclass(frozen=True, eq=False, repr=False)
class Expression:
    """An instruction, whose own `operands` are left empty, on the values of other expressions."""

    instruction: Instruction
    operands: tuple["Expression", ...] = ()

    def __add__(self, other: "Expression | float") -> "Expression":
        return self if other == 0 else operation("add", self, other)

    def __radd__(self, other: float) -> "Expression":
        return operation("add", other, self)

    def __sub__(self, other: "Expression | float") -> "Expression":
        return self if other == 0 else operation("subtract", self, other)

    def __rsub__(self, other: float) -> "Expression":
        return operation("subtract", other, self)

    def __mul__(self, other: "Expression | float") -> "Expression":
        return self if other == 1 else operation("multiply", self, other)

    def __truediv__(self, other: "Expression | float") -> "Expression":
        return self if other == 1 else operation("divide", self, other)

    def __rtruediv__(self, other: float) -> "Expression":
        return operation("divide", other, self)

    def __neg__(self) -> "Expression":
        return operation("negate", self)


def number(value: float) -> Expression:
    return Expression(Instruction("nan") if math.isnan(value) else Instruction("number", (), (float(value),)))


def input_at(index: int) -> Expression:
    return Expression(Instruction("input", input=index))


def operation(name: str, *operands: Expression | float, single: bool = False) -> Expression:
    expressions = (each if isinstance(each, Expression) else number(each) for each in operands)
    return Expression(Instruction(name, single=single), tuple(expressions))


def table(x: Expression, xs: Iterable[float], ys: Iterable[float]) -> Expression:
    """Straight lines between points whose `xs` ascend, and level beyond both ends."""
    return Expression(Instruction("table", numbers=tuple(map(float, (*xs, *ys)))), (x,))


def total(parts: Iterable[Expression]) -> Expression:
    """Their sum, from left to right."""
    return reduce(Expression.__add__, parts)


def formula_of(results: Sequence[Expression]) -> Formula:
    """The formula that gives these. Equal parts become one instruction."""
    instructions: list[Instruction] = []
    # By their text, since 0.0 and -0.0 are equal as numbers.
    written: dict[str, int] = {}
    places: dict[Expression, int] = {}
    pending = list(reversed(results))
    while pending:
        if pending[-1] in places:
            pending.pop()
        elif waiting := [operand for operand in pending[-1].operands if operand not in places]:
            pending += reversed(waiting)
        else:
            expression = pending.pop()
            instruction = expression.instruction._replace(
                operands=tuple(places[o] for o in expression.operands)
            )
            places[expression] = written.setdefault(repr(instruction), len(instructions))
            if places[expression] == len(instructions):
                instructions.append(instruction)
    return Formula(tuple(instructions), tuple(places[result] for result in results))


def applied(formula: Formula, inputs: Sequence[Expression]) -> list[Expression]:
    """A formula's results, with these in place of its inputs."""
    made: list[Expression] = []
    for instruction in formula.instructions:
        if instruction.operation != "input":
            operands = tuple(made[place] for place in instruction.operands)
            made.append(Expression(instruction._replace(operands=()), operands))
        elif instruction.single:
            made.append(operation("copy", inputs[instruction.input], single=True))
        else:
            made.append(inputs[instruction.input])
    return [made[place] for place in formula.results]


def inputs_read(formula: Formula) -> list[int]:
    """The inputs that a formula reads, in ascending order."""
    return sorted({each.input for each in formula.instructions if each.operation == "input"})
