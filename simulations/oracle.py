"""No time is reported for a wrong answer."""

import numpy as np
from numpy.typing import NDArray

from silentwood.errors import SilentWoodError
from silentwood.forest.links import Scores

_TOLERANCE = 1e-5


class WrongAnswerError(SilentWoodError):
    """A private answer is not the model's."""


def _bound(expected: Scores) -> float:
    return _TOLERANCE * max(1.0, float(np.abs(expected).max()))


def _wrong(what: str) -> WrongAnswerError:
    return WrongAnswerError(f"{what}: a private answer differs from the model's own; please report this")


def agree(scores: Scores, expected: Scores) -> NDArray[np.bool_]:
    """For each row, whether its scores are within the tolerance of max(1, the largest expected)."""
    return np.asarray((np.abs(scores - expected) <= _bound(expected)).all(axis=1))


def check(scores: Scores, expected: Scores, what: str) -> None:
    if scores.shape != expected.shape or not agree(scores, expected).all():
        raise _wrong(what)


def check_decisions(decided: Scores, margins: Scores, edges: Scores, what: str) -> int:
    """Raise unless each decision is right within the tolerance, and count those that need none of it.

    A decision is the position of the greatest of several margins, or the count of `edges` below a single one.
    """
    if decided.shape != (len(margins), 1):
        raise _wrong(what)
    chosen, bound = decided[:, 0], _bound(margins)
    if margins.shape[1] > 1:
        exact, near = margins.argmax(axis=1), margins >= margins.max(axis=1, keepdims=True) - bound
        allowed = (near & (chosen[:, np.newaxis] == np.arange(margins.shape[1]))).any(axis=1)
    else:
        lowest, exact, highest = (np.searchsorted(edges, margins[:, 0] + by) for by in (-bound, 0, bound))
        allowed = (lowest <= chosen) & (chosen <= highest)
    if not allowed.all():
        raise _wrong(what)
    return int((chosen == exact).sum())
