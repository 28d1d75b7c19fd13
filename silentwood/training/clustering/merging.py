"""The search for clusters: which thresholds to try together, at what value, and when to stop.

The thresholds that training gave to a cluster's nodes all lie within the intensity of one another, so
repeated merging cannot carry one further than that. Each commit lowers the number of clusters, so the
search ends.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from silentwood.training.clustering.ensemble import Ensemble, Nodes
from silentwood.training.clustering.losses import Reals
from silentwood.training.clustering.settings import Settings
from silentwood.training.clustering.trial import Sample, Trials

# Gains and tree weights can be 0, or in rounding a little less, and a cluster may hold no others.
_LEAST_WEIGHT = 1e-30


@dataclass
class Headway:
    """How far the search has come. `done` of the `features` have had their turn in this sweep."""

    features: int
    clusters: int
    sweep: int = 0
    done: int = 0
    committed: int = 0
    aborted: int = 0


def weighted_average(nodes: Nodes, cluster: NDArray[np.intp], tree_weights: Reals) -> np.float32:
    """Average by gain within each tree, then by weight over the trees that have a node in the cluster."""
    trees, gains = nodes.tree[cluster], np.maximum(nodes.gain[cluster], _LEAST_WEIGHT)
    weights = np.maximum(tree_weights[trees], _LEAST_WEIGHT) * gains / np.bincount(trees, gains)[trees]
    return np.float32(weights @ nodes.threshold[cluster] / weights.sum())


def merge_thresholds(
    ensemble: Ensemble,
    train: Sample,
    validation: Sample,
    settings: Settings,
    watch: Callable[[Headway], None] | None = None,
) -> Headway:
    """Cluster the ensemble in place, sweeping over its features until a sweep merges nothing."""
    nodes, splits = ensemble.nodes, ensemble.numeric_splits()
    features = np.unique(nodes.feature[splits]).tolist()
    own = {feature: splits[nodes.feature[splits] == feature] for feature in features}
    reach = {feature: settings.intensity * _range(train[0][:, feature]) for feature in features}
    tally = Headway(len(features), ensemble.clusters())
    search = _Search(nodes, Trials(ensemble, train, validation, settings), tally)
    random = np.random.default_rng(settings.seed)
    while True:
        tally.sweep += 1
        before = tally.committed
        for done, feature in enumerate(random.permutation(features).tolist(), start=1):
            search.sweep(own[feature], reach[feature])
            tally.done = done
            if watch:
                watch(tally)
        if tally.committed == before:
            return tally


class _Search:
    def __init__(self, nodes: Nodes, trials: Trials, tally: Headway) -> None:
        self._nodes, self._trials, self._tally = nodes, trials, tally
        self._trained = nodes.threshold.astype(np.float64)
        self._tree_weights = trials.tree_weights()
        # An aborted merge is final. Tried in every sweep, it would sooner or later pass by chance.
        self._aborted: set[tuple[int, bytes]] = set()

    def sweep(self, waiting: NDArray[np.intp], reach: float) -> None:
        """Go up through one feature's nodes, in windows of width `reach`."""
        while reach > 0 and len(waiting):
            thresholds = self._nodes.threshold[waiting].astype(np.float64)
            near = thresholds - thresholds.min() < reach
            self._merge(waiting[near], reach)
            waiting = waiting[~near]

    def _merge(self, window: NDArray[np.intp], reach: float) -> None:
        """Merge the window, or failing that the halves of its span, and so on down."""
        pending = [window]
        while pending:
            cluster = pending.pop()
            thresholds = self._nodes.threshold[cluster]
            distinct = np.unique(thresholds).astype(np.float64)
            if len(distinct) > 1 and not (
                np.ptp(self._trained[cluster]) < reach and self._try(cluster, distinct)
            ):
                lower = thresholds < (distinct[0] + distinct[-1]) / 2
                pending += [cluster[~lower], cluster[lower]]

    def _try(self, cluster: NDArray[np.intp], distinct: Reals) -> bool:
        merge = int(self._nodes.feature[cluster[0]]), distinct.tobytes()
        if merge in self._aborted:
            return False
        if self._trials.attempt(cluster, weighted_average(self._nodes, cluster, self._tree_weights)):
            self._tally.committed += 1
            self._tally.clusters -= len(distinct) - 1
            return True
        self._tally.aborted += 1
        self._aborted.add(merge)
        return False


def _range(column: NDArray[np.float32]) -> float:
    finite = column[np.isfinite(column)]
    return float(finite.max()) - float(finite.min()) if len(finite) else 0.0
