"""The client's keys. SEAL alone makes and uses a secret key."""

from functools import cached_property

import numpy as np
import tenseal.sealapi as seal

from silentwood.errors import MalformedError
from silentwood.fhe import codec
from silentwood.fhe.backend import Keyring, Values
from silentwood.fhe.codec import KeyMaterial, Seeded
from silentwood.fhe.modular import reduce_mod
from silentwood.fhe.parameters import PRIME_BITS, RELINEARISATION, KeyPlan
from silentwood.fhe.randomness import below
from silentwood.fhe.sealio import evaluated, seal_context


class SealKeyring(Keyring):
    """A new secret key, with the evaluation keys of a plan."""

    def __init__(self, plan: KeyPlan) -> None:
        generator = seal.KeyGenerator(seal_context(plan.parameters).native)
        self._adopt(plan, generator.secret_key())
        self._evaluation_keys = codec.pack_keys(self._generate(generator))

    @classmethod
    def restore(cls, plan: KeyPlan, secret: bytes, evaluation_keys: bytes) -> "SealKeyring":
        """The keyring that gave `secret()` and `evaluation_keys`."""
        parameters = plan.parameters
        codec.expect_size(
            "a secret key", secret, len(parameters.primes) * parameters.degree * PRIME_BITS // 8
        )
        codec.expect_size("the evaluation keys", evaluation_keys, codec.keys_size(plan))
        residues = codec.unpack(secret, PRIME_BITS).reshape(-1, parameters.degree)
        if (residues.max(axis=1) >= parameters.primes).any():
            raise MalformedError("a residue of the secret key is not below its prime")
        keyring = cls.__new__(cls)
        keyring._adopt(plan, seal_context(parameters).secret_key(residues))
        keyring._evaluation_keys = evaluation_keys
        return keyring

    def _adopt(self, plan: KeyPlan, secret_key: object) -> None:
        self.plan = plan
        self._context = seal_context(plan.parameters)
        self._secret_key = secret_key
        self._encryptor = seal.Encryptor(self._context.native, secret_key)
        self._decryptor = seal.Decryptor(self._context.native, secret_key)

    def _generate(self, generator: seal.KeyGenerator) -> KeyMaterial:
        # A public key is an encryption of zero, and only in that form do the bindings seed it.
        zero = self._context.seeded(self._encryptor.encrypt_symmetric(seal.Plaintext(1)))
        switching = {}
        for name, level in self.plan.switching.items():
            key = (
                generator.create_relin_keys()
                if name == RELINEARISATION
                else generator.create_galois_keys([name])
            )
            kept = codec.key_primes(self.plan.parameters, level)
            switching[name] = [
                Seeded(pair.body[kept], pair.seed) for pair in self._context.seeded_key(key)[:level]
            ]
        return KeyMaterial(Seeded(zero.body[: self.plan.public], zero.seed), switching)

    def secret(self) -> bytes:
        """The secret key's residues in SEAL's NTT order, bit-packed. It must never reach a peer."""
        return codec.pack(self._context.secret_residues(self._secret_key), PRIME_BITS)

    @property
    def evaluation_keys(self) -> bytes:
        return self._evaluation_keys

    def encrypt(self, values: Values) -> bytes:
        serialisable = self._encryptor.encrypt_symmetric(self._context.plaintext(values))
        return codec.pack_seeded(self._context.seeded(serialisable))

    def _released(self, data: bytes, scalar: bool) -> seal.Ciphertext:
        residues = codec.unpack_released(data, self.plan.parameters, scalar)
        return self._context.ciphertext(residues[:, np.newaxis])

    def _decrypt(self, ciphertext: seal.Ciphertext) -> seal.Plaintext:
        plaintext = seal.Plaintext()
        self._decryptor.decrypt(ciphertext, plaintext)
        return plaintext

    @cached_property
    def _blind(self) -> tuple[Values, seal.Plaintext]:
        """Small values cross from SEAL faster, which a server could time. So they cross with this added."""
        values = below(self.plan.parameters.plain_modulus, self.plan.parameters.degree)
        return values, self._context.plaintext(values)

    def decrypt(self, data: bytes) -> Values:
        blind, plaintext = self._blind
        add_plain = seal.Evaluator(self._context.native).add_plain
        blinded = self._decrypt(evaluated(add_plain, self._released(data, scalar=False), plaintext))
        return reduce_mod(self._context.values(blinded) - blind, self.plan.parameters.plain_modulus)

    def decrypt_scalar(self, data: bytes) -> int:
        return int(self._decrypt(self._released(data, scalar=True))[0])

    def noise_budget(self, residues: Values) -> int:
        """SEAL's measure, in bits, for the (2, level, degree) coefficients of a ciphertext."""
        return int(self._decryptor.invariant_noise_budget(self._context.ciphertext(residues)))
