"""The test vectors as this client's SEAL and codec give them. `python -m support.vectors` prints the file."""

import hashlib
import json
from dataclasses import replace

import numpy as np
import tenseal.sealapi as seal

from silentwood.circuits.manifest import Manifest
from silentwood.circuits.registry import layout_for
from silentwood.fhe import codec
from silentwood.fhe.client.keyring import SealKeyring
from silentwood.fhe.parameters import DECISIONS, PRIME_BITS, KeyPlan
from silentwood.fhe.sealio import seal_context
from silentwood.forest.schema import Feature, Schema

_LAYOUT = layout_for(Manifest(Schema((Feature("x", 0),), 1, False, 1), "packed", 28, 1))
PATHS, SCORES = (plan.parameters for plan in _LAYOUT.key_plans)
COEFFICIENTS = [1, 2, 3]


def summary(values):
    values = np.asarray(values, "<i8").ravel()
    return {"first": values[:3].tolist(), "sha256": hashlib.sha256(values.tobytes()).hexdigest()}


def stream(text, size):
    blocks = (hashlib.sha256(text.encode() + n.to_bytes(8, "little")).digest() for n in range(-(-size // 32)))
    return b"".join(blocks)[:size]


def ternary(text, degree):
    return np.frombuffer(stream(text, degree), np.uint8).astype(np.int64) % 3 - 1


def _transformed(ring, coefficients, prime):
    context = seal_context(replace(ring, primes=(prime,)))
    half = np.pad(coefficients, (0, ring.degree - len(coefficients))) % prime
    pair = context.ciphertext(np.array([[half], [half]]))
    seal.Evaluator(context.native).transform_to_ntt_inplace(pair)
    return context.residues(pair)[0, 0]


def _seed(seed):
    context = seal_context(PATHS)
    pair = codec.Seeded(np.zeros((PATHS.top, PATHS.degree), np.int64), seed)
    return {"ring": PATHS.name, "seed": seed.hex(), **summary(context.residues(context.expanded(pair))[1])}


def _ntt(ring):
    values = _transformed(ring, COEFFICIENTS, ring.primes[0])
    packed = hashlib.sha256(codec.pack(values, ring.primes[0].bit_length())).hexdigest()
    return {"ring": ring.name, "coefficients": COEFFICIENTS, **summary(values), "packed": packed}


def _slots(ring):
    context = seal_context(ring)
    values = context.values(context.polynomial(np.array(COEFFICIENTS)))
    return {"ring": ring.name, "coefficients": COEFFICIENTS, **summary(values)}


def _decryption(ring, scalar):
    plan, secret = KeyPlan(ring, 3), ternary("secret", ring.degree)
    residues = np.concatenate([_transformed(ring, secret, prime) for prime in ring.primes])
    keyring = SealKeyring.restore(plan, codec.pack(residues, PRIME_BITS), bytes(codec.keys_size(plan)))
    data = stream("ciphertext", codec.released_size(ring, scalar))
    values = keyring.decrypt_scalar(data) if scalar else keyring.decrypt(data)
    texts = {"secret": "secret", "ciphertext": "ciphertext"}
    return {"ring": ring.name, "scalar": scalar, **texts, **summary(values)}


def computed():
    return {
        "seeds": [_seed(start.ljust(64, b"\0")) for start in (b"", b"\x88\xd2")],
        "ntt": [_ntt(ring) for ring in (PATHS, DECISIONS)],
        "slots": [_slots(ring) for ring in (PATHS, DECISIONS)],
        "decryptions": [_decryption(ring, ring is SCORES) for ring in (PATHS, SCORES, DECISIONS)],
    }


if __name__ == "__main__":
    print(json.dumps(computed(), indent=2))
