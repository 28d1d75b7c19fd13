"""The bulk circuit's two rounds: sums of limbs leave under masks, and come back to be joined."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from silentwood.circuits.bulk.layout import LIMBS, BulkLayout
from silentwood.circuits.bulk.runner import run
from silentwood.circuits.bulk.store import LOOKAHEAD, Quotas, Store
from silentwood.circuits.circuit import Program
from silentwood.circuits.watch import Watch
from silentwood.fhe import randomness
from silentwood.fhe.backends.root_noise import RootEstimatingBackend, RootEstimator
from silentwood.fhe.backends.step_table import LOAD, QUIET, TURN, Step, StepTable
from silentwood.fhe.interfaces import AnyEvaluator, Backend, Values, Weights
from silentwood.fhe.modular import centre, multiply_mod

# A uniform value for each slot of the second round that holds a row, for each challenge.
Masks = Mapping[int, Values]


@dataclass(frozen=True, eq=False)
class Recipe:
    """`sums` has the step of each challenge. A score is its `base` plus its limbs of `width` bits."""

    steps: StepTable
    last_comparison: int
    sums: Sequence[int]
    base: Values
    width: int


def evaluate(evaluator: AnyEvaluator, step: Step, query: Sequence[bytes], keys: Any) -> Any:
    kind, products, plain, levels = step
    if kind == LOAD:
        return evaluator.load(query[plain.constant])
    if kind == TURN:
        return evaluator.rotate(plain.terms[0][0], 1, keys)
    return evaluator.combine(products, plain, levels, keys, quiet=kind == QUIET)


class BulkProgram(Program):
    layout: BulkLayout

    def __init__(
        self, layout: BulkLayout, recipe: Recipe, backend: Backend, quotas: Quotas, threads: int
    ) -> None:
        self.layout = layout
        self.evaluators = tuple(backend.evaluator(plan.parameters) for plan in layout.key_plans)
        self._recipe = recipe
        self._quotas = quotas
        self._threads = threads

    def answer(
        self, number: int, keys: Sequence[Any], state: Any, sent: Sequence[bytes], watch: Watch
    ) -> tuple[list[bytes], Any]:
        if number == 0:
            challenges, masks = self.begin(keys, sent, watch)
            return challenges, (masks, state or self.layout.rows)
        masks, declared = state
        nothing = np.zeros((len(self._recipe.base), declared), dtype=np.int64)
        return self.finish(keys, masks, sent, watch, nothing), None

    def begin(self, keys: Sequence[Any], query: Sequence[bytes], watch: Watch) -> tuple[list[bytes], Masks]:
        evaluator, steps = self.evaluators[0], self._recipe.steps
        challenge_of = {step: challenge for challenge, step in enumerate(self._recipe.sums)}
        challenges, masks = [b""] * len(challenge_of), {}

        def compute(index: int, operands: Mapping[int, Any]) -> Any:
            watch.check()
            if index == self._recipe.last_comparison + LOOKAHEAD:
                evaluator.rest()  # The trees have no use for the comparisons' larger working memory.
            total = evaluate(evaluator, steps.filled(index, operands), query, keys[0])
            if (challenge := challenge_of.get(index)) is not None:
                challenges[challenge], masks[challenge] = self._masked(total, keys[0])
            return total

        try:
            with watch.stage("batch"), closing(Store(evaluator, steps, self._quotas)) as store:
                run(steps, store, compute, self._threads)
        finally:
            evaluator.rest()
        return challenges, masks

    def _masked(self, total: Any, keys: Any) -> tuple[bytes, Values]:
        evaluator = self.evaluators[0]
        mask = randomness.below(evaluator.parameters.plain_modulus, evaluator.parameters.degree)
        challenge = evaluator.release(evaluator.add_plain(total, mask * self.layout.factor), keys)
        return challenge, self.layout.by_row(mask)

    def finish(
        self, keys: Sequence[Any], state: Masks, reply: Sequence[bytes], watch: Watch, added: Values
    ) -> list[bytes]:
        """Each score leaves with its value of `added`, which is (outputs, rows that are answered).

        Every other slot gets a uniform mask, which nothing takes off.
        """
        evaluator, results, parts = self.evaluators[1], [], self.layout.parts
        ring = evaluator.parameters
        for output, covers in enumerate(randomness.padded(added, parts * ring.degree, ring.plain_modulus)):
            for part, cover in enumerate(covers.reshape(parts, -1)):
                with watch.stage("join"):
                    score = evaluator.add_plain(self._joined(output, part, state, reply), cover)
                    results.append(evaluator.release(score, keys[1]))
        return results

    def _joined(self, output: int, part: int, masks: Masks, reply: Sequence[bytes]) -> Any:
        """With y = S + r mod t and S <= t / 2, S = y - r + t [r > t / 2] [y <= t / 2].

        The reply holds y + t, and the last of those bits.
        """
        evaluator, recipe, parts = self.evaluators[1], self._recipe, self.layout.parts
        small = self.evaluators[0].parameters.plain_modulus
        modulus, degree = evaluator.parameters.plain_modulus, evaluator.parameters.degree
        groups = self.layout.manifest.blocks
        total, offsets = None, np.full(degree, recipe.base[output])
        for group in range(output * groups, (output + 1) * groups):
            # Unused limbs too, or the time would count the others.
            for limb in range(LIMBS):
                challenge, weight = group * LIMBS + limb, pow(2, recipe.width * limb, modulus)
                mask = masks[challenge][part * degree : (part + 1) * degree]
                masked, lower = (
                    evaluator.load(reply[(2 * challenge + kind) * parts + part]) for kind in (0, 1)
                )
                wraps = (mask > small // 2) * centre(weight * small, modulus)
                (carry,) = evaluator.dot([lower], Weights.from_dense(wraps.reshape(1, 1, -1)))
                term = evaluator.add(evaluator.scale(masked, weight), carry)
                total = term if total is None else evaluator.add(total, term)
                offsets -= multiply_mod(mask + small, weight, modulus)
        return evaluator.add_plain(total, offsets)


class EstimatedProgram(BulkProgram):
    """The same steps, masks and second round, on estimates of noise."""

    def __init__(self, layout: BulkLayout, recipe: Recipe) -> None:
        backend = RootEstimatingBackend(layout.key_plans[0].parameters)
        super().__init__(layout, recipe, backend, Quotas({}, 0, 0), 1)

    def begin(self, keys: Sequence[Any], query: Sequence[bytes], watch: Watch) -> tuple[list[bytes], Masks]:
        estimator = cast(RootEstimator, self.evaluators[0])
        totals = estimator.run(self._recipe.steps, self._recipe.sums, query, keys[0])
        # Noise does not depend on a mask, so one is kept for all.
        for total in totals:
            challenge, mask = self._masked(total, keys[0])
        return [challenge] * len(totals), dict.fromkeys(range(len(totals)), mask)
