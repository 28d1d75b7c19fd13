"""The one form in which a model's objects are read, whether they are live or come from a file.

A reader of skops files or pickles makes a `StandIn` for each object that the file names, and runs nothing.
`stand_in` makes the same of a live object. From there on, code reads a class's name and its attributes, and
need not care where they came from. Only a check asks for `live`, to have the original's own predictions.
"""

import sys
from dataclasses import dataclass, field
from functools import cached_property
from inspect import isroutine
from typing import Any

import numpy as np

from silentwood.errors import ModelError

# Values of these packages' types are data, and stay as they are.
_DATA = ("builtins", "numpy", "pandas", "scipy", "datetime", "decimal")
# These keep their state in native code, and give it up only as they do to a pickle.
_OPAQUE = {("sklearn", "Tree"), ("xgboost", "Booster"), ("lightgbm", "Booster"), ("catboost", "CatBoost")}
# imbalanced-learn's ensembles are trained otherwise than these of scikit-learn, but predict as they do.
_IMBALANCED = {
    "BalancedRandomForestClassifier": "RandomForestClassifier",
    "RUSBoostClassifier": "AdaBoostClassifier",
    "BalancedBaggingClassifier": "BaggingClassifier",
    "EasyEnsembleClassifier": "BaggingClassifier",
}


@dataclass(frozen=True)
class Reference:
    """A type or a function, by name. `live` is the thing itself, unless a file named it."""

    module: str
    name: str
    live: Any = field(default=None, compare=False, repr=False)


class StandIn:
    """An object of the class `module`.`name`. It answers for the attributes in `state`.

    Those are data, or further stand-ins. `arguments` are those of its constructor, where a file has any.
    `live` is the object itself, or None if it comes from a file.
    """

    live: Any = None

    def __init__(
        self, module: str, name: str, state: dict[str, Any] | None = None, arguments: tuple[Any, ...] = ()
    ) -> None:
        self.module, self.name, self.arguments = module, name, arguments
        self.state = {} if state is None else state

    def __getattr__(self, attribute: str) -> Any:
        if attribute not in vars(self).get("state", ()):
            raise AttributeError(attribute, name=attribute, obj=self)
        return self.state[attribute]

    @property
    def package(self) -> str:
        return self.module.partition(".")[0]

    def kinds(self, package: str) -> list[str]:
        """The package's classes of which it is one, nearest first. A file names only the nearest."""
        if (self.package, package) == ("imblearn", "sklearn") and self.name in _IMBALANCED:
            return [_IMBALANCED[self.name]]
        return [self.name] if self.package == package else []


class Live(StandIn):
    """The stand-in for a live object. Its state is what a pickle would hold, and is read on demand."""

    def __init__(self, live: Any) -> None:
        self.module, self.name, self.arguments = type(live).__module__, type(live).__name__, ()
        self.live = live

    def __getattr__(self, attribute: str) -> Any:
        if attribute == "state" or attribute.startswith("__"):
            raise AttributeError(attribute)
        state = self.state
        return state[attribute] if attribute in state else stand_in(getattr(self.live, attribute))

    def kinds(self, package: str) -> list[str]:
        lineage = type(self.live).__mro__
        return [kind.__name__ for kind in lineage if kind.__module__.partition(".")[0] == package]

    @cached_property
    def state(self) -> dict[str, Any]:  # type: ignore[override]
        live = self.live
        # A tree's arrays are unchecked views of `node_count` nodes.
        if "Tree" in self.kinds("sklearn") and not 0 < live.node_count <= live.capacity:
            raise ModelError("a tree is not of the size that it declares; fit the model again")
        opaque = any(name in self.kinds(package) for package, name in _OPAQUE)
        state: dict[str, Any] = stand_in(live.__getstate__() if opaque else getattr(live, "__dict__", {}))
        if "BaseEstimator" in self.kinds("sklearn"):
            state["_sklearn_version"] = sys.modules["sklearn"].__version__
        return state


def stand_in(value: Any) -> Any:
    """A live value as a file's reader would give it: data as it is, and stand-ins for all else."""
    if isinstance(value, StandIn | Reference | str | int | float):
        return value
    if isinstance(value, dict):
        return {key: stand_in(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(stand_in, value))
    if isinstance(value, np.ndarray) and value.dtype == object:
        return np.fromiter(map(stand_in, value.flat), dtype=object, count=value.size).reshape(value.shape)
    if isinstance(value, np.ufunc):
        own = getattr(np, value.__name__, None) is value
        return Reference("numpy" if own else "", value.__name__, value)
    if isinstance(value, type) or isroutine(value):
        return Reference(getattr(value, "__module__", None) or "", getattr(value, "__name__", ""), value)
    return value if type(value).__module__.partition(".")[0] in _DATA else Live(value)


def plain_name(name: str) -> str:
    """A column's name as LightGBM keeps it, so that it can be compared with any library's."""
    return "_".join(name.split(" "))


def name_of(value: Any) -> str:
    """The name of the class of a value that may be data or a stand-in."""
    return value.name if isinstance(value, StandIn) else type(value).__name__
