"""Losses, their derivatives, and the metrics that guard a merge. Scores are raw, as (outputs, rows)."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from silentwood.training.clustering.ensemble import Ensemble, Loss

Reals = NDArray[np.float64]
Metric = Callable[[Reals, Reals], float]


def predictions(loss: Loss, scores: Reals) -> Reals:
    """The probability or the mean that each score stands for."""
    if loss == "squared":
        return scores.copy()
    if loss == "logistic":
        chances: Reals = 1 / (1 + np.exp(np.minimum(-scores, 700)))
        return chances
    return np.exp(_log_softmax(scores) if loss == "softmax" else scores)


def derivatives(ensemble: Ensemble, scores: Reals, targets: Reals) -> tuple[Reals, Reals]:
    """The first and second derivatives of the training loss by each score."""
    mean = predictions(ensemble.loss, scores)
    if ensemble.loss == "softmax":
        return mean - (np.arange(len(scores))[:, None] == targets), 2 * mean * (1 - mean)
    if ensemble.loss == "logistic":
        weight = 1 + (ensemble.positive_weight - 1) * targets
        return weight * (mean - targets), weight * mean * (1 - mean)
    return mean - targets, mean if ensemble.loss == "poisson" else np.ones(scores.shape)


def _log_softmax(scores: Reals) -> Reals:
    shifted: Reals = scores - scores.max(axis=0)
    shifted -= np.log(np.exp(shifted).sum(axis=0))
    return shifted


def _class_scores(scores: Reals) -> Reals:
    """A row for each class: a lone score is the log odds of class 1."""
    return np.vstack([np.zeros_like(scores), scores]) if len(scores) == 1 else scores


def accuracy(scores: Reals, targets: Reals) -> float:
    predicted = scores[0] > 0 if len(scores) == 1 else scores.argmax(axis=0)
    return int(np.count_nonzero(predicted == targets)) / len(targets)


def log_loss(scores: Reals, targets: Reals) -> float:
    return -float(_log_softmax(_class_scores(scores))[targets.astype(int), np.arange(len(targets))].mean())


def auc(scores: Reals, targets: Reals) -> float:
    """The mean over the classes present of one against the rest. NaN if there is only one."""
    # Rounding keeps ties tied, whatever order their leaves were summed in.
    ranked = _log_softmax(_class_scores(scores)).round(12)
    present = np.unique(targets).astype(int)
    if len(present) < 2:
        return float("nan")
    areas = []
    for label in present[1:] if len(ranked) == 2 else present:
        own, rest = ranked[label, targets == label], np.sort(ranked[label, targets != label])
        below = np.searchsorted(rest, own, "left") + np.searchsorted(rest, own, "right")
        areas.append(below.mean() / (2 * len(rest)))
    return float(np.mean(areas))


def rmse(scores: Reals, targets: Reals) -> float:
    return float(np.sqrt(np.mean((scores[0] - targets) ** 2)))


def deviance(scores: Reals, targets: Reals) -> float:
    """Mean Poisson deviance."""
    logs = np.log(np.where(targets > 0, targets, 1))
    return 2 * float(np.mean(targets * (logs - scores[0]) - targets + np.exp(scores[0])))


_OF_CLASSES: dict[str, Metric] = {"accuracy": accuracy, "logloss": log_loss, "auc": auc}
# The first of each is the default guard.
METRICS: dict[Loss, dict[str, Metric]] = {
    "logistic": _OF_CLASSES,
    "softmax": _OF_CLASSES,
    "squared": {"rmse": rmse},
    "poisson": {"deviance": deviance},
}
HIGHER_IS_BETTER = frozenset({"accuracy", "auc"})
