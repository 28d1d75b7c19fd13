"""What a query asks of a card. `test_simulator.py` runs this."""

import numpy as np
import pytest

from silentwood.circuits.packed.plan import PackedPlan
from silentwood.errors import BackendError
from silentwood.fhe.backends.registry import open_backend
from silentwood.fhe.backends.rns.gpu import discovery
from silentwood.fhe.backends.rns.gpu.card import Geometry
from silentwood.fhe.backends.rns.gpu.device import cuda_backend
from support import quick
from support.cards import CountingCard
from support.local import LocalRun
from support.paper import random_forest, small_plan

# 420 in all, as docs/gpu-kernels.md says.
LAUNCHES = {
    "forward": 164,
    "inverse": 152,
    "key_products": 28,
    "key_quotients": 28,
    "products": 6,
    "convert": 17,
    "tensor": 6,
    "linear": 17,
    "fill": 1,
    "scatter": 1,
}


@pytest.fixture(scope="module")
def warm():
    """Six stumps on the real rings, after a first query has brought the constants over."""
    card = CountingCard(256 << 20)
    run = LocalRun(PackedPlan(quick.forest()), cuda_backend(card))
    run.query(np.zeros(3, np.uint32))
    return card, run


def test_the_launches_and_bytes_of_a_query(warm):
    card, run = warm
    # Bytes of one row of residues, in each round.
    first, second = 8 * 16384, 8 * 8192
    messages = 2 * 5 * first + 2 * 3 * second
    shuffle = first + 2 * second
    sanitisers = (1 + 2 * 3) * (first + second)
    for key in (1, 2**32 - 1):
        card.counts.clear()
        run.query(np.full(3, key, np.uint32))
        counts = dict(card.counts)
        assert counts.pop("bytes down") == 2 * (first + second)
        # What is left is the shuffle's sparse entries, and the addresses of the dot products' operands.
        assert counts.pop("bytes up") - messages - shuffle - sanitisers == 536
        assert counts == LAUNCHES
    assert max(max(grid) for grid in card.grids) <= Geometry.blocks <= 65535


def test_no_fixed_plaintext_of_the_paper_circuit_crosses_the_bus():
    forest, keys = random_forest(bits=16)
    card = CountingCard(64 << 20)
    run = LocalRun(small_plan(forest, degree=1024), cuda_backend(card))
    run.query(keys[0])
    # One shuffle need not use every rotation, and each brings its table over when it is first used.
    evaluator = run.program.evaluators[0]
    for step, _ in run.layout.key_plans[0].rotations:
        evaluator.rotate(card.empty(2, 1, 1024), step, run.keys[0])
    card.counts.clear()
    run.query(keys[0])
    first, second = (plan.parameters.top for plan in run.layout.key_plans)
    messages, shuffle = 2 * (first * run.layout.queries + second), 3
    sanitisers = sum(1 + 2 * plan.public for plan in run.layout.key_plans)
    # In rows of residues. Addresses and the paths' fresh factors make less than one.
    assert card.counts["bytes up"] // (8 * 1024) == messages + shuffle + sanitisers
    assert card.counts["bytes down"] == 4 * 8 * 1024


def test_a_query_that_runs_out_of_memory_leaves_none_taken(warm):
    card, run = warm
    ballast = []
    with pytest.raises(BackendError):
        while True:
            ballast.append(card.empty(1, 1, 1 << 17))
    del ballast[-4:]
    with pytest.raises(BackendError, match="256 MiB of GPU memory"):
        run.query(np.zeros(3, np.uint32))
    taken = len(ballast) + 4
    ballast.clear()
    assert len([card.empty(1, 1, 1 << 17) for _ in range(taken)]) == taken
    run.query(np.zeros(3, np.uint32))


def test_the_simulator_is_never_served_on(monkeypatch):
    monkeypatch.setattr(discovery, "missing", lambda: None)
    assert open_backend("auto", 1).name == "numba"
    with pytest.raises(BackendError, match="unset NUMBA_ENABLE_CUDASIM"):
        open_backend("cuda")
