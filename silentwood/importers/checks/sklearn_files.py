"""A file's scikit-learn forest as an object of the installed library, fit to predict and nothing more.

Native code walks a tree unchecked, so only a stand-in that the loader has accepted may come here. It also
believes the width of the rows and of the scores that it is handed, so those are checked on their way in.
"""

import importlib
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from silentwood.importers.assembly import damaged
from silentwood.importers.libraries.sklearn import READERS
from silentwood.importers.stand_ins import Reference, StandIn

# The only modules that are imported, with the classes that may be taken from each.
_PARTS = {
    "sklearn.tree": [
        name for name in READERS if name.startswith(("DecisionTree", "ExtraTreeC", "ExtraTreeR"))
    ],
    "sklearn.ensemble": list(READERS),
    "sklearn.dummy": ["DummyClassifier", "DummyRegressor"],
    "sklearn.tree._tree": ["Tree"],
    "sklearn.ensemble._hist_gradient_boosting.predictor": ["TreePredictor"],
    "sklearn.ensemble._hist_gradient_boosting.binning": ["_BinMapper"],
    "sklearn.compose": ["ColumnTransformer"],
    "sklearn.preprocessing": ["OrdinalEncoder", "FunctionTransformer"],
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
        return _imported(value.module, value.name) if value in _CALLABLES else None
    if isinstance(value, dict):
        return {key: native_copy(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(map(native_copy, value))
    if isinstance(value, np.ndarray) and value.dtype == object:
        return np.fromiter(map(native_copy, value.flat), dtype=object, count=value.size).reshape(value.shape)
    return value.copy() if isinstance(value, np.ndarray) else value


def _imported(module: str, name: str) -> Any:
    return getattr(importlib.import_module(module), name)


def _class_of(saved: StandIn) -> Any:
    """None unless it is a part of a forest."""
    if saved.module in _LOSSES:
        kind = _imported(saved.module, saved.name)
        return kind if isinstance(kind, type) and kind.__module__ == saved.module else None
    names = saved.kinds("sklearn")
    homes = ((module, name) for module, parts in _PARTS.items() for name in names if name in parts)
    return next((_imported(*home) for home in homes), None)


def _object(saved: StandIn) -> Any:
    if (saved.module, saved.name) == ("functools", "partial"):
        function = native_copy(saved.func)
        return function and partial(function, **native_copy(saved.kwds))
    if (kind := _class_of(saved)) is None:
        return None
    if saved.name == "Tree":
        tree = kind(*native_copy(saved.arguments))
        tree.__setstate__(saved.state)
        return tree
    instance = object.__new__(kind)
    # An attribute must not take the place of a method that checks the rows.
    state = {name: value for name, value in saved.state.items() if not callable(getattr(kind, name, None))}
    vars(instance).update(native_copy(state), **{name: _QUIET[name] for name in _QUIET.keys() & state})
    if "tree_" in state and not (type(instance.tree_) is _tree_class() and instance.tree_.value.size):
        raise damaged("an estimator's tree is no tree")
    if saved.name == "ColumnTransformer":
        instance.transform = _of_width(instance.transform, None)
    elif hasattr(kind, "_raw_predict_init") and "estimators_" in state:
        instance._raw_predict_init = _of_width(instance._raw_predict_init, instance.estimators_.shape[1])
    return instance


def _tree_class() -> Any:
    return _imported("sklearn.tree._tree", "Tree")


def _of_width(method: Callable[[Any], Any], width: int | None) -> Callable[[Any], Any]:
    """A method of rows, which must give so many columns, or else as many as it takes."""

    def guarded(rows: Any) -> Any:
        result = method(rows)
        if np.shape(result) != (len(rows), width or rows.shape[1]):
            raise damaged("its parts disagree on the number of its columns or outputs")
        return result

    return guarded
