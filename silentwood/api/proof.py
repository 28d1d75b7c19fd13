"""The owner's proof: raw rows with the original's answers, which a forest must give to be served."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from silentwood.api.categories import rows_at
from silentwood.errors import InputError
from silentwood.forest import links
from silentwood.forest.model import Forest
from silentwood.forest.schema import Schema
from silentwood.importers.checks.leeway import Method, unexplained
from silentwood.rows.categories import Vocabulary
from silentwood.rows.columns import Columns
from silentwood.rows.expectation import Expectation
from silentwood.rows.files.table import Table
from silentwood.rows.numbers import Numbers
from silentwood.rows.objects import object_columns
from silentwood.rows.options import unsaid
from silentwood.rows.output import answer_names
from silentwood.rows.values import row_keys
from silentwood.text import listed, quoted

_ANSWER = re.compile(r"prediction(_\d+)?|proba_.*|score_\d+", re.DOTALL | re.IGNORECASE)
# Answers that end within these decimals were rounded. With fewer they are taken as exact, as votes are.
_DECIMALS = range(4, 9)
# A probability near 0 may have been made as 1 less another, in float32.
_SHARE_SLACK = 2.0**-22


class Outcome(NamedTuple):
    """How many of the `rows` are `wrong`, and a sentence on the `first`."""

    rows: int
    wrong: int
    first: str
    labels_only: bool


@dataclass(frozen=True)
class _Answers:
    """What one method gave: its `values` as (rows, columns), and the places of those columns."""

    method: Method
    places: list[int]
    values: NDArray[Any]
    slack: float = 0


class Proof:
    """`source` is a file of rows, or a frame or mapping of them."""

    def __init__(self, source: Any) -> None:
        self._rows = rows_at(source)
        self._read: dict[Expectation, Columns] = {}

    @property
    def names(self) -> list[str]:
        """Those of its columns that are not answers."""
        columns = self._columns(None)
        spare = columns.ignored() | columns.index
        names = [name.strip() for at, name in enumerate(columns.names or ()) if at not in spare]
        return [name for name in names if name and not _ANSWER.fullmatch(name)]

    def outcome(self, forest: Forest) -> Outcome:
        schema, columns = forest.schema, self._columns(forest.schema)
        answers = list(_answers(schema, columns))
        scores = forest.scores(row_keys(schema, _without_answers(columns, answers, schema), unsaid))
        wrong = [unexplained(forest, scores, each.method, each.values, each.slack) for each in answers]
        rows = np.hstack(wrong).any(axis=1)
        first, row = "", int(rows.argmax())
        for each, cells in zip(answers, wrong, strict=True):
            if cells[row].any() and not first:
                at = int(cells[row].argmax())
                ours = each.method(schema, scores[row : row + 1]).reshape(-1)[at]
                first = (
                    f"{columns.place(row, each.places[at])}: the original gave "
                    f"{_spelt(each.values[row, at])}, and this model gives {_spelt(ours)}"
                )
        labels_only = links.has_probabilities(schema) and [each.method for each in answers] == [links.predict]
        return Outcome(columns.rows, int(rows.sum()), first, labels_only)

    def _columns(self, schema: Schema | None) -> Columns:
        expected = Expectation.of(schema, "prediction")
        if expected not in self._read:
            rows = self._rows
            columns = rows.columns(expected, unsaid) if isinstance(rows, Table) else object_columns(rows)
            if not columns.rows:
                raise InputError(f"--check has no rows in {columns.source}; give some, with their answers")
            self._read[expected] = columns
        return self._read[expected]


def _spelt(answer: Any) -> str:
    return f"{answer:.9g}" if isinstance(answer, float) else quoted(answer)


def _answers(schema: Schema, columns: Columns) -> Iterator[_Answers]:
    """`prediction`, the probabilities and the raw scores, of which any may be left out."""
    usual, raw = answer_names(schema, raw=False), answer_names(schema, raw=True)
    features = {feature.name for feature in schema.read}
    # Case counts only where it tells two columns apart.
    spelt = {name.casefold(): name for name in (*usual, *raw)}
    exact = {name.strip(): place for place, name in enumerate(columns.names or ())}
    loose = {name: place for name, place in exact.items() if name not in (*usual, *features)}
    given = {spelt.get(name.casefold(), name): place for name, place in loose.items()} | exact
    for name in features & {*given}:
        # Beside a feature that is named like an answer, `predict` would write that as `input_prediction`.
        if f"input_{name}" not in given:
            del given[name]
    shares = [name for name in usual if name.startswith("proba_")]
    foreign = [name for name in given if name.startswith("proba_") and name.casefold() not in spelt]
    groups = [
        (links.predict, usual[: len(usual) - len(shares)]),
        (links.predict_proba, shares),
        (links.raw, raw),
    ]
    # A wrapper's scores are our own, and the original has none to compare with them.
    found = [(m, names) for m, names in groups[: 2 if schema.formula else 3] if {*names} & {*given}]
    if foreign or not found:
        has = f"has {listed(foreign)}" if foreign else "has none of them"
        raise InputError(
            f"--check needs the original's answers beside each row, in columns called {listed(usual)}, and "
            f"{columns.source} {has}"
        )
    numbers = Numbers([given[name] for name in (*usual, *raw) if name in given], lambda: [columns], unsaid)
    for method, names in found:
        present = [at for at, name in enumerate(names) if name in given]
        places = [given[names[at]] for at in present]
        part = method if len(present) == len(names) else _some_columns(method, present)
        if method is links.predict and schema.classes is not None:
            if len(present) < len(names):
                raise InputError(f"--check needs all of the columns {listed(names)}, or none")
            yield _Answers(method, places, np.column_stack([_labels(schema, columns, at) for at in places]))
        else:
            values = np.column_stack([numbers.column(columns, place) for place in places]).astype(np.float64)
            slack = _rounding(values) + _SHARE_SLACK * (method is links.predict_proba)
            yield _Answers(part, places, values, slack)


def _some_columns(method: Method, chosen: list[int]) -> Method:
    return lambda schema, scores: method(schema, scores).reshape(len(scores), -1)[:, chosen]


def _labels(schema: Schema, columns: Columns, place: int) -> NDArray[Any]:
    classes = (0, 1) if schema.link == "multilabel" else schema.classes or ()
    codes = Vocabulary(classes, columns).codes(columns.cells[place], columns.options.decimal or ".")
    if not (known := codes < len(classes)).all():
        raise InputError(
            f"{columns.place(int(known.argmin()), place)}: the answer must be one of the model's labels, "
            f"{listed(classes)}; a probability goes in a column such as {quoted(f'proba_{classes[-1]}')}"
        )
    labels: NDArray[Any] = links.label_array(classes)[codes.astype(np.intp)]
    return labels


def _rounding(values: NDArray[np.float64]) -> float:
    """Half of the last decimal place, if the answers were rounded to a few."""
    ends_by = [
        np.array_equal(values, values.round(n), equal_nan=True) for n in (_DECIMALS[0] - 1, *_DECIMALS)
    ]
    return 0.5 * 10.0 ** -_DECIMALS[ends_by.index(True) - 1] if any(ends_by) and not ends_by[0] else 0


def _without_answers(columns: Columns, answers: list[_Answers], schema: Schema) -> Columns:
    """So that none is taken for a feature, by its name or by its position."""
    names, features = list(columns.names or ()), {feature.name for feature in schema.read}
    places = [place for each in answers for place in each.places]
    for place in places:
        own = names[place].strip()
        names = [own if name == f"input_{own}" and own in features else name for name in names]
        names[place] = f"the answer in column {place + 1}"
    ignored = (*columns.options.ignore, *(names[place] for place in places))
    return replace(columns, names=tuple(names), options=replace(columns.options, ignore=ignored))
