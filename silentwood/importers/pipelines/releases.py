"""Where a step answers otherwise in one release of scikit-learn than in another, from 1.2 to 1.10.

A copy of a step runs the installed release's code. `as_saved` alters the copy, so that it answers as it did
in the release that saved it, whether that is older or newer. The steps that are not named here act alike in
all of those releases.
"""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import sklearn
from numpy.typing import NDArray
from scipy import sparse, stats

Release = tuple[int, ...]
OLDEST = (1, 2)


def release_of(version: str) -> Release:
    return tuple(map(int, re.findall(r"\d+", version)[:2]))


INSTALLED = release_of(sklearn.__version__)


def is_harmless(parameter: str, value: Any) -> bool:
    """Whether a parameter that the installed release does not know leaves a step's transform as it was."""
    return parameter == "quantile_method" or (parameter == "clip" and value is False)


def as_saved(step: Any, saved: Release) -> None:
    if saved != INSTALLED and (alter := _CHANGES.get(type(step).__name__)):
        alter(step, saved)


def _one_hot(step: Any, saved: Release) -> None:
    if step.handle_unknown == "warn":
        # An unknown category gave zeros until 1.8, and has been an infrequent one since.
        step.handle_unknown = "ignore" if saved < (1, 8) else "infrequent_if_exist"
    # The one index became two in 1.2.2, and `sparse` got its longer name in 1.2.
    vars(step).setdefault("_drop_idx_after_grouping", step.drop_idx_)
    if saved < (1, 2):
        step.sparse_output = vars(step).get("sparse", True)


def _ordinal(step: Any, saved: Release) -> None:
    vars(step).setdefault("_infrequent_enabled", False)
    if INSTALLED >= (1, 10) and any(each != each for known in step.categories_ for each in known[:-1]):
        raise ValueError("NaN is not the last of its categories")


def _imputer(step: Any, saved: Release) -> None:
    if saved < (1, 8):
        # It filled with its statistics as they are, and a constant, even NaN, filled every column.
        step._fill_dtype = step.statistics_.dtype
        step.keep_empty_features |= step.strategy == "constant"
        return
    if step._fill_dtype.kind == "f":
        step.statistics_ = step.statistics_.astype(step._fill_dtype)
    if step.strategy == "constant" and INSTALLED < (1, 8):
        # Only then does the installed release drop an empty column.
        step.strategy = "most_frequent"


def _standard(step: Any, saved: Release) -> None:
    step.transform = partial(_standardised, step, saved >= (1, 8))


def _standardised(step: Any, casts: bool, rows: Any) -> Any:
    """Since 1.8 it `casts` its statistics to the type of the rows. Before, only each result was rounded."""
    if sparse.issparse(rows):
        return type(step).transform(step, rows)
    rows = rows.copy()
    if step.with_mean:
        rows -= step.mean_.astype(rows.dtype) if casts else step.mean_
    if step.with_std:
        rows /= step.scale_.astype(rows.dtype) if casts else step.scale_
    return rows


def _binarizer(step: Any, saved: Release) -> None:
    if saved < (1, 4):
        # These run only on NumPy 1, where a lone float64 took the type of the array that it met.
        step.threshold = float(step.threshold)


def _power(step: Any, saved: Release) -> None:
    """The copy is asked for its powers alone. Its scaler is a step of its own."""
    if step.method == "yeo-johnson":
        step.transform = partial(_by_column, stats.yeojohnson if saved >= (1, 9) else _plain_power, step)


def _by_column(function: Callable[[Any, Any], Any], step: Any, rows: Any) -> Any:
    if sparse.issparse(rows):
        raise TypeError("it takes no sparse matrix")
    columns = [function(column, power) for column, power in zip(rows.T, step.lambdas_, strict=True)]
    return np.column_stack(columns).astype(rows.dtype)


def _plain_power(values: NDArray[Any], power: Any) -> NDArray[Any]:
    """Yeo-Johnson as it was worked out before 1.9, which rounds otherwise than SciPy's."""
    results = np.zeros_like(values)
    for sign, side, exponent in [(1, values >= 0, power), (-1, ~(values >= 0), 2 - power)]:
        sizes = sign * values[side]
        flat = abs(exponent) < np.spacing(1.0)
        results[side] = sign * (np.log1p(sizes) if flat else (np.power(sizes + 1, exponent) - 1) / exponent)
    return results


def _from_model(step: Any, saved: Release) -> None:
    """With no threshold it takes the mean weight, or a tiny one if it knows that the model zeroes weights."""
    if step.threshold is not None:
        return
    name, state = step.estimator_.name, step.estimator_.state
    if saved < (1, 7):
        ratios = [state.get("l1_ratio"), state.get("l1_ratio_")] if "ElasticNet" in name else []
    else:
        known = ("ElasticNet", "LogisticRegression") if saved >= (1, 8) else ("ElasticNet",)
        ratio = state.get("l1_ratio_" if name.endswith("CV") else "l1_ratio")
        ratios = [ratio] if name.removesuffix("CV") in known else []
    pure = any(np.asarray(ratio).dtype != object and np.allclose(ratio, 1) for ratio in ratios)
    step.threshold = 1e-5 if pure or state.get("penalty") == "l1" or "Lasso" in name else "mean"


_CHANGES = {
    "OneHotEncoder": _one_hot,
    "OrdinalEncoder": _ordinal,
    "SimpleImputer": _imputer,
    "StandardScaler": _standard,
    "Binarizer": _binarizer,
    "PowerTransformer": _power,
    "SelectFromModel": _from_model,
}
