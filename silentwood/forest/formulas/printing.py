"""Formulas as lines of text in Python's syntax, for whoever wants to know what a manifest publishes."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from silentwood.forest.formulas.language import Formula, Instruction
from silentwood.forest.schema import Feature, Schema

# How tightly each kind of text binds, as in Python.
_CHOICE, _COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(7)
_OPERATORS = {
    "less": ("<", _COMPARISON),
    "less_equal": ("<=", _COMPARISON),
    "equal": ("==", _COMPARISON),
    "not_equal": ("!=", _COMPARISON),
    "add": ("+", _SUM),
    "subtract": ("-", _SUM),
    "multiply": ("*", _PRODUCT),
    "divide": ("/", _PRODUCT),
    "floor_divide": ("//", _PRODUCT),
    "remainder": ("%", _PRODUCT),
    "power": ("**", _POWER),
}
# A longer part gets a line and a name of its own, as does any but a short one that is used twice.
_LONG = 160
_SHORT = 20
_LONGEST_NAME = 100
_FEW_POINTS = 6


class _Text(NamedTuple):
    text: str
    binding: int = _ATOM

    def at_least(self, binding: int) -> str:
        return self.text if self.binding >= binding else f"({self.text})"


def input_lines(schema: Schema) -> list[str]:
    """What a client computes before it encrypts."""
    lines: list[str] = []
    for feature in schema.features:
        if feature.formula:
            lines += _lines(feature.formula, schema.inputs, [_name(feature.name)], tables=True)
            if feature.categories is not None:
                lines[-1] += "  # an index among its categories"
    return lines


def output_lines(schema: Schema, *, tables: bool = True) -> list[str]:
    """What a client computes from its scores. Without `tables`, a long one is only counted."""
    if not schema.formula:
        return []
    count = len(schema.formula.results)
    if schema.classes is not None:
        names = ["class_index", *(_name(f"proba_{label}") for label in schema.classes)][:count]
    else:
        names = ["prediction"] if count == 1 else [f"prediction_{index}" for index in range(count)]
    scores = [Feature(f"score_{index}", index) for index in range(schema.outputs)]
    return list(_lines(schema.formula, scores, names, tables))


def _name(name: str) -> str:
    return name[:_LONGEST_NAME] if name.isidentifier() else f"`{name[:_LONGEST_NAME]}`"


def _lines(formula: Formula, inputs: Sequence[Feature], names: Sequence[str], tables: bool) -> Iterator[str]:
    uses = Counter(place for instruction in formula.instructions for place in instruction.operands)
    results = dict(zip(reversed(formula.results), reversed(names), strict=True))
    texts: list[_Text] = []
    parts = 0
    for place, instruction in enumerate(formula.instructions):
        operands = [texts[at] for at in instruction.operands]
        if label := _category(formula, instruction, inputs):
            operands[1] = _Text(label)
        text = _text(instruction, operands, inputs, tables)
        if instruction.single:
            copied = instruction.operation == "copy"
            text = _Text(f"float32({operands[0].text if copied else text.text})")
        if place in results:
            yield f"{results[place]} = {text.text}"
            # A derived feature may have the name of the column that it is made from.
            text = _Text(results[place]) if operands else text
        elif operands and len(text.text) > (_SHORT if uses[place] > 1 else _LONG):
            parts += 1
            yield f"_{parts} = {text.text}"
            text = _Text(f"_{parts}")
        texts.append(text)
    for name, place in zip(names, formula.results, strict=True):
        if results[place] != name:
            yield f"{name} = {results[place]}"


def _category(formula: Formula, instruction: Instruction, inputs: Sequence[Feature]) -> str | None:
    """The text that an instruction compares a column with, if it does."""
    if instruction.operation not in ("equal", "not_equal"):
        return None
    read, code = (formula.instructions[place] for place in instruction.operands)
    if read.operation != "input" or code.operation != "number":
        return None
    categories, [index] = inputs[read.input].categories or (), code.numbers
    known = 0 <= index < len(categories) and index.is_integer()
    return repr(categories[int(index)])[:_LONGEST_NAME] if known else None


def _text(instruction: Instruction, operands: list[_Text], inputs: Sequence[Feature], tables: bool) -> _Text:
    name, numbers = instruction.operation, instruction.numbers
    if name in _OPERATORS:
        sign, binding = _OPERATORS[name]
        left = operands[0].at_least(binding + (binding in (_COMPARISON, _POWER)))
        return _Text(f"{left} {sign} {operands[1].at_least(binding + 1)}", binding)
    match name:
        case "input":
            return _Text(_name(inputs[instruction.input].name))
        case "number":
            return _Text(_number(numbers[0]), _SIGN if _number(numbers[0]).startswith("-") else _ATOM)
        case "nan":
            return _Text("nan")
        case "copy":
            return operands[0]
        case "negate":
            return _Text(f"-{operands[0].at_least(_POWER)}", _SIGN)
        case "choose":
            test, yes = (operand.at_least(_COMPARISON) for operand in operands[:2])
            return _Text(f"{yes} if {test} else {operands[2].text}", _CHOICE)
        case "table":
            count = len(numbers) // 2
            if not tables and count > _FEW_POINTS:
                return _Text(f"table({operands[0].text}, <{count} points>)")
            xs, ys = (", ".join(map(_number, part)) for part in (numbers[:count], numbers[count:]))
            return _Text(f"table({operands[0].text}, [{xs}], [{ys}])")
    return _Text(f"{name}({', '.join(operand.text for operand in operands)})")


def _number(value: float) -> str:
    return repr(value).removesuffix(".0")
