"""Files that other people saved, against their native libraries."""

import json

import lightgbm as lgb
import numpy as np
import pandas as pd
import pytest
import treelite
import xgboost as xgb
from sklearn.ensemble import RandomForestClassifier

from silentwood import load
from silentwood.errors import ModelError
from silentwood.forest import links
from silentwood.forest.order_keys import ABSENT, key_values, order_keys, value_type
from support.natives import assert_close, assert_matches, circuit_scores, scores_of


def rows_for(forest, count=400):
    """Each cell is missing, 0, on one of its feature's cuts or just above it, or the code of a category."""
    random = np.random.default_rng(0)
    bits = forest.schema.bits
    choices = [{np.nan, 0.0} for _ in forest.schema.features]
    for tree in forest.trees:
        for feature, cuts in zip(tree.feature, tree.cuts, strict=True):
            choices[feature].update(
                key_values([cut + step for cut in cuts if cut > ABSENT for step in (0, 1)], bits)
            )
    columns = [
        [np.nan, *range(len(feature.categories))] if feature.categories else np.sort(list(values))
        for feature, values in zip(forest.schema.features, choices, strict=True)
    ]
    return np.column_stack([random.choice(column, count) for column in columns]).astype(value_type(bits))


def check(forest, rows, margins, probabilities):
    scores = forest.scores(order_keys(rows, forest.schema.bits))
    assert_close(links.raw(forest.schema, scores), margins)
    ours = links.predict_proba(forest.schema, scores)
    assert_close(ours if probabilities.ndim == 2 else ours[:, 1], probabilities)
    named = rows[:3].astype(object)
    for column, feature in enumerate(forest.schema.features):
        if feature.categories:
            named[:, column] = [None if np.isnan(c) else feature.categories[int(c)] for c in rows[:3, column]]
    assert_close(links.raw(forest.schema, circuit_scores(forest, named)), margins[:3])


def check_booster(forest, booster, rounds=0):
    rows = rows_for(forest)
    options = {"iteration_range": (0, rounds), "validate_features": False}
    margins = booster.inplace_predict(rows, predict_type="margin", **options)
    check(forest, rows, margins, booster.inplace_predict(rows, **options))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("name", "rounds"),
    [
        ("xgb_1.3_dart_binary.json", 0),
        ("xgb_2.0_binary_categorical.ubj", 0),
        ("xgb_2.0_binary_earlystop.ubj", 236),
        ("xgb_3.1_multiclass_vector_base.json", 0),
    ],
)
def test_xgboost_files(models_folder, name, rounds):
    booster = xgb.Booster(model_file=models_folder / name)
    check_booster(load(models_folder / name), booster, rounds)
    if rounds:
        check_booster(load(models_folder / name, all_trees=True), booster)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_whole_floats_as_integers(models_folder):
    path = models_folder / "xgb_1.6_binary_earlystop.json"
    document = json.loads(path.read_text())
    for tree in document["learner"]["gradient_booster"]["model"]["trees"]:
        for field in ("base_weights", "loss_changes", "split_conditions", "sum_hessian"):
            tree[field] = list(map(float, tree[field]))
    check_booster(load(path), xgb.Booster(model_file=bytearray(json.dumps(document).encode())), 28)


def test_dart_under_the_name_gbtree(models_folder):
    """XGBoost before 3.3 applies the weights only if they are where dart kept them."""
    path = models_folder / "xgb_3.4_dart_softprob_vector_base.json"
    document = json.loads(path.read_text())
    gbtree = document["learner"]["gradient_booster"]
    weights = gbtree["model"].pop("weight_drop")
    document["learner"]["gradient_booster"] = {"name": "dart", "gbtree": gbtree, "weight_drop": weights}
    assert "Consultant" in load(path).schema.features[1].categories
    check_booster(load(path), xgb.Booster(model_file=bytearray(json.dumps(document).encode())))


def test_the_old_binary_format(models_folder):
    path = models_folder / "xgb_legacy_binary.model"
    native, rows = treelite.frontend.load_xgboost_model_legacy_binary(path), rows_for(load(path))
    margins = treelite.gtil.predict(native, rows, pred_margin=True).ravel()
    check(load(path), rows, margins, treelite.gtil.predict(native, rows).ravel())


@pytest.mark.parametrize(
    "name", ["lgb_v2_multiclass_categorical.txt", "lgb_v4_binary_missing_categorical.txt"]
)
def test_lightgbm_files(models_folder, name):
    booster, forest = lgb.Booster(model_file=models_folder / name), load(models_folder / name).wide
    rows = rows_for(forest)
    check(forest, rows, booster.predict(rows, raw_score=True), booster.predict(rows))


@pytest.mark.parametrize(
    ("name", "cause"), [("xgb_3.1_gblinear.json", "'gblinear'"), ("xgb_dump_breast.json", "save_model")]
)
def test_refusals(models_folder, name, cause):
    with pytest.raises(ModelError, match=cause):
        load(models_folder / name)


def test_an_unpruned_random_forest_on_adult(data_folder):
    table = pd.read_csv(data_folder / "adult.csv.gz")
    labels = table.pop("label")
    rows = table.apply(
        lambda column: column.astype("category").cat.codes if column.dtype.kind == "O" else column
    )
    model = RandomForestClassifier(2, bootstrap=False, max_features=1, random_state=0)
    forest = load(model.fit(rows[:-1000], labels[:-1000]))
    assert min(tree.get_n_leaves() for tree in model.estimators_) > 8192
    assert_matches(forest, model, rows[-1000:], scores_of(forest, rows[-1000:]))
    assert_matches(forest, model, rows[-3:], circuit_scores(forest, rows[-3:]))
