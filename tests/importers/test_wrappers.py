"""Models that hold others, live and saved, against their own `predict` and `predict_proba`."""

import numpy as np
import pytest
import skops.io
from scipy import special
from sklearn import ensemble, linear_model, preprocessing
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import FixedThresholdClassifier, GridSearchCV, TunedThresholdClassifierCV
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import make_pipeline
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

from silentwood import InputError, load
from silentwood.forest import links
from support.batches import batch_scores, small_plan
from support.loans import NUMBERS, graded, loans, prepared, small
from support.natives import awkward, keys_of, scores_of
from support.saved import assert_predicts, dumped, refusal_of, written

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")

ROWS, TARGET = loans()
X, FRESH = ROWS[NUMBERS], loans(100, seed=1)[0]
TWO, THREE = ("no", "yes"), ("a", "b", "c")


def members(task, *libraries):
    return [(library, small(library, task)) for library in libraries]


def target(model=None, **options):
    return TransformedTargetRegressor(small("xgboost", "Regressor") if model is None else model, **options)


def calibrated(model, method="sigmoid", **options):
    return CalibratedClassifierCV(model, method=method, **{"cv": 2} | options)


def stack(final=None, libraries=("forest", "xgboost"), **options):
    return ensemble.StackingClassifier(members("Classifier", *libraries), final, cv=2, **options)


def soft(*libraries, **options):
    return ensemble.VotingClassifier(members("Classifier", *libraries), voting="soft", **options)


def search(model, **grid):
    return GridSearchCV(model, grid, cv=2)


# Each with its labels, or None for a regressor.
SECRET = {
    "vote": (
        ensemble.VotingRegressor(
            [*members("Regressor", "xgboost", "lightgbm"), ("out", "drop"), *members("Regressor", "forest")],
            weights=[3, 1, 9, 2],
        ),
        None,
    ),
    "bag": (
        ensemble.BaggingRegressor(
            DecisionTreeRegressor(max_depth=3), 4, max_features=2, bootstrap_features=True, random_state=0
        ),
        None,
    ),
    "bag of boosters": (ensemble.BaggingRegressor(small("lightgbm", "Regressor"), 2, random_state=0), None),
    "stack": (ensemble.StackingRegressor(members("Regressor", "binned", "boosted"), cv=2), None),
    "scaled stack": (
        ensemble.StackingRegressor(
            members("Regressor", "forest", "xgboost"),
            make_pipeline(preprocessing.StandardScaler(), linear_model.Lasso(0.01)),
            cv=2,
        ),
        None,
    ),
    "scaled target": (target(transformer=preprocessing.MinMaxScaler()), None),
    "bag of classifiers": (ensemble.BaggingClassifier(DecisionTreeClassifier(max_depth=2), 3), THREE),
    "vote of forests": (
        ensemble.VotingClassifier(
            [("a", small("forest")), ("b", DecisionTreeClassifier(max_depth=2))], voting="soft"
        ),
        TWO,
    ),
}
PUBLISHED = {
    "log target": (target(func=np.log1p, inverse_func=np.expm1), None),
    "isotonic": (calibrated(small("forest"), "isotonic"), TWO),
    "sigmoid": (calibrated(small("lightgbm")), THREE),
    "temperature": (calibrated(small("xgboost"), "temperature"), TWO),
    "fixed threshold": (FixedThresholdClassifier(small("xgboost"), threshold=0.4), (0, 1)),
    "tuned threshold": (TunedThresholdClassifierCV(small("lightgbm"), cv=2, thresholds=9), TWO),
    "soft vote": (soft("forest", "xgboost", "binned", weights=[2, 1, 1]), THREE),
    "stack": (stack(), TWO),
}
FURTHER = {
    "root target": (target(func=np.sqrt, inverse_func=np.square), None),
    "logit target": (
        target(
            transformer=make_pipeline(
                preprocessing.MinMaxScaler((0.1, 0.9)),
                preprocessing.FunctionTransformer(special.logit, special.expit),
            )
        ),
        None,
    ),
    "Yeo-Johnson": (
        target(transformer=make_pipeline(preprocessing.RobustScaler(), preprocessing.PowerTransformer())),
        None,
    ),
    "Box-Cox": (target(transformer=preprocessing.PowerTransformer("box-cox")), None),
    "quantiles": (target(transformer=preprocessing.QuantileTransformer(n_quantiles=50)), None),
    "normal quantiles": (
        target(
            DecisionTreeRegressor(),
            transformer=preprocessing.QuantileTransformer(n_quantiles=50, output_distribution="normal"),
        ),
        None,
    ),
    "vote with a link": (
        ensemble.VotingRegressor(
            [("p", small("binned", "Regressor", loss="poisson")), *members("Regressor", "forest")]
        ),
        None,
    ),
    "Poisson stack": (
        ensemble.StackingRegressor(members("Regressor", "forest"), linear_model.PoissonRegressor(), cv=2),
        None,
    ),
    "isotonic margins": (calibrated(small("boosted", loss="exponential"), "isotonic", ensemble=False), TWO),
    "isotonic classes": (calibrated(small("xgboost"), "isotonic"), (0, 1, 2)),
    "sigmoid of AdaBoost": (calibrated(ensemble.AdaBoostClassifier(n_estimators=3)), THREE),
    "temperature of votes": (calibrated(small("forest", max_depth=None), "temperature"), TWO),
    "temperature of margins": (calibrated(small("binned"), "temperature"), TWO),
    "temperature of classes": (calibrated(small("boosted"), "temperature"), THREE),
    "threshold of the first class": (
        FixedThresholdClassifier(small("forest"), threshold=0.3, pos_label="no"),
        TWO,
    ),
    "threshold on a margin": (
        FixedThresholdClassifier(
            small("boosted"), threshold=0.1, response_method="decision_function", pos_label="no"
        ),
        TWO,
    ),
    "tuned for class 1": (
        TunedThresholdClassifierCV(small("forest"), scoring="f1", cv=2, thresholds=9),
        (1, 2),
    ),
    "hard vote": (ensemble.VotingClassifier(members("Classifier", "forest", "xgboost", "boosted")), THREE),
    "stack of classes": (stack(), THREE),
    "stack on margins": (stack(libraries=("boosted", "binned"), stack_method="decision_function"), THREE),
    "stack on labels": (stack(stack_method="predict"), TWO),
    "stack without probabilities": (stack(linear_model.RidgeClassifier()), THREE),
    "stack under SGD": (stack(linear_model.SGDClassifier("log_loss", alpha=0.1, random_state=0)), THREE),
    "stack under Huber": (
        stack(linear_model.SGDClassifier("modified_huber", alpha=0.1, random_state=0)),
        TWO,
    ),
    "stack under LDA": (stack(LinearDiscriminantAnalysis(), stack_method="predict"), THREE),
    "calibrated bag": (calibrated(ensemble.BaggingClassifier(small("boosted"), 2, random_state=0)), TWO),
}
NESTED = {
    "calibrated pipeline": (calibrated(prepared(small("xgboost")), "isotonic", cv=3), (0, 1)),
    "pipeline of a calibration": (prepared(calibrated(small("lightgbm"))), TWO),
    "calibrated pipeline of a stack": (calibrated(prepared(stack(linear_model.LogisticRegression()))), TWO),
    "threshold of a calibrated search": (
        FixedThresholdClassifier(
            calibrated(
                search(prepared(small("forest")), randomforestclassifier__max_depth=[2]), ensemble=False
            ),
            threshold=0.3,
        ),
        TWO,
    ),
    "search of a target": (
        search(
            target(prepared(small("lightgbm", "Regressor")), func=np.log, inverse_func=np.exp),
            check_inverse=[False],
        ),
        None,
    ),
    "vote of pipelines": (
        ensemble.VotingRegressor(
            [
                ("scaled", prepared(small("forest", "Regressor"), ["debt", "income"])),
                (
                    "aged",
                    make_pipeline(
                        make_column_transformer(
                            (preprocessing.OneHotEncoder(handle_unknown="ignore"), ["age"])
                        ),
                        small("forest", "Regressor"),
                    ),
                ),
                (
                    "plain",
                    make_pipeline(
                        make_column_transformer(("passthrough", ["age", "debt"])),
                        small("binned", "Regressor"),
                    ),
                ),
            ]
        ),
        None,
    ),
}


def fitted(case, rows=X):
    model, labels = case
    whole = hasattr(model, "estimator") and "XGB" in repr(model) and labels
    return model.fit(
        rows, TARGET if labels is None else graded(TARGET, range(len(labels)) if whole else labels)
    )


def assert_live_and_saved(model, rows, folder, circuits=False):
    forest = load(model)
    assert_predicts(forest, model, rows, circuits)
    assert load(written(folder, dumped(model))).schema == forest.schema
    assert_predicts(load(folder / "model"), model, rows)
    return forest


@pytest.mark.parametrize("name", SECRET)
def test_what_is_linear_stays_secret_in_one_forest(name, tmp_path):
    model = fitted(SECRET[name])
    schema = assert_live_and_saved(
        model, FRESH[NUMBERS], tmp_path, circuits=name in ("vote", "bag", "stack")
    ).schema
    assert not schema.formulas and schema.outputs == len(schema.classes or [None])
    assert [feature.name for feature in schema.features] == NUMBERS


@pytest.mark.parametrize("name", PUBLISHED)
def test_the_rest_is_a_formula_by_the_row_and_in_bulk(name, tmp_path):
    if name == "temperature":
        pytest.importorskip("sklearn", minversion="1.8")
    forest = assert_live_and_saved(fitted(PUBLISHED[name]), FRESH[NUMBERS], tmp_path, circuits=True)
    assert forest.schema.formula and any(note.startswith("published formula") for note in forest.notes)


@pytest.mark.slow
@pytest.mark.parametrize("name", FURTHER)
def test_further_kinds(name, tmp_path):
    assert_live_and_saved(fitted(FURTHER[name]), X, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("name", NESTED)
def test_they_nest_with_pipelines_and_searches(name, tmp_path):
    rows = FRESH.assign(city=FRESH.city.mask(FRESH.index < 9, "Graz").mask(FRESH.index < 3, "Ulm"))
    assert_live_and_saved(fitted(NESTED[name], ROWS), rows, tmp_path)


def test_a_skops_file_and_a_frozen_member(tmp_path):
    member = small("boosted").fit(X[:120], graded(TARGET)[:120])
    model = CalibratedClassifierCV(FrozenEstimator(member), method="isotonic").fit(
        X[120:], graded(TARGET)[120:]
    )
    forest = load(written(tmp_path, skops.io.dumps(model)))
    assert_predicts(forest, model, X)
    assert forest.schema.outputs == 1
    unfitted = FixedThresholdClassifier(member, threshold=0.45)
    assert_predicts(load(unfitted), unfitted, X)


def test_several_targets():
    both = np.c_[TARGET, TARGET**2]
    for model in (
        MultiOutputRegressor(small("lightgbm", "Regressor")),
        target(small("forest", "Regressor"), func=np.log, inverse_func=np.exp),
    ):
        assert_predicts(load(model.fit(X, both)), model, X)


def test_a_member_in_float32_keeps_its_roundings_beside_one_in_float64():
    rows = X.to_numpy()
    model = ensemble.VotingRegressor(members("Regressor", "xgboost", "forest", "lightgbm")).fit(rows, TARGET)
    near = awkward(load(model), rows, values=(), copies=1).astype(np.float32)
    # Halfway to the next float32, and a float64 to either side of that.
    halves = (near.astype(float) + np.nextafter(near, np.inf)) / 2
    assert_predicts(
        load(model), model, np.vstack([halves, np.nextafter(halves, 0), np.nextafter(halves, np.inf)])
    )


@pytest.mark.parametrize(
    "wrap",
    [
        lambda m: FixedThresholdClassifier(m, threshold=0.6),
        lambda m: CalibratedClassifierCV(FrozenEstimator(m), method="isotonic"),
    ],
)
@pytest.mark.parametrize("copies", [13, 17])  # A vote rounds down in one, and up in the other.
def test_ties_survive_the_roundings_of_many_votes(wrap, copies):
    rows, labels = np.arange(20.0)[:, None], np.arange(20) % 2
    member = ensemble.RandomForestClassifier(5, random_state=0).fit(rows, labels)
    member.estimators_ *= copies
    model = wrap(member)
    if not isinstance(model, FixedThresholdClassifier):
        # The curve is exactly one half up to a vote of 0.6, and then rises.
        high = member.predict_proba(rows)[:, 1] > 0.7
        model.fit(np.vstack([rows, rows]), np.r_[np.ones(20, int), high])
    forest = load(model)
    scores = batch_scores(small_plan(forest), keys_of(forest, rows))
    assert 0.6 in member.predict_proba(rows)
    assert links.predict(forest.schema, scores).tolist() == model.predict(rows).tolist()
    np.testing.assert_allclose(
        links.predict_proba(forest.schema, scores), model.predict_proba(rows), atol=1e-9
    )


def test_a_client_gets_no_score_that_the_formula_does_not_need():
    assert load(fitted((calibrated(small("forest"), ensemble=False), TWO))).schema.outputs == 1
    # Both forests' votes are one score, and their weights are not in the formula.
    voters = [("a", small("forest")), ("b", DecisionTreeClassifier(max_depth=2)), ("c", small("xgboost"))]
    model = fitted((ensemble.VotingClassifier(voters, voting="soft", weights=[5, 2, 3]), TWO))
    schema = load(model).schema
    numbers = {number for each in schema.formula.instructions for number in each.numbers}
    assert schema.outputs == 2 and 0.3 in numbers and not numbers & {0.5, 0.2}


def test_a_stack_without_probabilities_says_so():
    forest = load(fitted(FURTHER["stack without probabilities"]))
    with pytest.raises(InputError, match="no probabilities"):
        links.predict_proba(forest.schema, scores_of(forest, X))


class Contrary(ensemble.VotingRegressor):
    def predict(self, rows):
        return -super().predict(rows)


@pytest.mark.parametrize(
    ("case", "message"),
    [
        ((stack(passthrough=True), TWO), "passthrough=False"),
        ((stack(small("forest")), TWO), "final_estimator has a RandomForestClassifier.*LogisticRegression"),
        (
            (ensemble.VotingClassifier([("line", linear_model.LogisticRegression())], voting="soft"), TWO),
            "member 'line': LogisticRegression is not made of trees",
        ),
        ((calibrated(linear_model.RidgeClassifier()), TWO), "RidgeClassifier is not made of trees"),
        ((target(func=np.arcsinh, inverse_func=np.vectorize(np.sinh)), None), '--derive "prediction = '),
        ((Contrary(members("Regressor", "forest")), None), "predicts otherwise"),
    ],
)
def test_what_is_refused_gets_its_cause(case, message):
    with pytest.raises(Exception, match=message) as caught:
        load(fitted(case))
    assert caught.typename == "ModelError"


def test_one_from_a_later_release_needs_a_proof(tmp_path, monkeypatch):
    model = fitted(PUBLISHED["sigmoid"])
    monkeypatch.setattr("sklearn.base.__version__", "1.99.0")
    assert "may join its members' answers otherwise" in refusal_of(written(tmp_path, dumped(model)))


def test_an_unfitted_wrapper_is_refused():
    assert "call fit first" in refusal_of(calibrated(small("forest")))
