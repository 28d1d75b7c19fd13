"""The members of an ensemble as one forest, keeping secret all that can be.

Whatever is linear in the members' scores can be done to their leaves, and stays on the server. The rest
becomes a formula, which is published. So a reader works in `Quantity`s, each a secret sum plus a public
expression. It adds and scales them freely. To do anything else with one, it has the sum `shown`: that makes
it one of the scores that a client gets.

A mean of regressors is never shown in parts, and gives a plain forest. A soft vote of a random forest and a
booster has one score for the first's weighted vote and one for the second's margin.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from silentwood.errors import ModelError
from silentwood.forest.formulas.expressions import (
    Expression,
    applied,
    formula_of,
    input_at,
    inputs_read,
    number,
)
from silentwood.forest.formulas.language import Formula
from silentwood.forest.model import LEAF, Forest, Tree
from silentwood.forest.schema import MAX_OUTPUTS, Label, Schema
from silentwood.importers.assembly import MAX_NODES, damaged
from silentwood.importers.routing import Reals
from silentwood.importers.wrappers.columns import restated, shared_features

# Scores travel with 28 bits after the point, unless one is over twice this. A share of votes is magnified to
# it, so that the roundings of many equal leaves cannot move it off a threshold. A larger score is reduced to
# it.
_ROOM = 1024.0


@dataclass(frozen=True, eq=False)
class Quantity:
    """`constant`, plus the members' scores times their `weights`, plus what is `public`."""

    weights: dict[int, float] = field(default_factory=dict)
    constant: float = 0.0
    public: Expression | None = None

    def __add__(self, other: "Quantity | float") -> "Quantity":
        if not isinstance(other, Quantity):
            return replace(self, constant=self.constant + float(other))
        weights = self.weights | {at: self.weights.get(at, 0) + w for at, w in other.weights.items()}
        public = self.public + other.public if self.public and other.public else self.public or other.public
        return Quantity(weights, self.constant + other.constant, public)

    def __mul__(self, factor: float) -> "Quantity":
        if not (factor := float(factor)):
            return Quantity()
        weights = {at: weight * factor for at, weight in self.weights.items()}
        return Quantity(weights, self.constant * factor, self.public and self.public * factor)


def published(expressions: Iterable[Expression]) -> list[Quantity]:
    return [Quantity(public=expression) for expression in expressions]


def weighted(quantities: Sequence[Quantity], weights: Iterable[float]) -> Quantity:
    """Their sum, each times its weight."""
    return sum((each * weight for each, weight in zip(quantities, weights, strict=True)), Quantity())


@dataclass(frozen=True)
class WithMargins(Formula):
    """A classifier's formula, and one for its `decision_function`, for the use of a model that holds it."""

    margins: Formula


class Blend:
    """Gathers the members' forests and the sums that are shown, and then makes one forest of them."""

    def __init__(self) -> None:
        self._forests: list[Forest] = []
        self._scores = 0
        self._shown: dict[tuple[tuple[tuple[int, float], ...], float], int] = {}
        self._votes: set[int] = set()
        self.notes: list[str] = []

    def add(self, forest: Forest) -> list[Quantity]:
        """Take in a member, and return its scores."""
        self._forests.append(forest)
        self.notes += forest.notes
        first, self._scores = self._scores, self._scores + forest.schema.outputs
        return [Quantity({at: 1.0}) for at in range(first, self._scores)]

    def shown(self, quantity: Quantity, *, votes: bool = False) -> Expression:
        """As a client can compute it. `votes` says that it lies from 0 to 1, and is often a round number."""
        if not quantity.weights:
            return quantity.public + quantity.constant if quantity.public else number(quantity.constant)
        key = tuple(sorted(quantity.weights.items())), quantity.constant
        index = self._shown.setdefault(key, len(self._shown))
        if votes:
            self._votes.add(index)
        return input_at(index) + quantity.public if quantity.public else input_at(index)

    def linear(self, quantities: Sequence[Quantity], classes: tuple[Label, ...] | None = None) -> Forest:
        """The forest whose scores are these, which are wholly secret."""
        sums = [(tuple(each.weights.items()), each.constant) for each in quantities]
        return self._forest(*self._matrix(sums), classes, None)

    def regressor(self, predictions: Sequence[Quantity]) -> Forest:
        if any(each.public for each in predictions):
            return self.computed([self.shown(each) for each in predictions])
        return self.linear(predictions)

    def computed(
        self,
        results: Sequence[Expression],
        classes: tuple[Label, ...] | None = None,
        margins: Sequence[Expression] = (),
    ) -> Forest:
        """The forest whose formula has these results. It has only the scores that they read."""
        whole = formula_of([*results, *margins])
        if not (read := inputs_read(whole)):
            raise ModelError("the model gives one answer whatever its members say; fit it again")
        sums = list(self._shown)
        weights, constants = self._matrix([sums[index] for index in read])
        factors = np.array([_ROOM if index in self._votes else 1.0 for index in read])
        if len(read) > 1:
            # One scale serves all the scores, so a large one would take digits from the others.
            sizes = np.abs(weights).T @ np.concatenate([*map(_sizes, self._forests)]) + np.abs(constants)
            factors /= [
                2.0 ** math.ceil(math.log2(size / _ROOM)) if size > 2 * _ROOM else 1 for size in sizes
            ]
        scores = {index: input_at(at) / factors[at] for at, index in enumerate(read)}
        made = applied(whole, [scores.get(index, number(0)) for index in range(len(sums))])
        formula = formula_of(made[: len(results)])
        if margins:
            formula = WithMargins(formula.instructions, formula.results, formula_of(made[len(results) :]))
        return self._forest(weights * factors, constants * factors, classes, formula)

    def _matrix(self, sums: Sequence[tuple[Iterable[tuple[int, float]], float]]) -> tuple[Reals, Reals]:
        """The weights of some sums, as (the members' scores, sums), and their constants."""
        if len(sums) > MAX_OUTPUTS:
            raise ModelError(
                f"its members would give a client {len(sums)} scores, and {MAX_OUTPUTS} are allowed; use "
                "fewer members, or for a calibration ensemble=False"
            )
        weights = np.zeros((self._scores, len(sums)))
        for index, (terms, _) in enumerate(sums):
            for at, weight in terms:
                weights[at, index] = weight
        constants = np.array([constant for _, constant in sums])
        if not (np.isfinite(weights).all() and np.isfinite(constants).all()):
            raise damaged("a member's weight is not a finite number")
        return weights, constants

    def _forest(
        self, weights: Reals, constants: Reals, classes: tuple[Label, ...] | None, formula: Formula | None
    ) -> Forest:
        if sum(len(tree.feature) for forest in self._forests for tree in forest.trees) > MAX_NODES:
            raise ModelError(f"the model has over {MAX_NODES} nodes; train fewer or shallower trees")
        shared = shared_features(self._forests)
        link = "formula" if formula else "identity"
        schema = replace(shared.schema, outputs=len(constants), link=link, classes=classes, formula=formula)
        base = constants + np.concatenate([forest.base for forest in self._forests]) @ weights
        parts = np.split(weights, np.cumsum([forest.schema.outputs for forest in self._forests])[:-1])

        def at_width(schema: Schema, forests: Iterable[Forest]) -> Forest:
            trees = (
                tree
                for forest, indices, part in zip(forests, shared.indices, parts, strict=True)
                for tree in _reweighted(restated(forest, schema.features, indices, schema.bits), part)
            )
            return Forest(schema, tuple(trees), base, tuple(dict.fromkeys(self.notes)))

        narrow = at_width(schema, self._forests)
        if not shared.needs_wide:
            return narrow
        rounds = {forest.wide.schema.rounds_integers for forest in self._forests if forest.wide} == {True}
        wide = replace(schema, bits=64, rounds_integers=rounds)
        return replace(narrow, wide=at_width(wide, (forest.wide or forest for forest in self._forests)))


def _reweighted(trees: Iterable[Tree], weights: Reals) -> Iterator[Tree]:
    """Trees that add to the new scores. One that adds to none is left out."""
    for tree in trees:
        own = weights[tree.output : tree.output + tree.values.shape[1]]
        if len(reached := np.flatnonzero(own.any(axis=0))):
            values = tree.values @ own[:, reached[0] : reached[-1] + 1]
            yield replace(tree, values=values, output=int(reached[0]))


def _sizes(forest: Forest) -> Reals:
    """A bound on the size of each score."""
    sizes = np.abs(forest.base)
    for tree in forest.trees:
        leaves = np.abs(tree.values[tree.feature == LEAF])
        sizes[tree.output : tree.output + leaves.shape[1]] += leaves.max(axis=0)
    return sizes
