"""What the owner chooses to publish: only the used features, and ranges for 16 bits."""

import lightgbm as lgb
import numpy as np
import pytest
import scipy.sparse
import xgboost as xgb
from sklearn.ensemble import RandomForestClassifier

from silentwood import load
from silentwood.cli.options.model import open_model
from silentwood.errors import InputError, ModelError
from silentwood.forest.order_keys import ABSENT, MISSING
from silentwood.forest.quantising import quantised_keys
from silentwood.forest.schema import MAX_FEATURES, check_schema
from silentwood.rows.options import ReadOptions
from support.natives import assert_matches, frame, keys_of, sample, scores_of

SMALL = {"n_estimators": 4, "max_depth": 4, "n_jobs": 1}
X, BINARY, TARGET = sample(gaps=0.1)


def test_a_very_wide_model_is_served_on_its_used_features(tmp_path, capsys):
    wide = scipy.sparse.hstack([scipy.sparse.csr_matrix((len(X), MAX_FEATURES)), np.nan_to_num(X)]).tocsr()
    model = xgb.XGBClassifier(**SMALL).fit(wide, BINARY)
    model.save_model(tmp_path / "wide.json")
    with pytest.raises(ModelError, match="--used-features-only"):
        open_model(tmp_path / "wide.json")
    forest = open_model(tmp_path / "wide.json", used_features_only=True)
    assert [feature.column - MAX_FEATURES for feature in forest.schema.features] == [0, 1, 2, 3]
    assert_matches(forest, model, wide)
    printed = capsys.readouterr()
    assert "4 of 8196 features: clients learn which" in printed.err
    assert not printed.out


def test_a_forest_with_no_split_keeps_one_feature():
    model = xgb.XGBRegressor(gamma=1e9, **SMALL).fit(X, TARGET)
    forest = load(model, used_features_only=True)
    assert len(forest.schema.features) == 1
    assert_matches(forest, model, X)


@pytest.mark.parametrize(
    "model",
    [
        xgb.XGBClassifier(**SMALL),
        xgb.XGBClassifier(feature_types=list("qqqc"), enable_categorical=True, **SMALL),
        lgb.LGBMClassifier(zero_as_missing=True, verbose=-1, **SMALL),
        RandomForestClassifier(random_state=0, **SMALL),
    ],
    ids=["xgboost", "codes", "lightgbm", "sklearn"],
)
def test_rows_that_16_bits_can_tell_apart_go_as_they_did(model):
    coarse = np.round(X, 2) * np.float32([1, 1, 0, 1])
    forest = load(model.fit(coarse, BINARY), bits=16, ranges=coarse)
    assert_matches(forest, model, coarse)
    assert_matches(forest, model, scipy.sparse.csr_matrix(np.nan_to_num(coarse)))
    assert "100.00% of labels, and the same scores on 200 of 200 rows" in forest.notes[-1]
    for tree in forest.trees:
        assert all(list(cuts) == sorted(set(cuts)) and max(cuts, default=0) < 65535 for cuts in tree.cuts)


def test_ranges_are_rounded_outward_and_values_outside_are_clamped():
    rows = np.array([[17.3, 0, 5, np.nan, -3e38], [81.9, 1, 5, np.inf, 3e38]], np.float32)
    schema = load(xgb.XGBRegressor(**SMALL).fit(np.eye(5), np.arange(5)), bits=16, ranges=rows).schema
    check_schema(schema)
    ranges = [(feature.low, feature.high) for feature in schema.features]
    assert ranges == [(17, 82), (-0.1, 1.1), (4.9, 5.1), (-1, 1), (-3.1e38, 3.1e38)]
    values = np.array([np.nan, -np.inf, 3, 17, 49.5, 82, 1e30, np.inf])
    keys = quantised_keys(schema, np.tile(values[:, None], 5))[:, 0]
    assert keys.tolist() == [MISSING, ABSENT + 1, 2, 2, 32768, 65535, 65535, 65535]


def test_a_value_outside_the_range_scores_as_the_end_of_the_range():
    model = xgb.XGBRegressor(**SMALL).fit(X, TARGET)
    forest = load(model, bits=16, ranges=np.clip(X, -0.5, 0.5))
    far = np.where(np.nan_to_num(X) > 0, 1e12, -1e12)
    ends = np.clip(far, *np.array([(feature.low, feature.high) for feature in forest.schema.features]).T)
    assert not np.allclose(model.predict(far), model.predict(ends))
    assert_matches(forest, model, ends, scores_of(forest, far))


def test_the_reported_agreement_is_that_with_the_native_library():
    rows = X.copy()
    rows[0] *= 1e5
    model = xgb.XGBClassifier(**SMALL).fit(X, BINARY)
    forest = load(model, bits=16, ranges=rows)
    same = ((scores_of(forest, rows)[:, 0] > 0) == model.predict(rows)).mean()
    assert same < 1
    assert f"{same:.2%} of labels" in forest.notes[-1]


def test_a_missing_marker_is_not_clamped_even_if_the_ranges_lack_it():
    coarse = np.round(X) * np.float32([1, 1, 0, 1])
    marked = np.nan_to_num(coarse, nan=-999)
    model = xgb.XGBClassifier(missing=-999, **SMALL).fit(marked, BINARY)
    assert_matches(load(model, bits=16, ranges=coarse), model, marked)


def test_categories_stay_exact_and_ranges_come_from_a_file(tmp_path, capsys):
    rows, labels = frame()
    rows = rows.round(2)
    model = lgb.LGBMClassifier(min_data_per_group=2, verbose=-1, **SMALL).fit(rows, labels)
    model.booster_.save_model(tmp_path / "model.txt")
    rows.assign(label=labels).to_csv(tmp_path / "rows.csv", index=False)
    forest = open_model(tmp_path / "model.txt", bits=16, ranges=tmp_path / "rows.csv")
    strange = rows.assign(town=rows.town.cat.rename_categories({"town j": "elsewhere"}))
    assert_matches(forest, model, strange)
    assert set(keys_of(forest, strange)[:, 1]) == {MISSING, *range(3, 13)}
    printed = capsys.readouterr().err
    assert "clients learn each numeric feature's range" in printed
    assert "agreement with the original model: 100.00%" in printed


def test_options_that_do_not_go_together():
    model = xgb.XGBRegressor(**SMALL).fit(X, TARGET)
    for source, options, cause in [
        (model, {"bits": 8}, "16, 32 or 64"),
        (model, {"bits": 16}, "needs --ranges"),
        (model, {"ranges": X}, "only with --bits 16"),
        (model, {"bits": 16, "ranges": X[:0]}, "row"),
        (load(model), {"all_trees": True}, "already a Forest"),
        (load(model, bits=16, ranges=X), {"bits": 16, "ranges": X}, "already at 16 bits"),
    ]:
        with pytest.raises(InputError, match=cause):
            load(source, **options)


def test_a_fault_in_the_ranges_is_placed_and_the_readers_options_mend_it(tmp_path):
    (tmp_path / "rows.csv").write_text("a,b,c,d\n1,2,3,4\n1,2,abc,4\n")
    model = xgb.XGBRegressor(**SMALL).fit(X, TARGET)
    with pytest.raises(InputError, match=r"line 3.*--na"):
        open_model(model, bits=16, ranges=tmp_path / "rows.csv")
    forest = open_model(model, bits=16, ranges=tmp_path / "rows.csv", reading=ReadOptions(missing=("abc",)))
    assert forest.schema.bits == 16
