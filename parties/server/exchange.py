"""The server's side of one conversation about a row or a batch, and all that it holds meanwhile.

A `Session` hands it the client's messages, already in order. `take` gathers their chunks, and with the last
chunk of a flight returns the step that answers it: `_book`, `_load` for the keys, or `_answer` for a round.
A step may run on any thread. Until it is done the state is "working", and the step then sets the next state.

Along the way an exchange comes to hold the client's keys, a batch's room and disk, and the secret state that
one round leaves for the next. Another thread may end it in the middle of a step that is reading these, so
they are let go only once it has ended and no thread is `working` on it.

A booking that declares its rows sets them aside in the budget at once. So a client's batches get the budget
in the order in which they were booked, and one that does not fit is refused before it is sent. The rows are
given back unless the batch begins to compute. Its program is told their count, and masks all other answers.

It checks every size and digest before it keeps a byte. The secret state lives here alone, beside the offer
that it began with, so every round meets the same model whatever is reloaded.
"""

import gc
import threading
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from fractions import Fraction
from functools import partial
from typing import Any, Literal, NamedTuple, cast

from silentwood.circuits.circuit import Program
from silentwood.circuits.watch import AbandonedError, Watch
from silentwood.errors import MalformedError
from silentwood.fhe.codec import check_fresh
from silentwood.fhe.interfaces import Backend
from silentwood.parties import framing
from silentwood.parties.errors import RefusedError
from silentwood.parties.server.batches import Batches, Upload, refusal_for
from silentwood.parties.server.budget import Budget, Receipt
from silentwood.parties.server.key_cache import Entry, KeyCache
from silentwood.parties.server.offers import Offer
from silentwood.parties.terms import key_digest
from silentwood.protos.silentwood_pb2 import ClientMessage, ServerMessage
from silentwood.shortage import causes, shortage

State = Literal["open", "booked", "keys", "keyed", "query", "challenged", "reply", "working", "closed"]


class Commons(NamedTuple):
    """What all the conversations of a server share."""

    backend: Backend
    keys: KeyCache
    budget: Budget | None
    batches: Batches


class Exchange:
    """`first` and `theirs` name the client's first and latest flights, and `ours` the server's latest."""

    def __init__(self, commons: Commons, offer: Offer, mark: bytes, client: str, first: int) -> None:
        self.state: State = "open"
        self.watch = Watch()
        self.offer = offer
        self.first = self.theirs = first
        self.ours = 0
        self.round = 0  # The one that is being received or computed.
        self.ended = threading.Event()
        self._commons = commons
        self._mark = mark
        self._client = client
        self._held = ExitStack()
        self._workers = 0
        self._lock = threading.Lock()
        self._entry: Entry | None = None
        self._spool: Upload | None = None
        self._payload: framing.Payload | None = None
        self._declared: int | None = None
        self._set_aside: Receipt | None = None
        self._receipt: Receipt | None = None
        self._secret: Any = None

    def end(self) -> None:
        self.ended.set()
        self.watch.abandon()
        self._let_go(0)

    @contextmanager
    def working(self) -> Iterator[None]:
        with self._lock:
            if self.ended.is_set():
                raise AbandonedError("the conversation has ended")
            self._workers += 1
        try:
            yield
        finally:
            self._let_go(1)

    def check(self, message: ClientMessage) -> None:
        """Refuse a conversation at its first message, before anything is planned or waited for."""
        budget, most = self._commons.budget, self.offer.terms.layout.rows
        if message.booking.HasField("rows"):
            if not 1 <= (rows := message.booking.rows) <= most:
                raise MalformedError(f"the booking declares {rows} rows, and this batch holds 1 to {most}")
            self._declared = rows
        if budget is not None and self._declared:
            with self.working():
                self._set_aside = budget.spend(self._client, self._declared)
        elif budget is not None:
            budget.check(self._client, most)
        if message.HasField("query"):
            self._commons.keys.release(self._borrow(message.query.key_digest))

    @property
    def needs_room(self) -> bool:
        return self.offer.terms.batch and self._spool is None

    def prepare(self) -> None:
        with self._or_rows():
            self.offer.prepare(self._commons.backend)

    def find_room(self, holder: str, wait: bool) -> None:
        """For a batch: disk for the upload and for what its computation spills."""
        offer, keys, batches = self.offer, self._commons.keys, self._commons.batches
        with self._or_rows():
            offer.check_keys_fit(keys.capacity)
            share = batches.share(offer.spool_bytes + offer.spill_bytes, offer.upload_bytes, keys.capacity)
            batches.room.take(share, self.ended if wait else None, holder)
            self._held.callback(batches.room.give_back, share, holder)
            self._spool = Upload(offer.spool_bytes)
            self._held.callback(self._spool.close)

    def take(self, body: str, message: ClientMessage) -> Callable[[], list[bytes]] | None:
        """Keep a message. The last of a flight gives the step that answers it."""
        content, self.theirs = getattr(message, body), message.flight
        if body == "booking":
            self.state = "working"
            return partial(self._book, content.key_digest)
        if self._payload is None:
            self._payload = self._expect_keys() if body == "keys" else self._expect_round(content)
            self.state = cast(State, body)
        if body == "query":
            if self._name(content.key_digest) != self._keys.digest:
                raise MalformedError("the query names other keys than its conversation began with")
            self._mark = self._mark if content.marked else b""
        with self._or_rows():
            if not self._payload.add(message.flight, content.chunk):
                return None
        items, self._payload, self.state = self._payload.items, None, "working"
        if body == "keys":
            return partial(self._work, self._load, items)
        return partial(self._work, self._answer, items if self._spool is None else self._spool)

    def _expect_keys(self) -> framing.Payload:
        self._entry = self._commons.keys.reserve(self._client, self.offer.upload_bytes)
        return framing.Payload(self.theirs, self.offer.terms.sizes["keys"])

    def _expect_round(self, content: Any) -> framing.Payload:
        """A row's ciphertexts gather in memory, and a batch's on disk.

        Each is checked as it arrives. If that were left to the program, whether and when a damaged one is
        refused would show what the model makes of it.
        """
        if self._entry is None:  # The conversation begins with this query.
            self._entry = self._borrow(content.key_digest)
        keep = None if self._spool is None else self._spool.append
        terms = self.offer.terms
        check = partial(check_fresh, parameters=terms.layout.key_plans[self.round].parameters)
        return framing.Payload(self.theirs, terms.sent[self.round].sizes, keep, check)

    @property
    def _keys(self) -> Entry:
        assert self._entry is not None
        return self._entry

    @property
    def _program(self) -> Program:
        assert self.offer.program is not None
        return self.offer.program

    def _let_go(self, leaving: int) -> None:
        with self._lock:
            self._workers -= leaving
            if not self.ended.is_set():
                return
            # These rows do not wait for the workers, one of which may be planning for minutes yet.
            if self._commons.budget is not None and self._set_aside is not None:
                self._commons.budget.refund(self._client, self._set_aside)
                self._set_aside = None
            if self._workers:
                return
            if self._entry is not None:
                self._commons.keys.release(self._entry)
            self._entry = self._payload = self._secret = None
            self._held.close()

    @contextmanager
    def _or_rows(self) -> Iterator[None]:
        """What a batch lacks, single rows do not."""
        try:
            yield
        except Exception as error:
            if not self.offer.terms.batch or (refusal := refusal_for(error)) is None:
                raise
            if self._commons.budget is not None and self._receipt is not None:
                self._commons.budget.refund(self._client, self._receipt)
            if shortage(error):
                self._free_memory(error)
            raise refusal from error

    def _free_memory(self, error: Exception) -> None:
        """For the rows that come next. The frames of the error still hold the batch's ciphertexts."""
        for cause in causes(error):
            traceback.clear_frames(cause.__traceback__)
        if self._entry is not None:
            self._commons.keys.drop(self._entry)
        gc.collect()
        for evaluator in self.offer.program.evaluators if self.offer.program else ():
            evaluator.rest()

    def _name(self, digest: bytes) -> bytes:
        """Keys are found only by an offer whose plans they were loaded for."""
        return self.offer.plans_digest + digest

    def _borrow(self, digest: bytes) -> Entry:
        entry = self._commons.keys.borrow(self._client, self._name(digest))
        if entry is None:
            raise RefusedError("unknown_keys", "it does not hold these evaluation keys; send them again")
        return entry

    def _work(
        self, step: Callable[[Sequence[bytes]], list[bytes]], items: list[bytes] | Upload
    ) -> list[bytes]:
        self.ours = framing.new_flight()
        with self._or_rows():
            messages = step(items)
        items.clear()
        return messages

    def _book(self, key_digest: bytes) -> list[bytes]:
        self.ours = framing.new_flight()
        self._entry = self._commons.keys.borrow(self._client, self._name(key_digest))
        held = self._entry is not None
        self.state = "keyed" if held else "booked"
        booked = {"keys_held": held, "rows": self._declared}
        return [framing.write(ServerMessage, self.ours, self.theirs, "booked", booked)]

    def _load(self, items: Sequence[bytes]) -> list[bytes]:
        program = self._program
        with self.watch.stage("load keys"):
            hashed = program.evaluators[0].ahead(partial(key_digest, program.layout.key_plans, items))
            rounds = zip(program.evaluators, program.layout.key_plans, items, strict=True)
            keys = tuple(evaluator.load_keys(plan, data) for evaluator, plan, data in rounds)
            digest = hashed()
        self._entry = self._commons.keys.fill(self._keys, self._name(digest), keys, self.offer.key_bytes)
        self.state = "keyed"
        return [framing.write(ServerMessage, self.ours, self.theirs, "accepted", {"key_digest": digest})]

    def _answer(self, sent: Sequence[bytes]) -> list[bytes]:
        number = self.round
        state = self._secret if number else self._declared
        with nullcontext() if number else self._admitted():
            items, self._secret = self._program.answer(number, self._keys.keys, state, sent, self.watch)
        self._receipt = None  # Once an answer is on its way, no failure gives the budget back.
        self.round += 1
        if self.offer.terms.answered[number].body == "challenge":
            self.state = "challenged"
            return self._write("challenge", items)
        self.state = "open"
        return self._write("result", items, mark=self._mark)

    def _write(self, body: str, items: list[bytes], **fields: bytes) -> list[bytes]:
        """A batch's answer is large, so each ciphertext leaves `items` as soon as a message holds it."""
        size, drawn = sum(map(len, items)), (items.pop() for _ in range(len(items)))
        items.reverse()
        return list(framing.write_payload(ServerMessage, self.ours, self.theirs, body, drawn, size, **fields))

    @contextmanager
    def _admitted(self) -> Iterator[None]:
        """The first round waits for its turn if it is a batch's, and only then spends the budget."""
        terms, budget, turn = self.offer.terms, self._commons.budget, self._commons.batches.turn
        with ExitStack() as stack:
            if terms.batch:
                turn.take(Fraction(1), self.ended)
                stack.callback(turn.give_back, Fraction(1))
            if budget is not None:
                with self._lock:
                    set_aside, self._set_aside = self._set_aside, None
                self._receipt = budget.spend(self._client, self._declared or terms.layout.rows, set_aside)
            yield
