"""`check`: a model is served only if it gives the original's answers on the owner's rows."""

import numpy as np
import pytest
import xgboost
from sklearn.calibration import CalibratedClassifierCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from silentwood import InputError, load
from silentwood.rows.output import OutputLines
from support.loans import NUMBERS, RATIO, answered, graded, loans, small, with_ratio
from support.natives import scores_of
from support.saved import refusal_of

pytestmark = pytest.mark.filterwarnings("ignore:passing over")

ROWS, TARGET = loans()
X = ROWS[NUMBERS]
CLASSIFIER = small("forest").fit(X, graded(TARGET, ("a", "b", "c")))
REGRESSOR = small("xgboost", "Regressor", n_estimators=30).fit(X, TARGET)


def passes(model, check, **options):
    return next(note for note in load(model, check=check, **options).notes if "original's answers" in note)


@pytest.mark.parametrize("model", [CLASSIFIER, REGRESSOR])
@pytest.mark.parametrize("raw", [False, True])
def test_what_predict_writes_is_a_proof(model, raw, tmp_path):
    forest = load(model)
    lines, kept = OutputLines(forest.schema, raw, NUMBERS), [f"{a},{b},{c}," for a, b, c in X.to_numpy()]
    (tmp_path / "proof.csv").write_text(lines.header() + lines.text(kept, scores_of(forest, X)))
    assert "all 240 rows" in passes(model, tmp_path / "proof.csv")


@pytest.mark.parametrize(
    ("model", "column", "change"),
    [
        (REGRESSOR, "prediction", lambda value: value * 1.0002),
        (REGRESSOR, "prediction", lambda value: np.nan),
        (CLASSIFIER, "proba_b", lambda value: value + 2e-5),
        (CLASSIFIER, "prediction", lambda label: "a" if label == "c" else "c"),
    ],
)
def test_the_first_row_that_differs_is_named(model, column, change, tmp_path):
    proof = answered(model, ROWS, X)
    for row in (70, 200):
        proof.loc[row, column] = change(proof.loc[row, column])
    proof.to_csv(tmp_path / "proof.csv", index=False)
    assert f"row 70, column '{column}': the original gave" in refusal_of(model, check=proof)
    message = refusal_of(model, check=tmp_path / "proof.csv")
    assert f"proof.csv, line 72, column '{column}'" in message and "on 2 of 240 rows" in message


def test_answers_may_be_partial_or_rounded():
    proof = answered(CLASSIFIER, X)
    assert "labels alone" not in passes(CLASSIFIER, proof.rename(columns=str.title))
    assert "labels alone" in passes(CLASSIFIER, proof[[*NUMBERS, "prediction"]])
    assert "labels alone" not in passes(CLASSIFIER, proof[[*NUMBERS, "proba_c"]].round({"proba_c": 4}))
    assert "the original gave" in refusal_of(
        CLASSIFIER, check=proof.round({"proba_c": 1})[[*NUMBERS, "proba_c"]]
    )


def test_answers_are_not_features_of_a_model_without_names():
    model = small("forest", "Regressor").fit(X.to_numpy(), TARGET)
    assert passes(model, answered(model, X, X.to_numpy())[["prediction", *NUMBERS]])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda proof: proof[NUMBERS], "columns called 'prediction', 'proba_a'.*none of them"),
        (lambda proof: proof.rename(columns={"proba_a": "proba_0"}), "has 'proba_0'"),
        (lambda proof: proof.assign(prediction=proof.proba_a), "one of the model's labels"),
        (lambda proof: proof[:0], "no rows"),
        (lambda proof: proof.drop(columns="age"), "lacks 1 column"),
    ],
)
def test_a_proof_that_proves_nothing_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        load(CLASSIFIER, check=change(answered(CLASSIFIER, X)))


def test_the_rows_settle_the_float_type_of_formulas():
    features = with_ratio(X.astype(np.float32))
    model = small("xgboost", "Regressor", n_estimators=20).fit(features[["ratio"]], TARGET)
    proof = answered(model, X, features[["ratio"]])
    assert "only with its formulas in float32" in passes(model, proof, derive=RATIO)
    assert "the original gave" in refusal_of(model, check=proof, derive=RATIO, dtype="float64")


def test_the_rows_settle_the_float_type_of_steps():
    model = make_pipeline(StandardScaler(), small("xgboost", "Regressor", n_estimators=20))
    proof = answered(model.fit(X, TARGET), X, X.astype(np.float32))
    assert "only with --dtype float32" in passes(model, proof)


def test_the_rows_settle_how_many_trees_answer(tmp_path):
    training, held = xgboost.DMatrix(X[:99], TARGET[:99]), xgboost.DMatrix(X[99:], TARGET[99:])
    options = {"evals": [(held, "held")], "early_stopping_rounds": 2, "verbose_eval": False}
    booster = xgboost.train({"nthread": 1, "eta": 0.9}, training, 30, **options)
    booster.save_model(tmp_path / "model.json")
    assert "only with --all-trees" in passes(
        tmp_path / "model.json", X.assign(prediction=booster.predict(xgboost.DMatrix(X)))
    )


def test_a_steep_calibration_of_sums_in_float32_is_not_refused():
    rows, target = loans(1500)
    model = CalibratedClassifierCV(small("xgboost", n_estimators=60, max_depth=5), method="isotonic", cv=2)
    assert passes(model.fit(rows[NUMBERS], graded(target)), answered(model, rows[NUMBERS]))


def test_the_proof_is_of_the_model_before_it_is_narrowed_or_decides():
    assert passes(REGRESSOR, answered(REGRESSOR, X), bits=16, ranges=X, bands=[9.0])
