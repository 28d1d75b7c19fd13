"""The client's keys. SEAL alone makes and uses a secret key."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import tenseal.sealapi as seal
from numpy.typing import NDArray

from silentwood.errors import MalformedError
from silentwood.fhe import codec
from silentwood.fhe.client import key_makers
from silentwood.fhe.codec import Seeded
from silentwood.fhe.interfaces import Keyring, Values
from silentwood.fhe.modular import centre, multiply_mod, reduce_mod, scaling
from silentwood.fhe.parameters import PRIME_BITS, SPECTRUM, KeyPlan, Parameters
from silentwood.fhe.randomness import below
from silentwood.fhe.sealio import SealContext, evaluated, saved_words, seal_context

# On fewer ciphertexts than this, a child process would save little more time than it takes to start.
_WORTH_CHILDREN = 48
# A child's memory grows with the ring's degree. Theirs may add up to this, which is about 250 MB.
_CHILDREN_DEGREES = 1 << 16


class _Secret(NamedTuple):
    """SEAL's secret key, and the context that it is good in."""

    context: SealContext
    key: seal.SecretKey

    @classmethod
    def of(cls, context: SealContext, residues: Values) -> "_Secret":
        return cls(context, context.fill(seal.SecretKey(), residues, len(residues)))


def _encrypt(context: SealContext, encryptor: seal.Encryptor, values: Values) -> bytes:
    pair = context.seeded(encryptor.encrypt_symmetric(context.plaintext(values)))
    return codec.pack_seeded(pair, context.parameters.primes[:-1])


def _encrypter(parameters: Parameters, residues: Values) -> Callable[[Values], bytes]:
    """`encrypt` for another process, from the secret key's residues."""
    context, key = _Secret.of(seal_context(parameters, chain=False), residues)
    return partial(_encrypt, context, seal.Encryptor(context.native, key))


def _within_spectrum(powers: NDArray[np.float64]) -> bool:
    return all((powers > power).mean() <= share for power, share in SPECTRUM)


class SealKeyring(Keyring):
    """A new secret key, with the evaluation keys of a plan."""

    _evaluation_keys: bytes | memoryview

    def __init__(self, plan: KeyPlan) -> None:
        while True:
            generator = seal.KeyGenerator(seal_context(plan.parameters, chain=False).native)
            self._adopt(plan, saved_words(generator.secret_key()).reshape(-1, plan.parameters.degree))
            if not plan.combining or _within_spectrum(self._powers()):
                break
        self._evaluation_keys = key_makers.evaluation_keys(plan, self._residues)

    @classmethod
    def restore(
        cls, plan: KeyPlan, secret: bytes | memoryview, evaluation_keys: bytes | memoryview
    ) -> "SealKeyring":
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
        keyring._adopt(plan, residues)
        keyring._evaluation_keys = evaluation_keys
        return keyring

    def _adopt(self, plan: KeyPlan, residues: Values) -> None:
        """It encrypts at the top level and decrypts under one prime.

        Contexts for just those two take SEAL a fraction of the time and memory of the whole chain.
        """
        parameters = plan.parameters
        writing = _Secret.of(seal_context(parameters, chain=False), residues)
        reading = _Secret.of(seal_context(replace(parameters, primes=parameters.primes[:1])), residues[:1])
        self.plan = plan
        self._residues = residues
        self._writing = writing.context
        self._reading = reading.context
        self._encryptor = seal.Encryptor(writing.context.native, writing.key)
        self._decryptor = seal.Decryptor(reading.context.native, reading.key)

    def _powers(self) -> NDArray[np.float64]:
        """The secret's power at each root of the ring. The ciphertext (0, Δ) decrypts to the secret."""
        degree, modulus = self.plan.parameters.degree, self.plan.parameters.plain_modulus
        residues = np.zeros((2, 1, degree), dtype=np.int64)
        residues[1, 0, 0] = self.plan.parameters.primes[0] // modulus
        secret = centre(saved_words(self._decrypt(self._reading.ciphertext(residues))), modulus)
        sizes: NDArray[np.float64] = np.abs(np.fft.rfft(secret, 2 * degree)[1::2])
        return sizes**2 / (2 * degree / 3)

    def _zero(self) -> Seeded:
        return self._writing.seeded(self._encryptor.encrypt_symmetric(seal.Plaintext(1)))

    def secret(self) -> bytes:
        """The secret key's residues in SEAL's NTT order, bit-packed. It must never reach a peer."""
        return codec.pack(self._residues, PRIME_BITS)

    @property
    def evaluation_keys(self) -> bytes:
        return bytes(self._evaluation_keys)

    def encrypt(self, values: Values) -> bytes:
        return _encrypt(self._writing, self._encryptor, values)

    def encrypt_later(self) -> Callable[[Values], bytes]:
        """SEAL encrypts zero now. Coefficients are scaled and added later, as SEAL would add them."""
        parameters = self.plan.parameters
        if parameters.batched:
            return self.encrypt
        # Two messages on one zero would show their difference. A second use finds the list empty, and fails.
        unused, primes = [self._zero()], parameters.primes[:-1]

        def encrypt(values: Values) -> bytes:
            zero, (remainder, factors) = unused.pop(), scaling(values, parameters.plain_modulus, primes)
            rows = zip(zero.body, factors, primes, strict=True)
            body = np.stack([reduce_mod(row + multiply_mod(remainder, f, p), p) for row, f, p in rows])
            return codec.pack_seeded(Seeded(body, zero.seed), primes)

        return encrypt

    def encrypt_each(self, plaintexts: Iterable[Values], count: int) -> Iterator[bytes]:
        if count >= _WORTH_CHILDREN:
            from silentwood.fhe.client.encrypters import encrypt_apart, spare_cores

            if children := min(spare_cores(), _CHILDREN_DEGREES // self.plan.parameters.degree):
                make = partial(_encrypter, self.plan.parameters, self._residues)
                return encrypt_apart(plaintexts, make, self.encrypt, children)
        return super().encrypt_each(plaintexts, count)

    def _released(self, data: bytes, scalar: bool) -> seal.Ciphertext:
        residues = codec.unpack_released(data, self.plan.parameters, scalar)
        return self._reading.ciphertext(residues[:, np.newaxis])

    def _decrypt(self, ciphertext: seal.Ciphertext) -> seal.Plaintext:
        plaintext = seal.Plaintext()
        self._decryptor.decrypt(ciphertext, plaintext)
        return plaintext

    @cached_property
    def _blind(self) -> tuple[Values, seal.Plaintext]:
        """Small values cross from SEAL faster, which a server could time. So they cross with this added."""
        values = below(self.plan.parameters.plain_modulus, self.plan.parameters.degree)
        return values, self._reading.plaintext(values)

    def decrypt(self, data: bytes) -> Values:
        blind, plaintext = self._blind
        add_plain = seal.Evaluator(self._reading.native).add_plain
        blinded = self._decrypt(evaluated(add_plain, self._released(data, scalar=False), plaintext))
        return reduce_mod(self._reading.values(blinded) - blind, self.plan.parameters.plain_modulus)

    def decrypt_scalar(self, data: bytes) -> int:
        return int(self._decrypt(self._released(data, scalar=True))[0])

    def noise_budget(self, residues: Values) -> int:
        """SEAL's measure, in bits, for (2, level, degree) coefficients."""
        context, key = _Secret.of(seal_context(self.plan.parameters), self._residues)
        return int(seal.Decryptor(context.native, key).invariant_noise_budget(context.ciphertext(residues)))
