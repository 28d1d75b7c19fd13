"""Encryption that begins before its values are known, against SEAL's own."""

import numpy as np
import pytest

from silentwood.fhe import codec
from silentwood.fhe.backends.seal import SealEvaluator
from silentwood.fhe.client.keyring import SealKeyring
from silentwood.fhe.parameters import PACKED_SCORES, KeyPlan

T, DEGREE = PACKED_SCORES.plain_modulus, PACKED_SCORES.degree


@pytest.fixture(scope="module")
def keyring():
    return SealKeyring(KeyPlan(PACKED_SCORES, 3))


def test_values_that_come_later_are_encrypted_as_seal_would(keyring):
    values = np.random.default_rng(0).integers(T, size=DEGREE)
    values[:4] = 0, 1, T - 1, T // 2 + 1
    evaluator, later = SealEvaluator(PACKED_SCORES), keyring.encrypt_later()(values)
    rest = evaluator.subtract(evaluator.load(later), evaluator.load(keyring.encrypt(values)))
    keys = evaluator.load_keys(keyring.plan, keyring.evaluation_keys)
    assert not keyring.decrypt(evaluator.release(rest, keys)).any()
    # The noise is neither missing nor greater.
    budgets = [
        keyring.noise_budget(evaluator.residues(evaluator.load(data)))
        for data in (later, keyring.encrypt(values))
    ]
    assert abs(budgets[0] - budgets[1]) <= 1


def test_no_zero_serves_twice(keyring):
    first, second, values = keyring.encrypt_later(), keyring.encrypt_later(), np.zeros(DEGREE, np.int64)
    assert first(values)[: codec.SEED_BYTES] != second(values)[: codec.SEED_BYTES]
    with pytest.raises(IndexError):
        first(values)
