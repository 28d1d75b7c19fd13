"""What a file does not record and its owner supplies: categories, and that there was a base margin."""

import json

import lightgbm as lgb
import numpy as np
import pandas as pd
import pytest
import xgboost as xgb

from silentwood.api.cluster import cluster
from silentwood.api.load import load
from silentwood.cli.options.model import open_model
from silentwood.errors import ModelError
from support.natives import assert_close, assert_matches, sample, scores_of

SMALL = {"n_estimators": 3, "max_depth": 4, "n_jobs": 1}
LIGHT = {**SMALL, "verbose": -1, "min_child_samples": 3, "min_data_per_group": 2, "cat_smooth": 1}


def reviews(regions):
    random = np.random.default_rng(0)
    stars, region = random.integers(1, 6, 300), random.choice(regions, 300)
    rows = pd.DataFrame({"stars": pd.Categorical(stars, ordered=True), "region": region})
    return rows, 10.0 * stars + 3 * (region % 3)


def without_categories(model, path):
    """As XGBoost before 3.1 saved it."""
    document = json.loads(model.get_booster().save_raw("json"))
    del document["learner"]["gradient_booster"]["model"]["cats"]
    path.write_text(json.dumps(document))
    return path


@pytest.mark.parametrize("regions", [range(4), range(1, 5), range(5), range(1, 4)], ids=str)
def test_a_lightgbm_vocabulary_that_fits_two_columns_is_placed_by_the_training_rows(regions, tmp_path):
    rows, target = reviews(regions)
    model = lgb.LGBMRegressor(**LIGHT).fit(rows, target, categorical_feature=["region"])
    with pytest.raises(ModelError, match=r"which columns.*--categories"):
        load(model)
    rows.assign(label=target).to_csv(tmp_path / "rows.csv", index=False)
    for source in (rows, tmp_path / "rows.csv"):
        forest = load(model, categories=source)
        assert [feature.categories for feature in forest.schema.features] == [(1, 2, 3, 4, 5), None]
        assert_matches(forest, model, rows)
    with pytest.raises(ModelError, match="do not hold the model's categories"):
        load(model, categories=rows.assign(stars=77, region=99))


def test_a_likely_place_is_taken_with_a_note():
    rows, target = reviews([0, 1])
    model = lgb.LGBMRegressor(**LIGHT).fit(rows := rows.assign(stars=rows.stars.cat.as_unordered()), target)
    assert "fit 'stars' best" in load(model).notes[0]
    assert not load(model, categories=rows).notes
    assert_matches(load(model), model, rows)


def test_an_xgboost_file_without_categories_says_so_and_takes_them_from_rows(tmp_path):
    random = np.random.default_rng(0)
    month, size = random.integers(1, 13, 300), random.integers(3, size=300)
    sizes = pd.Categorical.from_codes(size, ["small", "medium", "large"])
    rows = pd.DataFrame({"month": pd.Categorical(month), "size": sizes, "x": random.random(300)})
    model = xgb.XGBRegressor(**SMALL, enable_categorical=True).fit(rows, 10 * (month % 4) + 7 * size)
    path = without_categories(model, tmp_path / "model.json")
    assert "no categories for 'month', 'size'" in load(path).notes[0]
    rows.to_parquet(tmp_path / "rows.parquet")
    for source in (rows, tmp_path / "rows.parquet"):
        assert_matches(load(path, categories=source), model, rows)
    with pytest.raises(ModelError, match="hold 2 categories of 'month'"):
        load(path, categories=rows.assign(month=month % 2))


def test_clustering_takes_the_categories_and_passes_on_the_notes(tmp_path):
    month = np.random.default_rng(0).integers(1, 13, 200)
    pair = pd.DataFrame({"month": pd.Categorical(month)}), 10.0 * (month % 4)
    model = xgb.XGBRegressor(**SMALL, enable_categorical=True).fit(*pair)
    path = without_categories(model, tmp_path / "model.json")
    with pytest.warns(UserWarning, match="no categories for 'month'"):
        cluster(path, pair, pair, intensity=0)
    pair[0].to_csv(tmp_path / "rows.csv", index=False)
    with pytest.warns(UserWarning, match="'month' in sorted order"):
        clustered = cluster(path, pair, pair, intensity=0, categories=tmp_path / "rows.csv")
    native = cluster(model, pair, pair, intensity=0)
    assert clustered.after == pytest.approx(native.after)


def test_categories_from_text_are_sorted_as_pandas_sorts_them(tmp_path, capsys):
    lines = [
        f"{month},{town},{month % 5 + len(town)}"
        for month in range(12, 0, -1)
        for town in ["São", "", "Bo", "bo", "?", "none", "NA"]
    ]
    (tmp_path / "rows.csv").write_text("\n".join(["month,town,y", *lines]), encoding="utf-8")
    rows = pd.read_csv(tmp_path / "rows.csv")
    target, rows = rows.pop("y"), rows.astype("category")
    model = xgb.XGBRegressor(**SMALL, enable_categorical=True).fit(rows, target)
    model.save_model(tmp_path / "garbled.json")
    for path in (without_categories(model, tmp_path / "model.json"), tmp_path / "garbled.json"):
        forest = open_model(path, categories=tmp_path / "rows.csv")
        codes = np.column_stack([rows[name].cat.codes.replace(-1, np.nan) for name in rows])
        assert_close(scores_of(forest, rows)[:, 0], model.predict(codes, validate_features=False))
        said = capsys.readouterr().err
        assert "every client can read the categories of 'month' (12), 'town' (5)" in said
        assert "'Bo' and 'bo', which differ only in case" in said


def test_classes_that_differ_only_in_case_get_one_warning():
    X, labels, _ = sample(classes=3)
    forest = load(load(lgb.LGBMClassifier(**LIGHT).fit(X, np.array(["Yes", "no", "yes"])[labels])))
    assert len(forest.notes) == 1 and "classes include 'Yes' and 'yes'" in forest.notes[0]


def test_a_base_margin_takes_the_place_of_the_base_score(tmp_path):
    X, _, target = sample()
    offset = np.log(np.linspace(0.5, 3, len(X)))
    model = xgb.XGBRegressor(objective="count:poisson", **SMALL).fit(X, target, base_margin=offset)
    model.save_model(tmp_path / "model.json")
    assert "--base-margin" in load(tmp_path / "model.json").notes[0]
    for source in (model, model.get_booster(), tmp_path / "model.json"):
        forest = load(source, base_margin=True)
        assert len(forest.notes) == 1
        assert_close(np.exp(scores_of(forest, X)[:, 0] + offset), model.predict(X, base_margin=offset))
    with pytest.raises(ModelError, match="only XGBoost"):
        load(lgb.LGBMRegressor(**LIGHT).fit(X, target), base_margin=True)
