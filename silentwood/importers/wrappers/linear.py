"""The linear model at the top of a stack, and the scalers that may come before it or around a target."""

from typing import Any

import numpy as np

from silentwood.errors import ModelError
from silentwood.forest.formulas.expressions import Expression, operation
from silentwood.forest.links import TIE
from silentwood.importers.assembly import damaged
from silentwood.importers.libraries.sklearn import version_of
from silentwood.importers.routing import Reals
from silentwood.importers.stand_ins import StandIn, name_of
from silentwood.importers.wrappers.blend import Blend, Quantity, published, weighted
from silentwood.importers.wrappers.members import first_highest, normalised, sigmoid, softmax

_REGRESSORS = (
    "LinearRegression Ridge RidgeCV Lasso LassoCV ElasticNet ElasticNetCV Lars LarsCV LassoLars LassoLarsCV "
    "LassoLarsIC BayesianRidge ARDRegression HuberRegressor QuantileRegressor TheilSenRegressor SGDRegressor "
    "OrthogonalMatchingPursuit OrthogonalMatchingPursuitCV PassiveAggressiveRegressor LinearSVR "
    "PoissonRegressor GammaRegressor TweedieRegressor"
)
_CLASSIFIERS = (
    "LogisticRegression LogisticRegressionCV LinearDiscriminantAnalysis SGDClassifier RidgeClassifier "
    "RidgeClassifierCV LinearSVC Perceptron PassiveAggressiveClassifier"
)


def nearest_kind(model: Any) -> str:
    """The name of its nearest class in scikit-learn, or nothing."""
    return next(iter(model.kinds("sklearn")), "") if isinstance(model, StandIn) else ""


def steps_of(model: Any) -> list[Any]:
    """What a pipeline, a search or a frozen model applies, in order. Anything else is its own one step."""
    if model is None or isinstance(model, str):
        return []
    if nearest_kind(model) == "Pipeline":
        return [each for _, step in model.steps for each in steps_of(step)]
    if nearest_kind(model) == "FrozenEstimator":
        return steps_of(model.estimator)
    return steps_of(model.best_estimator_) if hasattr(model, "best_estimator_") else [model]


def scaling(step: Any) -> tuple[Reals, Reals] | None:
    """The (scale, centre) of a scaler that gives (x - centre) / scale. It is None for any other step."""
    match nearest_kind(step):
        case "StandardScaler":
            scale, centre = step.scale_ if step.with_std else 1, step.mean_ if step.with_mean else 0
        case "RobustScaler":
            scale, centre = (
                step.scale_ if step.with_scaling else 1,
                step.center_ if step.with_centering else 0,
            )
        case "MaxAbsScaler":
            scale, centre = step.scale_, 0
        case "MinMaxScaler":
            scale, centre = 1 / step.scale_, -step.min_ / step.scale_
        case _:
            return None
    ones = np.ones(len(np.ravel(step.scale_)) if step.scale_ is not None else int(step.n_features_in_))
    return ones * scale, ones * centre


def predictions(blend: Blend, final: StandIn, columns: list[Quantity]) -> list[Quantity]:
    model, sums = _sums(final, columns, _REGRESSORS, "RidgeCV")
    if hasattr(model, "_base_loss") and name_of(model._base_loss.link) == "LogLink":
        return published(operation("exp", blend.shown(each)) for each in sums)
    return sums


def classification(
    blend: Blend, final: StandIn, columns: list[Quantity], classes: int
) -> tuple[list[Expression], list[Expression]]:
    """The results of the stack's formula, and its margins."""
    model, sums = _sums(final, columns, _CLASSIFIERS, "LogisticRegression")
    if len(sums) != (1 if classes == 2 else classes):
        raise damaged("its final model does not have its classes")
    margins = [blend.shown(each) for each in sums]
    label = operation("less", TIE, margins[0]) if classes == 2 else first_highest(margins)
    return [label, *_probabilities(model, margins)], margins


def _sums(final: StandIn, columns: list[Quantity], kinds: str, usual: str) -> tuple[StandIn, list[Quantity]]:
    *scalers, model = steps_of(final)
    for step in (*scalers, model):
        linear = nearest_kind(step) in kinds.split() if step is model else scaling(step) is not None
        if not linear or step.state.get("clip"):
            raise ModelError(
                f"the stack's final_estimator has a {name_of(step)}, and only a linear model can join "
                f"members' answers in private; fit it with one, such as {usual}"
            )
        if scaled := scaling(step):
            columns = [(x + -centre) * (1 / scale) for x, scale, centre in zip(columns, *scaled, strict=True)]
    weights = np.atleast_2d(np.asarray(model.coef_, dtype=np.float64))
    constants = np.broadcast_to(np.ravel(model.intercept_), len(weights))
    return model, [
        weighted(columns, row) + constant for row, constant in zip(weights, constants, strict=True)
    ]


def _probabilities(model: StandIn, margins: list[Expression]) -> list[Expression]:
    kind, loss = nearest_kind(model), model.state.get("loss")
    if kind.startswith("LogisticRegression") and _is_multinomial(model, binary=len(margins) == 1):
        return softmax(margins if len(margins) > 1 else [-margins[0], margins[0]])
    if kind == "LinearDiscriminantAnalysis" and len(margins) > 1:
        return softmax(margins)
    if kind == "SGDClassifier" and loss == "modified_huber":
        each = [(operation("min", operation("max", margin, -1), 1) + 1) / 2 for margin in margins]
    elif kind.startswith(("Logistic", "LinearDiscriminant")) or loss in ("log_loss", "log"):
        each = [sigmoid(margin) for margin in margins]
    else:
        return []
    return normalised(each) if len(each) > 1 else [1 - each[0], each[0]]


def _is_multinomial(model: StandIn, binary: bool) -> bool:
    """Or else each class is set against the rest."""
    asked = model.state.get("multi_class", "auto")
    if asked not in ("auto", "deprecated"):
        return bool(asked == "multinomial")
    against_rest = model.solver == "liblinear" or (
        model.solver == "newton-cholesky" and version_of(model) < (1, 6)
    )
    return not (binary or against_rest)
