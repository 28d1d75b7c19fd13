"""The steps of a merge, each against a plain computation of the same thing."""

import numpy as np
import pytest
import xgboost
from sklearn import metrics

from silentwood.training.clustering import kernels, losses
from silentwood.training.clustering.ensemble import Ensemble
from silentwood.training.clustering.merging import merge_thresholds, weighted_average
from silentwood.training.clustering.settings import Settings
from silentwood.training.clustering.trial import Trials, route
from silentwood.training.clustering.working_copy import working_copy_of
from support.boosted import fitted


def opened(kind):
    model, *pairs = fitted(kind)
    classes = getattr(model, "classes_", None)
    samples = [(X, (y if classes is None else np.searchsorted(classes, y)).astype(float)) for X, y in pairs]
    return working_copy_of(model, False, None).read(), samples[0], samples[1]


def splits_on(ensemble, feature):
    splits = ensemble.numeric_splits()
    return splits[ensemble.nodes.feature[splits] == feature]


def test_average_is_by_gain_within_a_tree_and_by_weight_across_trees():
    nodes = opened("binary")[0].nodes._replace(
        tree=np.array([0, 0, 2]), threshold=np.float32([1, 2, 4]), gain=np.array([3.0, 1.0, 50.0])
    )
    expected = (0.3 * (3 * 1 + 1 * 2) / 4 + 0.1 * 4) / (0.3 + 0.1)
    assert weighted_average(nodes, np.arange(3), np.array([0.3, 0.6, 0.1])) == np.float32(expected)
    assert weighted_average(nodes._replace(gain=np.zeros(3)), np.arange(2), np.zeros(3)) == 1.5


def test_a_tree_weighs_the_absolute_leaves_that_training_rows_reach():
    ensemble, train, validation = opened("regression")
    booster = fitted("regression").model.get_booster()
    rows = xgboost.DMatrix(train[0], base_margin=np.zeros(len(train[0])))
    sums = np.array([np.abs(booster.predict(rows, iteration_range=(i, i + 1))).sum() for i in range(8)])
    weights = Trials(ensemble, train, validation, Settings()).tree_weights()
    np.testing.assert_allclose(weights, sums / sums.sum(), rtol=1e-5)


@pytest.mark.parametrize("kind", ["binary", "multiclass", "regression", "adaboost3"])
def test_trials_agree_with_routing_afresh_and_an_abort_changes_nothing(kind):
    ensemble, train, validation = opened(kind)
    nodes, random = ensemble.nodes, np.random.default_rng(0)
    trials = Trials(ensemble, train, validation, Settings())
    outcomes = set()
    for _ in range(80):
        splits = splits_on(ensemble, random.integers(3))
        centre = random.choice(nodes.threshold[splits])
        cluster = splits[np.abs(nodes.threshold[splits] - centre) < random.choice([0.1, 0.5, 3])]
        before = [array.copy() for array in (nodes.threshold, nodes.value, trials.scores)]
        outcomes.add(committed := trials.attempt(cluster, centre))
        if committed:
            assert (nodes.threshold[cluster] == centre).all()
        else:
            assert all(map(np.array_equal, before, (nodes.threshold, nodes.value, trials.scores)))
        reached, scores = route(ensemble, np.concatenate([train[0], validation[0]]))
        np.testing.assert_array_equal(trials.reached, reached)
        np.testing.assert_allclose(trials.scores, scores, atol=1e-12)
    assert outcomes == {True, False}


def test_a_trial_looks_only_at_rows_between_the_old_and_new_thresholds(monkeypatch):
    ensemble, train, validation = opened("binary")
    trials, looked_at = Trials(ensemble, train, validation, Settings()), []
    reroute = kernels.reroute

    def spy(nodes, moved, spans, order, *rest):
        looked_at.extend(order[spans[0, 0] : spans[1, 0]])
        return reroute(nodes, moved, spans, order, *rest)

    monkeypatch.setattr(kernels, "reroute", spy)
    old = ensemble.nodes.threshold[0]
    trials.attempt(np.array([0]), old + np.float32(0.1))
    column = np.concatenate([train[0], validation[0]])[:, ensemble.nodes.feature[0]]
    assert sorted(looked_at) == np.flatnonzero((old <= column) & (column < old + 0.1)).tolist() != []


@pytest.mark.parametrize("refit", ["labels", "predictions"])
def test_leaves_take_the_regularised_newton_step(refit):
    _, (rows, labels), validation = opened("binary")
    model = xgboost.XGBClassifier(n_estimators=1, max_depth=1, n_jobs=1).fit(rows, labels)
    ensemble = working_copy_of(model, False, None).read()
    nodes, leaves = ensemble.nodes, ensemble.nodes.value.copy()
    settings = Settings(tolerance=1, distortion=9, refit=refit, learning_rate=0.4, regularisation=7)
    assert Trials(ensemble, (rows, labels), validation, settings).attempt(np.array([0]), np.float32(1))

    column = rows[:, nodes.feature[0]]
    reached = np.where(np.where(np.isnan(column), nodes.missing_left[0], column < 1), 1, 2)
    chance = 1 / (1 + np.exp(-ensemble.base - leaves[reached]))
    target = labels if refit == "labels" else model.predict_proba(rows)[:, 1]
    slope, curve = np.bincount(reached, chance - target), np.bincount(reached, chance * (1 - chance))
    np.testing.assert_allclose(nodes.value, leaves - 0.4 * slope / (curve + 7), atol=1e-6)
    assert np.abs(nodes.value - leaves).max() > 0.01


@pytest.mark.parametrize("kind", ["binary", "weighted", "multiclass", "regression"])
def test_derivatives_give_xgboosts_own_first_leaves(kind):
    ensemble, (rows, targets), _ = opened(kind)
    start = np.repeat(ensemble.base[:, None], len(rows), axis=1)
    gradient, hessian = losses.derivatives(ensemble, start, targets)
    leaves, reached = np.unique(route(ensemble, rows)[0][0], return_inverse=True)
    step = -0.3 * np.bincount(reached, gradient[0]) / (np.bincount(reached, hessian[0]) + 1)
    np.testing.assert_allclose(ensemble.nodes.value[leaves], step, atol=1e-5)


def test_poisson_derivatives_are_those_of_half_the_deviance():
    score, count = np.array([[0.7]]), np.array([3.0])
    gradient, hessian = losses.derivatives(Ensemble(None, None, "poisson"), score, count)
    low, mid, high = (losses.deviance(score + step, count) / 2 for step in (-1e-4, 0, 1e-4))
    assert gradient.item() == pytest.approx((high - low) / 2e-4)
    assert hessian.item() == pytest.approx((high - 2 * mid + low) / 1e-8, rel=1e-5)


@pytest.mark.parametrize("kind", ["binary", "regression"])
@pytest.mark.parametrize("share", [0.99, 1.01])
def test_a_merge_may_distort_so_much_for_each_comparison_saved(kind, share):
    ensemble, train, validation = opened(kind)
    nodes, cluster = ensemble.nodes, splits_on(ensemble, 1)
    merged = working_copy_of(fitted(kind).model, False, None)
    (edited := merged.read()).nodes.threshold[cluster] = 0
    merged.write(edited)
    old, new = (model.get_booster().inplace_predict(train[0]) for model in (fitted(kind).model, merged.model))
    harm = np.mean((new - old) ** 2) / (1 if kind == "binary" else 4 * train[1].var())
    settings = Settings(tolerance=9, distortion=share * harm / (len(set(nodes.threshold[cluster])) - 1))
    assert Trials(ensemble, train, validation, settings).attempt(cluster, np.float32(0)) == (share > 1)


def test_auc_counts_ties_as_half():
    random = np.random.default_rng(0)
    scores, labels = random.integers(4, size=(1, 99)).astype(float), random.integers(2, size=99)
    assert losses.auc(scores, labels) == pytest.approx(metrics.roc_auc_score(labels, scores[0]))


@pytest.mark.parametrize("intensity", [0.02, 0.2])
def test_a_cluster_spans_less_than_the_intensity(intensity):
    ensemble, train, validation = opened("binary")
    trained = ensemble.nodes.threshold.copy()
    tally = merge_thresholds(ensemble, train, validation, Settings(intensity, tolerance=1, distortion=9))
    assert tally.clusters == ensemble.clusters()
    spans = []
    for feature, width in enumerate(np.nanmax(train[0], axis=0) - np.nanmin(train[0], axis=0)):
        splits = splits_on(ensemble, feature)
        for threshold in np.unique(ensemble.nodes.threshold[splits]):
            members = trained[splits[ensemble.nodes.threshold[splits] == threshold]]
            assert members.min() <= threshold <= members.max()
            spans.append(np.ptp(members) / width)
    assert intensity / 2 < max(spans) < intensity


def test_an_aborted_merge_is_tried_in_halves_but_never_again(monkeypatch):
    ensemble, train, validation = opened("binary")
    attempt, tried = Trials.attempt, []

    def only_narrow(trials, cluster, threshold):
        tried.append((cluster.tobytes(), ensemble.nodes.threshold[cluster].tobytes()))
        return np.ptp(ensemble.nodes.threshold[cluster]) < 0.2 and attempt(trials, cluster, threshold)

    monkeypatch.setattr(Trials, "attempt", only_narrow)
    before = ensemble.clusters()
    tally = merge_thresholds(ensemble, train, validation, Settings(intensity=1, tolerance=1, distortion=9))
    assert tally.aborted and tally.sweep > 1
    assert ensemble.clusters() < 0.6 * before
    assert len(set(tried)) == len(tried) == tally.aborted + tally.committed
