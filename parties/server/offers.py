"""The ways in which a model can be asked. An offer is a manifest, with a program made when it is first used.

A greeting shows the offers of one width. The manifest of single rows counts their blocks, so it takes a plan:
the 32-bit offers of a 64-bit model therefore exist only once somebody has asked for them.
"""

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from silentwood.circuits import registry
from silentwood.circuits.circuit import Plan, Program
from silentwood.errors import InputError, MalformedError, ModelError
from silentwood.fhe.interfaces import Backend
from silentwood.forest.model import Forest
from silentwood.parties import framing
from silentwood.parties.server.mark import mark_of
from silentwood.parties.server.switch_interval import giving_way
from silentwood.parties.terms import (
    BATCH_SIZES,
    BatchSize,
    Terms,
    basic_offers,
    key_digest,
    offered_manifest,
    offers_digest,
    read_terms,
    write_manifest,
    write_offer,
)
from silentwood.protos import silentwood_pb2 as wire

BULK_MEMORY_BYTES = 2 << 30
BULK_DISK_BYTES = 16 << 30
# The most that a greeting's field can say.
_MOST_BUDGET = (1 << 64) - 1


def _mib(size: int) -> str:
    return f"{(size + (1 << 20) - 1) >> 20} MiB"


def _spool_bytes(terms: Terms) -> int:
    """The query and then each reply wait in one file."""
    return max(sum(flight.sizes) for flight in terms.sent)


@dataclass(frozen=True)
class Offering:
    """The owner's options that shape the offers. `no_bulk` is a reason to make none for batches."""

    circuit: str = "packed"
    revision: str = ""
    no_bulk: str = ""
    bulk_memory_bytes: int = BULK_MEMORY_BYTES
    bulk_disk_bytes: int = BULK_DISK_BYTES
    budget: int | None = None
    mark: bool = True

    def __post_init__(self) -> None:
        if min(self.bulk_memory_bytes, self.bulk_disk_bytes) < 1:
            raise InputError(
                "bulk's memory and disk must be positive numbers of bytes; --no-bulk turns it off"
            )


class Offer:
    """After `prepare` it has a `program`, whose keys take `key_bytes`, and `upload_bytes` as they arrive."""

    def __init__(self, terms: Terms, compile_plan: Callable[[], Plan]) -> None:
        self.terms = terms
        self.plans_digest = key_digest(terms.layout.key_plans)
        self.spool_bytes = _spool_bytes(terms)
        self.program: Program | None = None
        self.key_bytes = self.upload_bytes = self.spill_bytes = 0
        self._compile = compile_plan
        self._plan: Plan | str | None = None
        self._lock = threading.RLock()

    def plan(self) -> Plan:
        """Raises `ModelError`, at once after the first time."""
        with self._lock:
            if self._plan is None:
                try:
                    with giving_way():
                        self._plan = self._compile()
                except ModelError as error:
                    self._plan = str(error)
            if isinstance(self._plan, str):
                raise ModelError(self._plan)
            return self._plan

    def prepare(self, backend: Backend) -> None:
        with self._lock:
            if self.program is None:
                program = self.plan().bind(backend)
                rounds = zip(program.evaluators, program.layout.key_plans, strict=True)
                self.key_bytes = sum(evaluator.key_memory(plan) for evaluator, plan in rounds)
                self.upload_bytes = self.key_bytes + sum(self.terms.sizes["keys"])
                self.spill_bytes = self.plan().figures()["disk_bytes"] if self.terms.batch else 0
                self.program = program

    def check_keys_fit(self, capacity: int) -> None:
        if self.upload_bytes > capacity:
            raise InputError(
                f"the key cache is too small for one client: it needs {self.upload_bytes} bytes "
                f"({_mib(self.upload_bytes)})"
            )


def _accepted(message: wire.Manifest) -> Terms:
    """The terms, provided that a client would accept them."""
    try:
        if message.ByteSize() > framing.MANIFEST_BYTES:
            raise MalformedError(f"its names and labels take over {framing.MANIFEST_BYTES} bytes")
        return read_terms(message)
    except MalformedError as error:
        raise ModelError(f"no client would accept this model's manifest: {error}") from None


def _bulk_offer(forest: Forest, first: wire.Manifest, offering: Offering, size: BatchSize) -> Offer:
    """Plans nothing. Raises `ModelError` to say why there is none."""
    if offering.no_bulk:
        raise ModelError(offering.no_bulk)
    if offering.circuit != "packed":
        raise ModelError(f"it goes with the circuit packed, not {offering.circuit}")
    memory, disk, short = offering.bulk_memory_bytes, offering.bulk_disk_bytes, size == "short"
    terms = _accepted(offered_manifest(first, write_offer(registry.describe_bulk(forest, memory, short))))
    offer = Offer(terms, partial(registry.compile_bulk, forest, memory, disk - _spool_bytes(terms), short))
    if offer.spool_bytes > disk:
        raise ModelError(
            f"a batch takes {_mib(offer.spool_bytes)} of disk, which is more than --bulk-disk-mib"
        )
    if terms.answer_bytes > memory:
        answers = _mib(terms.answer_bytes)
        raise ModelError(f"a batch's answers take {answers}, which is more than --bulk-memory-mib")
    return offer


class Offers:
    """A forest's offers at its own width: `row`, which is planned here, and the `batches`.

    A size that is not among those has its reason in `not_offered`.
    """

    def __init__(self, forest: Forest, offering: Offering) -> None:
        with giving_way():
            plan = registry.compile_plan(forest, offering.circuit)
        self.row = Offer(_accepted(write_manifest(plan.layout.manifest, offering.revision)), lambda: plan)
        self.batches: dict[BatchSize, Offer] = {}
        self.not_offered: dict[BatchSize, str] = {}
        self._budget = offering.budget
        for size in BATCH_SIZES:
            try:
                self.batches[size] = _bulk_offer(forest, self.row.terms.message, offering, size)
            except ModelError as error:
                self.not_offered[size] = str(error)

    def __iter__(self) -> Iterator[Offer]:
        return iter((self.row, *self.batches.values()))

    @property
    def bulk(self) -> Offer | None:
        """The largest batch."""
        return next(iter(self.batches.values()), None)

    @property
    def no_bulk(self) -> str:
        """Why there are no batches, or none of one size."""
        if not self.batches:
            return self.not_offered["short"]
        return "".join(f"no {size} batches: {why}" for size, why in self.not_offered.items())

    @property
    def basic(self) -> list[Terms]:
        return basic_offers((offer.terms for offer in self), self._budget)

    @property
    def digest(self) -> str:
        return offers_digest([offer.terms.digest for offer in self])

    @property
    def basic_digest(self) -> str:
        """The pin that holds with a client or a server that has no short batches, and with any later one."""
        return offers_digest([terms.digest for terms in self.basic])


class Edition:
    """One model as it is served, until a reload. `widest` is what a client takes unless it asks for less.

    Once a width's offers exist, the one for single rows has its program.
    """

    def __init__(self, forest: Forest, offering: Offering, backend: Backend) -> None:
        wide = forest.wide if offering.circuit == "packed" else None
        self.forest = forest
        self.offering = offering
        self._backend = backend
        self.widest = self._offers(wide or forest)
        self.narrow = None if wide else self.widest
        self.mark = mark_of(forest) if offering.mark else b""
        self._lock = threading.Lock()

    def find(self, digest: bytes | None) -> Offer | None:
        """Among the offers that exist so far."""
        return next(
            (offer for offer in (*self.widest, *(self.narrow or ())) if offer.terms.digest == digest), None
        )

    def plan_narrow(self) -> Offers:
        with self._lock:
            if self.narrow is None:
                self.narrow = self._offers(self.forest)
            return self.narrow

    def withdraw_bulk(self, offering: Offering) -> None:
        """For the reason that `offering` gives, which holds from now on."""
        with self._lock:
            self.offering = offering
            for offers in filter(None, (self.widest, self.narrow)):
                offers.batches, offers.not_offered = {}, dict.fromkeys(BATCH_SIZES, offering.no_bulk)

    def greeting(self, offers: Offers, short_batches: bool) -> wire.Offers:
        """For a client that understands `short_batches`, or else just what a server without them says."""
        first, *others = (offer.terms for offer in offers) if short_batches else offers.basic
        return wire.Offers(
            manifest=first.message,
            others=[write_offer(terms.layout.manifest) for terms in others],
            budgeted=self.offering.budget is not None,
            mark=self.mark,
            budget=min(self.offering.budget or 0, _MOST_BUDGET) if short_batches else 0,
        )

    def _offers(self, forest: Forest) -> Offers:
        offers = Offers(forest, self.offering)
        offers.row.prepare(self._backend)
        return offers
