"""Models of each library through the packed circuit, where scores are in fixed point."""

import lightgbm as lgb
import numpy as np
import pytest
import xgboost as xgb
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn import ensemble
from sklearn.tree import DecisionTreeClassifier

from silentwood import load
from silentwood.fhe.backends.registry import open_backend
from support.natives import SPECIAL, assert_matches, awkward, circuit_scores, frame, sample

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning:numpy")

# Each family's classifier, its regressor, and their options.
FAMILIES = {
    "xgboost": (xgb.XGBClassifier, xgb.XGBRegressor, {"n_jobs": 1}),
    "lightgbm": (lgb.LGBMClassifier, lgb.LGBMRegressor, {"n_jobs": 1, "verbose": -1, "min_child_samples": 3}),
    "forest": (ensemble.RandomForestClassifier, ensemble.ExtraTreesRegressor, {}),
    "histogram": (ensemble.HistGradientBoostingClassifier, ensemble.HistGradientBoostingRegressor, {}),
    "boosting": (ensemble.GradientBoostingClassifier, ensemble.GradientBoostingRegressor, {}),
    "adaboost": (ensemble.AdaBoostClassifier, None, {"learning_rate": 1.2}),
}


def trained(family, seed, classes, trees, depth):
    """A model, a regressor if `classes` is 1, and rows that are awkward for it, in random order."""
    classifier, regressor, options = FAMILIES[family]
    options = options | {"max_iter" if family == "histogram" else "n_estimators": trees, "random_state": seed}
    options |= (
        {"estimator": DecisionTreeClassifier(max_depth=depth)} if regressor is None else {"max_depth": depth}
    )
    takes_nan = family not in ("boosting", "adaboost")
    X, labels, target = sample(seed, classes=max(classes, 2), gaps=0.1 * takes_nan)
    if classes == 1 and regressor:
        model = regressor(**options).fit(X, target * 10.0 ** (seed % 7))
    else:
        model = classifier(**options).fit(X, labels)
    rows = awkward(load(model), X, SPECIAL + [np.nan] * takes_nan, copies=1)
    return model, np.random.default_rng(seed).permutation(rows)


@pytest.mark.parametrize("family", FAMILIES)
@settings(max_examples=5)
@given(seed=st.integers(0, 999), classes=st.integers(1, 4), trees=st.integers(1, 8), depth=st.integers(1, 6))
def test_random_models_on_clear(family, seed, classes, trees, depth):
    model, rows = trained(family, seed, classes, trees, depth)
    forest = load(model)
    assert_matches(forest, model, rows)
    assert_matches(forest, model, rows[:4], circuit_scores(forest, rows[:4]))


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_encrypted(family):
    model, rows = trained(family, seed=1, classes=3, trees=3, depth=3)
    forest = load(model)
    assert_matches(forest, model, rows[:1], circuit_scores(forest, rows[:1], open_backend("seal", 1)))


@pytest.mark.parametrize("backend", ["clear", pytest.param("seal", marks=pytest.mark.slow)])
def test_categories_at_16_bits(backend):
    rows, labels = frame()
    model = xgb.XGBClassifier(n_estimators=4, enable_categorical=True, n_jobs=1).fit(rows.round(2), labels)
    forest = load(model, bits=16, ranges=rows.round(2))
    tried = rows.round(2)[: 10 if backend == "clear" else 2]
    scores = circuit_scores(forest, tried, None if backend == "clear" else open_backend(backend, 1))
    assert_matches(forest, model, tried, scores)


def test_tied_votes_go_to_the_first_class():
    X, labels, _ = sample(rows=400, classes=3)
    # Leaves of halves and quarters tie exactly in floating point, but not once each is rounded.
    X = np.round(X[:, :2], 1)
    model = ensemble.RandomForestClassifier(6, random_state=0).fit(X, labels)
    shares = np.sort(model.predict_proba(X))
    tied = X[shares[:, -1] == shares[:, -2]][:12]
    assert len(tied) > 3
    assert_matches(load(model), model, tied, circuit_scores(load(model), tied))


@pytest.mark.parametrize(
    "model",
    [
        xgb.XGBClassifier(n_estimators=2, n_jobs=1),
        lgb.LGBMClassifier(n_estimators=2, n_jobs=1, verbose=-1),
        ensemble.GradientBoostingClassifier(n_estimators=2),
        ensemble.HistGradientBoostingClassifier(max_iter=2),
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_margin_of_exactly_zero(model):
    X = np.zeros((40, 1))
    forest = load(model.fit(X, [0, 1] * 20))
    scores = circuit_scores(forest, X[:1])
    assert scores == 0
    assert_matches(forest, model, X[:1], scores)
