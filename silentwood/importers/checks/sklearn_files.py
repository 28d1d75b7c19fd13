"""A file's scikit-learn forest as an object of the installed library, fit to predict and nothing more.

Native code walks a tree unchecked, so only a stand-in that the loader has accepted may come here.
"""

import importlib
from functools import partial
from typing import Any

import numpy as np

from silentwood.importers.libraries.sklearn import READERS
from silentwood.importers.stand_ins import Reference, StandIn

_PARTS = {
    *READERS,
    *("DummyClassifier", "DummyRegressor", "Tree", "TreePredictor", "_BinMapper"),
    *("ColumnTransformer", "OrdinalEncoder", "FunctionTransformer"),
}
_LOSSES = ("sklearn._loss.loss", "sklearn._loss.link")
_CALLABLES = {
    Reference("sklearn.utils.validation", "check_array"),
    Reference("numpy", "float32"),
    Reference("numpy", "float64"),
}
_QUIET = {"n_jobs": None, "verbose": 0}


def native_copy(value: Any) -> Any:
    """Whatever is no part of a forest's prediction becomes None."""
    if isinstance(value, StandIn):
        return _object(value)
    if isinstance(value, Reference):
        return _imported(value) if value in _CALLABLES else None
    if isinstance(value, dict):
        return {key: native_copy(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(map(native_copy, value))
    if isinstance(value, np.ndarray) and value.dtype == object:
        return np.fromiter(map(native_copy, value.flat), dtype=object, count=value.size).reshape(value.shape)
    return value.copy() if isinstance(value, np.ndarray) else value


def _imported(named: StandIn | Reference) -> Any:
    return getattr(importlib.import_module(named.module), named.name)


def _object(saved: StandIn) -> Any:
    if (saved.module, saved.name) == ("functools", "partial"):
        function = native_copy(saved.func)
        return function and partial(function, **native_copy(saved.kwds))
    if saved.module not in _LOSSES and not (saved.module.startswith("sklearn.") and saved.name in _PARTS):
        return None
    kind = _imported(saved)
    if saved.name == "Tree":
        tree = kind(*native_copy(saved.arguments))
        tree.__setstate__(saved.state)
        return tree
    instance = object.__new__(kind)
    # An attribute must not take the place of a method that checks the rows.
    state = {name: value for name, value in saved.state.items() if not callable(getattr(kind, name, None))}
    vars(instance).update(native_copy(state), **{name: _QUIET[name] for name in _QUIET.keys() & state})
    return instance
