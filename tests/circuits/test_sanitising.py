"""Privacy rule 3 of docs/circuit.md: how a ciphertext leaves, on each backend with a `release` of its own.

`cuda` shares `numba`'s. Each statistical test fails by chance once in 10^9 runs.
"""

import os
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from silentwood.circuits.packed.plan import PackedPlan
from silentwood.fhe import codec, randomness
from silentwood.fhe.backends.noise import FLOODING_BUDGET
from silentwood.fhe.backends.registry import open_backend
from silentwood.fhe.backends.rns.seeds import expand_seed
from silentwood.fhe.client.keyring import SealKeyring
from silentwood.fhe.interfaces import reversed_polynomial
from silentwood.fhe.modular import centre
from silentwood.fhe.parameters import PACKED_PATHS, PACKED_SCORES, KeyPlan
from support.forests import forest, stump
from support.local import LocalRun
from support.rings import INSECURE_PATHS, INSECURE_RINGS, INSECURE_SCORES
from support.secrets import secret_coefficients

CHANCE = 1e-10
T = PACKED_PATHS.plain_modulus


every_release = pytest.mark.parametrize("backend", ["numba", "seal"])


def times(polynomial, ternary):
    """The product in the ring, over the integers."""
    whole = np.r_[np.convolve(polynomial, ternary), 0]
    return whole[: len(ternary)] - whole[len(ternary) :]


def test_3_the_budget_leaves_40_bits_after_summing_over_the_coefficients():
    primes, modulus = PACKED_PATHS.primes[:3], PACKED_PATHS.modulus(3)
    residues = randomness.Sanitiser.draw(PACKED_PATHS, 3, False).noise[0, :, :2000].astype(object)
    weights = [modulus // p * pow(modulus // p, -1, p) for p in primes]
    flooding = centre(sum(row * weight for row, weight in zip(residues, weights, strict=True)), modulus)
    # A budget of b bits keeps noise below Δ / 2^(b + 1). The distance is that over the flooding's width.
    distance = (modulus // T >> FLOODING_BUDGET + 1) / (flooding.max() - flooding.min())
    assert PACKED_PATHS.degree * distance < 1.02 * 2**-41


@every_release
@pytest.mark.parametrize("ahead", [False, True])
@pytest.mark.parametrize(("ring", "scalar"), [(INSECURE_PATHS, False), (INSECURE_SCORES, True)])
def test_3_all_of_a_fresh_sanitiser_is_added_before_the_modulus_is_switched(
    monkeypatch, backend, ring, scalar, ahead
):
    # The errors are far below what survives the switch, so only what goes into it can show them.
    plan, primes = KeyPlan(ring, 3), np.array(ring.primes[:3])[:, None]
    keyring, evaluator = SealKeyring(plan), open_backend(backend).evaluator(ring)
    keys = evaluator.load_keys(plan, keyring.evaluation_keys)
    public = codec.unpack_keys(keyring.evaluation_keys, plan).public
    pair = (public.body, expand_seed(public.seed, ring.primes[:-1], 256)[:3])
    a = evaluator.drop(evaluator.load(keyring.encrypt(np.arange(256))), 3)

    drawn, switched, draw, drop = [], [], randomness.Sanitiser.draw, evaluator.drop

    def recorded_draw(*arguments):
        drawn.append(draw(*arguments))
        return deepcopy(drawn[-1])

    def recorded_drop(b, level):
        if level < 3:
            switched.append(b)
        return drop(b, level)

    monkeypatch.setattr(randomness.Sanitiser, "draw", recorded_draw)
    monkeypatch.setattr(evaluator, "drop", recorded_drop)
    released = [
        evaluator.releaser(keys, scalar=scalar)(a) if ahead else evaluator.release(a, keys, scalar=scalar)
        for _ in range(3)
    ]
    for data, sanitiser, hidden in zip(released, drawn, switched, strict=True):
        zero = np.array([[times(row, sanitiser.mask) for row in polynomial] for polynomial in pair])
        expected = (evaluator.residues(a) + zero + sanitiser.noise) % primes
        np.testing.assert_array_equal(evaluator.residues(hidden), expected)
        assert data == codec.pack_released(evaluator.residues(drop(hidden, 1))[:, 0], ring, scalar)


@every_release
def test_3_each_challenge_of_each_query_has_flooding_of_its_own(backend):
    plan = PackedPlan(forest(1, [stump(0, [cut]) for cut in range(2, 40)]), INSECURE_RINGS)
    run = LocalRun(plan, open_backend(backend))
    query = [run.keyrings[0].encrypt(values) for values in plan.layout.encode(np.uint32([9]))]
    secret, prime, noises = secret_coefficients(run.keyrings[0]), INSECURE_PATHS.primes[0], []
    for _ in range(2):
        for data in run.program.begin(run.keys, query, run.watch)[0]:
            first, second = codec.unpack_released(data, INSECURE_PATHS, scalar=False)
            noises.append(((first + times(second, secret)) % prime / prime * T + 0.5) % 1 - 0.5)
    assert len(noises) == 6
    assert min(noise.std() for noise in noises) > 0.11
    assert np.abs(np.corrcoef(noises) - np.eye(6)).max() < 0.45


def test_3_no_part_of_a_sanitiser_is_missing_or_used_twice(monkeypatch):
    monkeypatch.setattr(randomness, "flooding", lambda _, level, count: np.zeros((level, count), np.int64))
    drawn = [randomness.Sanitiser.draw(PACKED_PATHS, 3, False) for _ in range(2)]
    errors = [error for sanitiser in drawn for error in sanitiser.noise[:, 0]]
    np.testing.assert_allclose(np.std(errors, axis=1), 3.24, atol=0.13)
    parts = errors + [sanitiser.mask for sanitiser in drawn]
    assert np.abs(np.corrcoef(parts) - np.eye(6)).max() < 0.06


@pytest.mark.parametrize("scalar", [False, True])
def test_3_the_sanitiser_has_seals_distributions(scalar):
    drawn, prime = randomness.Sanitiser.draw(PACKED_SCORES, 3, scalar), PACKED_SCORES.primes[0]
    assert stats.chisquare(np.bincount(drawn.mask + 1, minlength=3)).pvalue > CHANCE
    errors = [centre(row, p) for row, p in zip(drawn.noise[1], PACKED_SCORES.primes, strict=False)]
    np.testing.assert_array_equal(errors[1:], errors[:-1])
    assert abs(errors[0].mean()) < 0.3
    assert abs(errors[0].std() - 3.24) < 0.2
    assert (np.abs(centre(drawn.noise[0, 0], prime)) > 100).sum() >= (1 if scalar else 8190)


@every_release
def test_3_a_score_is_rerandomised_and_flooded(backend):
    # One score has one coefficient, so this takes many of them, on a small ring.
    plan = KeyPlan(INSECURE_SCORES, 3)
    keyring, evaluator = SealKeyring(plan), open_backend(backend).evaluator(INSECURE_SCORES)
    keys = evaluator.load_keys(plan, keyring.evaluation_keys)
    a = evaluator.load(keyring.encrypt(np.zeros(256, dtype=np.int64)))
    released = [evaluator.release(evaluator.subtract(a, a), keys, scalar=True) for _ in range(400)]
    pairs = np.array([codec.unpack_released(data, INSECURE_SCORES, scalar=True) for data in released])
    prime = INSECURE_SCORES.primes[0]
    assert stats.kstest(pairs[:, 1, 0] / prime, "uniform").pvalue > CHANCE
    secret = secret_coefficients(keyring)
    noise = centre(pairs[:, 0, 0] + pairs[:, 1] @ reversed_polynomial(secret), prime) / prime * 2**40
    assert stats.kstest(noise, "uniform", (-0.25, 0.5)).pvalue > CHANCE


@every_release
def test_3_a_release_is_rerandomised_and_flooded_to_a_quarter_of_delta(backend):
    plan = KeyPlan(PACKED_PATHS, 3)
    keyring, evaluator = SealKeyring(plan), open_backend(backend).evaluator(PACKED_PATHS)
    keys = evaluator.load_keys(plan, keyring.evaluation_keys)
    a = evaluator.load(keyring.encrypt(np.zeros(16384, dtype=np.int64)))
    # The worst case: a ciphertext that is all zeros before it is sanitised.
    released = [evaluator.release(evaluator.subtract(a, a), keys) for _ in range(2)]
    first, second = (codec.unpack_released(data, PACKED_PATHS, scalar=False) for data in released)
    prime = PACKED_PATHS.primes[0]
    for polynomial in (first[1], (first[1] - second[1]) % prime):
        assert stats.kstest(polynomial / prime, "uniform").pvalue > CHANCE

    # A plain modulus 64 times larger makes SEAL show the noise in steps of Δ/64.
    finer = replace(PACKED_PATHS, plain_modulus=64 * T)
    lens = SealKeyring.restore(KeyPlan(finer, 3), keyring.secret(), keyring.evaluation_keys)
    noise = centre(lens.decrypt(codec.pack_released(first, finer, scalar=False)), 64 * T) / 64
    assert 0.25 <= np.abs(noise).max() < 0.4
    assert abs(noise.std() - 0.25 / np.sqrt(3)) < 0.006


@pytest.mark.parametrize("width", [1, 2, 8, 17, 42, 48, 63])
def test_3_no_random_bit_is_used_twice(monkeypatch, width):
    size, uses = -(-width // 8), []
    for bit in range(8 * 3 * size):
        monkeypatch.setattr(os, "urandom", lambda count, bit=bit: (1 << bit).to_bytes(count, "little"))
        uses.append(np.bitwise_count(randomness.below(2**width, 3)).sum())
    assert (max(uses), sum(uses)) == (1, 3 * width)


def test_3_flooding_is_uniform_in_every_bit():
    primes, modulus = PACKED_PATHS.primes[:3], PACKED_PATHS.modulus(3)
    residues = randomness.flooding(PACKED_PATHS, 3, 4000).astype(object)
    weights = [modulus // p * pow(modulus // p, -1, p) for p in primes]
    bound = modulus // (4 * T)
    shifted = (sum(row * weight for row, weight in zip(residues, weights, strict=True)) + bound) % modulus
    assert stats.kstest((shifted / (2 * bound)).astype(float), "uniform").pvalue > CHANCE
    assert shifted.max() < 2 * bound
    for bit in range(0, bound.bit_length() - 4, 4):
        assert (
            stats.chisquare(np.bincount((shifted >> bit & 15).astype(int), minlength=16)).pvalue > CHANCE / 40
        )


def test_3_a_sanitiser_that_was_drawn_ahead_serves_once():
    plan = KeyPlan(INSECURE_PATHS, 3)
    keyring, evaluator = SealKeyring(plan), open_backend("numba", threads=2).evaluator(INSECURE_PATHS)
    keys = evaluator.load_keys(plan, keyring.evaluation_keys)
    a, release = evaluator.load(keyring.encrypt(np.arange(256))), evaluator.releaser(keys)
    np.testing.assert_array_equal(keyring.decrypt(release(a)), np.arange(256))
    with pytest.raises(IndexError):
        release(a)
