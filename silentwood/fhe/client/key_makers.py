"""Evaluation keys, made on two cores where that saves time.

SEAL's bindings hold the GIL, and a new Python takes about as long to start as it could save. So a program
that expects to make keys has a child *stand by* while its own imports go on. The first keyring gives that
child the secret key and half of its switching keys to make, and then ends it. If there is no child, or it
fails or hangs, the parent makes them all.
"""

import io
import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import islice

import tenseal.sealapi as seal

from silentwood.children import Child, ChildError
from silentwood.cores import usable_cores
from silentwood.fhe import codec
from silentwood.fhe.codec import Seeded
from silentwood.fhe.interfaces import Values
from silentwood.fhe.parameters import RELINEARISATION, KeyPlan
from silentwood.fhe.sealio import seal_context

# For fewer switching keys than this, a child's own context would cost most of what it saves.
_WORTH_A_CHILD = 4
_PATIENCE_SECONDS = 10.0

_standing: list[Child] = []


class _Maker:
    """Makes a plan's keys, as `codec.unpack_keys` reads them. One pair at a time is held unpacked."""

    def __init__(self, plan: KeyPlan, residues: Values) -> None:
        self._plan = plan
        self._context = context = seal_context(plan.parameters, chain=False)
        secret = context.fill(seal.SecretKey(), residues, len(residues))
        self._generator = seal.KeyGenerator(context.native, secret)
        # A public key is an encryption of zero, and only in that form do the bindings seed it. A child makes
        # one too, since a first ciphertext is what lets `sealio` read keys the quick way.
        zero = context.seeded(seal.Encryptor(context.native, secret).encrypt_symmetric(seal.Plaintext(1)))
        self.public = self._packed(zero, range(plan.public))

    def switching(self, names: Sequence[int]) -> Iterator[bytes]:
        for name in names:
            yield from self._switching_key(name, self._plan.switching[name])

    def _switching_key(self, name: int, level: int) -> Iterator[bytes]:
        relinearises = name == RELINEARISATION
        key = (
            self._generator.create_relin_keys()
            if relinearises
            else self._generator.create_galois_keys([name])
        )
        for pair in islice(self._context.seeded_key(key), level):
            yield self._packed(pair, codec.key_primes(self._plan.parameters, level))

    def _packed(self, pair: Seeded, kept: Sequence[int]) -> bytes:
        """Under just the primes with these indices."""
        primes = self._plan.parameters.primes
        return codec.pack_seeded(Seeded(pair.body[list(kept)], pair.seed), [primes[index] for index in kept])


class _Helper:
    """What a child holds."""

    def make(self, plan: KeyPlan, residues: Values, names: Sequence[int]) -> list[bytes]:
        return list(_Maker(plan, residues).switching(names))


@contextmanager
def standing_by() -> Iterator[None]:
    """Keep a child ready until keys are made or the block ends, if there is a core for it."""
    if usable_cores() > 1:
        with suppress(ChildError):
            _standing.append(
                Child(_Helper, stderr=subprocess.DEVNULL, environment={"OPENBLAS_NUM_THREADS": "1"})
            )
    try:
        yield
    finally:
        with suppress(IndexError), _standing.pop():
            pass


def _asked(plan: KeyPlan, residues: Values, names: Sequence[int], stack: ExitStack) -> Child | None:
    """The child that stood by, if it has begun on these keys. It lasts as long as the stack."""
    with suppress(IndexError, ChildError), ExitStack() as trying:
        child = trying.enter_context(_standing.pop())
        if len(plan.switching) >= _WORTH_A_CHILD:
            child.send("make", plan, residues, names, deadline=time.monotonic() + _PATIENCE_SECONDS)
            stack.push(trying.pop_all())
            return child
    return None


def evaluation_keys(plan: KeyPlan, residues: Values) -> bytes:
    """For the secret key that has these residues."""
    names, keys = list(plan.switching), io.BytesIO()
    half = -(-len(names) // 2)
    with ExitStack() as stack:
        child = _asked(plan, residues, names[half:], stack)
        maker = _Maker(plan, residues)
        keys.write(maker.public)
        keys.writelines(maker.switching(names[:half]))
        rest = maker.switching(names[half:])
        with suppress(ChildError):
            rest = child.receive(time.monotonic() + _PATIENCE_SECONDS) if child else rest
        keys.writelines(rest)
    return keys.getvalue()
