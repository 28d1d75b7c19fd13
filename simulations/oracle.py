"""No time is reported for a wrong answer."""

import numpy as np
from numpy.typing import NDArray

from silentwood.errors import SilentWoodError

_TOLERANCE = 1e-5

Scores = NDArray[np.float64]


class WrongAnswerError(SilentWoodError):
    """A private answer is not the model's."""


def agree(scores: Scores, expected: Scores) -> NDArray[np.bool_]:
    """For each row, whether its scores are within the tolerance of max(1, the largest expected)."""
    bound = _TOLERANCE * max(1.0, float(np.abs(expected).max()))
    return np.asarray((np.abs(scores - expected) <= bound).all(axis=1))


def check(scores: Scores, expected: Scores, what: str) -> None:
    if scores.shape != expected.shape or not agree(scores, expected).all():
        raise WrongAnswerError(f"{what}: a private answer differs from the model's own; please report this")
