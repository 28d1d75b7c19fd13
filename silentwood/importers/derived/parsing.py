"""The text of the owner's formulas as syntax trees. Python parses it, and never runs it."""

import ast
import re
import warnings
from typing import Any, NamedTuple

from silentwood.errors import InputError
from silentwood.forest.schema import Label
from silentwood.text import one_line

MAX_LENGTH = 100_000

_EXAMPLE = '"ratio = debt / (income + 1)"'
# Backticks hold a name that Python's own cannot be, as they do in pandas. Inside quotes they are text.
_QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")


class Assignment(NamedTuple):
    """One formula: `name = value`, and the `text` that it was written as."""

    name: str
    value: ast.expr
    text: str

    def fault(self, cause: str) -> InputError:
        return _fault(self.text, cause)


# In a list of formulas, those after this one know nothing of those before it.
AFRESH = Assignment("", ast.Constant(None), "")


def filling(column: str, marker: Label | None, value: Label) -> Assignment:
    """What an imputer does, as a formula."""
    own = ast.Subscript(ast.Name("row"), ast.Constant(column))
    test = ast.Compare(own, [ast.Is() if marker is None else ast.Eq()], [ast.Constant(marker)])
    return Assignment(column, ast.IfExp(test, ast.Constant(value), own), f"{column} = (its imputed value)")


def assignments(derive: Any) -> list[Assignment]:
    """From one text, a list of them, or a dict from names to expressions. A text may have several lines."""
    if derive is None:
        return []
    texts = [derive] if isinstance(derive, str) else derive
    if isinstance(texts, dict) and all(isinstance(each, str) for pair in texts.items() for each in pair):
        texts = [f"`{name}` = {value}" for name, value in texts.items()]
    if not isinstance(texts, list | tuple) or not all(isinstance(text, str) for text in texts):
        raise InputError(f"derive takes formulas as text, such as [{_EXAMPLE}]")
    return [assignment for text in texts for assignment in _parsed(text)]


def name_in(node: ast.expr) -> str | None:
    """The name that a node is, written as `age` or as `frame["age"]`."""
    match node:
        case ast.Name(name) | ast.Subscript(ast.Name(), ast.Constant(str(name))):
            return name
    return None


def _parsed(text: str) -> list[Assignment]:
    if len(text) > MAX_LENGTH:
        raise _fault(text, f"it has over {MAX_LENGTH} characters")
    source = _QUOTED.sub(lambda found: found[1] or f"row[{found[2]!r}]", text)
    try:
        with warnings.catch_warnings(action="ignore"):
            statements = ast.parse("\n".join(line.strip() for line in source.splitlines())).body
    except (SyntaxError, ValueError) as error:
        cause = one_line(getattr(error, "msg", error))
        raise _fault(
            text,
            f"{cause}; write it like {_EXAMPLE}, with backticks around a name that has spaces or signs in it",
        ) from None
    except (RecursionError, MemoryError):
        raise _fault(text, "it is nested too deeply; give its parts names of their own") from None
    found = []
    for statement in statements or [ast.Pass()]:
        match statement:
            case ast.Assign([target], value) if (name := name_in(target)) is not None:
                found.append(Assignment(name, value, text if len(statements) == 1 else f"{name} = ..."))
            case _:
                raise _fault(text, f"a formula is a name, = and an expression, like {_EXAMPLE}")
    return found


def _fault(text: str, cause: str) -> InputError:
    return InputError(f'--derive "{one_line(text, 80)}{"..." * (len(text) > 80)}": {cause}')
