"""Both sides of a circuit in one process, with no messages: for checking a model and for tests."""

import numpy as np
from numpy.typing import NDArray

from silentwood.circuits.circuit import Plan
from silentwood.circuits.watch import Watch
from silentwood.fhe.backends.clear import ClearBackend, ClearKeyring
from silentwood.fhe.client.keyring import SealKeyring
from silentwood.fhe.interfaces import Backend, Keyring, Values
from silentwood.forest.order_keys import OrderKeys


class LocalRun:
    """A plan on a backend (by default `clear`), with a client's keys loaded. `watch` adds up the stages."""

    def __init__(self, plan: Plan, backend: Backend | None = None) -> None:
        backend = backend or ClearBackend()
        keyring = ClearKeyring if isinstance(backend, ClearBackend) else SealKeyring
        self.layout = plan.layout
        self.program = plan.bind(backend)
        self.keyrings: list[Keyring] = [keyring(key_plan) for key_plan in self.layout.key_plans]
        self.keys = [
            evaluator.load_keys(ring.plan, ring.evaluation_keys)
            for evaluator, ring in zip(self.program.evaluators, self.keyrings, strict=True)
        ]
        self.watch = Watch()

    def query(self, row: OrderKeys, declared: int | None = None) -> tuple[list[Values], NDArray[np.float64]]:
        """What the client sees of one query: the decrypted challenges of every round, and the outputs."""
        plaintexts, state, seen, answers = self.layout.encode(row), declared, [], []
        for number, (each, keyring) in enumerate(zip(self.layout.rounds, self.keyrings, strict=True)):
            if number:
                seen += answers
                plaintexts = self.layout.respond(number - 1, answers)
            sent = [keyring.encrypt(values) for values in plaintexts]
            answered, state = self.program.answer(number, self.keys, state, sent, self.watch)
            answers = list(map(keyring.decrypt_scalar if each.scalar else keyring.decrypt, answered))
        return seen, self.layout.decode(answers)

    def scores(self, keys: OrderKeys) -> NDArray[np.float64]:
        """(rows, outputs)."""
        return np.array([self.query(row)[1] for row in keys]).reshape(-1, self.layout.manifest.schema.outputs)
