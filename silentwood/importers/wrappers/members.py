"""A model inside another, and what each of its methods would answer, in terms of its scores."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

from silentwood.errors import ModelError
from silentwood.forest import links
from silentwood.forest.formulas.expressions import Expression, applied, number, operation, table, total
from silentwood.forest.formulas.language import Formula
from silentwood.forest.model import Forest
from silentwood.forest.schema import Label
from silentwood.importers.options import Reading
from silentwood.importers.stand_ins import StandIn
from silentwood.importers.wrappers.blend import Blend, Quantity, WithMargins, published

_WITH_MARGINS = ("GradientBoostingClassifier", "HistGradientBoostingClassifier", "AdaBoostClassifier")


def sigmoid(x: Expression, single: bool = False) -> Expression:
    odds_against = operation("exp", -x, single=single)
    return operation("divide", 1, operation("add", 1, odds_against, single=single), single=single)


def softmax(xs: Sequence[Expression], single: bool = False) -> list[Expression]:
    if len(xs) == 2 and not single:
        # In this form each share can be shown to be monotone, so that the model can decide.
        return [sigmoid(xs[0] - xs[1]), sigmoid(xs[1] - xs[0])]
    top = _highest(xs)
    weights = [operation("exp", operation("subtract", x, top, single=single), single=single) for x in xs]
    whole = total(weights)
    return [operation("divide", weight, whole, single=single) for weight in weights]


def normalised(xs: Sequence[Expression]) -> list[Expression]:
    """Each one's share of their sum, or equal shares if that is 0."""
    whole = total(xs)
    return [operation("choose", operation("equal", whole, 0), 1 / len(xs), x / whole) for x in xs]


def first_highest(xs: Sequence[Expression], tie: float = links.TIE) -> Expression:
    """The index of the first that is within `tie` of the highest."""
    if len(xs) == 2:
        return operation("less", xs[0] + tie, xs[1])
    enough, index = _highest(xs) - tie, number(len(xs) - 1)
    for place in reversed(range(len(xs) - 1)):
        index = operation("choose", operation("less_equal", enough, xs[place]), place, index)
    return index


def _highest(xs: Sequence[Expression]) -> Expression:
    return reduce(lambda x, y: operation("max", x, y), xs)


_LINKS: dict[str, Callable[[Expression], Expression]] = {
    "hinge": lambda x: operation("less", links.TIE, x),
    "exp": lambda x: operation("exp", x),
    "softplus": lambda x: operation("max", x, 0) + operation("log1p", operation("exp", -operation("abs", x))),
    "signed_square": lambda x: x * operation("abs", x),
}


def innermost(model: Any) -> Any:
    """The model that answers for a search, a pipeline or a frozen one."""
    while isinstance(model, StandIn):
        if "FrozenEstimator" in model.kinds("sklearn"):
            model = model.estimator
        elif "best_estimator_" in model.state:
            model = model.best_estimator_
        elif "steps" in model.state:
            model = model.steps[-1][1]
        else:
            break
    return model


class Member:
    """`model` is its stand-in, and `forest` what was read from that."""

    def __init__(self, blend: Blend, model: StandIn, forest: Forest) -> None:
        self._blend, self._model, self._schema = blend, innermost(model), forest.schema
        self._scores = blend.add(forest)
        self.classes: tuple[Label, ...] = forest.schema.classes or ()

    @property
    def gives_votes(self) -> bool:
        """Whether its probabilities may be sums of leaves, and so be off by their roundings."""
        return self._schema.link in ("identity", "formula")

    @property
    def is_single(self) -> bool:
        """XGBoost's probabilities are float32. Near 1 they are coarse, and a calibration steps among them."""
        return bool(self._model.kinds("xgboost"))

    @property
    def has_probabilities(self) -> bool:
        return links.has_probabilities(self._schema)

    @property
    def has_margins(self) -> bool:
        """Whether it has a `decision_function`."""
        model = self._model
        if self._schema.formula:
            return isinstance(self._schema.formula, WithMargins)
        if model.kinds("lightgbm"):
            # LightGBM has one from 4.7 on. A pickle has no version, but this attribute is as old.
            return hasattr(model, "_fitted_with_feature_names" if model.live is None else "decision_function")
        return any(kind in _WITH_MARGINS for kind in model.kinds("sklearn"))

    def answer(self, method: str) -> list[Quantity]:
        """The columns that a method of this name gives."""
        return {
            "predict": self.predictions,
            "predict_proba": self.probabilities,
            "decision_function": self.margins,
        }[method]()

    def predictions(self) -> list[Quantity]:
        """A regressor's, or a classifier's label as a number."""
        if not self.classes:
            return self._linked()
        indices = range(len(self.classes))
        label = (
            self.label() if self.classes == tuple(indices) else table(self.label(), indices, self._numbers())
        )
        return published([label])

    def probabilities(self) -> list[Quantity]:
        if not self.has_probabilities:
            raise ModelError(f"its {self._model.name} gives no probabilities; fit it again")
        linked = self._linked()
        if self._schema.formula:
            return linked[1:]
        return linked if len(linked) == len(self.classes) else [linked[0] * -1 + 1, linked[0]]

    def margins(self) -> list[Quantity]:
        formula = self._schema.formula
        return self._through(formula.margins) if isinstance(formula, WithMargins) else self._scores

    def label(self) -> Expression:
        """The index of a classifier's label among its classes."""
        if self._schema.formula:
            return self._blend.shown(self._linked()[0])
        scores = [self._blend.shown(score, votes=self.gives_votes) for score in self._scores]
        if len(scores) == len(self.classes):
            return first_highest(scores)
        return operation("less", links.boundary(self._schema), scores[0])

    def _numbers(self) -> list[float]:
        if any(isinstance(label, str) for label in self.classes):
            raise ModelError(f"the labels of its {self._model.name} are text, which no linear model takes")
        return list(map(float, self.classes))

    def _through(self, formula: Formula) -> list[Quantity]:
        return published(applied(formula, [self._blend.shown(score) for score in self._scores]))

    def _linked(self) -> list[Quantity]:
        link, scale = self._schema.link, self._schema.link_scale
        if self._schema.formula:
            return self._through(self._schema.formula)
        if link == "identity":
            return [score * scale for score in self._scores]
        scores = [self._blend.shown(score) * scale for score in self._scores]
        single = self.is_single
        if link == "softmax":
            return published(softmax(scores, single))
        if link in ("sigmoid", "sigmoid_inclusive"):
            return published(sigmoid(score, single) for score in scores)
        if link not in _LINKS:
            raise ModelError(
                f"a {self._model.name} with the link {link} cannot be part of another model; serve it alone"
            )
        return published(map(_LINKS[link], scores))


class Holder:
    """The reading of one `model` that holds others. `read` gives a member's checked Forest."""

    def __init__(self, model: StandIn, reading: Reading, read: Callable[[StandIn, Reading], Forest]) -> None:
        self.model, self.reading, self.blend = model, reading, Blend()
        self._read = read

    def fitted(self, attribute: str) -> Any:
        if not hasattr(self.model, attribute):
            raise ModelError(f"the {self.model.name} is not fitted; call fit first")
        return getattr(self.model, attribute)

    def forest_of(self, member: Any, title: str = "its model", **options: Any) -> Forest:
        try:
            return self._read(member, replace(self.reading, shared=True, **options))
        except ModelError as error:
            raise ModelError(
                f"the {self.model.name} cannot be served, because of {title}: {error}"
            ) from error

    def member(self, member: Any, title: str = "its model") -> Member:
        return Member(self.blend, member, self.forest_of(member, title))
