"""Trying one merge: move the thresholds, re-route, re-optimise the leaves, then commit or abort.

After `attempt`, the ensemble, the leaves reached and the scores agree with one another, and an abort has
left all three exactly as they were.
"""

import numpy as np
from numpy.typing import NDArray

from silentwood.training.clustering import kernels
from silentwood.training.clustering.ensemble import Ensemble
from silentwood.training.clustering.losses import HIGHER_IS_BETTER, METRICS, Reals, derivatives, predictions
from silentwood.training.clustering.settings import Settings

Sample = tuple[NDArray[np.float32], Reals]


def route(ensemble: Ensemble, values: NDArray[np.float32]) -> tuple[NDArray[np.int32], Reals]:
    """The leaves that rows reach, as (trees, rows), and their scores, as (outputs, rows)."""
    reached = np.empty((len(ensemble.nodes.roots), len(values)), dtype=np.int32)
    scores = np.repeat(ensemble.base[:, None], len(values), axis=1)
    kernels.route(ensemble.nodes, np.ascontiguousarray(values), reached, scores)
    return reached, scores


class Trials:
    """The training rows and then the validation rows, routed through an ensemble that it edits in place."""

    def __init__(self, ensemble: Ensemble, train: Sample, validation: Sample, settings: Settings) -> None:
        self._ensemble, self._settings = ensemble, settings
        self._values = np.ascontiguousarray(np.concatenate([train[0], validation[0]]))
        self._trained = len(train[1])
        self._train_targets, self._validation_targets = train[1], validation[1]
        self._guard = settings.guard_for(ensemble.loss)
        self._sorted: dict[int, tuple[NDArray[np.int32], NDArray[np.float32]]] = {}
        self._log = np.empty((0, 3), dtype=np.int32)
        self.reached, self.scores = route(ensemble, self._values)
        self._best = self._merit(self.scores)
        # Less its first value, the gradient is that against the model's own first predictions.
        first = derivatives(ensemble, self.scores[:, : self._trained], train[1])[0]
        self._residual = first if settings.refit == "predictions" else np.zeros_like(first)
        self._predicted = predictions(ensemble.loss, self.scores[:, : self._trained])
        self._distortion = 0.0
        # Numbers are scaled to the spread of an even pair of classes, so that one limit suits both.
        self._unit = 1.0 if "accuracy" in METRICS[ensemble.loss] else 4 * float(train[1].var()) or 1.0

    def tree_weights(self) -> Reals:
        """Each tree's share of the absolute leaf values that the training rows reach."""
        size = np.abs(self._ensemble.nodes.value)
        weights: Reals = np.array([size[leaves[: self._trained]].sum() for leaves in self.reached])
        return weights / (float(weights.sum()) or 1.0)

    def attempt(self, cluster: NDArray[np.intp], threshold: np.float32) -> bool:
        """Give one threshold to nodes of one feature, listed in preorder, if the guard allows it."""
        nodes = self._ensemble.nodes
        thresholds = nodes.threshold[cluster]
        scores = self.scores.copy()
        log = self._reroute(cluster, threshold, scores)
        # The guard passes many a harmful merge by luck, so it sees only those that are worth their harm.
        limit = self._settings.distortion * max(len(np.unique(thresholds)) - 1, 1)
        worthwhile = self._distortion_of(scores) - self._distortion <= limit
        # The step, not the merge, may be what the guard objects to.
        if worthwhile and (self._commit_with_step(log, scores) or self._commit(scores)):
            return True
        nodes.threshold[cluster] = thresholds
        kernels.undo(nodes, log, self.reached)
        return False

    def _commit_with_step(self, log: NDArray[np.int32], scores: Reals) -> bool:
        nodes, settings = self._ensemble.nodes, self._settings
        if not settings.rate or self._ensemble.votes or not (log[:, 0] < self._trained).any():
            return False
        leaves, stepped = nodes.value.copy(), scores.copy()
        gradient, hessian = derivatives(self._ensemble, scores[:, : self._trained], self._train_targets)
        gradient -= self._residual
        penalty = float(settings.regularisation)
        kernels.newton_step(nodes, log, self.reached, stepped, gradient, hessian, settings.rate, penalty)
        if self._commit(stepped):
            return True
        nodes.value[:] = leaves
        return False

    def _distortion_of(self, scores: Reals) -> float:
        """The mean square of how far the training rows' predictions have moved since the start."""
        moved = predictions(self._ensemble.loss, scores[:, : self._trained]) - self._predicted
        return float(np.square(moved).sum()) / self._trained / self._unit

    def _reroute(self, cluster: NDArray[np.intp], threshold: np.float32, scores: Reals) -> NDArray[np.int32]:
        nodes = self._ensemble.nodes
        order, column = self._by_value(int(nodes.feature[cluster[0]]))
        old, new = column.searchsorted(nodes.threshold[cluster]), column.searchsorted(threshold)
        spans = np.array([np.minimum(old, new), np.maximum(old, new)])
        # In preorder, a row finds its final leaf at the first node that moves it: one change a tree.
        most = min(int(np.abs(old - new).sum()), len(nodes.roots) * int(np.ptp(spans)))
        if most > len(self._log):
            self._log = np.empty((most, 3), dtype=np.int32)
        nodes.threshold[cluster] = threshold
        moved = cluster.astype(np.int32)
        changes = kernels.reroute(nodes, moved, spans, order, self._values, self.reached, scores, self._log)
        return self._log[:changes]

    def _by_value(self, feature: int) -> tuple[NDArray[np.int32], NDArray[np.float32]]:
        """Row numbers in the order of one feature, and its values in that order. NaN comes last."""
        if feature not in self._sorted:
            order = np.argsort(self._values[:, feature], kind="stable").astype(np.int32)
            self._sorted[feature] = order, self._values[order, feature]
        return self._sorted[feature]

    def _merit(self, scores: Reals) -> float:
        metric = METRICS[self._ensemble.loss][self._guard](
            scores[:, self._trained :], self._validation_targets
        )
        return metric if self._guard in HIGHER_IS_BETTER else -metric

    def _commit(self, scores: Reals) -> bool:
        """The tolerance counts from the best score yet, so that small losses cannot add up."""
        merit = self._merit(scores)
        if not merit >= self._best - self._settings.tolerance:
            return False
        self.scores, self._best = scores, max(merit, self._best)
        self._distortion = self._distortion_of(scores)
        return True
