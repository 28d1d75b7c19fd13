"""scikit-learn's AdaBoostClassifier as an Ensemble and back.

A leaf is a vote for a class, with its tree's weight. The format has no room for any other value, so only
thresholds are written. Votes are scaled so that their softmax is `predict_proba`.
"""

from typing import Any

import numpy as np

from silentwood.training.clustering.ensemble import Ensemble, NumberedTree, flatten


def read(model: Any) -> Ensemble:
    classes = len(model.classes_)
    scale = classes / max(classes - 1, 1) ** 2 / model.estimator_weights_.sum()
    voters = zip(model.estimators_, model.estimator_weights_, strict=False)
    nodes = flatten(_native(estimator.tree_, weight * scale) for estimator, weight in voters)
    return Ensemble(nodes, np.zeros(classes), "softmax", votes=True)


def write(ensemble: Ensemble, model: Any) -> None:
    """Put the ensemble's thresholds into the model that it was read from."""
    nodes = ensemble.nodes
    for node in ensemble.numeric_splits():
        thresholds = model.estimators_[nodes.tree[node]].tree_.threshold
        if _first_right(thresholds[nodes.origin[node]]) != nodes.threshold[node]:
            thresholds[nodes.origin[node]] = np.nextafter(nodes.threshold[node], np.float32(-np.inf))


def _first_right(threshold: Any) -> Any:
    """The least float32 that fails scikit-learn's `value <= threshold`, whose threshold is a float64."""
    nearest = np.asarray(threshold).astype(np.float32)
    return np.where(nearest > threshold, nearest, np.nextafter(nearest, np.float32(np.inf)))


def _native(tree: Any, vote: float) -> NumberedTree:
    impurity = tree.impurity * tree.weighted_n_node_samples
    return NumberedTree(
        left=tree.children_left.tolist(),
        right=tree.children_right.tolist(),
        feature=tree.feature,
        threshold=_first_right(tree.threshold),
        missing_left=tree.missing_go_to_left,
        output=tree.value[:, 0].argmax(axis=1),
        value=np.full(tree.node_count, vote),
        gain=impurity - impurity[tree.children_left] - impurity[tree.children_right],
    )
