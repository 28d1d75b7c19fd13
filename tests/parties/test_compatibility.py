"""What was released stays readable: stored keys open, and a manifest means the same keys and payloads."""

from pathlib import Path

import numpy as np
import pytest

from silentwood.circuits.manifest import Manifest
from silentwood.circuits.registry import layout_for
from silentwood.fhe.backends.seal import SealBackend
from silentwood.fhe.parameters import KeyPlan
from silentwood.forest.schema import Feature, Schema
from silentwood.parties.client.key_store import ClientKeys, KeyStore
from silentwood.parties.terms import Terms, key_digest, write_manifest
from support.rings import INSECURE_PATHS, INSECURE_SCORES

# Written once by `ClientKeys.dump`, on rings with no security. Never write it again: add a file beside it.
KEYS_1 = Path(__file__).with_name("stored") / "insecure-1.keys"
PLANS = (KeyPlan(INSECURE_PATHS, 3, rotations=((1, 3),)), KeyPlan(INSECURE_SCORES, 3))


def test_keys_of_format_1_open_whole():
    store = KeyStore(None)
    store.load(KEYS_1.read_bytes())
    keys = store.get(PLANS)
    assert keys.digest == ClientKeys.of(keys.keyrings).digest
    assert store.dump() == KEYS_1.read_bytes()
    values = np.arange(256)
    for keyring in keys.keyrings:
        evaluator = SealBackend().evaluator(keyring.plan.parameters)
        loaded = evaluator.load_keys(keyring.plan, keyring.evaluation_keys)
        released = evaluator.release(evaluator.load(keyring.encrypt(values)), loaded)
        np.testing.assert_array_equal(keyring.decrypt(released), values)


@pytest.mark.parametrize(
    ("circuit", "bits", "plans", "key_bytes", "query_bytes"),
    [
        ("packed", 16, "297a97fcfd1c111d", 16_437_312, 813_228),
        ("paper", 16, "c34ef0b61ce2f4c2", 38_610_368, 2_349_355),
        ("packed", 32, "63fa2c2572c2260a", 19_304_704, 813_228),
        ("paper", 32, "32eee6b6e173a5c4", 37_995_904, 5_421_675),
        ("baseline", 32, "8a1dbd61e7402b31", 309_257_472, 170_594_344),
        ("baseline+b", 32, "ce13c002ed60f06c", 32_465_920, 39_831_659),
        ("baseline+b+k", 32, "ce13c002ed60f06c", 32_465_920, 39_831_659),
    ],
)
def test_a_circuits_name_keeps_its_meaning(circuit, bits, plans, key_bytes, query_bytes):
    """A circuit with other keys or payloads needs another name, or old clients and key files break."""
    bounds = {"low": 0.0, "high": 1.0} if bits == 16 else {}
    schema = Schema(tuple(Feature(f"f{i}", i, **bounds) for i in range(30)), 30, False, 1, bits=bits)
    manifest = Manifest(schema, circuit, 28, int(circuit != "baseline"), 0 if circuit == "packed" else 8)
    terms = Terms(layout_for(manifest), write_manifest(manifest))
    assert key_digest(terms.layout.key_plans).hex()[:16] == plans
    assert (sum(terms.sizes["keys"]), terms.query_bytes) == (key_bytes, query_bytes)
