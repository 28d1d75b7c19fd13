"""Which columns a feature selector keeps."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn import feature_selection

from silentwood.errors import ModelError
from silentwood.importers.pipelines.importances import importances
from silentwood.importers.pipelines.step_copies import step_copy
from silentwood.importers.stand_ins import StandIn

_SCORING = "SelectKBest SelectPercentile SelectFpr SelectFdr SelectFwe GenericUnivariateSelect"
_CLASSES = {
    name: getattr(feature_selection, name)
    for name in [*_SCORING.split(), "VarianceThreshold", "SelectFromModel"]
}
KINDS = (*_CLASSES, "RFE", "RFECV", "SequentialFeatureSelector")


def support(step: StandIn) -> NDArray[np.bool_]:
    """For each column, whether it is kept."""
    if step.name not in _CLASSES:
        return np.asarray(step.state["support_"], dtype=bool)
    selector = step_copy(step, _CLASSES)
    if step.name == "SelectFromModel":
        if not isinstance(selector.importance_getter, str):
            raise ModelError(
                "the pipeline's SelectFromModel runs code that is not scikit-learn's, so it cannot be folded "
                "into trees; give its importance_getter as the name of an attribute"
            )
        if isinstance(selector.estimator_, StandIn):
            selector.estimator_, selector.prefit = _weighed(selector.estimator_), False
    return np.asarray(selector.get_support(), dtype=bool)


def _weighed(model: StandIn) -> Any:
    """What SelectFromModel reads of a model: its class's name, its penalty, and a weight for each column."""
    fields: dict[str, Any] = {
        name: value for name, value in model.state.items() if name in ("penalty", "l1_ratio", "l1_ratio_")
    }
    if isinstance(model.state.get("coef_"), np.ndarray):
        fields["coef_"] = model.coef_
    else:
        fields["feature_importances_"] = importances(model)
    return type(model.name, (), fields)()
