"""Pickles of a scikit-learn before 1.2: its forests and scalers, under the later names of their fields.

Only what was merely renamed is brought up to date. Anything else of that age lacks a field that a reader
needs, and `too_old` then gives the true cause.
"""

import re
from typing import Any

from silentwood.errors import ModelError
from silentwood.importers.stand_ins import StandIn

_OLDEST, _FULLY_READ = (0, 22), (1, 2)
_RENAMED = {"n_features_": "n_features_in_", "loss_": "_loss"}
# The losses of HistGradientBoosting, which had no link of their own before 1.1.
_LINKS = {
    **dict.fromkeys(("LeastSquares", "LeastAbsoluteDeviation"), "IdentityLink"),
    "Poisson": "LogLink",
    "BinaryCrossEntropy": "LogitLink",
    "CategoricalCrossEntropy": "MultinomialLogit",
}


def updated(saved: StandIn) -> StandIn:
    """The same stand-in. Those inside it have been through here already."""
    if saved.package != "sklearn" or not (release := _release(saved)) or release >= _FULLY_READ:
        return saved
    if release < _OLDEST:
        raise _refusal(saved)
    state = saved.state
    for old, new in _RENAMED.items():
        if old in state:
            state.setdefault(new, state[old])
    if saved.name == "AdaBoostClassifier" and state.get("estimators_"):
        state.setdefault("n_features_in_", state["estimators_"][0].n_features_in_)
    elif saved.name.endswith("Scaler") and state.get("scale_") is not None:
        state.setdefault("n_features_in_", len(state["scale_"]))
    elif saved.name.startswith("HistGradient") and "_loss" in state and state["_loss"].name in _LINKS:
        state["_loss"].state["link"] = StandIn("sklearn._loss.link", _LINKS[state["_loss"].name])
    return saved


def too_old(saved: StandIn) -> ModelError | None:
    """The cause to give if a model that such a version saved turns out to lack something."""
    return _refusal(saved) if (release := _release(saved)) and release < _FULLY_READ else None


def _release(saved: StandIn) -> tuple[int, ...]:
    version: Any = saved.state.get("_sklearn_version")
    return tuple(map(int, re.findall(r"\d{1,4}", version[:20])[:2])) if isinstance(version, str) else ()


def _refusal(saved: StandIn) -> ModelError:
    return ModelError(
        f"scikit-learn {saved._sklearn_version:.20} saved it, in a form that is not read; train it "
        "again with 1.2 or later"
    )
