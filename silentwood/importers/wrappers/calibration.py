"""Classifiers that change another's probabilities or its label: calibrations, and thresholds."""

import inspect
import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from silentwood.errors import ModelError
from silentwood.forest.formulas.expressions import Expression, number, operation, table, total
from silentwood.forest.links import TIE
from silentwood.forest.model import Forest
from silentwood.forest.schema import Label
from silentwood.importers.assembly import damaged, labels_of
from silentwood.importers.libraries.sklearn import version_of
from silentwood.importers.stand_ins import Reference, StandIn, name_of
from silentwood.importers.wrappers.blend import Blend, Quantity, published
from silentwood.importers.wrappers.members import Holder, Member, first_highest, normalised, sigmoid, softmax

# More than a margin is usually off by: from our fixed point, and from XGBoost's sums in float32.
_FIXED_NOISE = 2.0**-24
_SINGLE_NOISE = 2.0**-20
# scikit-learn's metrics whose positive class is 1 unless they are told otherwise.
_OF_CLASS_1 = "f1_score fbeta_score precision_score recall_score jaccard_score average_precision_score"


def member_of(model: StandIn) -> StandIn:
    """That of a threshold, which need not be fitted if its member is, or of a fold in any release."""
    names = ("estimator_", "estimator", "base_estimator")
    member: StandIn = next(model.state[name] for name in names if name in model.state)
    return member


def calibrated(holder: Holder) -> Forest:
    """The mean of its folds, summed in scikit-learn's order: a flat stretch at one half is an exact tie."""
    folds = holder.fitted("calibrated_classifiers_")
    classes = labels_of(holder.model.classes_)
    each = [_fold(holder, fold, classes) for fold in folds]
    shares = [total(column) / len(folds) for column in zip(*each, strict=True)]
    label = first_highest(shares, tie=0)
    return holder.blend.computed([label, *shares], classes)


def _fold(holder: Holder, fold: StandIn, classes: tuple[Label, ...]) -> list[Expression]:
    """From 1.10, scikit-learn prefers a member's probabilities to its margins, and takes their logits."""
    blend, member = holder.blend, holder.member(member_of(fold))
    logits = version_of(holder.model) >= (1, 10)
    margins = not member.has_probabilities if logits else member.has_margins
    responses = member.margins() if margins else member.probabilities()[len(member.classes) == 2 :]
    if fold.method == "temperature":
        beta = float(fold.calibrators[0].beta_)
        if not margins:
            return softmax([log * beta for log in _logarithms(blend, member, responses, clipped=logits)])
        if len(responses) > 1:
            return softmax([blend.shown(response * beta) for response in responses])
        second = sigmoid(blend.shown(responses[0] * (2 * beta)))
        return [1 - second, second]
    if fold.method == "sigmoid" and logits and not margins:
        clipped = (_clipped(member, _share(blend, member, response)) for response in responses)
        responses = published(operation("log", share / (1 - share)) for share in clipped)
    shares = [number(0)] * len(classes)
    for label, response, calibrator in zip(member.classes, responses, fold.calibrators, strict=False):
        shares[classes.index(label) + (len(classes) == 2)] = _curve(
            blend, member, margins, response, calibrator
        )
    return [1 - shares[1], shares[1]] if len(classes) == 2 else normalised(shares)


def _share(blend: Blend, member: Member, response: Quantity) -> Expression:
    """Exactly 0 or 1 where the votes are unanimous, since a logarithm would make much of a rounding."""
    share = blend.shown(response, votes=True)
    if not member.gives_votes:
        return share
    return table(share, [TIE, 2 * TIE, 1 - 2 * TIE, 1 - TIE], [0, 2 * TIE, 1 - 2 * TIE, 1])


def _clipped(member: Member, share: Expression) -> Expression:
    least = 2.0**-23 if member.is_single else 2.0**-52
    return operation("min", operation("max", share, least), 1 - least)


def _logarithms(blend: Blend, member: Member, responses: list[Quantity], clipped: bool) -> list[Expression]:
    """Of each class's probability. Of two classes, the `responses` have only the second."""
    shares = [_share(blend, member, response) for response in responses]
    shares = [_clipped(member, share) for share in shares] if clipped else shares
    if len(shares) == 1:
        shares.insert(0, 1 - shares[0])
    return [operation("log", share if clipped else share + 1e-12) for share in shares]


def _curve(blend: Blend, member: Member, margins: bool, response: Quantity, calibrator: Any) -> Expression:
    if name_of(calibrator) == "_SigmoidCalibration":
        return sigmoid(blend.shown(response * -float(calibrator.a_) + -float(calibrator.b_)))
    if name_of(calibrator) != "IsotonicRegression":
        raise ModelError(
            f"a calibration by {name_of(calibrator)!s:.80} is not supported; use the method sigmoid, "
            "isotonic or temperature"
        )
    xs, ys = (
        np.asarray(part, np.float64).tolist() for part in (calibrator.X_thresholds_, calibrator.y_thresholds_)
    )

    def noise(x: float) -> float:
        # A sigmoid scales a margin's noise by its slope.
        return _FIXED_NOISE if margins else _SINGLE_NOISE * x * (1 - x) + TIE * member.gives_votes

    shown = blend.shown(response, votes=not margins)
    return table(shown, *zip(*_with_landings(list(zip(xs, ys, strict=True)), noise), strict=True))


def _with_landings(
    points: list[tuple[float, float]], noise: Callable[[float], float]
) -> list[tuple[float, float]]:
    """The same curve, but flat beside each corner for as far as the `noise` there reaches.

    Corners are scores that rows had, and other rows have exactly the same. A rise beside one can be so steep
    that a score's last bits would show, and break a tie.
    """
    landed = points[:1]
    for (x0, y0), (x1, y1) in pairwise(points):
        slope = (y1 - y0) / (x1 - x0)
        first, last = (min(noise(x), (x1 - x0) / 8) for x in (x0, x1))
        if slope and first > 4 * math.ulp(x0):
            landed += [(x0 + first, y0), (x0 + 2 * first, y0 + 2 * first * slope)]
        if slope and last > 4 * math.ulp(x1):
            landed += [(x1 - 2 * last, y1 - 2 * last * slope), (x1 - last, y1)]
        landed.append((x1, y1))
    # A point with the height of both its neighbours says nothing.
    heights = [landed[0][1], *(y for _, y in landed), landed[-1][1]]
    return [point for at, point in enumerate(landed) if len({*heights[at : at + 3]}) > 1] or landed[:1]


def fixed_threshold(holder: Holder) -> Forest:
    model = holder.model
    return _thresholded(holder, holder.member(member_of(model)), model.threshold, model.pos_label)


def tuned_threshold(holder: Holder) -> Forest:
    member = holder.member(holder.fitted("estimator_"))
    return _thresholded(holder, member, holder.model.best_threshold_, _positive_class(holder, member))


def _thresholded(holder: Holder, member: Member, threshold: Any, positive: Any) -> Forest:
    blend, classes, method = holder.blend, member.classes, holder.model.response_method
    if len(classes) != 2 or positive not in (None, *classes):
        raise damaged("its threshold is not for one of two classes")
    shares, margins = [], [blend.shown(each) for each in member.margins()] if member.has_margins else []
    if member.has_probabilities:
        second = blend.shown(member.probabilities()[1], votes=True)
        shares = [1 - second, second]
    by_share = method == "predict_proba" or (method == "auto" and member.has_probabilities)
    edge = (0.5 if by_share else 0.0) if isinstance(threshold, str) else float(threshold)
    response = shares[1] if by_share else margins[0]
    # A response that is on the threshold goes to the positive class.
    if positive == classes[0]:
        label = operation("less", (1 - edge if by_share else -edge) + TIE, response)
    else:
        label = operation("less_equal", edge - TIE, response)
    return blend.computed([label, *shares], classes, margins)


def _positive_class(holder: Holder, member: Member) -> Any:
    """As the metric that tuned the threshold has it. None is the second class."""
    scorer = holder.model._curve_scorer
    metric = scorer._score_func
    if "pos_label" in scorer._kwargs:
        return scorer._kwargs["pos_label"]
    if metric.live is not None:
        parameter = inspect.signature(metric.live).parameters.get("pos_label")
        return parameter and parameter.default
    if isinstance(metric, Reference) and metric.module.startswith("sklearn."):
        return 1 if metric.name in _OF_CLASS_1.split() else None
    if member.classes != (0, 1) and not holder.reading.proven:
        raise ModelError(
            f"the threshold was tuned by your own metric {metric.name!r:.60}, whose positive class a file "
            "does not hold; give --check, or name pos_label in make_scorer"
        )
    return None
