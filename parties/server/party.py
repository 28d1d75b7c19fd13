"""The model's owner. A `Server` holds what all clients share, and a `Session` follows one channel."""

import threading
from contextlib import suppress
from dataclasses import replace

from silentwood.circuits.circuit import Program
from silentwood.circuits.watch import AbandonedError, Watch
from silentwood.errors import InputError, ModelError
from silentwood.fhe.backends.registry import open_backend
from silentwood.fhe.interfaces import Backend
from silentwood.forest.model import Forest
from silentwood.forest.schema import check_servable
from silentwood.parties.server.batches import Batches
from silentwood.parties.server.budget import Budget
from silentwood.parties.server.exchange import Commons
from silentwood.parties.server.key_cache import KeyCache
from silentwood.parties.server.offers import BULK_DISK_BYTES, BULK_MEMORY_BYTES, Edition, Offer, Offering
from silentwood.parties.server.session import Session
from silentwood.parties.terms import Terms

# Room for 16 clients of the packed circuit, which keeps the whole process near 1.4 GB.
KEY_CACHE_BYTES = 800 << 20
BUDGET_WINDOW = 3600.0
# A longer query is cut short, since it would hardly notice what is still cold.
_WARMING_SECONDS = 0.5


def _check_forest(forest: Forest) -> None:
    if not isinstance(forest, Forest):
        raise InputError(f"expected a forest, not {type(forest).__name__}: pass silentwood.load(model)")
    check_servable(forest.schema)


def _rehearse(offer: Offer) -> None:
    """A query of zeros, which are keys and ciphertexts like any others."""
    program, terms, watch, state = offer.program, offer.terms, Watch(), None
    assert program is not None
    rounds = zip(program.evaluators, program.layout.key_plans, terms.sizes["keys"], strict=True)
    keys = [evaluator.load_keys(plan, bytes(size)) for evaluator, plan, size in rounds]
    timer = threading.Timer(_WARMING_SECONDS, watch.abandon)
    timer.start()
    try:
        with suppress(AbandonedError):
            for number, flight in enumerate(terms.sent):
                _, state = program.answer(number, keys, state, list(map(bytes, flight.sizes)), watch)
    finally:
        timer.cancel()


class Server:
    """A forest, compiled and ready to answer. Threads may share it, each with sessions of its own."""

    def __init__(
        self,
        forest: Forest,
        *,
        circuit: str = "packed",
        backend: str | Backend = "auto",
        threads: int | None = None,
        key_cache_bytes: int | None = None,
        budget: int | None = None,
        budget_window: float = BUDGET_WINDOW,
        revision: str = "",
        bulk: bool = True,
        bulk_memory_bytes: int = BULK_MEMORY_BYTES,
        bulk_disk_bytes: int = BULK_DISK_BYTES,
        mark: bool = True,
    ) -> None:
        _check_forest(forest)
        self.budget = None if budget is None else Budget(budget, budget_window)
        self.backend = backend if isinstance(backend, Backend) else open_backend(backend, threads)
        no_bulk = "" if self.backend.bulk else f"the backend {self.backend.name} cannot compute it"
        self._offering = Offering(
            circuit,
            revision,
            no_bulk if bulk else "it is turned off",
            bulk_memory_bytes,
            bulk_disk_bytes,
            budget,
            mark,
        )
        self.keys = KeyCache(KEY_CACHE_BYTES if key_cache_bytes is None else key_cache_bytes)
        self.batches = Batches(bulk_disk_bytes)
        self._keys_may_grow = key_cache_bytes is None
        self._padded = False
        self._reloading = threading.Lock()
        self.edition = self._ready(Edition(forest, self._offering, self.backend))

    @property
    def terms(self) -> Terms:
        """Those of single rows, at the widest."""
        return self.edition.widest.row.terms

    @property
    def program(self) -> Program:
        assert self.edition.widest.row.program is not None
        return self.edition.widest.row.program

    def session(self, client: str = "") -> Session:
        """A session for one channel. `client` is who the channel proved to be, for keys and budgets."""
        commons = Commons(self.backend, self.keys, self.budget, self.batches)
        return Session(commons, lambda: self.edition, client)

    def warm(self) -> None:
        """Touch the memory and tables that a query needs, so that the first is as quick as the rest."""
        _rehearse(self.edition.widest.row)

    def reload(self, forest: Forest) -> None:
        """Serve another forest from now on. Conversations under way end on the old one, as does a failure.

        Budgets and clients' keys stay. What was in use is planned first, so that no client waits for that.
        """
        _check_forest(forest)
        with self._reloading:
            old, new = self.edition, self._ready(Edition(forest, self._offering, self.backend))
            if old.narrow not in (None, old.widest):
                new.plan_narrow()
            for size, offer in old.widest.batches.items():
                if offer.program and size in new.widest.batches:
                    with suppress(ModelError):  # Such a batch is then refused, and the other offers go on.
                        new.widest.batches[size].prepare(self.backend)
            self.edition = new

    def pad(self) -> None:
        """For a host that pads its times: offer no batches, and leave nothing to be planned later."""
        with self._reloading:
            self._padded = True
            self._offering = replace(self._offering, no_bulk="--pad-to cannot hide the time of a batch")
            self.edition.withdraw_bulk(self._offering)
            self._ready(self.edition)

    def _ready(self, edition: Edition) -> Edition:
        for offers in (edition.widest, edition.plan_narrow()) if self._padded else (edition.widest,):
            if self._keys_may_grow:
                self.keys.capacity = max(self.keys.capacity, offers.row.upload_bytes)
            offers.row.check_keys_fit(self.keys.capacity)
        return edition
