"""A threshold, a calibration or a transformed target moves into the edges. scikit-learn is the oracle."""

import numpy as np
import pytest
import xgboost
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import (
    GradientBoostingClassifier,
    GradientBoostingRegressor,
    RandomForestClassifier,
    RandomForestRegressor,
    VotingClassifier,
)
from sklearn.model_selection import FixedThresholdClassifier
from sklearn.preprocessing import PowerTransformer, QuantileTransformer, StandardScaler

import silentwood
from silentwood.errors import ModelError
from silentwood.forest import links
from silentwood.forest.order_keys import order_keys

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(300, 3)).astype(np.float32)
SIGNAL = X[:, 0] + X[:, 1] * X[:, 2] + RANDOM.normal(size=300)
ROWS = RANDOM.normal(size=(500, 3)).astype(np.float32)

MEMBERS = {
    "boosted": GradientBoostingClassifier(n_estimators=10, max_depth=2, random_state=0),
    "xgboost": xgboost.XGBClassifier(n_estimators=10, max_depth=2, n_jobs=1),
    "votes": RandomForestClassifier(10, random_state=0),
}
WRAPPERS = {
    "threshold": lambda model: FixedThresholdClassifier(model, threshold=0.3),
    "falling threshold": lambda model: FixedThresholdClassifier(model, threshold=0.3, pos_label=0),
    "sigmoid": lambda model: CalibratedClassifierCV(model, cv=2, ensemble=False),
    "isotonic": lambda model: CalibratedClassifierCV(model, method="isotonic", cv=2, ensemble=False),
    "temperature": lambda model: CalibratedClassifierCV(model, method="temperature", cv=2, ensemble=False),
}
TARGETS = {
    "logarithm": {"func": np.log1p, "inverse_func": np.expm1},
    "scaled": {"transformer": StandardScaler()},
    "box-cox": {"transformer": PowerTransformer("box-cox")},
    "yeo-johnson": {"transformer": PowerTransformer()},
    "quantiles": {"transformer": QuantileTransformer(n_quantiles=50, output_distribution="normal")},
}


def answers(model, **options):
    forest = silentwood.load(model, **options)
    assert not forest.schema.formulas
    return links.predict(forest.schema, forest.scores(order_keys(ROWS))).tolist()


@pytest.mark.parametrize("member", MEMBERS)
@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_a_wrapped_classifier_decides_as_it_does_itself(wrapper, member):
    if wrapper == "temperature":
        pytest.importorskip("sklearn", minversion="1.8")
    model = WRAPPERS[wrapper](MEMBERS[member]).fit(X, (SIGNAL > 0).astype(int))
    assert answers(model, labels_only=True) == model.predict(ROWS).tolist()
    chances, edges = model.predict_proba(ROWS)[:, 1], [0, 0.2, 0.5, 0.7]
    assert answers(model, bands=edges) == np.searchsorted(edges, chances).tolist()


@pytest.mark.parametrize("target", TARGETS)
def test_edges_are_in_the_units_of_a_transformed_target(target):
    regressor = GradientBoostingRegressor(n_estimators=60, learning_rate=0.3, random_state=0)
    model = TransformedTargetRegressor(regressor, **TARGETS[target]).fit(X, np.exp(SIGNAL / 2))
    predictions = model.predict(ROWS)
    edges = np.quantile(predictions, [0.3, 0.6, 0.9], method="lower")
    assert answers(model, bands=edges) == np.searchsorted(edges, predictions).tolist()


@pytest.mark.parametrize(
    "model",
    [
        VotingClassifier(list(MEMBERS.items()), voting="soft"),
        CalibratedClassifierCV(MEMBERS["boosted"], cv=2),
    ],
)
def test_a_formula_in_several_scores_is_refused(model):
    with pytest.raises(ModelError, match="one score"):
        silentwood.load(model.fit(X, (SIGNAL > 0).astype(int)), labels_only=True)


def test_a_square_decides_unless_its_score_can_go_far_below_zero():
    def squared(regressor):
        model = TransformedTargetRegressor(regressor, func=np.sqrt, inverse_func=np.square)
        return model.fit(X, np.exp(SIGNAL / 2))

    model = squared(RandomForestRegressor(10, max_depth=4, random_state=0))
    assert answers(model, bands=[0.8, 2]) == np.searchsorted([0.8, 2], model.predict(ROWS)).tolist()
    with pytest.raises(ModelError, match="turns back"):
        answers(squared(GradientBoostingRegressor(learning_rate=0.5, random_state=0)), bands=[0.8, 2])
