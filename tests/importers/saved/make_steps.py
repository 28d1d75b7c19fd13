"""Pickle tiny pipelines with the installed scikit-learn, with the answers that it gives for them.

python make_steps.py FOLDER    writes FOLDER/sklearn-VERSION.tar.xz
"""

import io
import json
import pickle
import sys
import tarfile
import warnings
from pathlib import Path

import numpy as np
import sklearn
from sklearn import feature_selection, impute, linear_model, preprocessing
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.pipeline import make_pipeline, make_union

VERSION = tuple(map(int, sklearn.__version__.split(".")[:2]))
RANDOM = np.random.default_rng(0)
SIZES = RANDOM.gamma(2, 2, (24, 1)).round(1) - 1
WORDS = np.array([["a"] * 9 + ["b"] * 7 + ["c", "c", "d"] + [np.nan] * 5], dtype=object).T
TABLE = RANDOM.normal(size=(24, 3)).round(2)
DENSE = {"sparse_output": False}


def exact_steps():
    """Steps on one column that round alike on every machine, so that rows may lie on a threshold."""
    yield "standard", preprocessing.StandardScaler()
    yield "min-max", preprocessing.MinMaxScaler((0.1, 0.7), clip=True)
    yield "max-abs", preprocessing.MaxAbsScaler()
    yield "robust", preprocessing.RobustScaler()
    yield "binarizer", preprocessing.Binarizer(threshold=2.2)
    yield "bins", preprocessing.KBinsDiscretizer(4, encode="onehot-dense", strategy="uniform")
    yield "quantile", preprocessing.QuantileTransformer(n_quantiles=9)
    yield "root", make_pipeline(*(preprocessing.FunctionTransformer(f) for f in (np.abs, np.sqrt)))


def other_steps():
    """Each with its training rows, and further rows to ask about."""
    unseen = np.array([["z"]], dtype=object)
    for unknown in ["ignore", "infrequent_if_exist", "warn"][: 2 + (VERSION >= (1, 6))]:
        for drop in (None, "first"):
            encoder = preprocessing.OneHotEncoder(handle_unknown=unknown, min_frequency=5, drop=drop, **DENSE)
            yield f"one-hot-{unknown}-{drop}", encoder, WORDS, unseen
    rare = {"min_frequency": 5} if VERSION >= (1, 3) else {}
    ordinal = preprocessing.OrdinalEncoder(handle_unknown="use_encoded_value", unknown_value=-1, **rare)
    yield "ordinal", ordinal, WORDS, unseen
    if VERSION >= (1, 3):
        yield "target", preprocessing.TargetEncoder(target_type="continuous", cv=2), WORDS, unseen
    gaps = np.c_[np.where(TABLE > 1, np.nan, TABLE), np.full(len(TABLE), np.nan)]
    for strategy, fill in [("mean", None), ("most_frequent", None), ("constant", 7)]:
        imputer = impute.SimpleImputer(strategy=strategy, fill_value=fill, add_indicator=True)
        yield f"imputer-{strategy}", imputer, gaps, np.ones((1, 4))
    if VERSION < (1, 8):
        yield "imputer-nan", impute.SimpleImputer(strategy="constant", fill_value=np.nan), gaps, gaps
    joined = make_union("passthrough", impute.MissingIndicator(features="all"))
    yield "joins", make_column_transformer((joined, [2, 0]), remainder="passthrough"), gaps[:, :3], TABLE
    yield "yeo-johnson", preprocessing.PowerTransformer(), TABLE, TABLE * 1.5
    yield "box-cox", preprocessing.PowerTransformer("box-cox"), np.exp(TABLE), np.exp(TABLE) * 1.5
    yield "best", feature_selection.SelectKBest(feature_selection.f_regression, k=2), TABLE, TABLE * 2
    yield "variance", feature_selection.VarianceThreshold(0.5), TABLE * [1, 0.1, 2], TABLE
    penalty = {"penalty": "elasticnet"} if VERSION < (1, 8) else {}
    for name, model in [
        ("logistic", linear_model.LogisticRegression()),
        ("elastic", linear_model.LogisticRegression(l1_ratio=1, solver="saga", C=99, **penalty)),
        ("lasso", linear_model.ElasticNet(1e-4, l1_ratio=1)),
    ]:
        yield f"from-{name}", feature_selection.SelectFromModel(model), TABLE, TABLE * 2


def fitted(step, rows, target):
    forest = HistGradientBoostingRegressor(max_iter=1, learning_rate=1, min_samples_leaf=1)
    return make_pipeline(step, forest).fit(rows, target)


def beside_thresholds(model, rows):
    """The two neighbouring floats between which the answer changes, for each gap in the rows."""
    values = np.unique(rows)[:, None]
    low, high = values[:-1], values[1:]
    for _ in range(70):
        middle = low + (high - low) / 2
        same = (model.predict(middle) == model.predict(low))[:, None]
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return np.vstack([low, high])


def cases():
    target = np.arange(24) % 3
    for dtype in ("float32", "float64"):
        rows = SIZES.astype(dtype)
        for name, step in exact_steps():
            model = fitted(step, rows, target)
            yield f"{name}-{dtype}", model, beside_thresholds(model, rows), dtype
    if VERSION < (1, 9):
        # A square is exact, as other powers are not.
        power = preprocessing.PowerTransformer(standardize=False).fit(SIZES)
        power.lambdas_[:] = 2
        model = make_pipeline(power, fitted(None, power.transform(SIZES + 1), target)[-1])
        yield "square", model, beside_thresholds(model, SIZES + 1), "float64"
    for name, step, rows, more in other_steps():
        words = rows.dtype == object
        model = fitted(step, rows, np.repeat([1, 5, 9, 3], [9, 7, 3, 5]) if words else target)
        yield name, model, np.vstack([rows, more]), None if words else "float64"


def files():
    answers = {}
    for name, model, rows, dtype in cases():
        answers[name] = {"rows": rows.tolist(), "dtype": dtype, "predict": model.predict(rows).tolist()}
        yield name, pickle.dumps(model)
    yield "answers.json", json.dumps(answers).encode()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tarfile.open(Path(sys.argv[1]) / f"sklearn-{sklearn.__version__}.tar.xz", "w:xz") as archive:
        for name, data in files():
            member = tarfile.TarInfo(name)
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
