"""Whether a formula's result only rises, or only falls, with its one input.

It is proved instruction by instruction, and not sampled. A value that is monotone lies between what it is at
the two ends of the input's range, so those two numbers tell its direction and whether it changes sign.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from silentwood.forest.formulas.evaluating import every_value
from silentwood.forest.formulas.language import Formula, Instruction

_KEEPING_ORDER = "input number copy negate floor ceil round sqrt log log2 log10 log1p exp expm1 erfc"


class _Ends(NamedTuple):
    """A monotone value at the lowest input and at the highest."""

    first: float
    last: float

    @property
    def direction(self) -> int:
        return (self.last > self.first) - (self.last < self.first)

    @property
    def one_signed(self) -> bool:
        return min(self) >= 0 or max(self) <= 0

    @property
    def growth(self) -> int:
        """The direction of its size, if it is `one_signed`."""
        return _Ends(abs(self.first), abs(self.last)).direction


def direction(formula: Formula, result: int, low: float, high: float) -> int | None:
    """1 if a result never falls as the one input goes from `low` to `high`, and -1 if it never rises.

    It is 0 for a constant, and None if neither can be shown or if the result may be missing.
    """
    if any(instruction.input for instruction in formula.instructions):
        return None
    known: list[_Ends | None] = []
    values = every_value(formula, np.array([[low], [high]], dtype=np.float64))
    for instruction, value in zip(formula.instructions, values, strict=True):
        operands = [ends for place in instruction.operands if (ends := known[place])]
        sound = len(operands) == len(instruction.operands) and not any(map(math.isnan, value))
        known.append(_Ends(*value.tolist()) if sound and _is_monotone(instruction, operands) else None)
    ends = known[formula.results[result]]
    return ends.direction if ends else None


def _is_monotone(instruction: Instruction, operands: list[_Ends]) -> bool:
    """Given that its operands are."""
    if instruction.operation in _KEEPING_ORDER.split() or not any(each.direction for each in operands):
        return True
    x, y = operands[0], operands[-1]
    match instruction.operation:
        case "add" | "min" | "max":
            return x.direction * y.direction >= 0
        case "subtract" | "less" | "less_equal":
            return x.direction * y.direction <= 0
        case "multiply":
            both = x.one_signed and y.one_signed and x.growth == y.growth
            return both or not x.direction * y.direction
        case "divide":
            return not y.direction or (y.one_signed and x.one_signed and x.growth != y.growth)
        case "power":
            return (min(x) >= 0 and not y.direction) or (min(x) > 0 and not x.direction)
        case "abs":
            return x.one_signed
        case "missing":
            return True
        case "choose":
            return not x.direction or (x.one_signed and not y.direction and not operands[1].direction)
        case "table":
            rises = [
                after - before
                for before, after in pairwise(instruction.numbers[len(instruction.numbers) // 2 :])
            ]
            return min(rises, default=0) >= 0 or max(rises) <= 0
    return False
