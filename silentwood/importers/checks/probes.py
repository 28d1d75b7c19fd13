"""The check of a Forest against its library's own predictions, on rows made of its cuts and categories.

It catches what a loader does not know of: a new kind of split, or a subclass that predicts in its own way.
"""

import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from silentwood.errors import ModelError
from silentwood.forest import links
from silentwood.forest.model import Forest
from silentwood.forest.order_keys import ABSENT, key_values, order_keys
from silentwood.forest.schema import Feature, Schema
from silentwood.importers.checks.leeway import unexplained
from silentwood.importers.routing import Reals

# What a library's `predict` and `predict_proba` give for rows, or None for one that it lacks.
Oracle = Callable[[Any], tuple[Any, Any]]

_ROWS = 256
_CELLS = 1 << 21
# Beyond this a library may overflow, or refuse a value as infinite.
_HUGE = 1e30
# Of the largest prediction. XGBoost sums in float32.
_TOLERANCE = 1e-4


def checked(
    forest: Forest,
    native: Oracle,
    name: str,
    groups: Iterable[Reals] | None = None,
    failed: Callable[[str], None] | None = None,
) -> Forest:
    """Raise ModelError on a mismatch. If the library predicts no probe row at all, a note says so.

    `native` is given the model's own kind of rows, or else each of the `groups` of values as it is.
    `failed` is told the cause for that note, and may raise.
    """
    exact = forest.wide or forest
    failures = []
    for values in (tried := list(groups or probes(exact))):
        try:
            with warnings.catch_warnings(action="ignore"):
                answers = native(values if groups else probe_rows(exact.schema, values))
        except MemoryError:
            raise
        # A library may refuse a missing value or an unseen category, with any kind of error.
        except Exception as error:
            failures.append(error)
            continue
        scores = exact.scores(order_keys(values, exact.schema.bits))
        if wrong := _mismatches(exact, scores, *answers).sum():
            raise ModelError(
                f"the {name} predicts otherwise than its trees, as SilentWood reads them, on {wrong} of "
                f"{len(values)} probe rows; it has an option or code of its own that is not supported"
            )
    if len(failures) < len(tried):
        return forest
    cause = ascii(str(failures[0]).strip().partition("\n")[0] or type(failures[0]).__name__)[1:-1]
    if failed:
        failed(cause[:160])
    note = f"the model is not checked against the {name}'s own predictions, which failed: {cause:.160}"
    return replace(forest, notes=(*forest.notes, note))


def probes(forest: Forest) -> Iterator[Reals]:
    """Rows of ordinary values and codes, then with missing values, then with unseen categories."""
    features, cuts = forest.schema.features, forest.cuts()
    random = np.random.default_rng(0)
    values = np.zeros((max(8, min(_ROWS, _CELLS // len(features))), len(features)))
    for index, feature in enumerate(features):
        if feature.categories is not None:
            values[:, index] = random.choice(len(feature.categories) or [np.nan], len(values))
        elif index in cuts:
            values[:, index] = random.choice(_beside(cuts[index], forest.schema.bits), len(values))
    yield values
    some = values[: len(values) // 4]
    chosen = random.random(some.shape) < 0.25
    # A missing value makes floats of its whole column, which would merge ids of over 53 bits.
    long = [any(isinstance(c, int) and abs(c) > 1 << 53 for c in f.categories or ()) for f in features]
    yield np.where(chosen & ~np.array(long), np.nan, some)
    unseen = np.array([len(feature.categories or ()) for feature in features])
    if unseen.any():
        yield np.where(chosen & (unseen > 0), unseen, some)


def _beside(cuts: NDArray[np.uint64], bits: int) -> Reals:
    """The last value below each cut, and the first above it."""
    below = key_values(cuts[cuts > ABSENT], bits)
    values = np.concatenate([below, np.nextafter(below, np.inf), [0]]).astype(np.float64)
    return values[np.abs(values) < _HUGE]


def probe_rows(schema: Schema, values: Reals) -> Any:
    """As the model was trained on them: in a frame, if it has names or categories."""
    if not schema.named and all(feature.categories is None for feature in schema.features):
        return values
    import pandas as pd

    frame = pd.DataFrame(dict(enumerate(map(_column, schema.features, values.T))))
    return frame.set_axis([feature.name for feature in schema.features], axis=1) if schema.named else frame


def _column(feature: Feature, values: Reals) -> Any:
    import pandas as pd

    if feature.categories is None:
        return values
    categories: list[Any] = list(feature.categories)
    if len(categories) in values:
        words = any(isinstance(category, str) for category in categories)
        categories.append(max(map(str, categories)) + "?" if words else max(categories) + 2)
    return pd.Categorical.from_codes(np.nan_to_num(values, nan=-1).astype(int), categories)


def _mismatches(forest: Forest, scores: Reals, predicted: Any, probabilities: Any) -> NDArray[np.bool_]:
    """The rows on which a library's answers are not the Forest's."""
    schema = forest.schema
    if schema.formula:
        return _unexplained(forest, scores, predicted, probabilities)
    if schema.classes is None:
        # Small predictions keep the float32 rounding of the larger base score that they set out from.
        return _apart(links.predict(schema, scores), predicted, 1e-6 * np.abs(forest.base).max())
    wrong = np.zeros(len(scores), dtype=bool)
    if probabilities is not None:
        wrong |= _apart(links.predict_proba(schema, scores), probabilities)
    if predicted is not None:
        ours, native = (
            np.reshape(each, (len(scores), -1)) for each in (links.predict(schema, scores), predicted)
        )
        wrong |= ours.shape != native.shape or (ours != native).any(axis=1) & ~_tied(schema, scores)
    return wrong


def _unexplained(forest: Forest, scores: Reals, predicted: Any, probabilities: Any) -> NDArray[np.bool_]:
    """A formula may be steep, so that no fixed tolerance suits it."""
    slack = 0 if forest.schema.classes else _TOLERANCE * np.abs(np.nan_to_num(predicted, posinf=0)).max()
    wrong = unexplained(forest, scores, links.predict, predicted, slack).any(axis=1)
    if probabilities is not None:
        wrong |= unexplained(forest, scores, links.predict_proba, probabilities, _TOLERANCE).any(axis=1)
    return np.asarray(wrong)


def _apart(ours: Reals, native: Any, noise: float = 0) -> NDArray[np.bool_]:
    ours, native = ours.reshape(len(ours), -1), np.reshape(native, (len(ours), -1))
    if ours.shape != native.shape:
        return np.ones(len(ours), dtype=bool)
    finite = np.isfinite(native)
    slack = noise + _TOLERANCE * np.abs(native[finite]).max(initial=0)
    apart: NDArray[np.bool_] = (finite & ~(np.abs(ours - native) <= slack)).any(axis=1)
    return apart


def _tied(schema: Schema, scores: Reals) -> NDArray[np.bool_]:
    """Whether a row's label hangs on a rounding."""
    shares = links.predict_proba(schema, scores)
    if schema.link == "multilabel":
        gaps = np.abs(shares - 0.5).min(axis=1)
    else:
        gaps = np.ptp(np.sort(shares)[:, -2:], axis=1)
    tied: NDArray[np.bool_] = gaps < _TOLERANCE
    return tied
