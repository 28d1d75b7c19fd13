"""What is checked is the outermost thing that the owner gave, and nothing that it knows is lost."""

import numpy as np
import pandas as pd
import pytest
import xgboost
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import make_column_transformer
from sklearn.ensemble import AdaBoostClassifier, HistGradientBoostingRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.impute import MissingIndicator, SimpleImputer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, OrdinalEncoder, StandardScaler

from silentwood.api.load import load
from silentwood.errors import ModelError
from silentwood.importers import loading
from support.natives import scores_of
from support.pipelines import assert_same, classes_of, forests, live_and_saved, table
from support.saved import assert_predicts, dumped, written

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FRAME, SIGNAL = table(rows=120, gaps=0)
X, LABELS = FRAME[["size", "count", "price"]], classes_of(SIGNAL)


class Eager(GridSearchCV):
    def predict(self, rows):
        return (self.predict_proba(rows)[:, 1] > 0.2).astype(int)


class Plain(GridSearchCV):
    pass


def searched(kind, *steps):
    model = forests()["forest"]
    return kind(make_pipeline(*steps, model) if steps else model, {}, cv=2)


def test_a_search_with_code_of_its_own_is_refused_wherever_it_stands(tmp_path):
    coded = make_column_transformer((OneHotEncoder(), ["town"]), (StandardScaler(), ["size"]))
    for model, rows in [
        (searched(Eager), X.to_numpy()),
        (searched(Eager, coded), FRAME),
        (make_pipeline(StandardScaler(), searched(Eager)), X),
        (FrozenEstimator(searched(Eager).fit(X, LABELS)), X),
    ]:
        for source in live_and_saved(model.fit(rows, LABELS), tmp_path):
            with pytest.raises(ModelError, match=r"the Eager (predicts otherwise|may predict.*--check)"):
                load(source)


def test_a_subclass_that_changes_nothing_is_taken_live_and_from_a_file_only_with_proof(tmp_path):
    search, path = live_and_saved(searched(Plain).fit(X, LABELS), tmp_path)
    assert_same(load(search), search, X)
    assert_same(loading.load(path, proven=True), search, X)
    with pytest.raises(ModelError, match="--check"):
        load(path)


def test_code_that_goes_by_the_names_of_columns_is_given_them():
    class Halving(xgboost.XGBRegressor):
        def predict(self, rows, **options):
            return super().predict(rows.assign(size=rows["size"] / 2), **options)

    class Picky(xgboost.XGBRegressor):
        def predict(self, rows, **options):
            return super().predict(rows[["one", "two", "three"]].to_numpy() / 2, **options)

    for kind, rows, cause in [(Halving, X, "predicts otherwise"), (Picky, X.to_numpy(), "cannot be checked")]:
        with pytest.raises(ModelError, match=cause):
            load(kind(n_estimators=3, n_jobs=1).fit(rows, SIGNAL))


def test_a_method_that_is_replaced_on_the_object_is_noticed():
    for model in (searched(GridSearchCV), make_pipeline(StandardScaler(), forests()["forest"])):
        model.fit(X, LABELS).predict = lambda rows: np.zeros(len(rows), dtype=int)
        with pytest.raises(ModelError, match=r"predicts otherwise|code of its own"):
            load(model)


@pytest.mark.parametrize("library", ["tree", "xgboost", "lightgbm"])
def test_what_only_hands_rows_on_is_served_with_its_names(library, tmp_path):
    model = forests(classifier=False)[library]
    for build in [
        lambda: FrozenEstimator(model.fit(X, SIGNAL)),
        lambda: make_pipeline(make_union("passthrough"), model),
        lambda: make_pipeline(make_union("passthrough", "drop", FunctionTransformer()), model),
        lambda: make_pipeline(FunctionTransformer(validate=True), model),
        lambda: make_pipeline(FunctionTransformer(validate=True), StandardScaler(), model),
    ]:
        whole = build().fit(X, SIGNAL)
        for forest in map(load, live_and_saved(whole, tmp_path)):
            forest = forest.wide or forest
            assert_same(forest, whole, X, scores_of(forest, X[X.columns[::-1]]))


def test_imbalanced_learn_s_samplers_and_forests(tmp_path):
    pytest.importorskip("imblearn")
    from imblearn import FunctionSampler, combine, ensemble, over_sampling, pipeline, under_sampling

    rare, tree = (np.quantile(SIGNAL, 0.7) < SIGNAL).astype(int), forests()["tree"]
    few = {"n_estimators": 3, "random_state": 0}
    for model in [
        pipeline.make_pipeline(over_sampling.SMOTE(), tree),
        pipeline.make_pipeline(StandardScaler(), combine.SMOTETomek(), forests()["xgboost"]),
        pipeline.make_pipeline(
            under_sampling.RandomUnderSampler(), StandardScaler(), FunctionSampler(), tree
        ),
        ensemble.BalancedRandomForestClassifier(max_depth=4, **few),
        ensemble.RUSBoostClassifier(**few),
        ensemble.BalancedBaggingClassifier(tree, **few),
        ensemble.EasyEnsembleClassifier(estimator=AdaBoostClassifier(**few), **few),
    ]:
        for source in (*live_and_saved(model.fit(X, rare), tmp_path), written(tmp_path, dumped(model))):
            assert_predicts(load(source), model, X, circuits=source is model and "SMOTE()" in repr(model))


def towns(*gaps):
    """Each kind of gap has a target of its own."""
    cells = ["Oslo", "Oslo", "Bern", *gaps] * 30
    return pd.DataFrame({"town": cells}, dtype=object), np.resize(
        [10, 10, 50, 90, 130][: len(cells) // 30], len(cells)
    )


@pytest.mark.parametrize(
    "steps",
    [
        [SimpleImputer(strategy="most_frequent"), OneHotEncoder()],
        [SimpleImputer(strategy="most_frequent", add_indicator=True), OrdinalEncoder()],
        [make_union(MissingIndicator(), OrdinalEncoder(encoded_missing_value=-1))],
        [
            SimpleImputer(strategy="most_frequent"),
            SimpleImputer(missing_values=None, strategy="constant"),
            OneHotEncoder(),
        ],
    ],
)
def test_none_and_nan_that_the_steps_tell_apart_are_refused(steps, tmp_path):
    pipeline = make_pipeline(*steps, forests(classifier=False)["tree"]).fit(*towns(None, np.nan))
    for source in live_and_saved(pipeline, tmp_path):
        with pytest.raises(ModelError, match=r"'town' .*held both None and NaN"):
            load(source)


def test_none_and_nan_that_fare_alike_are_served():
    fills = [SimpleImputer(missing_values=gap, strategy="constant") for gap in (np.nan, None)]
    rows, target = towns(None, np.nan)
    pipeline = make_pipeline(*fills, OneHotEncoder(), forests(classifier=False)["tree"]).fit(rows, target)
    assert_same(load(pipeline), pipeline, rows)


def test_the_owner_can_prove_that_a_column_holds_only_none():
    rows, target = towns(None)
    steps = SimpleImputer(strategy="most_frequent"), OneHotEncoder(), forests(classifier=False)["tree"]
    pipeline = make_pipeline(*steps).fit(rows, target)
    assert_same(loading.load(pipeline, proven=True), pipeline, rows)


def test_a_model_around_a_pipeline_is_asked_about_rows_like_those_of_training():
    for step, rows in [
        (StandardScaler(), X.astype(np.float32)),
        (StandardScaler(), X.to_numpy(np.float32)),
        (OneHotEncoder(handle_unknown="ignore"), towns(None)[0]),
    ]:
        labels = (towns(None)[1] > 60) if len(rows.T) == 1 else LABELS
        model = CalibratedClassifierCV(make_pipeline(step, forests()["xgboost"]), cv=2).fit(rows, labels)
        assert_predicts(load(model), model, rows)


def test_none_is_a_category_of_histogram_boosting(tmp_path):
    rows, target = towns(None)
    asked = pd.DataFrame({"town": ["Oslo", "Bern", None, "Nowhere"]}, dtype=object)
    model = HistGradientBoostingRegressor(max_iter=5, categorical_features=[0])
    for whole in (model, make_pipeline(make_column_transformer(("passthrough", ["town"])), model)):
        assert len(set(whole.fit(rows, target).predict(asked[:3]))) == 3
        for forest in map(load, live_and_saved(whole, tmp_path)):
            (note,) = [note for note in forest.notes if "None" in note or "not checked" in note]
            assert note.endswith("in: 'town'")
            assert_same(forest, whole, asked)
            assert_same(forest.wide or forest, whole, asked)
    with pytest.raises(ModelError, match="'town' held both None and NaN"):
        load(model.fit(*towns(None, np.nan)))
