"""Which of an ensemble's members has thresholds that can tell the type of a pipeline's training rows.

Each library places and rounds its thresholds in its own way. Side by side in one forest they mislead: a
random forest's float32 thresholds, beside LightGBM's, look like the marks of float32 rows.
"""

from silentwood.importers.stand_ins import StandIn
from silentwood.importers.wrappers.members import innermost
from silentwood.importers.wrappers.reading import sole_member

# These hand every column to each member. A bag may choose among them, but its members are all alike.
_WHOLE_ROWS = ("Voting", "Stacking", "MultiOutputRegressor", "MultiOutputClassifier")


def core(model: StandIn) -> StandIn:
    """The forest inside any searches, pipelines, and wrappers that hold one kind of model."""
    model = innermost(model)
    held = sole_member(model)
    return model if held is None else core(held)


def witness(model: StandIn) -> StandIn:
    """The member whose thresholds tell the most, or the model itself if it is not such an ensemble."""
    inner = core(model)
    if not any(kind.startswith(_WHOLE_ROWS) for kind in inner.kinds("sklearn")):
        return model
    return max(map(witness, inner.estimators_), key=_telling)


def splits_at_midpoints(model: StandIn) -> bool:
    """XGBoost alone splits at values of the data. An ensemble goes by its witness."""
    inner = core(witness(model))
    if any(kind.startswith("Bagging") for kind in inner.kinds("sklearn")):
        return splits_at_midpoints(inner.estimators_[0])
    return not inner.kinds("xgboost")


def _telling(member: StandIn) -> tuple[bool, bool]:
    """Thresholds of 64 bits keep the most, and then those that are values of the data."""
    inner = core(member)
    wide = inner.kinds("lightgbm") or any(kind.startswith("Hist") for kind in inner.kinds("sklearn"))
    return bool(wide), bool(inner.kinds("xgboost"))
