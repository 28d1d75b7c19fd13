import lightgbm as lgb
import numpy as np
import pytest
import scipy.sparse

from silentwood.errors import ModelError
from silentwood.forest import links
from silentwood.importers.loading import load
from support.natives import ODD_CODES, assert_close, assert_matches, awkward, frame, sample, scores_of

SMALL = {"n_estimators": 4, "num_leaves": 12, "min_child_samples": 3, "n_jobs": 1, "verbose": -1}
CATEGORICAL = {**SMALL, "min_data_per_group": 2, "cat_smooth": 1}
FOREST = {**SMALL, "boosting_type": "rf", "subsample": 0.6, "subsample_freq": 1}
X, BINARY, TARGET = sample(gaps=0.1)
THREE = sample(classes=3)[1]
WORDS = np.array(["low", "mid", "high"])[THREE]


@pytest.mark.parametrize(
    "objective",
    [
        *["regression", "regression_l1", "huber", "fair", "quantile", "mape", "poisson", "gamma", "tweedie"],
        *["cross_entropy", "cross_entropy_lambda"],
    ],
)
def test_regression_objectives(objective):
    model = lgb.LGBMRegressor(objective=objective, **SMALL).fit(X, TARGET / TARGET.max())
    assert_matches(load(model), model, awkward(load(model), X))


@pytest.mark.parametrize(
    ("model", "target"),
    [
        pytest.param(lgb.LGBMClassifier(**SMALL), BINARY == 1, id="binary"),
        pytest.param(lgb.LGBMClassifier(sigmoid=0.7, **SMALL), BINARY, id="sigmoid"),
        pytest.param(lgb.LGBMClassifier(**SMALL), WORDS, id="words"),
        pytest.param(lgb.LGBMClassifier(objective="multiclassova", sigmoid=1.5, **SMALL), THREE, id="ova"),
        pytest.param(lgb.LGBMClassifier(**FOREST), THREE, id="forest"),
        pytest.param(lgb.LGBMRegressor(**FOREST), TARGET, id="regression-forest"),
        pytest.param(lgb.LGBMRegressor(boosting_type="dart", skip_drop=0, **SMALL), TARGET, id="dart"),
        pytest.param(lgb.LGBMRegressor(reg_sqrt=True, **SMALL), TARGET - 1.5, id="sqrt"),
        pytest.param(lgb.LGBMRegressor(objective=lambda y, p: (p - y, y**0), **SMALL), TARGET, id="custom"),
        pytest.param(lgb.LGBMRegressor(min_split_gain=1e9, **SMALL), TARGET, id="no-split"),
    ],
)
def test_objects_and_files(model, target, tmp_path):
    forest = load(model.fit(X, target))
    rows = awkward(forest, X)
    assert_matches(forest, model, rows)
    model.booster_.save_model(tmp_path / "model.txt")
    saved = load(tmp_path / "model.txt")
    np.testing.assert_array_equal(scores_of(saved, rows), scores_of(forest, rows))
    assert (saved.schema.link, saved.schema.named) == (forest.schema.link, False)
    assert len(saved.schema.classes or ()) == len(forest.schema.classes or ())


def test_a_ranker():
    model = lgb.LGBMRanker(**SMALL).fit(X, THREE, group=[100, 100])
    assert_matches(load(model), model, X)


@pytest.mark.parametrize("gaps", [0, 0.1])
@pytest.mark.parametrize("mode", [{}, {"zero_as_missing": True}, {"use_missing": False}], ids=str)
def test_each_kind_of_missing_value(mode, gaps):
    rows, _, target = sample(gaps=gaps)
    model = lgb.LGBMRegressor(**mode, **SMALL).fit(rows, target)
    forest = load(model)
    assert_matches(forest, model, awkward(forest, rows))
    assert_matches(forest, model, scipy.sparse.csr_matrix(np.where(rows > 0.5, 0, rows)))


@pytest.mark.parametrize("spread", [1, 8])
def test_categories_given_as_codes(spread):
    rows = X * np.array([1, 1, 1, spread], np.float32)
    model = lgb.LGBMRegressor(**CATEGORICAL).fit(rows, TARGET, categorical_feature=[3])
    forest = load(model)
    assert_matches(forest, model, np.vstack([awkward(forest, rows), awkward(forest, rows, ODD_CODES)]))


@pytest.mark.parametrize("ordered", [False, True])
def test_categories_match_by_value_and_an_unseen_one_is_missing(ordered, tmp_path):
    rows, labels = frame()
    rows["town"] = rows.town.cat.rename_categories({"town a": "São Paulo"})
    if ordered:
        rows["zone"] = rows.zone.cat.as_ordered()
    model = lgb.LGBMClassifier(**CATEGORICAL).fit(rows, labels)
    model.booster_.save_model(tmp_path / "model.txt")
    strange = rows.assign(
        town=rows.town.cat.rename_categories({"town j": "elsewhere"}),
        zone=rows.zone.cat.rename_categories({70: 71}),
    )
    for forest in (load(model), load(tmp_path / "model.txt")):
        assert_matches(forest, model, rows)
        assert_matches(forest, model, strange)


def test_a_vocabulary_that_fits_two_columns_is_refused():
    rows, labels = frame()
    rows = rows.assign(zone=rows.zone.cat.as_ordered(), flag=np.arange(len(rows)) % 2)
    with pytest.raises(ModelError, match="which columns"):
        load(lgb.LGBMClassifier(**SMALL).fit(rows, labels))
    model = lgb.LGBMClassifier(**SMALL).fit(rows, labels, categorical_feature=["town", "zone"])
    assert_matches(load(model), model, rows)


def test_a_booster_stops_at_its_best_iteration():
    booster = lgb.train(
        {"objective": "binary", "learning_rate": 1, "early_stopping_round": 3, "verbose": -1, "n_jobs": 1},
        lgb.Dataset(X[:100], BINARY[:100]),
        valid_sets=[lgb.Dataset(X[100:], BINARY[100:])],
        keep_training_booster=True,
    )
    assert booster.best_iteration < booster.num_trees()
    for forest, rounds in [(load(booster), None), (load(booster, all_trees=True), -1)]:
        ours = links.predict_proba(forest.schema, scores_of(forest, X))[:, 1]
        assert_close(ours, booster.predict(X, num_iteration=rounds))


def test_what_is_unsupported_is_named():
    with pytest.raises(ModelError, match="linear trees"):
        load(lgb.LGBMRegressor(linear_tree=True, **SMALL).fit(X, TARGET))
    with pytest.raises(ModelError, match="LGBMRegressor is not fitted"):
        load(lgb.LGBMRegressor())
    with pytest.raises(ModelError, match="only XGBoost"):
        load(lgb.LGBMRegressor(**SMALL).fit(X, TARGET), missing=-999)
