"""On a real GPU, with the real rings."""

import pytest

from silentwood.circuits.paper.variants import BASELINE
from silentwood.fhe.backends.registry import open_backend
from silentwood.fhe.backends.rns.gpu.discovery import missing
from support.conformance import Conformance
from support.inference import assert_packed_queries, assert_paper_query
from support.twins import Twins

pytestmark = pytest.mark.skipif(bool(missing()), reason=missing() or "")


@pytest.fixture(scope="module")
def backend():
    return open_backend("cuda")


@pytest.fixture(scope="module")
def card():
    from silentwood.fhe.backends.rns.gpu.card import Card, Geometry

    return Card(1 << 30, Geometry())


class TestConformance(Conformance):
    pass


class TestTwinsOnTheLargestRing(Twins):
    parameters = BASELINE


def test_auto_takes_the_gpu():
    assert open_backend("auto").name == "cuda"


def test_queries_at_once(backend):
    assert_packed_queries(backend, at_once=4)


@pytest.mark.parametrize("circuit", ["paper", "baseline"])
def test_a_query_of_the_paper_circuit(backend, circuit):
    assert_paper_query(backend, circuit)
