"""From scores to what the native library's `predict`, `predict_proba` and margin would return.

Scores come as (rows, outputs) from a server, so nothing here raises or warns, whatever their values.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from silentwood.errors import InputError
from silentwood.forest.formulas.evaluating import evaluate
from silentwood.forest.schema import Label, Schema

Scores = NDArray[np.float64]

# Fixed point rounds each leaf, so scores that are equal in the native library arrive a little apart.
# Scores this close are a tie. It is finer than a float32 can tell at 0.5.
TIE = 2.0**-26
# A forest's votes tie often, and through unlike leaves whose roundings do not cancel.
VOTE_TIE = 2.0**-22
# The least distance that XGBoost keeps between two expectiles.
EXPECTILE_GAP = 1e-6


def _sigmoid(scores: Scores) -> Scores:
    odds_against: Scores = np.exp(-scores)
    return 1 / (1 + odds_against)


def _softmax(scores: Scores) -> Scores:
    weights: Scores = np.exp(scores - scores.max(axis=1, keepdims=True))
    weights /= weights.sum(axis=1, keepdims=True)
    return weights


def _expectiles(scores: Scores) -> Scores:
    """The first score is the lowest expectile, and each of the others gives a positive step up."""
    steps: Scores = np.hstack([scores[:, :1], np.logaddexp(0, scores[:, 1:]) + EXPECTILE_GAP])
    return np.cumsum(steps, axis=1)


_LINKS: dict[str, Callable[[Scores], Scores]] = {
    "identity": lambda scores: scores,
    "sigmoid": _sigmoid,
    "sigmoid_inclusive": _sigmoid,
    "multilabel": _sigmoid,
    "softmax": _softmax,
    "hinge": lambda scores: (scores > TIE).astype(np.float64),
    "exp": np.exp,
    "softplus": lambda scores: np.logaddexp(0, scores),
    "signed_square": lambda scores: scores * np.abs(scores),
    "sorted": np.sort,
    "expectiles": _expectiles,
}


def boundary(schema: Schema) -> float:
    """The score above which a classifier with one score answers its second class."""
    return {"identity": 0.5 + TIE, "sigmoid_inclusive": -TIE}.get(schema.link, TIE)


def tie(schema: Schema) -> float:
    """How near to the highest score a class must be to tie with it. The first such class wins."""
    return VOTE_TIE if schema.link == "identity" and schema.outputs > 1 else TIE


def check_scored(schema: Schema) -> None:
    """Raise `InputError` if a client of this model gets no scores."""
    if schema.decides:
        raise InputError("this server gives only decisions, and no scores or probabilities; use predict")


def has_probabilities(schema: Schema) -> bool:
    """A regressor has none, nor a model that decides, nor a stack under a model that gives only labels."""
    labels_only = schema.decides or (schema.formula and len(schema.formula.results) == 1)
    return schema.classes is not None and not labels_only


def raw(schema: Schema, scores: Scores) -> Scores:
    """Margins, as (rows,) for one output and else as (rows, outputs)."""
    check_scored(schema)
    return scores[:, 0] if schema.outputs == 1 else scores


def predict(schema: Schema, scores: Scores) -> NDArray[Any]:
    """A classifier's labels or a regressor's values, with a column for each target if there are several."""
    if schema.classes is None:
        values = _linked(schema, scores)
        return values[:, 0] if values.shape[1] == 1 else values
    if schema.link == "multilabel":
        return (scores > TIE).astype(np.int64)
    if schema.formula or schema.decides:
        indices = scores if schema.decides else _linked(schema, scores)
        # Any number names some class, and a missing one the first.
        chosen = np.fmin(np.fmax(indices[:, 0], 0), len(schema.classes) - 1).astype(np.intp)
    elif len(schema.classes) == schema.outputs:
        chosen = (scores >= scores.max(axis=1, keepdims=True) - tie(schema)).argmax(axis=1)
    else:
        chosen = (scores[:, 0] > boundary(schema)).astype(np.intp)
    labels: NDArray[Any] = label_array(schema.classes)[chosen]
    return labels


def predict_proba(schema: Schema, scores: Scores) -> Scores:
    """Probabilities, as (rows, classes). A regressor has none, which is the caller's mistake."""
    check_scored(schema)
    if schema.classes is None:
        raise InputError("the model is not a classifier, so it has no probabilities; use predict")
    if not has_probabilities(schema):
        raise InputError("the model gives labels and no probabilities, as the original does; use predict")
    linked = _linked(schema, scores)
    if schema.formula:
        return linked[:, 1:]
    return linked if len(schema.classes) == schema.outputs else np.hstack([1 - linked, linked])


def _linked(schema: Schema, scores: Scores) -> Scores:
    if schema.formula:
        return evaluate(schema.formula, scores)
    with np.errstate(all="ignore"):
        return _LINKS[schema.link](scores * schema.link_scale)


def label_array(classes: tuple[Label, ...]) -> NDArray[Any]:
    """The labels, exactly. A string array would pad every row to the longest, and coerce mixed types."""
    kinds = {type(label) for label in classes}
    labels = np.array(classes, dtype=object if str in kinds or len(kinds) > 1 else None)
    if kinds == {int} and labels.dtype.kind == "f":
        # Integers on both sides of 2^63, which NumPy has rounded.
        return np.array(classes, dtype=object if min(map(int, classes)) < 0 else np.uint64)
    return labels
