"""scikit-learn's votes, bags and stacks, of regressors and of classifiers."""

from dataclasses import replace

import numpy as np

from silentwood.errors import ModelError
from silentwood.forest.formulas.expressions import operation, total
from silentwood.forest.links import TIE
from silentwood.forest.model import Forest
from silentwood.forest.schema import Feature, Label
from silentwood.importers.assembly import check_counts, damaged, features_of, labels_of
from silentwood.importers.wrappers import linear
from silentwood.importers.wrappers.blend import Quantity, weighted
from silentwood.importers.wrappers.members import Holder, Member, first_highest
from silentwood.text import quoted


def voting_regressor(holder: Holder) -> Forest:
    members, weights = _voters(holder)
    return holder.blend.regressor(_mean([member.predictions() for member in members], weights))


def voting_classifier(holder: Holder) -> Forest:
    members, weights = _voters(holder)
    classes = labels_of(holder.model.classes_)
    if holder.model.voting == "soft":
        return _by_shares(holder, _mean([member.probabilities() for member in members], weights), classes)
    votes = [(member.label(), weight) for member, weight in zip(members, weights, strict=True)]
    counts = [total(operation("equal", label, at) * w for label, w in votes) for at in range(len(classes))]
    return holder.blend.computed([first_highest(counts, tie=0)], classes)


def bagging_regressor(holder: Holder) -> Forest:
    return holder.blend.regressor(_mean([member.predictions() for member in _bagged(holder)]))


def bagging_classifier(holder: Holder) -> Forest:
    members, classes = _bagged(holder), labels_of(holder.model.classes_)
    # A member's classes are indices, and its sample may lack some.
    known = [dict(zip(member.classes, member.probabilities(), strict=True)) for member in members]
    shares = _mean([[each.get(at, Quantity()) for at in range(len(classes))] for each in known])
    whole = all(member.has_margins and len(member.classes) == len(classes) for member in members)
    if not whole:
        return _by_shares(holder, shares, classes)
    # From the scores that are shown already, so that they take no further ones.
    margins = [[Quantity(public=holder.blend.shown(each)) for each in m.margins()] for m in members]
    return _by_shares(holder, shares, classes, _mean(margins))


def multi_output_regressor(holder: Holder) -> Forest:
    members = [holder.member(estimator) for estimator in holder.fitted("estimators_")]
    return holder.blend.regressor([each for member in members for each in member.predictions()])


def stacking_regressor(holder: Holder) -> Forest:
    columns = [each for member in _stacked(holder) for each in member.predictions()]
    return holder.blend.regressor(linear.predictions(holder.blend, holder.model.final_estimator_, columns))


def stacking_classifier(holder: Holder) -> Forest:
    members, model = _stacked(holder), holder.model
    if isinstance(model.classes_, list):
        raise ModelError(f"a {model.name} with several targets is not supported; fit one for each")
    classes, columns = labels_of(model.classes_), []
    for member, method in zip(members, model.stack_method_, strict=True):
        # Of two probabilities, the first adds nothing.
        columns += member.answer(method)[method == "predict_proba" and len(classes) == 2 :]
    results, margins = linear.classification(holder.blend, model.final_estimator_, columns, len(classes))
    return holder.blend.computed(results, classes, margins)


def _named(holder: Holder) -> list[Member]:
    fitted = holder.fitted("estimators_")
    names = [name for name, estimator in holder.model.estimators if not isinstance(estimator, str)]
    return [
        holder.member(each, f"its member {quoted(name)}") for name, each in zip(names, fitted, strict=True)
    ]


def _voters(holder: Holder) -> tuple[list[Member], list[float]]:
    members, model = _named(holder), holder.model
    if model.weights is None:
        return members, [1.0] * len(members)
    pairs = zip(model.estimators, model.weights, strict=True)
    return members, [float(weight) for (_, estimator), weight in pairs if not isinstance(estimator, str)]


def _stacked(holder: Holder) -> list[Member]:
    if holder.model.passthrough:
        raise ModelError(
            f"the {holder.model.name} has passthrough=True, so its final model takes the row itself, and "
            "only trees can be given a row in private; fit it with passthrough=False"
        )
    return _named(holder)


def _bagged(holder: Holder) -> list[Member]:
    """Each member was given some of the columns, as a bare array."""
    estimators, model = holder.fitted("estimators_"), holder.model
    columns, names = int(model.n_features_in_), model.state.get("feature_names_in_")
    check_counts(columns, 1)
    every = features_of(columns, names, {})

    def placed(forest: Forest, chosen: list[int]) -> Forest:
        if any(each.column >= len(chosen) for each in forest.schema.features):
            raise ModelError(
                f"formulas cannot stand in for code inside the members of a {model.name}, since each has "
                "other columns; move that step before it, and fit again"
            )
        features = [
            Feature(every[chosen[each.column]].name, chosen[each.column], each.categories)
            for each in forest.schema.features
        ]
        # The columns that no member was given are asked for too, so that clients cannot tell which they are.
        features += [feature for feature in every if feature.column not in given]
        schema = replace(forest.schema, features=tuple(features), columns=columns, named=names is not None)
        return replace(forest, schema=schema, wide=forest.wide and placed(forest.wide, chosen))

    choices = [np.asarray(chosen).tolist() for chosen in model.estimators_features_]
    given = {column for chosen in choices for column in chosen}
    if not given <= set(range(columns)):
        raise damaged("a member takes a column that does not exist")
    return [
        Member(holder.blend, each, placed(holder.forest_of(each, categories=None), chosen))
        for each, chosen in zip(estimators, choices, strict=True)
    ]


def _mean(answers: list[list[Quantity]], weights: list[float] | None = None) -> list[Quantity]:
    """Column by column."""
    shares = np.divide(weights or [1.0] * len(answers), sum(weights) if weights else len(answers))
    return [weighted(column, shares) for column in zip(*answers, strict=True)]


def _by_shares(
    holder: Holder, shares: list[Quantity], classes: tuple[Label, ...], margins: list[Quantity] | None = None
) -> Forest:
    """The classifier that answers its likeliest class."""
    blend = holder.blend
    if len(shares) != len(classes):
        raise damaged("its members do not have its classes")
    if not any(share.public for share in shares):
        return blend.linear(shares, classes)
    shown = [blend.shown(share, votes=True) for share in shares]
    if len(classes) == 2:
        shown[0] = 1 - shown[1]
    label = operation("less", 0.5 + TIE, shown[1]) if len(classes) == 2 else first_highest(shown)
    return blend.computed([label, *shown], classes, [blend.shown(each) for each in margins or ()])
