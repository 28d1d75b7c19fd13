"""Expressions that know their float type, which they pass on as NumPy's arrays do."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Literal, NamedTuple

from silentwood.forest.formulas.expressions import Expression, number, operation


class Typed(NamedTuple):
    """A constant or a truth takes the float type of what it meets, as in NumPy."""

    expression: Expression
    kind: Literal["constant", "truth", "float32", "float64"]


def computed(name: str, *operands: Typed) -> Typed:
    kinds = {operand.kind for operand in operands}
    single = "float32" in kinds and "float64" not in kinds
    expression = operation(name, *(operand.expression for operand in operands), single=single)
    return Typed(expression, "float32" if single else "constant" if kinds == {"constant"} else "float64")


def test(name: str, *operands: Typed) -> Typed:
    return Typed(computed(name, *operands).expression, "truth")


def constant(value: float) -> Typed:
    return Typed(number(value), "constant")


def truth_of(x: Typed) -> Typed:
    return x if x.kind == "truth" else test("not_equal", x, constant(0))


def chosen(condition: Typed, yes: Typed, no: Typed) -> Typed:
    choice = computed("choose", truth_of(condition), yes, no)
    return choice._replace(kind=yes.kind) if yes.kind == no.kind else choice


def joined(either: bool, parts: Sequence[Typed]) -> Typed:
    """Python's `or`, or its `and`."""
    if all(part.kind == "truth" for part in parts):
        return reduce(lambda x, y: test("max" if either else "min", x, y), parts)
    return reduce(lambda x, y: chosen(x, x, y) if either else chosen(x, y, x), parts)


def negated(truth: Typed) -> Typed:
    return test("equal", truth, constant(0))


def as_float32(x: Typed) -> Typed:
    return Typed(operation("copy", x.expression, single=True), "float32")


def _as_float64(x: Typed) -> Typed:
    return x._replace(kind="float64")


def _as_whole(x: Typed) -> Typed:
    below = test("less", x, constant(0))
    return _as_float64(x if x.kind == "truth" else chosen(below, computed("ceil", x), computed("floor", x)))


CASTS: dict[str, Callable[[Typed], Typed]] = {
    "float32": as_float32,
    "float64": _as_float64,
    "int": _as_whole,
}
