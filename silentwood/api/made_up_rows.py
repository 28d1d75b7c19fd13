"""A proof for a model whose own code is live, and so can be asked: made-up raw rows, with its answers.

Nothing says what size a column has that only a formula reads. So such a column gets values of many sizes, and
the numbers that the formulas name. That finds a wrong formula, but seldom a wrong rounding.
"""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from silentwood.errors import ModelError
from silentwood.forest import links
from silentwood.forest.formulas.evaluating import every_value
from silentwood.forest.model import Forest
from silentwood.forest.schema import Feature, Schema
from silentwood.importers.checks.probes import probes
from silentwood.importers.routing import Reals
from silentwood.rows.output import answer_names
from silentwood.text import one_line

_ROUNDS = 8


def answered_rows(forest: Forest, steps: Sequence[Any], dtype: str | None) -> Any:
    """A frame such as `check` takes. `steps` are live, and end in the model. Raises ModelError."""
    import pandas as pd

    schema, frames, cause = forest.schema, [], "no row suits its formulas"
    for values in filter(len, _values(forest)):
        rows = _frame(schema, values, steps[0], dtype or "float64")
        try:
            with warnings.catch_warnings(action="ignore"):
                frames.append(pd.concat([rows, pd.DataFrame(_answers(schema, steps, rows))], axis=1))
        # The owner's code may refuse a missing value or an unseen category, with any kind of error.
        except Exception as error:
            cause = one_line(error, 160)
    if not frames:
        raise ModelError(cause)
    return pd.concat(frames, ignore_index=True)


def _values(forest: Forest) -> Iterator[Reals]:
    """Rows with a column for each of `schema.given`: without gaps, and then with gaps in one column each."""
    schema, random = forest.schema, np.random.default_rng(0)
    plain = np.tile(next(probes(forest)), (_ROUNDS, 1))
    near = {feature.column: plain[:, at] for at, feature in enumerate(schema.features) if not feature.formula}
    named = [n for formula in schema.formulas for each in formula.instructions for n in each.numbers[:1]]
    count, given, columns = len(plain), schema.given.features, []
    for feature in given:
        if feature.categories is not None:
            column = random.choice(len(feature.categories) or 1, count).astype(np.float64)
            if feature.column not in near:
                column[random.random(count) < 0.2] = len(feature.categories)
        else:
            # The columns of a row are of like size more often than chance would have them.
            sizes = 10.0 ** (np.arange(count) % 7 - 1 + random.normal(size=count))
            column = np.where(random.random(count) < 0.5, np.ceil(sizes), sizes.round(3))
            column = np.where(random.random(count) < 0.1, random.choice([1.0, *named], count), column)
            if feature.column in near:
                column = np.where(
                    random.random(count) < 0.5, random.permutation(near[feature.column]), column
                )
        columns.append(column)
    values = np.column_stack(columns)
    yield (values := values[_in_domain(schema, values)])
    for place in [at for at, f in enumerate(given) if f.column in {each.column for each in schema.inputs}][
        :32
    ]:
        gapped = values[:32].copy()
        gapped[:, place] = np.nan
        yield gapped[_in_domain(schema, gapped, gaps=True)]


def _in_domain(schema: Schema, values: Reals, gaps: bool = False) -> Any:
    """The rows in which no formula divides by zero or the like, since the owner's data may have had none."""
    places = {feature.column: at for at, feature in enumerate(schema.given.features)}
    inputs = values[:, [places[each.column] for each in schema.inputs]]
    sound = ~np.isinf(values).any(axis=1)
    for formula in filter(None, (feature.formula for feature in schema.features)):
        result = every_value(formula, inputs)[formula.results[0]]
        sound &= (np.abs(result) < 1e30) | (np.isnan(result) & gaps)
    return sound


def _frame(schema: Schema, values: Reals, first: Any, dtype: str) -> Any:
    """A column that is not read holds 0."""
    import pandas as pd

    recorded = list(getattr(first, "feature_names_in_", ()))
    names = {
        at: recorded[at] if len(recorded) == schema.columns else f"f{at}" for at in range(schema.columns)
    }
    cells: dict[int, Any] = dict.fromkeys(names, np.zeros(len(values), dtype))
    for feature, column in zip(schema.given.features, values.T, strict=True):
        names[feature.column], cells[feature.column] = feature.name, _cells(feature, column, dtype)
    return pd.DataFrame({names[at]: cells[at] for at in names})


def _cells(feature: Feature, column: Reals, dtype: str) -> Any:
    if feature.categories is None:
        return column.astype(dtype)
    labels = [*feature.categories, "another text"]
    return [np.nan if np.isnan(code) else labels[int(code)] for code in column]


def _answers(schema: Schema, steps: Sequence[Any], frame: Any) -> dict[str, Any]:
    rows = frame.copy() if schema.named else frame.to_numpy(copy=True)
    for step in steps[:-1]:
        rows = step.transform(rows)
    methods = ("predict", "predict_proba")[: 1 + links.has_probabilities(schema)]
    answers = [np.reshape(getattr(steps[-1], name)(rows.copy()), (len(frame), -1)).T for name in methods]
    columns = [column for answer in answers for column in answer]
    return dict(zip(answer_names(schema, raw=False), columns, strict=True))
