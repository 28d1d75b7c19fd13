"""What the benchmarks ask of each model library itself: a model with its defaults, and its own scores."""

from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from silentwood.files import replacing
from silentwood.simulations.errors import SimulationError
from silentwood.training.fitting import save

LibraryName = Literal["xgboost", "lightgbm", "catboost", "random-forest"]
FloatRows = NDArray[np.floating[Any]]

DEFAULT_SUFFIXES = {"lightgbm": "txt", "catboost": "cbm", "random-forest": "skops"}


def _optional(library: LibraryName) -> Any:
    try:
        return import_module(library)
    except (ImportError, OSError) as error:
        raise SimulationError(f"{library} cannot be imported ({error}): pip install {library}") from None


def save_default(library: LibraryName, rows: FloatRows, labels: NDArray[np.int64], path: Path) -> None:
    if library == "lightgbm":
        model = _optional(library).LGBMClassifier(random_state=0, n_jobs=1, verbose=-1).fit(rows, labels)
        with replacing(path) as draft:
            model.booster_.save_model(draft)
    elif library == "catboost":
        model = _optional(library).CatBoostClassifier(random_seed=0, silent=True, allow_writing_files=False)
        with replacing(path) as draft:
            model.fit(rows, labels).save_model(str(draft))
    else:
        from sklearn.ensemble import RandomForestClassifier

        save(RandomForestClassifier(random_state=0).fit(rows, labels), path)


def native_scores(library: LibraryName, path: Path) -> Callable[[FloatRows], Any]:
    """On one thread, since OpenMP's workers would go on spinning while a query is timed."""
    if library == "xgboost":
        import xgboost

        booster = xgboost.Booster({"nthread": 1}, model_file=path)
        return lambda rows: booster.inplace_predict(rows, predict_type="margin", validate_features=False)
    if library == "lightgbm":
        model = _optional(library).Booster(model_file=path)
        return lambda rows: model.predict(rows, raw_score=True, num_threads=1)
    if library == "catboost":
        model = _optional(library).CatBoost().load_model(str(path))
        return lambda rows: model.predict(rows, prediction_type="RawFormulaVal", thread_count=1)
    import skops.io

    forest = skops.io.load(path, trusted=["sklearn.tree._tree.Tree"])
    return lambda rows: forest.predict_proba(rows)
