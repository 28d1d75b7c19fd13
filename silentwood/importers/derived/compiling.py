"""The owner's formulas as expressions over raw columns, in NumPy's order of operations and float types.

A name means the latest formula before this one that has it, and otherwise a column.

The language has only numbers. So a column that is compared with texts is read as a category among just those
texts, and a formula that gives a text gives its index among the categories of the model's feature.
"""

import ast
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import reduce
from itertools import takewhile

from silentwood.forest.formulas.expressions import Expression, input_at, table
from silentwood.forest.schema import Label
from silentwood.importers.derived import typed
from silentwood.importers.derived.parsing import AFRESH, Assignment, name_in
from silentwood.importers.derived.typed import Typed
from silentwood.text import one_line, quoted

_ARITHMETIC = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.FloorDiv: "floor_divide",
    ast.Mod: "remainder",
    ast.Pow: "power",
}
_ORDERS = {ast.Lt: "less", ast.LtE: "less_equal", ast.Gt: "less", ast.GtE: "less_equal"}
_UNARY = "log log1p log2 log10 exp expm1 sqrt abs floor ceil round sin cos"
_SYNONYMS = {"minimum": "min", "maximum": "max", "isnan": "missing", "isna": "missing", "float": "float64"}
_FUNCTIONS = f"{_UNARY} min max clip where missing int float32 float64".replace(" ", ", ")
_CONSTANTS = {"nan": math.nan, "inf": math.inf}
_MODULES = ("np", "numpy", "math", "pd")


class _UnreadableError(Exception):
    """What is wrong with the formula in hand."""


class Compiler:
    """`known` has the categories of the columns that the model takes as they are, with None for a number.

    How a column is read depends on all its uses. So compile every formula, `restart`, and compile them again.
    `inputs` then lists what they read, as (name, whether it is text), and `texts` has the categories.
    """

    def __init__(
        self, formulas: Sequence[Assignment], known: Mapping[str, Sequence[Label] | None], single: bool
    ) -> None:
        self.inputs: list[tuple[str, bool]] = []
        self.texts: dict[str, dict[Label, int]] = {}
        self.used: set[Assignment] = set()
        self._formulas, self._known, self._single = formulas, known, single
        self._numeric = {name for name, categories in known.items() if categories is None}
        self._made: dict[tuple[int, tuple[Label, ...] | None], Typed] = {}
        self._at = 0

    def restart(self) -> None:
        self.inputs, self._made = [], {}

    def value(self, index: int, categories: tuple[Label, ...] | None = None) -> Typed:
        """A formula's number, or with `categories` the index of its text among them."""
        if (index, categories) not in self._made:
            with self._within(index) as node:
                self._made[index, categories] = self._either(node, categories)
        return self._made[index, categories]

    def bare_column(self, index: int) -> str | None:
        """The column that a formula merely gives another name."""
        with self._within(index) as node:
            return self._column(node)

    def gives_text(self, index: int) -> bool:
        with self._within(index) as node:
            return self._is_text(node)

    @contextmanager
    def _within(self, index: int) -> Iterator[ast.expr]:
        outer, self._at = self._at, index
        self.used.add(self._formulas[index])
        try:
            yield self._formulas[index].value
        except _UnreadableError as error:
            raise self._formulas[index].fault(str(error)) from None
        except RecursionError:
            raise self._formulas[index].fault("it is nested too deeply; write it with fewer steps") from None
        finally:
            self._at = outer

    def _earlier(self, node: ast.expr) -> int | None:
        name = name_in(node)
        earlier = takewhile(lambda at: self._formulas[at] is not AFRESH, reversed(range(self._at)))
        return None if name is None else next((at for at in earlier if self._formulas[at].name == name), None)

    def _column(self, node: ast.expr) -> str | None:
        if (earlier := self._earlier(node)) is not None:
            return self.bare_column(earlier)
        return None if isinstance(node, ast.Name) and node.id in _CONSTANTS else name_in(node)

    def _input(self, name: str, text: bool) -> Expression:
        if (name, text) not in self.inputs:
            self.inputs.append((name, text))
        return input_at(self.inputs.index((name, text)))

    def _branches(self, node: ast.expr) -> tuple[list[tuple[ast.expr, ast.expr]], ast.expr] | None:
        """Any kind of choice as its conditions, each with its value, and the value if none holds."""
        cases = []
        while isinstance(node, ast.IfExp):
            cases.append((node.test, node.body))
            node = node.orelse
        if cases:
            return cases, node
        match node:
            case ast.Call(function, [test, yes, no], []) if _function_name(function) == "where":
                return [(test, yes)], no
            case ast.Subscript(ast.Dict() as mapping, key):
                return _looked_up(mapping, key), ast.Constant(None)
            case ast.Call(ast.Attribute(ast.Dict() as mapping, "get"), [key, *other], []) if len(other) < 2:
                return _looked_up(mapping, key), other[0] if other else ast.Constant(None)
        return None

    def _is_text(self, node: ast.expr) -> bool:
        if (earlier := self._earlier(node)) is not None:
            return self.gives_text(earlier)
        if choice := self._branches(node):
            return any(map(self._is_text, [*(value for _, value in choice[0]), choice[1]]))
        return isinstance(node, ast.Constant) and isinstance(node.value, str)

    def _either(self, node: ast.expr, categories: tuple[Label, ...] | None) -> Typed:
        if (earlier := self._earlier(node)) is not None:
            return self.value(earlier, categories)
        if choice := self._branches(node):
            cases = [(self._number(test), self._either(value, categories)) for test, value in choice[0]]
            otherwise = self._either(choice[1], categories)
            return reduce(lambda rest, case: typed.chosen(case[0], case[1], rest), reversed(cases), otherwise)
        return self._computed(node) if categories is None else self._code(node, categories)

    def _number(self, node: ast.expr) -> Typed:
        return self._either(node, None)

    def _code(self, node: ast.expr, categories: tuple[Label, ...]) -> Typed:
        places = {label: place for place, label in enumerate(categories)}
        if (column := self._column(node)) is not None:
            own = self._learn(column, categories)
            codes = [places.get(label, len(places)) for label in own] + [len(places)]
            read = self._input(column, text=True)
            same = codes == list(range(len(codes)))
            return Typed(read if same else table(read, range(len(codes)), codes), "float64")
        match node:
            case ast.Constant(str() | int() | float() as label):
                return typed.constant(places.get(label, len(places)))
            case ast.Constant(None) | ast.Name("nan") | ast.Attribute(_, "nan"):
                return typed.constant(math.nan)
        raise _UnreadableError(f"{_source(node)} is a number, where a text should be")

    def _learn(self, column: str, labels: Sequence[Label]) -> dict[Label, int]:
        if column in self._known and self._known[column] is None:
            raise _UnreadableError(f"the model takes {quoted(column)} as a number, so it is not a text")
        own = self.texts.setdefault(column, {})
        for label in labels:
            own.setdefault(label, len(own))
        return own

    def _computed(self, node: ast.expr) -> Typed:
        if (column := self._column(node)) is not None:
            if any(isinstance(label, str) for label in self._known.get(column) or ()):
                raise _UnreadableError(f"{quoted(column)} is text, which can only be compared with a text")
            self._numeric.add(column)
            read = Typed(self._input(column, text=False), "float64")
            return typed.as_float32(read) if self._single else read
        match node:
            case ast.Constant(int() | float() as value) if isinstance(value, float) or abs(value) < 1e308:
                return typed.constant(value)
            case ast.Constant(None):
                return typed.constant(math.nan)
            case ast.Constant(str()):
                raise _UnreadableError(f"{_source(node)} is a text, where a number should be")
            case ast.Name(name):
                return typed.constant(_CONSTANTS[name])
            case ast.Attribute(ast.Name(module), "nan" | "inf" | "pi" | "e" as name) if module in _MODULES:
                return typed.constant(getattr(math, name))
            case ast.UnaryOp(ast.USub(), ast.Constant(int() | float() as value)) if abs(value) < 1e308:
                return typed.constant(-value)
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return typed.computed(
                    "negate" if isinstance(sign, ast.USub) else "copy", self._number(operand)
                )
            case ast.UnaryOp(_, operand):
                return typed.negated(self._number(operand))
            case ast.BinOp(left, ast.Pow(), ast.Constant(2 | 0.5 as power)):
                # NumPy takes these short cuts, which may round otherwise than its power does.
                base = self._number(left)
                return typed.computed("multiply", base, base) if power == 2 else typed.computed("sqrt", base)
            case ast.BinOp(left, operator, right) if type(operator) in _ARITHMETIC:
                return typed.computed(_ARITHMETIC[type(operator)], self._number(left), self._number(right))
            case ast.BinOp(left, ast.BitAnd() | ast.BitOr() as operator, right):
                sides = [self._number(left), self._number(right)]
                if any(side.kind == "constant" for side in sides):
                    raise _UnreadableError("& and | bind tightly, so put each comparison in brackets")
                return typed.joined(isinstance(operator, ast.BitOr), [*map(typed.truth_of, sides)])
            case ast.BoolOp(operator, values):
                return typed.joined(isinstance(operator, ast.Or), [self._number(each) for each in values])
            case ast.Compare(first, operators, others):
                return typed.joined(False, list(map(self._compared, [first, *others], operators, others)))
            case ast.Call(function, arguments, []) if called := _function_name(function):
                return self._called(called, arguments)
        raise _UnreadableError(
            f"{_source(node)} is not part of the language, which has arithmetic, comparisons, "
            f"`a if test else b`, and {_FUNCTIONS}"
        )

    def _compared(self, left: ast.expr, operator: ast.cmpop, right: ast.expr) -> Typed:
        match operator, right:
            case ((ast.In() | ast.NotIn()), (ast.List(items) | ast.Tuple(items) | ast.Set(items))) if items:
                among = typed.joined(True, [self._compared(left, ast.Eq(), item) for item in items])
                return among if isinstance(operator, ast.In) else typed.negated(among)
            case ((ast.Is() | ast.IsNot()), ast.Constant(None)):
                return (
                    self._missing(left)
                    if isinstance(operator, ast.Is)
                    else typed.negated(self._missing(left))
                )
            case ((ast.Eq() | ast.NotEq()), _):
                return typed.test(
                    "equal" if isinstance(operator, ast.Eq) else "not_equal", *self._alike(left, right)
                )
        if type(operator) not in _ORDERS:
            raise _UnreadableError("`in` takes a list of values, and `is` takes None")
        sides = [self._number(left), self._number(right)]
        return typed.test(
            _ORDERS[type(operator)], *sides[:: -1 if isinstance(operator, ast.Gt | ast.GtE) else 1]
        )

    def _alike(self, left: ast.expr, right: ast.expr) -> tuple[Typed, Typed]:
        """Two numbers that are equal just when these are."""
        for one, other in ((left, right), (right, left)):
            if isinstance(other, ast.Constant) and isinstance(text := other.value, str):
                if (column := self._column(one)) is None:
                    return self._either(one, (text,)), typed.constant(0)
                code = self._learn(column, [text])[text]
                return Typed(self._input(column, text=True), "float64"), typed.constant(code)
        return self._number(left), self._number(right)

    def _missing(self, node: ast.expr) -> Typed:
        column = self._column(node)
        if column is not None and column not in self._numeric:
            # Whatever the column holds. A text such as NA is no gap if the model knows it as a category.
            self._learn(column, self._known.get(column) or ())
            return typed.test("missing", Typed(self._input(column, text=True), "float64"))
        return typed.test("missing", self._either(node, () if self._is_text(node) else None))

    def _called(self, name: str, arguments: list[ast.expr]) -> Typed:
        if name == "missing" and len(arguments) == 1:
            return self._missing(arguments[0])
        match name, arguments:
            case "round", [x, ast.Constant(int(digits))] if 0 < digits < 20:
                scale = typed.constant(10.0**digits)
                scaled = typed.computed("multiply", self._number(x), scale)
                return typed.computed("divide", typed.computed("round", scaled), scale)
            case "min" | "max", [_, _, *_]:
                return reduce(lambda x, y: typed.computed(name, x, y), map(self._number, arguments))
            case "clip", [x, low, high]:
                clipped = self._number(x)
                for limit, bound in (("max", low), ("min", high)):
                    if not (isinstance(bound, ast.Constant) and bound.value is None):
                        clipped = typed.computed(limit, clipped, self._number(bound))
                return clipped
            case _, [x] if name in _UNARY.split():
                return typed.computed(name, self._number(x))
            case _, [x] if name in typed.CASTS:
                return typed.CASTS[name](self._number(x))
        if name in _FUNCTIONS.split(", "):
            raise _UnreadableError(f"{name} does not take these arguments")
        raise _UnreadableError(f"there is no function {quoted(name)}; there are {_FUNCTIONS}")


def _function_name(function: ast.expr) -> str | None:
    match function:
        case ast.Name(name):
            return _SYNONYMS.get(name, name)
        case ast.Attribute(ast.Name(module), name) if module in _MODULES:
            return _SYNONYMS.get(name, name)
    return None


def _looked_up(mapping: ast.Dict, key: ast.expr) -> list[tuple[ast.expr, ast.expr]]:
    if None in mapping.keys:
        raise _UnreadableError("a mapping lists its entries, with no **")
    pairs = zip(filter(None, mapping.keys), mapping.values, strict=True)
    # Of two equal keys, Python keeps the later.
    return [(ast.Compare(key, [ast.Eq()], [each]), value) for each, value in reversed([*pairs])]


def _source(node: ast.expr) -> str:
    return one_line(ast.unparse(node), 60)
