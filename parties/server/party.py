"""The model's owner. A `Server` holds what all clients share, and a `Session` follows one channel.

A session moves through `EXPECTED` and nowhere else. It checks every size and digest before it keeps a byte,
and a query's secret state lives in its session alone, so both rounds meet the same model.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, Literal, NamedTuple

from silentwood.circuits.circuit import Plan
from silentwood.circuits.registry import compile_plan
from silentwood.circuits.watch import Watch
from silentwood.errors import InputError, MalformedError, ModelError
from silentwood.fhe.backends.registry import open_backend
from silentwood.fhe.interfaces import Backend
from silentwood.forest.model import Forest
from silentwood.forest.schema import check_servable
from silentwood.parties import framing
from silentwood.parties.errors import ProtocolError, RefusedError
from silentwood.parties.refusals import write_refusal
from silentwood.parties.server.budget import Budget
from silentwood.parties.server.key_cache import Entry, KeyCache
from silentwood.parties.terms import Terms, key_digest, read_terms, write_manifest
from silentwood.protos.silentwood_pb2 import ClientMessage, ServerMessage

# Room for 16 clients of the packed circuit, which keeps the whole process near 1.4 GB.
KEY_CACHE_BYTES = 800 << 20
BUDGET_WINDOW = 3600.0

State = Literal["open", "keys", "keyed", "query", "challenged", "reply", "working", "closed"]

# The messages that each state takes. A payload's last chunk leads to "working", and its work leads on.
EXPECTED: dict[State, tuple[str, ...]] = {
    "open": ("hello", "keys", "query"),
    "keys": ("keys",),  # -> keyed
    "keyed": ("query",),
    "query": ("query",),  # -> challenged, or open in a circuit of one round
    "challenged": ("reply",),
    "reply": ("reply",),  # -> open
    "working": (),
    "closed": (),
}


class Work(NamedTuple):
    """What answers a complete flight of `body`: `run` gives the messages to send."""

    body: str
    run: Callable[[], list[bytes]]


def _publish(plan: Plan, revision: str) -> Terms:
    """The terms, provided that a client would accept them."""
    message = write_manifest(plan.layout.manifest, revision)
    try:
        if message.ByteSize() > framing.MANIFEST_BYTES:
            raise MalformedError(f"its names and labels take over {framing.MANIFEST_BYTES} bytes")
        return read_terms(message)
    except MalformedError as error:
        raise ModelError(f"no client would accept this model's manifest: {error}") from None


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
    ) -> None:
        if not isinstance(forest, Forest):
            raise InputError(f"expected a forest, not {type(forest).__name__}: pass silentwood.load(model)")
        check_servable(forest.schema)
        self.budget = None if budget is None else Budget(budget, budget_window)
        self.backend = backend if isinstance(backend, Backend) else open_backend(backend, threads)
        plan = compile_plan(forest, circuit)
        self.terms = _publish(plan, revision)
        self.program = plan.bind(self.backend)
        rounds = zip(self.program.evaluators, plan.layout.key_plans, strict=True)
        loaded = sum(evaluator.key_memory(key_plan) for evaluator, key_plan in rounds)
        wire = sum(self.terms.sizes["keys"])
        if key_cache_bytes is None:
            key_cache_bytes = max(KEY_CACHE_BYTES, loaded + wire)
        if key_cache_bytes < loaded + wire:
            raise InputError(
                f"the key cache is too small for one client: it needs {loaded + wire} bytes "
                f"({(loaded + wire + (1 << 20) - 1) >> 20} MiB)"
            )
        self.keys = KeyCache(key_cache_bytes, loaded, wire)

    def session(self, client: str = "") -> "Session":
        """A session for one channel. `client` is who the channel proved to be, for keys and budgets."""
        return Session(self, client)


class Session:
    """The server's side of a channel, which carries one conversation after another.

    After a `ProtocolError` it is closed for good. After a `RefusedError` it skips the rest of the refused
    flight and is open again. Either way, send `refusal(error)` to the client.
    """

    def __init__(self, server: Server, client: str) -> None:
        self.state: State = "open"
        self.watch = Watch()
        self._server = server
        self._client = client
        self._entry: Entry | None = None
        self._payload: framing.Payload | None = None
        self._secret: Any = None
        self._theirs = 0
        self._ours = 0
        self._refused: int | None = None

    def receive(self, message: bytes) -> list[bytes]:
        """Take one message, and return those to send: none until a flight is complete."""
        work = self.accept(message)
        return [] if work is None else work.run()

    def accept(self, message: bytes) -> Work | None:
        """The quick half of `receive`. A complete flight gives the slow half, to run on any thread."""
        with self._guarded():
            self._theirs = 0
            parsed = framing.unseal(ClientMessage, message)
            self._theirs = parsed.flight
            return None if parsed.flight == self._refused else self._advance(parsed)

    def refusal(self, error: BaseException) -> bytes:
        """The message that tells the client of an error."""
        return framing.write(
            ServerMessage, framing.new_flight(), self._theirs, "refusal", write_refusal(error)
        )

    def close(self) -> None:
        """Let go of the client's keys and of any unfinished query. No work may be running."""
        self._reset("closed")

    def _reset(self, state: State) -> None:
        if self._entry is not None:
            self._server.keys.release(self._entry)
        self._entry = self._payload = self._secret = None
        self._ours = 0
        self.state = state

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except RefusedError:
            self._refused = self._theirs
            self._reset("open")
            raise
        except MalformedError as error:
            self.close()
            raise ProtocolError("client", str(error)) from None
        except BaseException:
            self.close()
            raise

    def _advance(self, message: ClientMessage) -> Work | None:
        body = message.WhichOneof("body")
        if body not in EXPECTED[self.state]:
            raise MalformedError(f"{body or 'an empty message'} is out of order in the state {self.state!r}")
        if message.answers != self._ours:
            raise MalformedError(f"{body} belongs to another conversation")
        terms = self._server.terms
        if body == "hello":
            return Work(body, self._greet)
        content = getattr(message, body)
        if body != "reply" and content.manifest_digest != terms.digest:
            raise RefusedError(
                "stale_manifest", "its model has changed; connect again and start the job afresh"
            )
        if self._payload is None:
            self._admit(message)
            self._payload = framing.Payload(message.flight, terms.sizes[body])
            self.state = body
        if body == "query" and content.key_digest != self._held().digest:
            raise MalformedError("the query names other keys than its conversation began with")
        if not self._payload.add(message.flight, content.chunk):
            return None
        step = {"keys": self._load, "query": self._begin, "reply": self._finish}[body]
        items, self._payload, self.state = self._payload.items, None, "working"
        return Work(body, partial(self._work, step, items))

    def _admit(self, message: ClientMessage) -> None:
        """Refuse a conversation at its first chunk, or set its keys aside."""
        if self.state != "open":
            return
        self.watch = Watch()
        if self._server.budget is not None:
            self._server.budget.check(self._client)
        if message.HasField("keys"):
            if message.keys.chunk.offset:
                raise MalformedError("a chunk is out of order")
            self._entry = self._server.keys.reserve(self._client)
            return
        self._entry = self._server.keys.borrow(self._client, message.query.key_digest)
        if self._entry is None:
            raise RefusedError("unknown_keys", "it does not hold these evaluation keys; send them again")

    def _held(self) -> Entry:
        assert self._entry is not None
        return self._entry

    def _work(self, step: Callable[[Sequence[bytes]], list[bytes]], items: list[bytes]) -> list[bytes]:
        with self._guarded():
            self._ours = framing.new_flight()
            messages = step(items)
            items.clear()
            return messages

    def _write(self, body: str, items: Sequence[bytes]) -> list[bytes]:
        return list(framing.write_payload(ServerMessage, self._ours, self._theirs, body, items))

    def _greet(self) -> list[bytes]:
        manifest = self._server.terms.message
        return [framing.write(ServerMessage, framing.new_flight(), self._theirs, "manifest", manifest)]

    def _load(self, items: Sequence[bytes]) -> list[bytes]:
        program = self._server.program
        with self.watch.stage("load keys"):
            digest = key_digest(program.layout.key_plans, items)
            rounds = zip(program.evaluators, program.layout.key_plans, items, strict=True)
            keys = tuple(evaluator.load_keys(plan, data) for evaluator, plan, data in rounds)
        self._entry = self._server.keys.fill(self._held(), digest, keys)
        self.state = "keyed"
        return [framing.write(ServerMessage, self._ours, self._theirs, "accepted", {"key_digest": digest})]

    def _begin(self, query: Sequence[bytes]) -> list[bytes]:
        if self._server.budget is not None:
            self._server.budget.spend(self._client)
        challenges, self._secret = self._server.program.begin(self._held().keys, query, self.watch)
        if not self._server.terms.layout.challenges:
            return self._finish([])
        self.state = "challenged"
        return self._write("challenge", challenges)

    def _finish(self, reply: Sequence[bytes]) -> list[bytes]:
        results = self._server.program.finish(self._held().keys, self._secret, reply, self.watch)
        messages = self._write("result", results)
        self._reset("open")
        return messages
