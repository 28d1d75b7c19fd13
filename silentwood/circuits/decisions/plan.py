"""A scoring plan with the rounds that decide, which must leave room for flooding as its own do."""

from collections import Counter
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from silentwood.circuits.circuit import Plan
from silentwood.circuits.decisions.answering import evaluated
from silentwood.circuits.decisions.layout import DecidingLayout, scoring_schema
from silentwood.circuits.decisions.packing import Packing
from silentwood.circuits.decisions.program import DecidingProgram
from silentwood.errors import ModelError
from silentwood.fhe.backends import noise
from silentwood.fhe.interfaces import Backend
from silentwood.fhe.parameters import DECISIONS, KeyPlan, Parameters
from silentwood.forest.model import Forest

if TYPE_CHECKING:
    from silentwood.circuits.bulk.plan import BulkPlan
    from silentwood.circuits.packed.plan import PackedPlan


def scoring_forest(forest: Forest) -> Forest:
    """A deciding forest as the scoring circuit takes it."""
    return replace(forest, schema=scoring_schema(forest.schema))


def rehearse_round(packing: Packing) -> tuple[float, Counter[str]]:
    """A round's least noise budget, and its counts. One answer in which no factor is zero stands for all."""
    estimator, degree = noise.Estimator(packing.ring), packing.ring.degree
    fresh = estimator.load(b"")
    counts = Counter({name: count * packing.sent for name, count in estimator.counts.items()})
    estimator.counts.clear()
    inputs = [fresh] * min(packing.sent, packing.inputs)
    ones = np.ones((len(inputs), degree), dtype=np.int64)
    estimator.release(evaluated(estimator, inputs, ones, ones[0]), KeyPlan(packing.ring, packing.ring.top))
    counts.update({name: count * packing.answered for name, count in estimator.counts.items()})
    return estimator.budget, counts


class DecidingPlan(Plan):
    """`scoring` is the plan of `scoring_forest(forest)`. `ring` is for tests."""

    layout: DecidingLayout

    def __init__(
        self, forest: Forest, scoring: "PackedPlan | BulkPlan", ring: Parameters = DECISIONS
    ) -> None:
        self.layout = DecidingLayout(forest.schema, scoring.layout, ring)
        self._scoring = scoring
        self._edges = forest.edges
        budgets, counts = zip(*map(rehearse_round, self.layout.packings), strict=True)
        self._budget, self._counts = min(budgets), sum(counts, Counter[str]())
        if self._budget < noise.FLOODING_BUDGET:
            raise ModelError("the rounds that decide would leave no room for noise flooding")

    def bind(self, backend: Backend) -> DecidingProgram:
        return DecidingProgram(self.layout, self._scoring.bind(backend), self._edges, backend)

    def figures(self) -> dict[str, int]:
        figures = self._scoring.figures()
        figures |= {name: figures.get(name, 0) + count for name, count in self._counts.items()}
        return figures | {"noise_budget": min(figures["noise_budget"], int(self._budget))}
