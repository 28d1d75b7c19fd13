"""Random tables, random pipelines over them, and rows on which a pipeline is likeliest to be misread."""

import warnings

import lightgbm
import numpy as np
import pandas as pd
import skops.io
import xgboost
from sklearn import ensemble, feature_selection, impute, preprocessing, tree
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import make_pipeline, make_union

from silentwood.forest import links
from silentwood.forest.order_keys import ABSENT, key_values
from support.natives import assert_close, scores_of

NUMBERS = ["size", "count", "price", "stamp"]
WORDS = ["town", "kind"]
CODES = ["zone"]
TOWNS = ["Oslo", "Bern", "Łódź", "NA", "Cork", "01", "Graz"]


def table(seed=0, rows=240, gaps=0.1, dtype=np.float64):
    """Real, whole, decimal and huge numbers, text, numeric categories and a useless column; and a signal."""
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "size": random.normal(3, 2, rows).astype(dtype),
            "town": random.choice(TOWNS, rows, p=[0.3, 0.25, 0.2, 0.1, 0.1, 0.03, 0.02]),
            "count": (random.poisson(3, rows) - 1).astype(dtype),
            "name": [f"person {row}" for row in range(rows)],
            "price": random.gamma(2, 2, rows).round(1).astype(dtype),
            "zone": random.choice([70, -5, 12, 0], rows).astype(dtype),
            "kind": random.choice(["b", "a"], rows),
            "stamp": (20240100 + random.integers(0, 30, rows)).astype(dtype),
        }
    )
    signal = frame["size"] / 2 + frame["count"] % 2 + np.sin(frame["price"]) + frame["stamp"] % 4 / 2
    signal += (
        2 * frame["town"].isin(["Bern", "NA", "Graz"]) + frame["zone"].isin([12, -5]) + (frame["kind"] == "a")
    )
    for name in ["size", "count", "town", "zone"]:
        lost = random.random(rows) < gaps
        frame.loc[lost, name] = np.nan
        signal += lost * random.normal() * 2
    return frame, signal.to_numpy(float)


def classes_of(signal, count=2):
    return np.searchsorted(np.quantile(signal, np.arange(1, count) / count), signal)


def forests(classifier=True):
    """A small model of each library, by name."""
    kind, small = "Classifier" if classifier else "Regressor", {"max_depth": 4, "random_state": 0}
    return {
        "xgboost": getattr(xgboost, f"XGB{kind}")(n_estimators=6, n_jobs=1, **small),
        "lightgbm": getattr(lightgbm, f"LGBM{kind}")(
            n_estimators=6, min_child_samples=3, min_data_in_bin=1, n_jobs=1, verbose=-1, **small
        ),
        "histogram": getattr(ensemble, f"HistGradientBoosting{kind}")(
            max_iter=4, min_samples_leaf=3, **small
        ),
        "forest": getattr(ensemble, f"RandomForest{kind}")(3, max_depth=6, random_state=0),
        "tree": getattr(tree, f"DecisionTree{kind}")(random_state=0),
        "boosting": getattr(ensemble, f"GradientBoosting{kind}")(n_estimators=4, **small),
    }


class _Chooser:
    """Steps that fit together, whatever the seed. `frames` rules out sparse output."""

    def __init__(self, seed, frames):
        self.random, self.frames = np.random.default_rng(seed), frames

    def one(self, *choices):
        return choices[self.random.integers(len(choices))]

    def flip(self):
        return self.one(True, False)

    def scaler(self, sparse=False):
        centred = not sparse and self.flip()
        return self.one(
            preprocessing.StandardScaler(with_mean=centred),
            preprocessing.RobustScaler(with_centering=centred),
            preprocessing.MaxAbsScaler() if sparse else preprocessing.MinMaxScaler((-1, 2), clip=self.flip()),
            preprocessing.MaxAbsScaler(),
        )

    def imputer(self, *strategies):
        strategy = self.one("most_frequent", "constant", *strategies)
        return impute.SimpleImputer(strategy=strategy, add_indicator=bool(strategies) and self.flip())

    def encoder(self):
        rare = self.one({}, {}, {"min_frequency": 0.12}, {"max_categories": 3})
        unknown = self.one("ignore", "infrequent_if_exist")
        one_hot = preprocessing.OneHotEncoder(
            handle_unknown=unknown,
            drop=self.one(None, "first", "if_binary"),
            sparse_output=not self.frames and self.one(True, True, False),
            dtype=self.one(np.float64, np.float32, np.int8),
            **rare,
        )
        ordinal = preprocessing.OrdinalEncoder(
            handle_unknown="use_encoded_value",
            unknown_value=self.one(-1, np.nan),
            encoded_missing_value=self.one(-2, np.nan),
            **rare,
        )
        return self.one(one_hot, one_hot, ordinal, preprocessing.TargetEncoder(cv=2))

    def numeric(self):
        filled = self.imputer("mean", "median")
        bins = preprocessing.KBinsDiscretizer(
            4,
            encode=self.one("ordinal", "onehot-dense", "ordinal" if self.frames else "onehot"),
            strategy=self.one("uniform", "quantile"),
        )
        marked = impute.SimpleImputer(missing_values=-1, add_indicator=not self.frames)
        return self.one(
            "passthrough",
            self.scaler(),
            make_pipeline(filled, self.scaler()),
            make_pipeline(self.scaler(), filled, self.scaler()),
            make_pipeline(filled, self.one(None, self.scaler()), bins),
            make_pipeline(filled, self.scaler(), preprocessing.Binarizer(threshold=0.3)),
            make_pipeline(filled, marked, "passthrough"),
            make_union(self.scaler(), impute.MissingIndicator(features="all")),
        )

    def categorical(self, *strategies):
        steps = [self.one(None, self.imputer(*strategies)), self.encoder()]
        return make_pipeline(*steps, self.one(None, None, self.scaler(sparse=True)))

    def selector(self):
        return self.one(
            feature_selection.VarianceThreshold(0.05),
            feature_selection.SelectPercentile(feature_selection.f_regression, percentile=70),
            feature_selection.SelectFromModel(
                ensemble.ExtraTreesRegressor(2, random_state=0), threshold="median"
            ),
            feature_selection.RFE(tree.DecisionTreeRegressor(max_depth=3, random_state=0), step=4),
        )


def random_pipeline(seed, dtype=np.float64):
    """A fitted pipeline that answers for any row of `table`'s kind, and its training rows."""
    np.random.seed(seed)  # TargetEncoder shuffles with it.
    library = list(forests())[seed % len(forests())]
    choose = _Chooser(seed, frames=seed % 5 == 0)
    frame, signal = table(seed, dtype=dtype)
    count = choose.one(0, 2, 2, 3)
    numbers = [str(name) for name in choose.random.permutation(NUMBERS)]
    branches = [
        ("first", choose.numeric(), numbers[:2]),
        ("words", choose.categorical(), WORDS),
        ("name", "drop", ["name"]),
        ("second", choose.numeric(), [numbers[2], choose.one(numbers[0], "zone")]),
        ("codes", choose.categorical("mean"), CODES),
    ]
    if "zone" not in branches[3][2] or choose.flip():
        branches[3][2].pop()
    columns = ColumnTransformer(
        [branches[index] for index in choose.random.permutation(len(branches))],
        remainder=choose.one("drop", "passthrough", choose.scaler()),
        sparse_threshold=0.0 if library in ("histogram", "boosting") else choose.one(0.0, 1.0, 1.0),
        transformer_weights=choose.one(None, None, {"first": 0.3}),
    )
    selector = choose.one(None, None, choose.selector())
    filled = selector is not None or library in ("forest", "tree", "boosting")
    pipeline = make_pipeline(
        columns,
        impute.SimpleImputer(strategy=choose.one("mean", "constant")) if filled else None,
        make_pipeline(selector, choose.one(None, None, choose.scaler(sparse=True))),
        forests(count > 0)[library],
    )
    if not any(step for _, step in pipeline[2].steps):
        del pipeline.steps[2]
    if choose.frames:
        pipeline.set_output(transform="pandas")
    with warnings.catch_warnings(action="ignore"):
        return pipeline.fit(frame, classes_of(signal, count) if count else signal), frame


def hard_rows(forest, frame, copies=2):
    """The frame, then its rows with one cell on a cut or beside it, 0, missing, or of an unseen category."""
    exact, cells = forest.wide or forest, []
    for index, feature in enumerate(exact.schema.features):
        name = frame.columns[feature.column]
        values = [np.nan]
        if frame[name].dtype.kind not in "fiu":
            values += ["unseen", *feature.categories]
        else:
            values += [0, 1, 33]
            cuts = {cut for test in exact.tests().get(index, ()) for cut in test if cut > ABSENT}
            on = key_values(sorted(cuts), exact.schema.bits).clip(-1e12, 1e12).astype(frame[name].dtype)
            # LightGBM reads 1e-35 as 0 in a dense matrix only.
            on = on[(np.abs(on) < 1e-37) | (np.abs(on) > 1e-33)]
            values += [*on, *np.nextafter(on, np.inf), *np.nextafter(on, -np.inf)]
        cells += [(name, value) for value in values] * copies
    rows = frame.sample(len(cells), replace=True, random_state=0, ignore_index=True)
    columns = {name: rows[name].to_numpy(copy=True) for name in rows}
    for row, (name, value) in enumerate(cells):
        columns[name][row] = value
    return pd.concat([frame, pd.DataFrame(columns)], ignore_index=True)


def assert_same(forest, pipeline, rows, scores=None):
    """The forest, at its own width, gives the pipeline's probabilities or predictions."""
    scores = scores_of(forest, rows) if scores is None else scores
    with warnings.catch_warnings(action="ignore"):
        if forest.schema.classes is None:
            assert_close(links.predict(forest.schema, scores), pipeline.predict(rows))
        else:
            assert_close(links.predict_proba(forest.schema, scores), pipeline.predict_proba(rows))


def live_and_saved(model, folder):
    """The object, and the path of a skops file of it."""
    skops.io.dump(model, folder / "model.skops")
    return model, folder / "model.skops"
