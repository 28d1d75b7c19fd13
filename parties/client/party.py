"""The rows' owner. A `Client` holds the offers and its own keys, and each conversation is an object."""

import re
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from silentwood.errors import InputError, MalformedError
from silentwood.fhe.client.keyring import SealKeyring
from silentwood.fhe.interfaces import Keyring
from silentwood.fhe.parameters import KeyPlan
from silentwood.forest import links
from silentwood.forest.links import Scores
from silentwood.forest.order_keys import OrderKeys, key_type
from silentwood.forest.schema import Schema
from silentwood.parties import framing
from silentwood.parties.client.conversation import Conversation, Unanswered
from silentwood.parties.client.key_store import ClientKeys, KeyStore
from silentwood.parties.client.query import Batch, Progress, Query
from silentwood.parties.errors import RefusedError
from silentwood.parties.terms import (
    BATCH_SIZES,
    MAX_OTHER_OFFERS,
    UNDERSTOOD,
    BatchSize,
    Terms,
    batch_size,
    key_digest,
    manifest_digest,
    offered_manifest,
    offers_digest,
    read_mark,
    read_terms,
)
from silentwood.protos.silentwood_pb2 import ClientMessage, Manifest, Offers, ServerMessage
from silentwood.rows.values import row_keys

__all__ = ["MAX_BYTES", "Client", "Conversation", "Greeting", "Query", "Scores"]

MAX_BYTES = 1 << 30
_NOT_OFFERED = "the server does not offer it"


class Client:
    """Greet once, then ask for rows. Threads may share a client, each with conversations of its own.

    It takes the widest order keys on offer, up to `bits`. `expect` pins the offers by their digest. An offer
    is not taken if its keys, or what the client must hold of one query, would take over `max_bytes`.

    A `budgeted` server counts the client's rows. If it gives its `budget`, a batch declares its rows and
    spends only those. If that is 0, a batch spends its whole size.
    """

    def __init__(
        self,
        *,
        max_bytes: int = MAX_BYTES,
        bits: int | None = None,
        expect: str | None = None,
        _keyring: Callable[[KeyPlan], Keyring] = SealKeyring,
    ) -> None:
        if bits not in (None, 32, 64):
            raise InputError(f"a client asks for 32 or 64 bits, not {bits!r}")
        if expect is not None and not (isinstance(expect, str) and re.fullmatch("[0-9a-fA-F]{64}", expect)):
            raise InputError(
                "the expected digest is 64 hexadecimal digits, as `silentwood inspect` prints it"
            )
        self.budgeted = False
        self.budget = 0
        self.mark = ""
        self._max_bytes = max_bytes
        self._bits = bits or 64
        self._expect = expect and expect.lower()
        self._store = KeyStore(_keyring)
        self._unanswered = Unanswered()
        self._terms: Terms | None = None
        self._others: list[Manifest] = []
        self._offered = self._short_unpinned = False

    @property
    def terms(self) -> Terms:
        """Those of single rows."""
        if self._terms is None:
            raise InputError("the client has no manifest yet: carry greet() to the server first")
        return self._terms

    @property
    def schema(self) -> Schema:
        return self.terms.layout.manifest.schema

    @property
    def digest(self) -> str:
        """What `expect` takes. It covers every offer, or with a pin from before short batches, the rest."""
        return offers_digest([self.terms.digest, *map(manifest_digest, self._others)])

    @property
    def batches(self) -> dict[BatchSize, Terms]:
        """The terms of each size of batch that can be used, the larger first."""
        return {size: terms for size, terms in self._batches.items() if isinstance(terms, Terms)}

    @property
    def bulk(self) -> Terms | None:
        """The terms of the largest batch, or None for the reason `no_bulk`."""
        return next(iter(self.batches.values()), None)

    @property
    def no_bulk(self) -> str:
        return self.why_no(None)

    @property
    def batch_rows(self) -> int:
        """The most rows that a batch holds, or 0 without bulk."""
        return 0 if self.bulk is None else self.bulk.layout.rows

    @property
    def short_batch_rows(self) -> int:
        """The rows that a short batch holds, or 0 without those."""
        return self.batches["short"].layout.rows if "short" in self.batches else 0

    def why_no(self, size: BatchSize | None) -> str:
        """Why batches of that size cannot be used, or with None those of any size. Empty if they can."""
        reasons = [terms for each, terms in reversed(self._batches.items()) if size in (None, each)]
        if any(isinstance(terms, Terms) for terms in reasons):
            return ""
        return next((str(why) for why in reasons if why != _NOT_OFFERED), _NOT_OFFERED)

    @property
    def accepted(self) -> int:
        """0 while the server is thought not to hold the keys of single rows."""
        return self.keys().accepted if self.has_keys() else 0

    @accepted.setter
    def accepted(self, count: int) -> None:
        self.keys().accepted = count

    def greet(self) -> "Greeting":
        """The conversation that fetches the offers."""
        return Greeting(self)

    def encode(self, rows: Any) -> OrderKeys:
        """Order keys, a row of them for each row of an array or a DataFrame."""
        return row_keys(self.schema, rows, max_bytes=self._max_bytes)

    def ask(self, row: OrderKeys, *, upload: bool | None = None) -> Query:
        """The conversation that scores one encoded row. It sends the keys first if the server lacks them."""
        row, keys = self._checked(row, 1, "one row"), self.keys()
        upload = not keys.accepted if upload is None else upload
        return Query(self.terms, keys, row, upload, self._unanswered, self._offered)

    def ask_batch(
        self,
        rows: OrderKeys,
        *,
        size: BatchSize | None = None,
        progress: Callable[[Progress], None] | None = None,
    ) -> Query:
        """The conversation that scores encoded rows in a batch: by default the smallest that holds them."""
        if size not in (None, *BATCH_SIZES):
            raise InputError(f"a batch's size is 'short' or 'full', not {size!r}")
        if why := self.why_no(size):
            raise InputError(f"these rows cannot go in {f'a {size} batch' if size else 'bulk'}: {why}")
        rows = self._checked(rows, 2, "rows")
        offers = [terms for each, terms in self.batches.items() if size in (None, each)]
        if not 1 <= len(rows) <= offers[0].layout.rows:
            raise InputError(f"a batch holds 1 to {offers[0].layout.rows} rows, not {len(rows)}")
        terms = next(terms for terms in reversed(offers) if len(rows) <= terms.layout.rows)
        batch = Batch(terms, self.keys(terms), rows, True, self._unanswered, self._offered)
        batch.report, batch.declares = progress, bool(self.budget)
        return batch

    def predict(self, scores: Any) -> NDArray[Any]:
        """Labels or values for the scores of some rows, as the native library gives them."""
        return links.predict(self.schema, self._table(scores))

    def predict_proba(self, scores: Any) -> NDArray[Any]:
        return links.predict_proba(self.schema, self._table(scores))

    def predict_raw(self, scores: Any) -> NDArray[Any]:
        return links.raw(self.schema, self._table(scores))

    def keys(self, terms: Terms | None = None) -> ClientKeys:
        """An offer's keys, by default those of single rows. They are made when they are first wanted."""
        return self._store.get((terms or self.terms).layout.key_plans)

    def has_keys(self, terms: Terms | None = None) -> bool:
        return self._store.has((terms or self.terms).layout.key_plans)

    def dump_keys(self) -> bytes:
        """Every set of keys, secret ones included, for `load_keys` in a later run."""
        if not self._store:
            self.keys()
        return self._store.dump()

    def load_keys(self, data: bytes) -> bool:
        """Use stored keys, which the server may still hold. False if none of them suit single rows."""
        return key_digest(self.terms.layout.key_plans) in self._store.load(bytes(data))

    def _table(self, scores: Any) -> Scores:
        return np.asarray(scores, dtype=np.float64).reshape(-1, self.schema.outputs)

    def _checked(self, rows: OrderKeys, dimensions: int, what: str) -> OrderKeys:
        rows, width = np.asarray(rows), len(self.schema.features)
        if rows.dtype != key_type(self.schema.bits) or rows.ndim != dimensions or rows.shape[-1] != width:
            raise InputError(
                f"expected {what} of {width} order keys, as encode() gives, not {rows.dtype}{rows.shape}"
            )
        return rows

    def _excess(self, terms: Terms) -> str:
        """Why an offer is too large, if it is. What a batch sends is encrypted as it goes, and never held."""
        held = terms.answer_bytes if terms.batch else terms.query_bytes
        needed = max(sum(terms.sizes["keys"]), held)
        if needed <= self._max_bytes:
            return ""
        return (
            f"the model needs {needed} bytes for keys or a query, above this client's limit of "
            f"{self._max_bytes}: raise the limit if you trust the server"
        )

    @cached_property
    def _batches(self) -> dict[BatchSize, Terms | str]:
        return {size: self._batch(size) for size in BATCH_SIZES}

    def _batch(self, size: BatchSize) -> Terms | str:
        """The terms of that size, or why there are none."""
        if self._expect == self.terms.digest.hex() and (self._others or self._short_unpinned):
            return "the expected digest pins single rows alone"
        if size == "short" and self._short_unpinned:
            return "the expected digest does not cover short batches"
        reason = _NOT_OFFERED
        for message in (each for each in self._others if batch_size(each) == size):
            try:
                terms = read_terms(message)
            except MalformedError as error:
                reason = str(error)
                continue
            if terms.batch:
                return self._excess(terms) or terms
        return reason

    def _pinned(self, first: Terms, others: list[Manifest]) -> list[Manifest]:
        """The further offers: all, or under a pin that leaves out short batches, the rest."""

        def digest(messages: list[Manifest]) -> str:
            return offers_digest([first.digest, *map(manifest_digest, messages)])

        if self._expect in (None, digest(others)):
            return others
        basic = [message for message in others if batch_size(message) != "short"]
        if self._expect in (digest(basic), first.digest.hex()):
            return basic
        detail = f"its manifest has the digest {digest(others)}, not the expected {self._expect}"
        if basic == others:
            detail += "; if the server is of release 0.2, ask its owner for the digest for 0.2"
        raise RefusedError("stale_manifest", detail)

    def _agree(self, offers: Offers, offered: bool) -> None:
        if len(offers.others) > MAX_OTHER_OFFERS:
            raise MalformedError(f"it makes over {MAX_OTHER_OFFERS} further offers")
        terms, mark = read_terms(offers.manifest), read_mark(offers.mark)
        if terms.batch or terms.layout.manifest.schema.bits > self._bits:
            raise MalformedError("its first offer is not for single rows of a width that was asked for")
        if self._terms is not None and self._terms.digest != terms.digest:
            raise RefusedError("stale_manifest", "its model has changed; start afresh with a new client")
        shown = [offered_manifest(offers.manifest, offer) for offer in offers.others]
        others = self._pinned(terms, shown)
        if excess := self._excess(terms):
            raise InputError(excess)
        self._terms, self._others, self._offered = terms, others, offered
        self._short_unpinned = len(others) < len(shown)
        self.budgeted, self.budget, self.mark = offers.budgeted or offers.budget > 0, offers.budget, mark
        vars(self).pop("_batches", None)


class Greeting(Conversation):
    """Hello -> Offers, or Manifest."""

    def __init__(self, client: Client) -> None:
        super().__init__(client._unanswered, cancellable=False)
        self._client = client

    def start(self) -> Iterable[bytes]:
        hello = {"bits": self._client._bits, "understands": UNDERSTOOD}
        return [framing.write(ClientMessage, self._send("offers"), 0, "hello", hello)]

    def _advance(self, body: str, message: ServerMessage) -> Iterable[bytes]:
        offered = body == "offers"
        self._client._agree(message.offers if offered else Offers(manifest=message.manifest), offered)
        return self._end()
