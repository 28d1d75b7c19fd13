import os

import pytest
from sklearn.datasets import load_iris


@pytest.fixture(scope="session")
def require():
    """Skips where something is absent, except in CI, which must run these tests."""

    def check(present, reason):
        if not present:
            (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)

    return check


@pytest.fixture(scope="session")
def iris(tmp_path_factory):
    """A model file, a row of each class, and XGBoost's margins for them."""
    import xgboost

    X, y = load_iris(return_X_y=True)
    model = xgboost.XGBClassifier(n_estimators=2, max_depth=2, n_jobs=1).fit(X, y)
    path, rows = tmp_path_factory.mktemp("iris") / "model.json", X[[0, 60, 120]]
    model.save_model(path)
    return path, rows, model.predict(rows, output_margin=True)
