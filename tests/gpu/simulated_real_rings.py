"""The kernels, compiled for the CPU, on the real rings. `test_simulator.py` runs this."""

from types import SimpleNamespace

import pytest

from silentwood.circuits.paper.variants import BASELINE
from silentwood.circuits.registry import compile_bulk, compile_plan
from silentwood.fhe.backends.registry import open_backend
from silentwood.fhe.backends.rns.gpu import discovery
from silentwood.fhe.backends.rns.gpu.card import KERNELS
from silentwood.fhe.backends.rns.gpu.device import cuda_backend
from support import decisions
from support.batches import assert_batch
from support.cards import CompiledCard
from support.inference import assert_packed_queries, assert_paper_query
from support.twins import Twins


@pytest.fixture(scope="module")
def card():
    return CompiledCard(4 << 30)


class TestTwinsOnTheLargestRing(Twins):
    parameters = BASELINE


def test_a_batch_that_waits_on_disk(card):
    assert_batch(cuda_backend(card), lambda forest: compile_bulk(forest, 264 << 20, 1 << 30), features=1)


def test_queries_at_once(card):
    assert_packed_queries(cuda_backend(card), at_once=2)


@pytest.mark.parametrize("plan", [compile_plan, decisions.batch_plan], ids=["row", "batch"])
def test_bands_and_winners(card, plan):
    decisions.assert_decisions(cuda_backend(card), plan)


def test_a_query_of_the_paper_circuit(card):
    assert_paper_query(cuda_backend(card), "paper")


@pytest.mark.parametrize("idle", [None, *KERNELS], ids=lambda kernel: getattr(kernel, "__name__", "none"))
def test_auto_takes_a_card_only_if_every_kernel_works(idle, monkeypatch, caplog):
    card = CompiledCard(64 << 20)
    card._memory[:] = 1
    launch = card.launch
    card.launch = lambda kernel, *rest: kernel is idle or launch(kernel, *rest)
    context = SimpleNamespace(get_memory_info=lambda: SimpleNamespace(free=1 << 30))
    monkeypatch.setattr("numba.cuda.current_context", lambda: context)
    monkeypatch.setattr("silentwood.fhe.backends.rns.gpu.card.Card", lambda *_: card)
    monkeypatch.setattr("silentwood.fhe.backends.rns.gpu.compiling.SIMULATED", False)
    monkeypatch.setattr(discovery, "missing", lambda: None)
    monkeypatch.setattr(discovery, "open_gpu", discovery.open_gpu.__wrapped__)
    assert open_backend("auto", 1).name == ("numba" if idle else "cuda")
    assert ("differs from the CPU's" in caplog.text) == bool(idle)
