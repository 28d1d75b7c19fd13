"""The CPU kernels against SEAL and against Python's integers, at the extremes of their bounds."""

import os
import platform
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tenseal.sealapi as seal

from silentwood.fhe.backends.rns.cpu.device import CpuKernels
from silentwood.fhe.backends.rns.cpu.team import Team
from silentwood.fhe.backends.rns.kernels import Kernels
from silentwood.fhe.backends.rns.ring import Ring
from silentwood.fhe.backends.rns.seeds import expand_seed
from silentwood.fhe.codec import Seeded
from silentwood.fhe.interfaces import Weights
from silentwood.fhe.parameters import PACKED_SCORES, Parameters, ntt_primes
from silentwood.fhe.sealio import seal_context

LONG_CHAIN = Parameters("insecure_long", 256, 65537, ntt_primes(256, 17))


def kernels_for(parameters, threads=2):
    return CpuKernels(Ring(parameters), Team(threads))


def extremes(primes, degree, seed=0):
    """Polynomials of random residues, of the largest centred ones with random signs, and of one value."""
    rng, p = np.random.default_rng(seed), np.array(primes)[:, None]
    shape = (len(primes), degree)
    flat = np.zeros(shape, dtype=np.int64)
    return np.stack(
        [rng.integers(0, p, shape), p // 2 + rng.integers(0, 2, shape), flat + p // 2, flat + p - 1]
    )


def integers(residues, primes):
    whole = np.prod(np.array(primes, dtype=object))
    total = sum(
        residues[:, i].astype(object) * (whole // p * pow(whole // p, -1, p)) for i, p in enumerate(primes)
    )
    return (total + whole // 2) % whole - whole // 2


def widest(degree, *bits):
    """A ring of the largest prime of each of these widths, and a special one."""
    primes = (ntt_primes(degree, 1, 1 << width)[0] for width in (*bits, 40))
    return Parameters("insecure_ntt", degree, 65537, tuple(primes))


@pytest.mark.parametrize("bits", [(50, 47), (48, 32)])
@pytest.mark.parametrize("degree", [2**bits for bits in range(8, 16)])
def test_the_ntt_is_seals(degree, bits):
    parameters = widest(degree, *bits)
    context, kernels = seal_context(parameters), kernels_for(parameters)
    for pair in extremes(parameters.primes[:2], degree).reshape(2, 2, 2, degree):
        ciphertext = context.ciphertext(pair)
        seal.Evaluator(context.native).transform_to_ntt_inplace(ciphertext)
        theirs, ours = kernels.adopt(context.residues(ciphertext), range(2)), kernels.forward(pair, 2)
        np.testing.assert_array_equal(ours.array, theirs.array)
        # The same values again, now as the transform, drive the inverse to its bounds.
        extreme = kernels.adopt(pair, range(2))
        np.testing.assert_array_equal(kernels.inverse(theirs), pair)
        again = kernels.forward(kernels.inverse(extreme), 2)
        np.testing.assert_array_equal(again.array, extreme.array)


def test_the_ntt_takes_its_largest_input():
    parameters = widest(32768, 50, 49, 48, 47, 32)
    kernels, primes = kernels_for(parameters), np.array(parameters.primes[:-1])[:, None]
    values = np.random.default_rng(0).choice([1 - 2**51, 2**51 - 1], (1, 1, 32768))
    np.testing.assert_array_equal(kernels.inverse(kernels.forward(values, 5)), values % primes)


@pytest.mark.parametrize("level", [1, 3, 16])
def test_base_conversion_is_exact(level):
    kernels = kernels_for(LONG_CHAIN)
    ring, primes = kernels.ring, LONG_CHAIN.primes[:level]
    residues = extremes(primes, 256)[[0, 3] if level > 1 else slice(None)]
    targets = ring.auxiliary(level)
    converted = kernels.inverse(
        kernels.convert(kernels.forward(residues, level), ring.extension(range(level), targets)),
        targets.start,
    )
    for row, index in enumerate(targets):
        np.testing.assert_array_equal(converted[:, row], integers(residues, primes) % ring.moduli[index])


def test_dropping_a_prime_is_seals():
    context, kernels = seal_context(PACKED_SCORES), kernels_for(PACKED_SCORES)
    for pair in extremes(PACKED_SCORES.primes[:3], 8192)[::-1].reshape(2, 2, 3, -1):
        ciphertext, array = context.ciphertext(pair), kernels.forward(pair, 3)
        seal.Evaluator(context.native).mod_switch_to_next_inplace(ciphertext)
        dropped = kernels.convert(array, kernels.ring.division(range(2, 3), range(2)), array)
        np.testing.assert_array_equal(kernels.inverse(dropped), context.residues(ciphertext))


def test_long_sums_of_extreme_products_stay_exact():
    kernels, primes = kernels_for(LONG_CHAIN), LONG_CHAIN.primes[:2]
    pair = extremes(primes, 256)[1:3]
    array, p = kernels.adopt(pair, range(2)), np.array(primes, dtype=object)[:, None]
    (total,) = kernels.products([array] * 300, array, np.ones((1, 300), dtype=np.int64))
    expected = (300 * pair.astype(object) * pair[1] % p).astype(np.int64)
    np.testing.assert_array_equal(kernels.inverse(total), kernels.inverse(kernels.adopt(expected, range(2))))


def test_the_fused_dot_product_equals_its_two_steps():
    kernels, rng = kernels_for(LONG_CHAIN), np.random.default_rng(0)
    arrays = [kernels.adopt(extremes(LONG_CHAIN.primes[:3], 256, seed)[:2], range(3)) for seed in range(70)]
    weights = Weights.from_dense(
        rng.integers(-65536, 65537, (3, 70, 256)) * (rng.random((3, 70, 256)) < 0.01)
    )
    stepwise = kernels.products(arrays, kernels.encode(weights, 3), weights.numbering)
    for fused, expected in zip(kernels.dot(arrays, weights), stepwise, strict=True):
        np.testing.assert_array_equal(kernels.inverse(fused), kernels.inverse(expected))


def operands(kernels, level, count):
    """A key, and pairs of random residues and of the largest centred ones."""
    primes, top = kernels.ring.moduli, kernels.ring.special
    key = np.concatenate([extremes(primes[: top + 1], 256, seed)[:2] for seed in range(top)])
    pairs = (extremes(primes[:level], 256, seed)[:2] for seed in range(count))
    return kernels.adopt(key, range(top + 1)), *(kernels.adopt(pair, range(level)) for pair in pairs)


@pytest.mark.parametrize(("level", "drop"), [(1, False), (2, True), (5, False), (5, True), (16, True)])
def test_the_fused_multiplication_equals_its_steps(level, drop):
    kernels = kernels_for(LONG_CHAIN, 3)
    key, a, b, c = operands(kernels, level, 3)
    for arguments in ((a, [b, a, c], key, c, drop), (b, [c], key, None, drop)):
        both = zip(kernels.multiply(*arguments), Kernels.multiply(kernels, *arguments), strict=True)
        for fused, expected in both:
            np.testing.assert_array_equal(kernels.inverse(fused), kernels.inverse(expected))


@pytest.mark.parametrize("level", [1, 3, 16])
def test_horners_rule_differs_from_its_steps_only_in_rounding_less(level):
    kernels, primes = kernels_for(LONG_CHAIN, 3), LONG_CHAIN.primes[:level]
    key, a, b, c = operands(kernels, level, 3)
    arguments = a, 3, key, [b, None, None, c, b, None]
    fused, stepwise = kernels.horner(*arguments), Kernels.horner(kernels, *arguments)
    first, second = integers(kernels.inverse(fused) - kernels.inverse(stepwise), primes)
    assert 0 < np.abs(first).max() <= 3
    assert not second.any()


def test_threads_may_share_kernels():
    primes = PACKED_SCORES.primes
    alone, shared = kernels_for(PACKED_SCORES, 1), kernels_for(PACKED_SCORES, 4)
    key = alone.adopt(np.concatenate([extremes(primes, 8192, seed)[:2] for seed in range(3)]), range(4))

    def chain(kernels, seed):
        array = kernels.forward(extremes(primes[:3], 8192, seed)[:2], 3)
        for _ in range(6):
            array = kernels.horner(array, 3, key, [array, None, array])
            array = kernels.multiply(array, [array, array], key, array, drop=False)[0]
        return kernels.inverse(array)

    with ThreadPoolExecutor(4) as pool:
        for seed, result in enumerate(pool.map(chain, [shared] * 4, range(4))):
            np.testing.assert_array_equal(result, chain(alone, seed))


@pytest.mark.parametrize("below", [2**50, 2**50 - 2**36])
def test_a_seed_expands_as_in_seal(below):
    # Primes far from a power of two make SEAL reject some words.
    parameters = Parameters("insecure_seeds", 16384, 65537, ntt_primes(16384, 6, below))
    context = seal_context(parameters)
    for seed in (bytes(64), bytes(range(64)), b"\xff" * 64):
        theirs = context.residues(context.expanded(Seeded(np.zeros((5, 16384), dtype=np.int64), seed)))[1]
        np.testing.assert_array_equal(expand_seed(seed, parameters.primes[:5], 16384), theirs)


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="names x86 processors")
@pytest.mark.parametrize(("processor", "features"), [("haswell", "+avx2,+fma"), ("generic", "")])
def test_the_kernels_are_right_without_avx512(processor, features, tmp_path):
    chosen = {"NUMBA_CPU_NAME": processor, "NUMBA_CPU_FEATURES": features, "NUMBA_CACHE_DIR": str(tmp_path)}
    conformance = os.path.join(os.path.dirname(__file__), "test_conformance.py::TestNumbaOnASmallRing")
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-m",
        "not slow",
        "-p",
        "no:cacheprovider",
        __file__,
        os.path.join(os.path.dirname(__file__), "test_combining.py"),
        conformance,
    ]
    run = subprocess.run(command, env={**os.environ, **chosen}, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout
    assert list(tmp_path.rglob("*.nbc"))
