"""The paper's circuits under encryption, and their noise estimates against SEAL's measure."""

import pytest

from silentwood.circuits.registry import compile_plan
from silentwood.fhe.backends.noise import FLOODING_BUDGET
from silentwood.fhe.backends.registry import open_backend
from support.local import LocalRun
from support.natives import assert_close
from support.paper import CIRCUITS, forest_of, random_forest, small_plan


def assert_sound(plan, forest, keys, backend, monkeypatch):
    """The scores are right, and no release has less of a noise budget than the planner promised."""
    run = LocalRun(plan, open_backend(backend, threads=1))
    measured = []
    for evaluator, keyring in zip(run.program.evaluators, run.keyrings, strict=True):

        def release(
            ciphertext, keys, evaluator=evaluator, keyring=keyring, inner=evaluator.release, **options
        ):
            measured.append(keyring.noise_budget(evaluator.residues(ciphertext)))
            return inner(ciphertext, keys, **options)

        monkeypatch.setattr(evaluator, "release", release)
    assert_close(run.scores(keys), forest.scores(keys))
    assert len(measured) == len(keys) * (plan.layout.challenges + plan.layout.results)
    assert min(measured) >= int(plan.budget) >= FLOODING_BUDGET
    return min(measured)


@pytest.mark.parametrize("backend", ["seal", "numba"])
@pytest.mark.parametrize("bits", [16, 32])
@pytest.mark.parametrize("circuit", CIRCUITS)
def test_on_a_small_ring(circuit, bits, backend, monkeypatch):
    forest, keys = random_forest(trees=2, depth=3, bits=bits, outputs=2)
    assert_sound(small_plan(forest, circuit), forest, keys[:1], backend, monkeypatch)


@pytest.mark.parametrize("backend", ["seal", "numba"])
@pytest.mark.parametrize("circuit", ["paper", "baseline"])
def test_a_forest_with_no_split(circuit, backend, monkeypatch):
    forest, keys = forest_of([[1.5]], bits=16), random_forest(bits=16)[1]
    assert_sound(small_plan(forest, circuit), forest, keys[:1], backend, monkeypatch)


def test_full_blocks_with_many_lanes(monkeypatch):
    forest, keys = random_forest(trees=150, depth=2, features=1, bits=16, pool=60)
    plan = small_plan(forest, degree=512)
    assert (plan.layout.manifest.repetition, plan.figures()["passes"]) == (32, 2)
    assert_sound(plan, forest, keys[:1], "seal", monkeypatch)


@pytest.mark.slow
@pytest.mark.parametrize("circuit", ["paper", "baseline"])
def test_on_the_real_ring(circuit, monkeypatch):
    forest, keys = random_forest(trees=1, depth=2, features=100, bits=16)
    plan = compile_plan(forest, circuit)
    assert assert_sound(plan, forest, keys[:1], "seal", monkeypatch) < plan.budget + 15
