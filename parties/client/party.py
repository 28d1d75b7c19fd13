"""The row's owner. A `Client` holds the manifest and the keys, and each conversation is an object.

Whatever the client decrypts, it does the same: every check is made on a message's envelope and size before
anything is decrypted, and decrypted values go only to `Layout.convert` and `Layout.decode`, which never fail.
"""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from silentwood.circuits.watch import Watch
from silentwood.errors import InputError, MalformedError
from silentwood.fhe.client.keyring import SealKeyring
from silentwood.fhe.interfaces import Keyring
from silentwood.fhe.parameters import KeyPlan
from silentwood.forest import links
from silentwood.forest.order_keys import OrderKeys
from silentwood.forest.schema import Schema
from silentwood.parties import framing
from silentwood.parties.client.key_store import ClientKeys
from silentwood.parties.errors import ProtocolError, RefusedError
from silentwood.parties.refusals import read_refusal
from silentwood.parties.terms import Terms, read_terms
from silentwood.protos.silentwood_pb2 import ClientMessage, ServerMessage
from silentwood.rows.values import row_keys

MAX_BYTES = 1 << 30

Scores = NDArray[np.float64]


class Client:
    """Greet once, then ask for rows. Threads may share a client, each with conversations of its own.

    A manifest is refused if its keys, or one query in both directions, would take over `max_bytes`.
    """

    def __init__(
        self, *, max_bytes: int = MAX_BYTES, _keyring: Callable[[KeyPlan], Keyring] = SealKeyring
    ) -> None:
        # Counts the times that the server took the keys, and is 0 while it is thought not to have them.
        self.accepted = 0
        self._max_bytes = max_bytes
        self._keyring = _keyring
        self._terms: Terms | None = None
        self._keys: ClientKeys | None = None
        self._uploads = 0
        self._lock = threading.RLock()

    @property
    def terms(self) -> Terms:
        if self._terms is None:
            raise InputError("the client has no manifest yet: carry greet() to the server first")
        return self._terms

    @property
    def schema(self) -> Schema:
        return self.terms.layout.manifest.schema

    def greet(self) -> "Greeting":
        """The conversation that fetches the manifest."""
        return Greeting(self)

    def encode(self, rows: Any) -> OrderKeys:
        """Order keys, a row of them for each row of an array or a DataFrame."""
        return row_keys(self.schema, rows)

    def ask(self, row: OrderKeys, *, upload: bool | None = None) -> "Query":
        """The conversation that scores one encoded row. It sends the keys first if the server lacks them."""
        row, width = np.asarray(row), len(self.schema.features)
        if row.dtype != np.uint32 or row.shape != (width,):
            raise InputError(
                f"expected one row of {width} order keys, as encode() gives, not {row.dtype}{row.shape}"
            )
        return Query(self, row, not self.accepted if upload is None else upload)

    def predict(self, scores: Any) -> NDArray[Any]:
        """Labels or values for the scores of some rows, as the native library gives them."""
        return links.predict(self.schema, self._table(scores))

    def predict_proba(self, scores: Any) -> NDArray[Any]:
        return links.predict_proba(self.schema, self._table(scores))

    def predict_raw(self, scores: Any) -> NDArray[Any]:
        return links.raw(self.schema, self._table(scores))

    def keys(self) -> ClientKeys:
        """The keys of each round, made when they are first wanted."""
        with self._lock:
            if self._keys is None:
                self._keys = ClientKeys.of([self._keyring(plan) for plan in self.terms.layout.key_plans])
            return self._keys

    def dump_keys(self) -> bytes:
        """The keys, secret ones included, for `load_keys` in a later run."""
        with self._lock:
            return self.keys().dump()

    def load_keys(self, data: bytes) -> bool:
        """Use stored keys, which the server may still hold. False if they do not suit the manifest."""
        keys = ClientKeys.load(bytes(data), self.terms.layout.key_plans)
        if keys is not None:
            self._keys = keys
            self._note_accepted()
        return keys is not None

    def _table(self, scores: Any) -> Scores:
        return np.asarray(scores, dtype=np.float64).reshape(-1, self.schema.outputs)

    def _note_accepted(self) -> None:
        with self._lock:
            self._uploads += 1
            self.accepted = self._uploads

    def _agree(self, terms: Terms) -> None:
        if self._terms is not None and self._terms.digest != terms.digest:
            raise RefusedError("stale_manifest", "its model has changed; start afresh with a new client")
        needed = max(sum(terms.sizes["keys"]), terms.query_bytes)
        if needed > self._max_bytes:
            raise InputError(
                f"the model needs {needed} bytes for keys or a query, above this client's limit of "
                f"{self._max_bytes}: raise the limit if you trust the server"
            )
        self._terms = terms


class Conversation(ABC):
    """Send what `start` gives, then what `receive` gives for each message, until `done`. Errors are final."""

    def __init__(self, client: Client) -> None:
        self.done = False
        self.expected: str | None = None
        self._client = client
        self._ours = 0
        self._theirs = 0

    @abstractmethod
    def start(self) -> Iterable[bytes]:
        """The first flight."""

    def receive(self, message: bytes) -> Iterable[bytes]:
        """Take one message, and return those to send: none until a flight is complete."""
        expected, self.expected = self.expected, None
        try:
            parsed = framing.unseal(ServerMessage, message)
            body = parsed.WhichOneof("body")
            if body == "refusal":
                raise self.refused(read_refusal(parsed.refusal))
            if body is None or body != expected:
                raise MalformedError(
                    f"{body or 'an empty message'} came where {expected or 'nothing'} was due"
                )
            if parsed.answers != self._ours:
                raise MalformedError(f"{body} belongs to another conversation")
            self._theirs = parsed.flight
            return self._advance(body, parsed)
        except MalformedError as error:
            raise ProtocolError("server", str(error)) from None

    def refused(self, error: ProtocolError | RefusedError) -> ProtocolError | RefusedError:
        """Take note of a refusal, and return the error to raise."""
        return error

    @abstractmethod
    def _advance(self, body: str, message: ServerMessage) -> Iterable[bytes]: ...


class Greeting(Conversation):
    """Hello -> Manifest."""

    def start(self) -> Iterable[bytes]:
        self._ours, self.expected = framing.new_flight(), "manifest"
        return [framing.write(ClientMessage, self._ours, 0, "hello", {})]

    def _advance(self, body: str, message: ServerMessage) -> Iterable[bytes]:
        self._client._agree(read_terms(message.manifest))
        self.done = True
        return ()


class Query(Conversation):
    """[EvaluationKeys -> KeysAccepted ->] Query -> [Challenge -> Reply ->] Result. Then `scores` is set."""

    scores: Scores

    def __init__(self, client: Client, row: OrderKeys, upload: bool) -> None:
        super().__init__(client)
        self.watch = Watch()
        self._row = row
        self._upload = upload
        self._terms = client.terms
        self._keys = client.keys()
        self._accepted = client.accepted
        self._payload: framing.Payload | None = None

    def start(self) -> Iterable[bytes]:
        if not self._upload:
            return self._query()
        keys = [keyring.evaluation_keys for keyring in self._keys.keyrings]
        return self._write("keys", keys, "accepted", manifest_digest=self._terms.digest)

    def refused(self, error: ProtocolError | RefusedError) -> ProtocolError | RefusedError:
        if isinstance(error, RefusedError) and error.reason == "unknown_keys":
            if self._upload:
                return ProtocolError("server", "it lost the keys within the conversation that brought them")
            with self._client._lock:
                # Another conversation may have sent them since this one began.
                if self._client.accepted == self._accepted:
                    self._client.accepted = 0
        return error

    def _write(self, body: str, items: Sequence[bytes], expected: str, **fields: bytes) -> Iterable[bytes]:
        self._ours, self.expected = framing.new_flight(), expected
        return framing.write_payload(ClientMessage, self._ours, self._theirs, body, items, **fields)

    def _query(self) -> Iterable[bytes]:
        layout = self._terms.layout
        with self._client._lock, self.watch.stage("encrypt"):
            query = [self._keys.keyrings[0].encrypt(values) for values in layout.encode(self._row)]
        digests = {"manifest_digest": self._terms.digest, "key_digest": self._keys.digest}
        return self._write("query", query, "challenge" if layout.challenges else "result", **digests)

    def _advance(self, body: str, message: ServerMessage) -> Iterable[bytes]:
        if body == "accepted":
            if message.accepted.key_digest != self._keys.digest:
                raise MalformedError("it accepted other keys than were sent")
            self._client._note_accepted()
            return self._query()
        if self._payload is None:
            self._payload = framing.Payload(message.flight, self._terms.sizes[body])
        if not self._payload.add(message.flight, getattr(message, body).chunk):
            self.expected = body
            return ()
        items, self._payload = self._payload.items, None
        layout, first, last = self._terms.layout, self._keys.keyrings[0], self._keys.keyrings[-1]
        if body == "challenge":
            with self._client._lock, self.watch.stage("convert"):
                reply = [last.encrypt(layout.convert(first.decrypt(item))) for item in items]
            return self._write("reply", reply, "result")
        with self._client._lock, self.watch.stage("decrypt"):
            self.scores = layout.decode([last.decrypt_scalar(item) for item in items])
        self.done = True
        return ()
