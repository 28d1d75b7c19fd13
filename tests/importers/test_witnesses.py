"""The float type of a scaler that stands before an ensemble, whose members' thresholds are unlike."""

import lightgbm
import numpy as np
import pandas as pd
import pytest
import xgboost
from sklearn.ensemble import BaggingRegressor, RandomForestRegressor, VotingRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from silentwood import load
from support.saved import assert_predicts

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FOREST = RandomForestRegressor(6, max_depth=5, random_state=0)
LIGHTGBM = lightgbm.LGBMRegressor(n_estimators=3, verbose=-1, n_jobs=1)
XGBOOST = xgboost.XGBRegressor(n_estimators=4, max_depth=3, n_jobs=1)


@pytest.mark.parametrize(
    ("ensemble", "dtype"),
    [
        (VotingRegressor([("a", FOREST), ("b", LIGHTGBM)]), "float64"),
        (VotingRegressor([("a", XGBOOST), ("b", XGBOOST)]), "float32"),
        (BaggingRegressor(XGBOOST, n_estimators=2, random_state=0), "float32"),
    ],
)
def test_the_type_of_training_is_told_through_an_ensemble(ensemble, dtype):
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"age": random.integers(18, 70, 300), "pay": random.lognormal(8, 1, 300).round(2)})
    rows = rows.astype(dtype)
    model = make_pipeline(StandardScaler(), ensemble).fit(rows, rows.age / 20 + np.log(rows.pay))
    forest = load(model)
    assert f"round in {dtype}" in " ".join(forest.notes)
    assert_predicts(forest, model, rows)
