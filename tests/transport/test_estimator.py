"""A remote in scikit-learn's tools, beside the estimator that it serves. The plain forest scores."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import is_classifier, is_regressor
from sklearn.calibration import CalibratedClassifierCV
from sklearn.datasets import load_iris
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.inspection import partial_dependence, permutation_importance
from sklearn.metrics import get_scorer
from sklearn.model_selection import cross_val_score

import silentwood
from silentwood import InputError
from silentwood.parties.client import Client
from silentwood.transport.client.querier import Answer, Querier
from silentwood.transport.client.remote import unopened

X, NUMBERS = load_iris(return_X_y=True, as_frame=True)
X, NUMBERS = X[::5], NUMBERS[::5]
NAMES = np.array(["setosa", "versicolor", "virginica"])[NUMBERS]
WEIGHTS = np.linspace(1, 3, len(X))


@pytest.fixture
def served(monkeypatch):
    def served(kind, y):
        model = kind(3, max_depth=2, max_features=1, random_state=0).fit(X, y)
        forest = silentwood.load(model)
        monkeypatch.setattr(Client, "schema", forest.schema)
        monkeypatch.setattr(
            Querier, "answer", lambda _, row, *__: Answer(forest.scores(row[np.newaxis])[0], 0, 0, 0, 0, {})
        )
        return model, unopened("127.0.0.1:1", bulk=False)

    return served


@pytest.mark.parametrize(
    ("y", "scorers"),
    [
        (NAMES, ["accuracy", "neg_log_loss", "roc_auc_ovr"]),
        (NUMBERS == 1, ["f1", "roc_auc", "neg_brier_score"]),
    ],
)
def test_a_classifier_stands_in(served, y, scorers):
    model, remote = served(RandomForestClassifier, y)
    assert is_classifier(remote) and not is_regressor(remote)
    for name in ("classes_", "feature_names_in_", "n_features_in_"):
        assert_array_equal(getattr(remote, name), getattr(model, name))
    assert remote.score(X, y, WEIGHTS) == pytest.approx(model.score(X, y, WEIGHTS))
    for scorer in map(get_scorer, scorers):
        assert scorer(remote, X, y) == pytest.approx(scorer(model, X, y))
    ours, theirs = (permutation_importance(m, X, y, n_repeats=1, random_state=0) for m in (remote, model))
    assert_allclose(ours.importances, theirs.importances)
    ours, theirs = (CalibratedClassifierCV(FrozenEstimator(m)).fit(X, y) for m in (remote, model))
    assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-6)


@pytest.mark.parametrize("y", [X.iloc[:, 0] * NUMBERS, np.column_stack([NUMBERS, np.ones(len(X))])])
def test_a_regressor_stands_in(served, y):
    model, remote = served(RandomForestRegressor, y)
    assert is_regressor(remote) and not hasattr(remote, "classes_")
    assert remote.score(X, y, WEIGHTS) == pytest.approx(model.score(X, y, WEIGHTS))
    ours, theirs = (partial_dependence(m, X, [2], grid_resolution=2, method="brute") for m in (remote, model))
    assert_allclose(ours.average, theirs.average)


def test_what_cannot_work_says_why(served):
    _, remote = served(RandomForestClassifier, NAMES)
    with pytest.raises(InputError, match="FrozenEstimator"):
        cross_val_score(remote, X, NAMES, error_score="raise")
    with pytest.raises(TypeError, match="use threads"):
        pickle.dumps(remote)
    with pytest.raises(InputError, match="both be text"):
        remote.score(X, NUMBERS)
    with pytest.raises(InputError, match="each of the 30 rows"):
        remote.score(X, NAMES[:1])
