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
from silentwood.importers.formats import skops
from silentwood.importers.formats.archives import model_bytes
from silentwood.importers.libraries.sklearn import version_of
from silentwood.importers.loading import MAX_FILE_BYTES, load
from silentwood.importers.options import Categories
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
    if booster.attr("best_iteration") and not all_trees and (from_file or booster is not model):
        kept = min(rounds, booster.best_iteration + 1)
    if kept < rounds:
        booster.load_model(booster[:kept].save_raw("ubj"))
    # Without these, every way of loading the result predicts with the trees that were validated.
    booster.set_attr(best_iteration=None, best_score=None)
    return WorkingCopy(model, forest, missing, categories)


def _from_file(path: Path) -> Any:
    data = model_bytes(path, MAX_FILE_BYTES)[0]
    if data.startswith(b"PK"):
        return _adaboost(data, path)
    if b"tree_sizes=" in data or b"end of trees" in data:
        raise _unsupported("a LightGBM model")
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


def _adaboost(data: bytes, path: Path) -> Any:
    """Clustering saves the model again, as the installed scikit-learn's, which must mean the same by it."""
    import sklearn
    from skops import io

    saved = skops.loads(data, MAX_FILE_BYTES)
    if saved.name != "AdaBoostClassifier":
        raise _unsupported(f"a {saved.name} in a skops file")
    if version_of(saved) >= (1, 4) and getattr(saved, "algorithm", None) != "SAMME.R":
        with suppress(TypeError, ValueError), warnings.catch_warnings(action="ignore"):
            # skops distrusts a tree because it is walked unchecked. These have been checked.
            return io.loads(data, trusted=["sklearn.tree._tree.Tree"])
    raise ModelError(
        f"scikit-learn {sklearn.__version__} cannot rebuild {path}, which {saved._sklearn_version!s:.20} "
        "saved, so it cannot be clustered: train it again, or serve it as it is"
    )


def _unsupported(what: str) -> ModelError:
    return ModelError(f"{what} cannot be clustered: give XGBoost or AdaBoostClassifier, or serve it as it is")
