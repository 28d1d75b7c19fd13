"""Text that a LabelEncoder or a DictVectorizer turned into numbers, against the owner's own preparation."""

from types import SimpleNamespace

import numpy as np
import pytest
from sklearn.feature_extraction import DictVectorizer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import LabelEncoder, MaxAbsScaler, StandardScaler

from silentwood import load
from support.loans import graded, loans, small
from support.saved import assert_predicts, dumped, refusal_of, written

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ROWS, TARGET = loans()
ROWS = ROWS[["age", "city", "debt"]].astype({"city": object})
CITIES = LabelEncoder().fit(ROWS.city)
LABELS = ((CITIES.transform(ROWS.city) % 2 == 1) ^ (graded(TARGET) == graded(TARGET)[0])) * 1
LABELS = np.where(ROWS.city == CITIES.classes_[1], 1, LABELS)
ODD = ROWS.assign(
    city=ROWS.city.mask(ROWS.index % 5 == 0).mask(ROWS.index % 7 == 0, "Atlantis"),
    debt=ROWS.debt.mask(ROWS.index % 3 == 0).mask(ROWS.index % 4 == 0, 0),
)


def behind(prepare, model, answer=lambda labels: labels):
    return SimpleNamespace(
        predict=lambda rows: answer(model.predict(prepare(rows))),
        predict_proba=lambda rows: model.predict_proba(prepare(rows)),
    )


def coded(rows, order=CITIES.classes_):
    return rows.assign(city=rows.city.map({city: code for code, city in enumerate(order)}))


def records(rows):
    return rows.to_dict("records")


def proof(original, rows=ROWS, label=1):
    return rows.assign(**{f"proba_{label}": original.predict_proba(rows)[:, 1]})


@pytest.mark.parametrize("library", ["xgboost", "lightgbm"])
def test_label_encoders_of_a_column_and_of_the_target(library, tmp_path):
    target = LabelEncoder().fit(["stay", "leave"])
    model = make_pipeline(StandardScaler(), small(library, "Classifier")).fit(coded(ROWS), LABELS)
    original = behind(coded, model, target.inverse_transform)
    files = [written(tmp_path, dumped(step), str(at)) for at, step in enumerate([*model, target])]
    forest = load(files, categories=ROWS, check=proof(original, label="stay"))
    assert_predicts(forest, original, ODD, circuits=library == "xgboost")


def test_codes_are_not_guessed_without_a_proof_or_against_one(tmp_path):
    def reversed_codes(rows):
        return coded(rows, CITIES.classes_[::-1])

    model = small("xgboost", "Classifier").fit(reversed_codes(ROWS), LABELS)
    forest = load(model, categories=ROWS)
    assert forest.schema == load(model).schema
    assert "add --check" in forest.notes[-1]
    assert "it differs on" in refusal_of(model, categories=ROWS, check=proof(behind(reversed_codes, model)))
    assert "--categories" in refusal_of([CITIES, model])
    assert "--categories" in refusal_of([written(tmp_path, dumped({"city": CITIES})), model])
    assert "not the model's classes" in refusal_of([model, LabelEncoder().fit([*"abc"])])


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(("library", "steps"), [("xgboost", []), ("lightgbm", [MaxAbsScaler()])])
def test_a_vectorizer_is_the_first_step(library, steps, sparse, tmp_path):
    model = make_pipeline(DictVectorizer(sparse=sparse), *steps, small(library, "Classifier"))
    original = behind(records, model.fit(records(ROWS), LABELS))
    for source in (model, [*model], written(tmp_path, dumped(model))):
        assert_predicts(load(source), original, ODD)
    model.fit(records(ODD), np.where(ODD.city.isna(), 1, LABELS))
    assert "give --check" in refusal_of(model)
    assert_predicts(load(model, check=proof(original, ODD)), original, ODD)


def test_sparse_dummies_are_not_taken_for_dense_ones():
    vectorizer = DictVectorizer()
    model = small("xgboost", "Classifier").fit(vectorizer.fit_transform(records(ROWS)), LABELS)
    model.get_booster().feature_names = vectorizer.feature_names_
    assert "sparse matrix" in refusal_of(model.get_booster(), categories=ROWS)
