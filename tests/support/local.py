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

    def query(self, row: OrderKeys) -> tuple[list[Values], NDArray[np.float64]]:
        """What the client sees of one query: the decrypted challenges, and the scores."""
        first, last = self.keyrings[0], self.keyrings[-1]
        query = [first.encrypt(values) for values in self.layout.encode(row)]
        challenges, state = self.program.begin(self.keys, query, self.watch)
        seen = [first.decrypt(challenge) for challenge in challenges]
        plaintexts = (self.layout.convert(values).reshape(-1, last.plan.parameters.degree) for values in seen)
        reply = [last.encrypt(values) for each in plaintexts for values in each]
        results = self.program.finish(self.keys, state, reply, self.watch)
        decrypt = last.decrypt_scalar if self.layout.rows == 1 else last.decrypt
        return seen, self.layout.decode([decrypt(result) for result in results])

    def scores(self, keys: OrderKeys) -> NDArray[np.float64]:
        """(rows, outputs)."""
        return np.array([self.query(row)[1] for row in keys]).reshape(-1, self.layout.manifest.schema.outputs)
