"""What an owner asks a model to decide, and whether it can.

A *band* follows from one score, and so does the label of two classes. That score may be one of the model's
own, or the difference of two. The label of more classes is the *winner* among a score for each.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from silentwood.errors import InputError, ModelError
from silentwood.forest import links
from silentwood.forest.formulas.expressions import applied, formula_of, input_at, inputs_read
from silentwood.forest.formulas.language import Formula
from silentwood.forest.formulas.monotone import direction
from silentwood.forest.schema import MAX_BANDS, MAX_CLASS_LENGTH, MAX_RIVALS, Label, Schema
from silentwood.text import counted

# A value this near to an edge, for its size, is on it. A flat stretch of a calibration may be off by a last
# bit.
_ON_EDGE = 2.0**-48


@dataclass(frozen=True)
class Bands:
    """`edges` ascend, and `names` has one more."""

    edges: tuple[float, ...]
    names: tuple[Label, ...]


@dataclass(frozen=True, eq=False)
class Grading:
    """How labels follow from one score, which is the model's own scores times their `weights`.

    `index` gives the label's index at each value of that score, or NaN where the model predicts nothing.
    `formula` is the part of the model's own that this rests on. Without one, the index never falls.
    """

    labels: tuple[Label, ...]
    weights: tuple[int, ...]
    index: Callable[[links.Scores], NDArray[np.float64]]
    formula: Formula | None = None

    def is_monotone(self, low: float, high: float) -> bool:
        """Whether the index can be shown only to rise, or only to fall, between two values of the score."""
        return self.formula is None or direction(self.formula, 0, low, high) is not None


def checked_bands(edges: Any, names: Any) -> Bands | None:
    """From the arguments of `load`."""
    if edges is None:
        if names is not None:
            raise InputError("--band-names needs --bands: the edges between the bands")
        return None
    given = _listed([edges] if isinstance(edges, Real) else edges, "--bands", "[0.1, 0.25, 0.6]")
    if not given or not all(map(_is_finite, given)):
        raise InputError("--bands takes one or more finite numbers, such as 0.1,0.25,0.6")
    if len(given) >= MAX_BANDS:
        raise InputError(f"--bands makes {len(given) + 1} bands, and at most {MAX_BANDS} can be told apart")
    for place, (low, high) in enumerate(pairwise(given), 1):
        if low >= high:
            raise InputError(f"--bands must ascend, but edge {place + 1} is not above edge {place}")
    count = len(given) + 1
    return Bands(tuple(map(float, given)), tuple(range(count)) if names is None else _names(names, count))


def _is_finite(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e308


def _listed(items: Any, option: str, example: str) -> list[Any]:
    """As plain Python values."""
    if isinstance(items, np.ndarray):
        items = np.atleast_1d(items)
    if isinstance(items, str | bytes | set | frozenset | dict) or not isinstance(items, Iterable):
        raise InputError(f"{option} is a list in Python, such as {example}")
    return [item.item() if isinstance(item, np.generic) else item for item in items]


def _names(names: Any, count: int) -> tuple[Label, ...]:
    given = _listed(names, "--band-names", '["A", "B", "C", "D"]')
    if len(given) != count:
        raise InputError(
            f"--band-names gives {counted(len(given), 'name')} for {count} bands: give one more than "
            "there are edges, from the lowest band up"
        )
    for name in given:
        if not (isinstance(name, str | bool) or (_is_finite(name) and abs(name) < 1 << 63)):
            raise InputError("--band-names takes words or numbers")
        if not str(name).strip() or len(str(name)) > MAX_CLASS_LENGTH:
            raise InputError(f"each of --band-names has 1 to {MAX_CLASS_LENGTH} characters")
    if len(set(given)) < count or len(set(map(str, given))) < count:
        raise InputError("--band-names must differ, since a client learns which band it is by any name")
    return tuple(given)


def band_grading(schema: Schema, bands: Bands) -> Grading:
    """The bands of a regressor's prediction, or of the probability of a binary classifier's second class."""
    if schema.classes is None:
        if (targets := links.predict(schema, np.zeros((1, schema.outputs))).size) > 1:
            raise ModelError(f"--bands needs one prediction for a row, and this model makes {targets}")
        weights, formula = _formula_score(schema, 0, "--bands") if schema.formula else ((1,), None)
    else:
        _check_one_label(schema, "--bands")
        if len(schema.classes) > 2:
            raise ModelError(
                f"--bands needs a regressor or two classes, and this model has {len(schema.classes)}; "
                "--labels-only gives its label"
            )
        if not links.has_probabilities(schema):
            raise ModelError("--bands needs a probability, and this model gives none; use --labels-only")
        if not 0 <= bands.edges[0] <= bands.edges[-1] <= 1:
            raise InputError("a classifier's --bands are probabilities of its second class, from 0 to 1")
        own = (1,) if schema.outputs == 1 else (-1, 1) if schema.link == "softmax" else (0, 1)
        weights, formula = _formula_score(schema, 2, "--bands") if schema.formula else (own, None)
    edges = np.array([edge + abs(edge) * _ON_EDGE for edge in bands.edges])

    def index(score: links.Scores) -> NDArray[np.float64]:
        scores = _spread(score, weights)
        values = (
            links.predict_proba(schema, scores)[:, 1] if schema.classes else links.predict(schema, scores)
        )
        return np.where(np.isnan(values), math.nan, edges.searchsorted(values))

    return Grading(bands.names, weights, index, formula)


def label_grading(schema: Schema) -> Grading | None:
    """A classifier's label. It is None for a winner, which takes a score for each class."""
    if schema.classes is None:
        raise ModelError("--labels-only needs a classifier, and this model is a regressor; use --bands")
    _check_one_label(schema, "--labels-only")
    if not schema.formula and len(schema.classes) > 2:
        if len(schema.classes) > MAX_RIVALS:
            raise ModelError(
                f"--labels-only takes at most {MAX_RIVALS} classes, and this model has "
                f"{len(schema.classes)}; merge some and train it again, or serve its scores"
            )
        return None
    own = (1,) if schema.outputs == 1 else (-1, 1)
    weights, formula = _formula_score(schema, 0, "--labels-only") if schema.formula else (own, None)
    if len(schema.classes) > MAX_BANDS:
        raise ModelError(f"--labels-only takes at most {MAX_BANDS} classes that follow from one score")
    numbered = replace(schema, classes=tuple(range(len(schema.classes))))

    def index(score: links.Scores) -> NDArray[np.float64]:
        return links.predict(numbered, _spread(score, weights)).astype(np.float64)

    return Grading(schema.classes, weights, index, formula)


def _check_one_label(schema: Schema, option: str) -> None:
    if schema.link == "multilabel":
        raise ModelError(
            f"{option} needs one label for a row, and this model gives one for each of several targets"
        )
    if len(schema.classes or ()) < 2:
        raise ModelError(f"{option} has nothing to decide, since this model has only one class")


def _spread(score: links.Scores, weights: tuple[int, ...]) -> links.Scores:
    """Scores of the model's own that would give this one."""
    return np.outer(score, np.equal(weights, 1))


def _formula_score(schema: Schema, result: int, option: str) -> tuple[tuple[int, ...], Formula]:
    """The weights of the one score that a result of the formula reads, and that result in terms of it."""
    assert schema.formula
    part = formula_of([applied(schema.formula, [input_at(at) for at in range(schema.outputs)])[result]])
    read = inputs_read(part) or [0]
    if len(read) > 1:
        raise ModelError(
            f"{option} needs an answer that rises or falls with one score, and this model's is a formula "
            f"in {len(read)}, as with a soft vote, a stack, or a calibration of several members or classes; "
            "serve its scores, or for a calibration of two classes fit it with ensemble=False"
        )
    weights = tuple(int(at in read) for at in range(schema.outputs))
    return weights, formula_of(applied(part, [input_at(0)] * schema.outputs))
