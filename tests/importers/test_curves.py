"""Steps that bend a column: NumPy's functions, powers and quantiles."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, PowerTransformer, QuantileTransformer, StandardScaler

from silentwood.api.load import load
from silentwood.forest.order_keys import ABSENT, key_values, order_keys
from support.pipelines import assert_same, classes_of, forests, hard_rows, live_and_saved, table
from support.saved import assert_predicts, dumped, written

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
FRAME, SIGNAL = table(rows=100)
POSITIVE = FRAME[["price"]] + 0.1
CURVES = {
    "log": FunctionTransformer(np.log),
    "log1p": make_pipeline(FunctionTransformer(np.log1p, validate=True), StandardScaler()),
    "yeo-johnson": PowerTransformer(),
    "box-cox": PowerTransformer("box-cox"),
    "uniform": QuantileTransformer(n_quantiles=30),
    "normal": QuantileTransformer(n_quantiles=30, output_distribution="normal"),
}


def fitted(rows, library, *steps):
    return make_pipeline(*map(clone, steps), forests(classifier=False)[library]).fit(rows, SIGNAL)


def around_cuts(forest, dtype, reach=100):
    """Every float near every cut of the one feature."""
    cuts = key_values(
        sorted({cut for test in forest.tests()[0] for cut in test if cut > ABSENT}), forest.schema.bits
    )
    words = cuts[(cuts > 1e-3) & (cuts < 1e9)].astype(dtype).view(f"i{np.dtype(dtype).itemsize}")
    return (words[:, None] + np.arange(-reach, reach, dtype=words.dtype)).reshape(-1, 1).view(dtype)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("name", CURVES)
def test_every_float_near_a_threshold_gets_the_native_answer(name, dtype):
    for library in ("xgboost", "lightgbm"):
        pipeline = fitted(POSITIVE.to_numpy(dtype), library, CURVES[name])
        forest = load(pipeline, dtype=dtype)
        forest = forest.wide or forest
        assert_predicts(forest, pipeline, around_cuts(forest, dtype))


def test_a_function_whose_rounding_steps_back_gets_a_cut_for_each_crossing():
    values = np.linspace(0.05, 0.45, 2000)[:, None]
    pipeline = make_pipeline(clone(CURVES["normal"]).set_params(n_quantiles=2), forests(False)["histogram"])
    pipeline.set_params(histgradientboostingregressor__max_depth=None)
    pipeline.fit(values, np.arange(len(values)) // 8 % 7)
    forest = load(pipeline).wide
    rows = around_cuts(forest, "float64")
    assert (np.diff(pipeline[0].transform(np.unique(rows)[:, None]).ravel()) < 0).any()
    assert max(map(len, forest.tests()[0])) > 2
    assert_same(forest, pipeline, rows)


@pytest.mark.parametrize(
    ("function", "options"),
    [
        *((name, None) for name in ("log", "log2", "log10", "log1p", "sqrt", "cbrt", "exp", "expm1", "tanh")),
        *((name, None) for name in ("arcsin", "arccosh", "abs", "square", "negative", "sign", "floor")),
        ("round", {"decimals": 1}),
        ("clip", {"a_min": 0, "a_max": 2.5}),
        ("nan_to_num", {"nan": 2.0}),
    ],
)
def test_a_function_acts_outside_its_domain_as_it_does_natively(function, options, tmp_path):
    rows = FRAME[["size", "count"]] / 3
    pipeline = fitted(rows, "histogram", FunctionTransformer(getattr(np, function), kw_args=options))
    forest = load(written(tmp_path, dumped(pipeline)))
    odd = np.array([-1e300, -2, -1, -1e-300, 0, 1e-300, 1, 1e300, np.inf, np.nan])
    odd = pd.DataFrame({"size": odd, "count": odd})
    assert_predicts(forest, pipeline, pd.concat([hard_rows(forest, rows, copies=1), odd]))


def test_box_cox_takes_a_number_that_it_would_refuse_as_missing():
    pipeline = fitted(POSITIVE.mask(FRAME[["size"]].isna().to_numpy()), "xgboost", CURVES["box-cox"])
    forest = load(pipeline)
    assert any("Box-Cox" in note for note in forest.notes)
    scores = forest.wide.scores(order_keys([[np.nan], [0], [-3]], 64))
    np.testing.assert_allclose(scores.ravel(), pipeline.predict(POSITIVE[:3] * np.nan), rtol=1e-5)


def test_a_sparse_matrix_stays_one():
    random = np.random.default_rng(0)
    rows = scipy.sparse.csr_matrix(random.integers(0, 9, (len(SIGNAL), 3)).astype(float))
    for step in (FunctionTransformer(np.log1p), QuantileTransformer(n_quantiles=5)):
        pipeline = fitted(rows, "xgboost", step)
        assert_same(load(pipeline).wide, pipeline, rows)


def test_curves_among_other_steps_by_the_row_and_in_bulk(tmp_path):
    columns = make_column_transformer(
        (make_pipeline(FunctionTransformer(np.sqrt), SimpleImputer(), StandardScaler()), ["count"]),
        (PowerTransformer(), ["size"]),
        (QuantileTransformer(n_quantiles=20, output_distribution="normal"), ["price"]),
    )
    pipeline = make_pipeline(columns, forests()["xgboost"]).fit(FRAME, classes_of(SIGNAL))
    live, saved = map(load, live_and_saved(pipeline, tmp_path))
    assert [feature.name for feature in saved.schema.features] == ["size", "count", "price"]
    assert_predicts(live, pipeline, hard_rows(live, FRAME))
    assert_predicts(saved, pipeline, FRAME, circuits=True)
