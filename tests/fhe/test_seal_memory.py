"""Seeded ciphertexts leave SEAL by its memory or by `save`, and are the same either way."""

import ctypes
import itertools
import struct
import sys

import numpy as np
import pytest
import tenseal.sealapi as seal

from silentwood.fhe import codec, seal_memory, sealio
from silentwood.fhe.backends.seal import SealEvaluator
from silentwood.fhe.client.keyring import SealKeyring
from silentwood.fhe.codec import Seeded
from silentwood.fhe.parameters import PACKED_SCORES, KeyPlan
from silentwood.fhe.seal_memory import LayoutError
from silentwood.fhe.sealio import SealContext, seal_context
from support.rings import INSECURE_PATHS, INSECURE_SCORES

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux shows a process its memory")

PLAN = KeyPlan(INSECURE_PATHS, 3, 5, ((1, 5),))
SHAPE = INSECURE_PATHS.top, INSECURE_PATHS.degree
KEY_SHAPE = INSECURE_PATHS.top + 1, INSECURE_PATHS.degree


@pytest.fixture(autouse=True)
def saves(monkeypatch):
    """The kinds of seeded things that are saved, in a process that has yet to make its first."""
    kinds, members = [], sealio._members

    def noting(item):
        if (kind := type(item).__name__).startswith("Serializable"):
            kinds.append(kind.removeprefix("Serializable"))
        return members(item)

    monkeypatch.setattr(SealContext, "memory_agrees", None)
    monkeypatch.setattr(sealio, "_members", noting)
    return kinds


def tools(ring=INSECURE_PATHS):
    context = seal_context(ring, chain=False)
    generator = seal.KeyGenerator(context.native)
    return context, generator, seal.Encryptor(context.native, generator.secret_key())


def contents(*pairs):
    return [(pair.seed, pair.body.shape, pair.body.tobytes()) for pair in pairs]


def check_a_keyring():
    """Uses the public key, both switching keys and two ciphertexts."""
    keyring, evaluator, values = SealKeyring(PLAN), SealEvaluator(INSECURE_PATHS), np.arange(256)
    keys = evaluator.load_keys(PLAN, keyring.evaluation_keys)
    first, second = (evaluator.load(keyring.encrypt(each)) for each in (values, values + 1))
    result = evaluator.rotate(evaluator.multiply(first, [second], keys)[0], 1, keys)
    expected = np.roll((values * (values + 1)).reshape(2, -1), -1, axis=1).ravel()
    np.testing.assert_array_equal(keyring.decrypt(evaluator.release(result, keys)), expected)


@pytest.mark.parametrize("ring", [INSECURE_PATHS, PACKED_SCORES], ids=lambda ring: ring.name)
def test_memory_holds_what_save_gives(ring):
    context, generator, encryptor = tools(ring)
    SealContext.memory_agrees = False
    item, top = encryptor.encrypt_symmetric(seal.Plaintext("3x^1")), ring.top
    read = seal_memory.read_ciphertext(item, context.ids[top], (top, ring.degree))
    assert contents(read) == contents(context.seeded(item))
    last = 2 * ring.degree - 1
    for key in (generator.create_relin_keys(), *(generator.create_galois_keys([each]) for each in (3, last))):
        read = seal_memory.read_key(key, context.ids[top + 1], (top + 1, ring.degree))
        assert contents(*read) == contents(*context.seeded_key(key))


def test_only_the_first_ciphertext_is_saved(saves):
    check_a_keyring()
    assert saves == ["Ciphertext"]


def test_a_key_is_saved_until_a_ciphertext_has_agreed(saves):
    context, generator, _ = tools()
    list(context.seeded_key(generator.create_relin_keys()))
    assert saves == ["RelinKeys"]


def misreading(change):
    read = seal_memory.read_ciphertext
    return lambda *arguments: change(read(*arguments))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("_MEMORY", "/no/such/file"),
        ("_MEMORY", "/dev/null"),
        ("_MEMORY", "/dev/zero"),
        ("_WRAPPER", struct.Struct("Q")),
        ("_WRAPPER", struct.Struct("8xQ")),
        ("_WRAPPER", struct.Struct("32xQ")),
        ("_CIPHERTEXT", struct.Struct("4Q8x3Q32x2Q")),
        ("_CIPHERTEXT", struct.Struct("4Q8x3Q40xQ8xQ")),
        ("_SEED", struct.Struct("q16xB1x64s")),
        ("read_ciphertext", misreading(lambda pair: Seeded(pair.body[::-1], pair.seed))),
    ],
)
def test_on_another_system_or_build_everything_is_saved(name, value, saves, monkeypatch):
    monkeypatch.setattr(seal_memory, name, value)
    check_a_keyring()
    assert saves == ["Ciphertext", "RelinKeys", "GaloisKeys", "Ciphertext", "Ciphertext"]


@pytest.mark.parametrize("skipped", [0, 8, 40, 56])
def test_if_only_keys_are_laid_out_otherwise_they_are_saved(skipped, saves, monkeypatch):
    monkeypatch.setattr(seal_memory, "_KEY_SET", struct.Struct(f"{skipped}x2Q"))
    check_a_keyring()
    assert saves == ["Ciphertext", "RelinKeys", "GaloisKeys"]


def test_a_key_that_fails_halfway_is_finished_by_save(saves, monkeypatch):
    def halfway(*arguments, read=seal_memory.read_key):
        yield from itertools.islice(read(*arguments), 2)
        raise LayoutError

    monkeypatch.setattr(seal_memory, "read_key", halfway)
    check_a_keyring()
    assert saves == ["Ciphertext", "RelinKeys", "GaloisKeys"]


def test_memory_may_become_unreadable_later(saves, monkeypatch):
    check_a_keyring()
    monkeypatch.setattr(seal_memory, "_MEMORY", "/no/such/file")
    check_a_keyring()
    assert len(saves) == 6


def test_nothing_but_a_seeded_ciphertext_of_the_ring_is_read():
    context, generator, encryptor = tools()
    unseeded, unseeded_key = seal.Ciphertext(), seal.RelinKeys()
    encryptor.encrypt_symmetric(seal.Plaintext(1), unseeded)
    generator.create_relin_keys(unseeded_key)
    others = [generator.secret_key(), generator, encryptor, seal.Plaintext(256), seal.Ciphertext()]
    others += [unseeded, unseeded_key, generator.create_galois_keys([3, 5]), None, 2**64, b"\xff" * 99]
    # This one has the right shape.
    others.append(tools(INSECURE_SCORES)[2].encrypt_zero_symmetric())
    for item in others:
        for shape in (SHAPE, (INSECURE_SCORES.top, INSECURE_SCORES.degree)):
            with pytest.raises(LayoutError):
                seal_memory.read_ciphertext(item, context.ids[SHAPE[0]], shape)
        with pytest.raises(LayoutError):
            next(seal_memory.read_key(item, context.ids[KEY_SHAPE[0]], KEY_SHAPE))


def test_a_ciphertext_that_points_to_other_words_is_not_read():
    context, generator, _ = tools()
    ring_id, (primes, degree) = context.ids[SHAPE[0]], SHAPE
    secret = sealio.saved_words(generator.secret_key()).copy()
    for words in (secret.ctypes.data, 0, 1, 2**47, 2**63, 2**64 - 1):
        fields = seal_memory._CIPHERTEXT.pack(*ring_id, 2, degree, primes, 2 * primes * degree, words)
        forged = ctypes.create_string_buffer(fields)
        with pytest.raises(LayoutError):
            seal_memory._ciphertext(ctypes.addressof(forged), ring_id, SHAPE)


def test_what_was_read_outlives_its_ciphertext():
    context, _, encryptor = tools()
    context.seeded(encryptor.encrypt_zero_symmetric())
    pair = context.seeded(encryptor.encrypt_zero_symmetric())
    before = codec.pack_seeded(pair, INSECURE_PATHS.primes[:-1])
    encryptor.encrypt_zero_symmetric()
    assert codec.pack_seeded(pair, INSECURE_PATHS.primes[:-1]) == before
