"""Seeded forests whose noises are as alike as they can be made, and SEAL's measure of what they leave."""

import math
from unittest import mock

import numpy as np

from silentwood.circuits.bulk import plan as planning
from silentwood.circuits.bulk.layout import chained, longest_path
from silentwood.circuits.bulk.program import EstimatedProgram
from silentwood.circuits.packed.plan import PackedPlan
from silentwood.circuits.packed.program import WorstShuffleProgram
from silentwood.circuits.rehearsal import rehearse
from silentwood.fhe.backends.noise import EstimatingBackend
from silentwood.fhe.backends.registry import open_backend
from support.batches import SMALL_RINGS, forest_of, ladder
from support.forests import near_cuts
from support.local import LocalRun
from support.paper import tree_of
from support.rings import INSECURE_RINGS, INSECURE_WIDE_RINGS

# What a step inherits, beside its own rounding, grows as the degree over the prime that it drops. So with
# primes that are smaller as the degree is, these rings pass on noise as the real ones do.
_SCORES = SMALL_RINGS["bulk"][1]
SCALED_RINGS = {
    "bulk": (chained("insecure_scaled", 256, 47, 8, 26, 32), _SCORES),
    "bulk-deep": (chained("insecure_scaled_deep", 512, 50, 11, 28, 44), _SCORES),
}
# A leaf with every limb at its largest.
FULL = 1 - 2.0**-28


def hostile_forest(seed, trees=256):
    """Near copies of one tree. A seed chooses their shape, their conditions, and how they differ.

    The first option of each choice is the noisiest that we know. A seed strays from those seldom, or often.
    """
    random = np.random.default_rng(seed)
    straying = random.choice([0.15, 0.3, 0.7])

    def mostly(noisiest, *others):
        return others[random.integers(len(others))] if random.random() < straying else noisiest

    bits, depth, features = mostly(16, 32, 64), mostly(4, 2, 3, 6, 8, 16), mostly(1, 2, 4)
    # Cuts that begin alike share most of their comparisons, and so do those that end alike.
    free = min(bits - 2, mostly(14, 8, 62))
    shift = mostly(0, bits - 2 - free)

    def cuts(count):
        chosen = random.choice(1 << free, count, replace=False).tolist()
        return {(1 << bits - 1) + (value << shift) for value in chosen}

    width = mostly(40, 1, 2, 3, 8, 100)
    pool = [(int(random.integers(features)), cuts(width)) for _ in range(mostly(depth, 1, 2))]
    # One more cut turns the signs of those above it. Two that are neighbours leave the rest as they were.
    added = mostly(2, 1)
    extras = [set(range(cut, cut + added)) for cut in cuts(mostly(32, 2, 8))]
    varied, leftwards = random.random(depth) < mostly(1, 0, 0.5), random.random(depth) < mostly(0, 0.5, 1)
    shuffled, flipped, bushy = mostly(False, True), mostly(0, 0.5), depth <= 4 and mostly(False, True)
    leaves = mostly("last", "signed", "alternating", "random")

    def tree():
        tests = [pool[at % len(pool)] for at in range(depth)]
        changes = [extras[random.integers(len(extras))] if vary else set() for vary in varied]
        tests = [
            (feature, tuple(sorted(c ^ change))) for (feature, c), change in zip(tests, changes, strict=True)
        ]
        tests = [tests[at] for at in (random.permutation(depth) if shuffled else range(depth))]
        goes_left = leftwards ^ (random.random(depth) < flipped)
        last = FULL * (random.choice([1, -1]) if leaves == "signed" else 1)

        def node(at, rights, on_path):
            if at == depth or not (on_path or bushy):
                values = {"random": random.random(), "alternating": FULL * (rights % 2)}
                return [values.get(leaves, last * on_path)]
            left = node(at + 1, rights, on_path and goes_left[at])
            return *tests[at], left, node(at + 1, rights + 1, on_path and not goes_left[at])

        return tree_of(node(0, 0, True))

    made = [tree() for _ in range(max(1, trees // mostly(1, 4, 16) // (4 if bushy else 1) - 1))]
    if ring := mostly("bulk", "bulk-deep", None):
        # A tree that takes every level leaves none to quieten a long condition.
        length = longest_path(SCALED_RINGS[ring][0], bits) // 2 + 1
        made.append(ladder([(1 << bits - 1) + 3 * at for at in range(length)], np.zeros(length + 1)))
    return forest_of(made, features, bits)


def measured_budgets(plan, rows, backend=None):
    """For each round the least budget that SEAL measures before a release, and then the scores."""
    run = LocalRun(plan, backend or open_backend("numba", 1))
    budgets = [math.inf] * len(run.keyrings)
    for number, (evaluator, keyring) in enumerate(zip(run.program.evaluators, run.keyrings, strict=True)):

        def release(a, keys, *, real=evaluator.release, e=evaluator, k=keyring, at=number, **options):
            budgets[at] = min(budgets[at], k.noise_budget(e.residues(a)))
            return real(a, keys, **options)

        evaluator.release = release
    return budgets, run.query(rows)[1]


def estimated_budgets(plan):
    """For each round, the estimate that the plan was judged by."""
    if isinstance(plan, PackedPlan):
        program = WorstShuffleProgram(plan.selection, plan.blocks, plan._base, EstimatingBackend())
    else:
        program = EstimatedProgram(plan.layout, plan._recipe)
    rehearse(program)
    return [evaluator.budget for evaluator in program.evaluators]


def margins(forest, circuit):
    """For each round, the bits by which SEAL's measure exceeds the estimate. Noisy batches are run too."""
    if circuit == "packed":
        plan = PackedPlan(forest, INSECURE_WIDE_RINGS if forest.schema.bits == 64 else INSECURE_RINGS)
    else:
        with mock.patch.object(planning, "rehearse", return_value=(math.inf, {})):
            plan = planning.BulkPlan(forest, 1 << 30, 1 << 30, SCALED_RINGS, circuit == "bulk-short")
    rows = near_cuts(forest, plan.layout.rows, np.random.default_rng(0))
    measured, _ = measured_budgets(plan, rows[0] if circuit == "packed" else rows)
    return np.subtract(measured, estimated_budgets(plan))
