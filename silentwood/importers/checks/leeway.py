"""Which rows' answers are not a forest's, beyond what the roundings of its scores can explain.

XGBoost sums its leaves in float32, and so its scores are a little off ours. How far that moves an answer
depends on the link: hardly at all on a flat stretch of a calibration, a long way on a steep one, and to the
other label at a threshold. So the leeway is found by moving each score by that much, and looking.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from silentwood.forest import links
from silentwood.forest.model import Forest
from silentwood.forest.schema import Schema

Method = Callable[[Schema, links.Scores], NDArray[Any]]

# Of an answer itself, which may have been made in float32.
_RELATIVE = 2.0**-20
_RUN_ROWS = 500


def unexplained(
    forest: Forest, scores: links.Scores, method: Method, theirs: Any, slack: float = 0
) -> NDArray[np.bool_]:
    """As (rows, columns), where `method` does not give `theirs`. Numbers may be `slack` further apart.

    It stops looking for explanations once some row has none.
    """
    ours = _answers(forest, scores, method)
    theirs = np.reshape(theirs, ours.shape)
    labels = method is links.predict and forest.schema.classes is not None
    gaps = _gaps(ours, theirs, labels, slack)
    doubtful = np.flatnonzero(gaps.any(axis=1))
    noise = _noise(forest, scores)
    for start in range(0, len(doubtful), _RUN_ROWS):
        rows = doubtful[start : start + _RUN_ROWS]
        for moved in _moved(scores[rows], noise):
            others = [_answers(forest, each, method) for each in moved]
            if labels:
                gaps[rows] *= np.all([each != theirs[rows] for each in others], axis=0)
            else:
                with np.errstate(invalid="ignore"):
                    gaps[rows] -= np.nan_to_num(np.abs(np.subtract(others, ours[rows])).max(axis=0), posinf=0)
        if (gaps[rows] > 0).any():
            break
    wrong: NDArray[np.bool_] = gaps > 0
    return wrong


def _answers(forest: Forest, scores: links.Scores, method: Method) -> NDArray[Any]:
    return method(forest.schema, scores).reshape(len(scores), -1)


def _gaps(ours: NDArray[Any], theirs: NDArray[Any], labels: bool, slack: float) -> links.Scores:
    """How much of each difference is still to be explained."""
    if labels:
        return np.asarray(ours != theirs, dtype=np.float64)
    same = (ours == theirs) | (np.isnan(ours) & np.isnan(theirs))
    with np.errstate(invalid="ignore"):
        gaps = np.abs(ours - theirs) - slack - _RELATIVE * np.abs(theirs)
    return np.where(same, 0, np.where(np.isnan(gaps), math.inf, np.maximum(gaps, 0)))


def _noise(forest: Forest, scores: links.Scores) -> links.Scores:
    """For each score, seven deviations of a sum in float32, and at least what counts as a tie."""
    sizes = np.maximum(np.abs(scores).max(axis=0), np.abs(forest.base))
    noise: links.Scores = sizes * 2.0**-23 * (4 + 2 * math.sqrt(len(forest.trees)))
    return noise if forest.schema.classes is None else noise + 2 * links.tie(forest.schema)


def _moved(scores: links.Scores, noise: links.Scores) -> Iterator[tuple[links.Scores, links.Scores]]:
    """One score at a time, down and up."""
    for step in np.diag(noise):
        yield scores - step, scores + step
