"""Both parties without encryption, for tests that need many queries.

Ciphertexts are padded to their true sizes, so messages are framed and checked as they always are. Keys take
three chunks instead of twenty, given the fixture `small_keys`.
"""

from dataclasses import replace

import numpy as np

import silentwood
from silentwood.fhe import codec
from silentwood.fhe.backends.clear import ClearBackend, ClearEvaluator, ClearKeyring
from silentwood.forest.model import LEAF, Forest, Tree
from silentwood.forest.order_keys import order_keys
from silentwood.forest.schema import Feature, Schema
from silentwood.parties import Client, Server, terms

KEY_BYTES = 1_100_000
KEY_MEMORY = 1_000_000


def keys_size(plan):
    return KEY_BYTES


def _narrowest(parameters):
    return np.int32 if parameters.plain_modulus < 1 << 31 else np.int64


class QuickEvaluator(ClearEvaluator):
    def load_keys(self, plan, data):
        return super().load_keys(plan, data[:32])

    def key_memory(self, plan):
        return KEY_MEMORY

    def load(self, data):
        return super().load(data[: 8 * self.parameters.degree])

    def release(self, ciphertext, keys, *, scalar=False):
        data = super().release(ciphertext, keys, scalar=scalar)
        if not scalar:
            data = np.frombuffer(data, np.int64).astype(_narrowest(self.parameters)).tobytes()
        return data.ljust(codec.released_size(self.parameters, scalar), b"\0")


class QuickBackend(ClearBackend):
    def evaluator(self, parameters):
        return QuickEvaluator(parameters)


class QuickKeyring(ClearKeyring):
    @property
    def evaluation_keys(self):
        return super().evaluation_keys.ljust(KEY_BYTES, b"\0")

    def encrypt(self, values):
        return super().encrypt(values).ljust(codec.fresh_size(self.plan.parameters), b"\0")

    def decrypt(self, data):
        values = np.frombuffer(data, _narrowest(self.plan.parameters), self.plan.parameters.degree)
        return super().decrypt(values.astype(np.int64).tobytes())

    def decrypt_scalar(self, data):
        return super().decrypt_scalar(data[:8])


def forest(features=3, seed=0, names="x"):
    """A regressor of six stumps. Forests that differ only in `seed` share a manifest."""
    random = np.random.default_rng(seed)
    schema = Schema(tuple(Feature(f"{names}{i}", i) for i in range(features)), features, False, 1)
    trees = [
        Tree(
            feature=np.array([(features - 1 - i) % features, LEAF, LEAF], np.int32),
            left=np.array([1, 0, 0], np.int32),
            right=np.array([2, 0, 0], np.int32),
            cuts=[(int(order_keys(random.normal(scale=0.5))),), (), ()],
            values=np.array([[0.0], [0.0], [2.0**i]]),
        )
        for i in range(6)
    ]
    return Forest(schema, tuple(trees), np.array([0.5]))


def wide_forest(features=1):
    """A stump that adds 1 above 20240104.5, between two dates that are one number in float32."""
    narrow = forest(features)
    cuts = [(int(order_keys(20240104.5, 64)),), (), ()]
    tree = replace(narrow.trees[0], cuts=cuts)
    wide = Forest(replace(narrow.schema, bits=64), (tree,), narrow.base)
    rounded = replace(tree, cuts=[(int(order_keys(20240104.0)),), (), ()])
    return Forest(narrow.schema, (rounded,), narrow.base, wide=wide)


def rows(count, features=3, seed=1):
    return np.random.default_rng(seed).normal(size=(count, features)).astype(np.float32)


def expected(model, X):
    """Exact, since every leaf is a small power of two."""
    return model.scores(order_keys(X))[:, 0]


def server(model, **options):
    return Server(model, backend=QuickBackend(), **options)


def client(**options):
    return Client(_keyring=QuickKeyring, **options)


def serve(model, address="127.0.0.1:0", **options):
    return silentwood.serve(model, address, **{"backend": QuickBackend(), "drain": 0, **options})


def connect(address, **options):
    return silentwood.connect(address, _keyring=QuickKeyring, **options)


def converse(conversation, session, log=None):
    """Carry a conversation in memory. `log` collects (sender, message)."""
    log = [] if log is None else log
    outgoing = list(conversation.start())
    while not conversation.done:
        log += [("client", message) for message in outgoing]
        incoming = [answer for message in outgoing for answer in session.receive(message)]
        assert incoming, "both parties wait"
        log += [("server", message) for message in incoming]
        outgoing = [answer for message in incoming for answer in conversation.receive(message)]
    return conversation


def greeted(party, new=client):
    fresh = new()
    converse(fresh.greet(), party.session())
    return fresh


def ask(client, session, X, log=None, **options):
    """The first row's finished query."""
    return converse(client.ask(client.encode(X)[0], **options), session, log)


def shrink_keys(monkeypatch):
    monkeypatch.setattr(terms, "keys_size", keys_size)
