"""A private copy of the model in its own library, which clustering reads and then writes into.

The caller's object or file is never changed.
"""

import copy
import json
import os
import warnings
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from silentwood.errors import ModelError
from silentwood.forest.model import Forest
from silentwood.importers.checks.sklearn_files import native_copy
from silentwood.importers.libraries.sklearn import version_of
from silentwood.importers.libraries.xgboost import as_file
from silentwood.importers.loading import load, open_original
from silentwood.importers.objects import BoosterFile
from silentwood.importers.options import Categories, Reading
from silentwood.importers.stand_ins import StandIn
from silentwood.text import one_line
from silentwood.training.clustering import adaboost_model, xgboost_model
from silentwood.training.clustering.ensemble import Ensemble
from silentwood.training.fitting import booster_of, first_line


@dataclass(frozen=True, eq=False)
class WorkingCopy:
    """`forest` is the model as it came, `marker` its missing value, and `categories` the owner's."""

    model: Any
    forest: Forest
    marker: float | None = None
    categories: Categories | None = None

    def read(self) -> Ensemble:
        booster = booster_of(self.model)
        return (
            adaboost_model.read(self.model)
            if booster is None
            else xgboost_model.read(booster, self.forest.base)
        )

    def write(self, ensemble: Ensemble) -> None:
        booster = booster_of(self.model)
        if booster is None:
            adaboost_model.write(ensemble, self.model)
        else:
            xgboost_model.write(ensemble, booster)


def working_copy_of(
    source: Any, all_trees: bool, missing: float | None, categories: Categories | None = None
) -> WorkingCopy:
    """From a path or a fitted object. The result holds just the trees that the source predicts with."""
    # This also vets a file, before any native code parses it.
    forest = load(source, all_trees=all_trees, missing=missing, categories=categories)
    from_file = isinstance(source, str | os.PathLike)
    model = _from_file(Path(source)) if from_file else copy.deepcopy(source)
    booster = booster_of(model)
    if booster is None:
        if not any(kind.__name__ == "AdaBoostClassifier" for kind in type(model).__mro__):
            raise _unsupported(f"a {type(model).__name__}")
        if getattr(model, "algorithm", None) == "SAMME.R":
            raise _unsupported("AdaBoost's SAMME.R")
        return WorkingCopy(model, forest)

    if missing is None:
        missing = getattr(model, "missing", json.loads(booster.attr("scikit_learn") or "{}").get("missing"))
    rounds = kept = booster.num_boosted_rounds()
    # Whether the source stops early depends on its kind, which the forest has settled.
    if booster.attr("best_iteration") and len(forest.trees) < len(load(booster, categories=categories).trees):
        kept = min(rounds, booster.best_iteration + 1)
    if kept < rounds:
        booster.load_model(booster[:kept].save_raw("ubj"))
    # Without these, every way of loading the result predicts with the trees that were validated.
    booster.set_attr(best_iteration=None, best_score=None)
    return WorkingCopy(model, forest, missing, categories)


def _from_file(path: Path) -> Any:
    file = open_original(path)
    saved, data = file.model, file.data
    if saved.package in ("lightgbm", "catboost"):
        raise _unsupported("a LightGBM model" if saved.package == "lightgbm" else "a CatBoost model")
    if saved.package != "xgboost":
        return _adaboost(saved, data, path)
    if not isinstance(saved, BoosterFile):
        data = json.dumps(as_file(saved, Reading())[0], ensure_ascii=False).encode()
    try:
        import xgboost
    except (OSError, ValueError) as error:
        # Without an OpenMP library, XGBoost raises an error of its own, which is a ValueError.
        raise ModelError(f"XGBoost does not load on this machine: {one_line(error, 400)}") from None
    try:
        return xgboost.Booster(model_file=bytearray(data))
    except (xgboost.core.XGBoostError, UnicodeDecodeError) as error:
        raise ModelError(
            f"XGBoost {xgboost.__version__} cannot load {path} ({first_line(error):.100}), so it cannot be "
            "clustered: save it again as .json or .ubj with a current XGBoost, or serve it as it is"
        ) from None


def _adaboost(saved: StandIn, data: bytes, path: Path) -> Any:
    """Clustering saves the model again, as the installed scikit-learn's, which must mean the same by it."""
    import sklearn
    from skops import io

    if saved.name != "AdaBoostClassifier":
        raise _unsupported(f"a {saved.name} in a file")
    if version_of(saved) >= (1, 4) and getattr(saved, "algorithm", None) != "SAMME.R":
        with suppress(TypeError, ValueError), warnings.catch_warnings(action="ignore"):
            if not data.startswith(b"PK"):
                return native_copy(saved)
            # skops distrusts a tree because it is walked unchecked. These have been checked.
            return io.loads(data, trusted=["sklearn.tree._tree.Tree"])
    raise ModelError(
        f"scikit-learn {sklearn.__version__} cannot rebuild {path}, which {saved._sklearn_version!s:.20} "
        "saved, so it cannot be clustered: train it again, or serve it as it is"
    )


def _unsupported(what: str) -> ModelError:
    return ModelError(f"{what} cannot be clustered: give XGBoost or AdaBoostClassifier, or serve it as it is")
