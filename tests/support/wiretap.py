"""A client and a server that stay together, with a record of every ciphertext that passes between them."""

from dataclasses import replace
from itertools import accumulate, groupby, pairwise
from typing import NamedTuple

import numpy as np

from silentwood.circuits.bulk import layout as bulk
from silentwood.circuits.decisions.edges import deciding
from silentwood.circuits.decisions.layout import DecidingLayout
from silentwood.circuits.decisions.plan import DecidingPlan
from silentwood.circuits.packed import layout as packed
from silentwood.circuits.paper import variants
from silentwood.forest.decisions import checked_bands
from silentwood.parties import Client, Server
from support import quick
from support.batches import SMALL_RINGS
from support.decisions import SMALL_RING
from support.paper import forest_of, insecure_parameters
from support.rings import INSECURE_RINGS
from support.tampering import KINDS


class Case(NamedTuple):
    """One kind of conversation. Its model has `outputs` scores, and `decides` nothing, "band" or "winner".

    `batch` is a size of batch, or None for a row.
    """

    batch: str | None = None
    outputs: int = 1
    decides: str = ""
    circuit: str = "packed"

    def model(self, trees=1, leaf=1.0, features=1):
        """Stumps on the middle feature, which add the same to every score. A missing value adds nothing."""
        leaves = [0.0] * self.outputs, [leaf] * self.outputs
        stumps = [(features // 2, ((3 << 30) + 16 * index,), *leaves) for index in range(trees)]
        forest = forest_of(stumps, features)
        if self.decides == "winner":
            schema = replace(forest.schema, link="softmax", classes=tuple(range(self.outputs)))
            return deciding(replace(forest, schema=schema), None)
        return deciding(forest, checked_bands([0.5], None)) if self.decides else forest


def shrink_rings(monkeypatch):
    """Both parties take the small rings, for the manifests that they always write."""
    paths, scores = insecure_parameters("paper")
    monkeypatch.setattr(variants, "PAPER_PATHS", paths)
    monkeypatch.setattr(variants, "PAPER_SCORES", scores)
    monkeypatch.setattr(packed, "RINGS", INSECURE_RINGS)
    monkeypatch.setitem(bulk.RINGS, "bulk", SMALL_RINGS["bulk"])
    for maker in (DecidingLayout, DecidingPlan):
        monkeypatch.setattr(maker.__init__, "__defaults__", (SMALL_RING,))


def payloads(log, sender):
    """What one party sent in each round, from the log of a conversation."""
    parsed = [KINDS[sender].FromString(message) for who, message in log if who == sender]
    bodies = ("query", "reply") if sender == "client" else ("challenge", "result")
    chunks = [(m.flight, getattr(m, body).chunk.data) for m in parsed for body in bodies if m.HasField(body)]
    return [b"".join(data for _, data in flight) for _, flight in groupby(chunks, key=lambda chunk: chunk[0])]


class Pair:
    """The client always asks about rows of missing values, so that whatever is reused shows as a repeat."""

    def __init__(self, case, model, encrypted=True, **options):
        options |= {"circuit": case.circuit}
        self.case = case
        self.server = (
            Server(model, backend="numba", **options) if encrypted else quick.server(model, **options)
        )
        self.client = quick.greeted(self.server, Client if encrypted else quick.client)
        self.session = self.server.session()
        self.terms = self.client.batches[case.batch] if case.batch else self.client.terms
        self.rounds = self.terms.layout.rounds
        self.keyrings = self.client.keys(self.terms).keyrings
        self.logs = []

    def conversation(self):
        rows = self.client.encode(np.full((1, len(self.client.schema.features)), np.nan))
        size = self.case.batch
        return self.client.ask_batch(rows, size=size) if size else self.client.ask(rows[0])

    def ask(self, times):
        for _ in range(times):
            self.logs.append([])
            quick.converse(self.conversation(), self.session, self.logs[-1])
        return self

    def ciphertexts(self, sender, number):
        """For each conversation so far, those that one party sent in one round."""
        sizes = (self.terms.sent if sender == "client" else self.terms.answered)[number].sizes
        spans = list(pairwise(accumulate(sizes, initial=0)))
        flights = (payloads(log, sender)[number] for log in self.logs)
        return [[data[start:stop] for start, stop in spans] for data in flights]
