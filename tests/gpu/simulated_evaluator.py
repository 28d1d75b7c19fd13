"""The evaluator in the simulator, on rings with no security. `test_simulator.py` runs this."""

import numpy as np
import pytest

from silentwood.fhe.backends.rns.gpu.device import cuda_backend
from support import batches, decisions
from support.batches import batch_scores, forest_of, ladder
from support.cards import SimulatedCard
from support.conformance import Conformance
from support.inference import assert_packed_queries, assert_paper_query
from support.local import LocalRun
from support.paper import small_plan
from support.rings import INSECURE_RINGS


@pytest.fixture(scope="module")
def backend():
    return cuda_backend(SimulatedCard())


class TestConformance(Conformance):
    rings = INSECURE_RINGS


def test_a_query_of_the_packed_circuit(backend):
    assert_packed_queries(backend, INSECURE_RINGS)


def test_a_query_of_the_paper_circuit(backend):
    assert_paper_query(backend, "paper", small_plan, features=1)


def test_a_batch(backend):
    """The simulator is slow, so only the first two digits matter."""
    forest = forest_of([ladder([0x4FFF, 0x8FFF])], bits=16)
    rows = np.arange(0, 1 << 16, 256, dtype=np.uint32)[:, None]
    assert (batch_scores(batches.small_plan(forest), rows, backend) == forest.scores(rows)).all()


def test_a_band_of_one_row(backend):
    forest = decisions.banded([0.2, 0.4], [0.3], bits=16)
    run = LocalRun(decisions.row_plan(forest), backend)
    assert run.scores(decisions.keys_for(2, 16)[1:]).tolist() == [[1]]
