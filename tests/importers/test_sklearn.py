import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import skops.io
from sklearn import ensemble, tree
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, LogisticRegression

from silentwood.errors import ModelError
from silentwood.importers.loading import load
from support.natives import NOT_FINITE, ODD_CODES, SPECIAL, assert_matches, awkward, frame, sample

# Checking that huge float32 values are finite, scikit-learn sums them.
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning:numpy")

X, BINARY, TARGET = sample()
GAPPY = sample(gaps=0.1)[0]
WORDS = np.array(["low", "mid", "high"])[sample(classes=3)[1]]
FEW = {"n_estimators": 4, "random_state": 0}
BINNED = {"max_iter": 4, "min_samples_leaf": 3, "max_leaf_nodes": 12}


def fitted(model, rows, target):
    model = clone(model).fit(rows, target)
    return model, load(model)


@pytest.mark.parametrize("rows", [X, GAPPY], ids=["whole", "gappy"])
@pytest.mark.parametrize(
    ("model", "target"),
    [
        (tree.DecisionTreeClassifier(random_state=0), WORDS),
        (tree.DecisionTreeRegressor(random_state=0), np.c_[TARGET, BINARY]),
        (tree.ExtraTreeClassifier(random_state=0), BINARY == 1),
        (ensemble.RandomForestClassifier(**FEW), WORDS),
        (ensemble.RandomForestClassifier(class_weight="balanced", max_depth=3, **FEW), BINARY),
        (ensemble.RandomForestClassifier(**FEW), 0 * BINARY),
        (ensemble.RandomForestRegressor(**FEW), TARGET),
        (ensemble.ExtraTreesClassifier(**FEW), BINARY),
        (ensemble.ExtraTreesRegressor(max_depth=5, **FEW), np.c_[TARGET, BINARY]),
    ],
    ids=lambda value: type(value).__name__,
)
def test_trees_and_forests(model, target, rows):
    model, forest = fitted(model, rows, target)
    assert_matches(forest, model, awkward(forest, rows, [*SPECIAL, np.nan], copies=1))
    assert_matches(forest, model, scipy.sparse.csr_matrix(np.where(X > 0.5, 0, X)))


@pytest.mark.parametrize(
    ("model", "target"),
    [
        (ensemble.AdaBoostClassifier(learning_rate=1.2, n_estimators=12), BINARY),
        (ensemble.AdaBoostClassifier(learning_rate=1.2, n_estimators=12), WORDS),
        (ensemble.AdaBoostClassifier(tree.DecisionTreeClassifier(max_depth=3), **FEW), WORDS),
        (ensemble.AdaBoostClassifier(tree.DecisionTreeClassifier(), **FEW), WORDS),
        (ensemble.GradientBoostingClassifier(**FEW), BINARY),
        (ensemble.GradientBoostingClassifier(**FEW), WORDS),
        (ensemble.GradientBoostingClassifier(loss="exponential", **FEW), BINARY),
        (ensemble.GradientBoostingClassifier(init="zero", **FEW), WORDS),
        (ensemble.GradientBoostingClassifier(n_iter_no_change=1, tol=0.1, random_state=0), BINARY),
        (ensemble.GradientBoostingRegressor(**FEW), TARGET),
        (ensemble.GradientBoostingRegressor(loss="huber", **FEW), TARGET),
        (ensemble.GradientBoostingRegressor(loss="quantile", **FEW), TARGET),
    ],
    ids=lambda value: type(value).__name__,
)
def test_boosting(model, target):
    model, forest = fitted(model, X, target)
    assert_matches(forest, model, awkward(forest, X, SPECIAL))


@pytest.mark.parametrize("categorical", [None, [3]])
@pytest.mark.parametrize(
    ("model", "target"),
    [
        (ensemble.HistGradientBoostingClassifier(**BINNED), BINARY),
        (ensemble.HistGradientBoostingClassifier(**BINNED), WORDS),
        (ensemble.HistGradientBoostingRegressor(**BINNED), TARGET),
        (ensemble.HistGradientBoostingRegressor(loss="poisson", **BINNED), TARGET),
    ],
    ids=lambda value: type(value).__name__,
)
def test_histogram_boosting(model, target, categorical):
    model, forest = fitted(clone(model).set_params(categorical_features=categorical), GAPPY, target)
    # The native encoder of categories refuses infinities.
    values = [*SPECIAL, *ODD_CODES, *(NOT_FINITE[:1] if categorical else NOT_FINITE)]
    assert_matches(forest, model, awkward(forest, GAPPY, values, copies=2))


def test_skops_files_keep_names_labels_and_categories(tmp_path):
    rows, labels = frame()
    strange = rows.assign(town=rows.town.cat.rename_categories({"town j": "elsewhere"}))
    numbers = pd.DataFrame(X, columns=list("abcd"))
    for model, tests in [
        (ensemble.HistGradientBoostingClassifier(**BINNED).fit(rows, labels), [rows, strange]),
        (ensemble.RandomForestClassifier(**FEW).fit(numbers, WORDS), [numbers]),
        (ensemble.GradientBoostingClassifier(**FEW).fit(numbers, WORDS), [numbers]),
        (ensemble.AdaBoostClassifier(**FEW).fit(numbers, WORDS), [numbers]),
    ]:
        skops.io.dump(model, tmp_path / "model.skops")
        forest = load(tmp_path / "model.skops")
        assert forest.schema == load(model).schema
        assert [feature.name for feature in forest.schema.features] == list(tests[0].columns)
        for test in tests:
            assert_matches(forest, model, test)


@pytest.mark.parametrize(
    ("model", "target", "named"),
    [
        (ensemble.AdaBoostRegressor(**FEW), TARGET, "AdaBoostRegressor.*median"),
        (ensemble.AdaBoostClassifier(LogisticRegression(), **FEW), BINARY, "LogisticRegression"),
        (ensemble.GradientBoostingRegressor(init=LinearRegression(), **FEW), TARGET, "init=LinearRegression"),
        (ensemble.IsolationForest(**FEW), None, "IsolationForest"),
        (ensemble.RandomForestClassifier(**FEW), np.c_[BINARY, BINARY], "several targets"),
    ],
)
def test_what_is_unsupported_is_named(model, target, named):
    with pytest.raises(ModelError, match=named):
        load(model.fit(X[:, :2], target))


def test_an_unfitted_model_and_a_stranger_are_named():
    with pytest.raises(ModelError, match="RandomForestRegressor is not fitted"):
        load(ensemble.RandomForestRegressor())
    with pytest.raises(ModelError, match="dict is not supported"):
        load({})
