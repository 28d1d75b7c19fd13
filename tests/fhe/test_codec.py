import itertools
import os

import numpy as np
import pytest

from silentwood.errors import MalformedError
from silentwood.fhe import codec, randomness
from silentwood.fhe.backends.registry import open_backend
from silentwood.fhe.client.keyring import SealKeyring
from silentwood.fhe.modular import multiply_mod
from silentwood.fhe.parameters import PACKED_PATHS, KeyPlan, Parameters, ntt_primes
from support.batches import SMALL_RINGS
from support.rings import INSECURE_PATHS

PLAN = KeyPlan(INSECURE_PATHS, 3, 2, ((1, 4),))


@pytest.mark.parametrize("width", [8, 20, 27, 32, 44, 50, 56])
def test_packing_is_little_endian(width):
    values = np.random.default_rng(width).integers(0, 2**width, 64)
    values[:2] = 2**width - 1
    number = sum(int(value) << width * index for index, value in enumerate(values))
    assert codec.pack(values, width) == number.to_bytes(8 * width, "little")
    np.testing.assert_array_equal(codec.unpack(codec.pack(values, width), width), values)


@pytest.mark.parametrize("modulus", [65537, 2**31 - 1, 2**40, PACKED_PATHS.primes[-1]])
def test_products_are_exact(modulus):
    rng = np.random.default_rng(0)
    a, b = rng.integers(1 - 2**50, 2**50, 500), rng.integers(-modulus, modulus, 500)
    a[:2], b[:2] = 2**50 - 1, (modulus - 1, -modulus)
    np.testing.assert_array_equal(multiply_mod(a, b, modulus), a.astype(object) * b.astype(object) % modulus)


def test_random_integers_fill_their_range_and_no_more():
    assert set(randomness.below(5, 2000)) == set(range(5))
    assert sorted(randomness.permutation(100)) == list(range(100))


def test_a_key_residue_at_its_prime_is_refused():
    material = codec.unpack_keys(SealKeyring(PLAN).evaluation_keys, PLAN)
    material.switching[3][2].body[-1, 5] = INSECURE_PATHS.primes[-1]
    pairs = [material.public, *(pair for key in material.switching.values() for pair in key)]
    with pytest.raises(MalformedError, match="residue"):
        codec.unpack_keys(b"".join(map(codec.pack_seeded, pairs, codec._pair_primes(PLAN))), PLAN)


@pytest.mark.parametrize("read", [codec.check_fresh, codec.unpack_fresh])
def test_a_ciphertext_is_refused_for_any_residue_at_its_prime_or_for_its_size(read):
    ring = SMALL_RINGS["bulk"][0]
    primes = ring.primes[:-1]
    assert 32 in map(int.bit_length, primes)
    highest = np.repeat(primes, ring.degree).reshape(len(primes), -1) - 1
    data = codec.pack_seeded(codec.Seeded(highest, bytes(codec.SEED_BYTES)), primes)
    read(data, ring)
    np.testing.assert_array_equal(codec.unpack_fresh(data, ring).body, highest)
    for row, place in itertools.product(range(len(primes)), (*range(8), -1)):
        body = highest.copy()
        body[row, place] += 1
        with pytest.raises(MalformedError, match="residue"):
            read(codec.pack_seeded(codec.Seeded(body, bytes(codec.SEED_BYTES)), primes), ring)
    for wrong in (data[:-1], data + b"\0"):
        with pytest.raises(MalformedError, match="bytes"):
            read(wrong, ring)


def test_a_restored_keyring_decrypts_for_the_old_one():
    old, values = SealKeyring(PLAN), np.arange(256)
    new = SealKeyring.restore(PLAN, old.secret(), old.evaluation_keys)
    evaluator = open_backend("seal").evaluator(INSECURE_PATHS)
    released = evaluator.release(
        evaluator.load(old.encrypt(values)), evaluator.load_keys(PLAN, new.evaluation_keys)
    )
    np.testing.assert_array_equal(new.decrypt(released), values)
    for secret in (old.secret()[1:], b"\xff" * len(old.secret())):
        with pytest.raises(MalformedError):
            SealKeyring.restore(PLAN, secret, old.evaluation_keys)


def test_seal_is_reached_without_a_memfd(monkeypatch):
    monkeypatch.delattr(os, "memfd_create", raising=False)
    assert len(SealKeyring(PLAN).evaluation_keys) == codec.keys_size(PLAN)


def test_a_plain_modulus_that_flooding_would_drown_is_refused():
    with pytest.raises(ValueError, match="plain modulus"):
        Parameters("wide", 8192, 2**42, ntt_primes(8192, 4))
