"""A dry run of a program, which tells its noise and its work from the very code that serves."""

from collections import Counter
from typing import cast

from silentwood.circuits.circuit import Program
from silentwood.circuits.watch import Watch
from silentwood.fhe.backends.noise import Estimator


def rehearse(program: Program) -> tuple[float, Counter[str]]:
    """The least noise budget before any release, and the counts, of a program on `EstimatingBackend`."""
    layout, watch, state = program.layout, Watch(), None
    for number, each in enumerate(layout.rounds):
        sent = [b"" if number else b"%d" % index for index in range(each.sent)]
        _, state = program.answer(number, layout.key_plans, state, sent, watch)
    estimators = cast(tuple[Estimator, ...], program.evaluators)
    return min(e.budget for e in estimators), sum((e.counts for e in estimators), Counter[str]())
