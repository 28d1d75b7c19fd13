"""The conversations that score a row or a batch.

Whatever the client decrypts, it does the same: every check is made on a message's envelope and size before
anything is decrypted, and decrypted values go only to `Layout.respond` and `Layout.decode`, which never fail.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Literal, NamedTuple

from silentwood.circuits.watch import Watch
from silentwood.errors import MalformedError
from silentwood.fhe.interfaces import Values
from silentwood.forest.links import Scores
from silentwood.forest.order_keys import OrderKeys
from silentwood.parties import framing
from silentwood.parties.client.conversation import Conversation, Unanswered
from silentwood.parties.client.key_store import ClientKeys
from silentwood.parties.errors import ProtocolError, RefusedError, UncountedError
from silentwood.parties.terms import Flight, Terms, read_mark
from silentwood.protos.silentwood_pb2 import ClientMessage, ServerMessage

BatchStage = Literal["keys", "sending", "waiting", "replying", "done"]

_STAGES: dict[str, BatchStage] = {"keys": "keys", "query": "sending", "reply": "replying"}


class Progress(NamedTuple):
    """`done` of the stage's `total` bytes have been given out to be sent. Both are 0 where none are."""

    stage: BatchStage
    done: int = 0
    total: int = 0


class Query(Conversation):
    """[EvaluationKeys -> KeysAccepted ->] Query -> Challenge -> Reply -> ... -> Result.

    There is a Challenge and a Reply for each round after the first.
    Then `scores` and `mark` are set. `route` is what a balancer should choose a replica by, if anything.
    `offered` says that the server greeted with offers, and so knows of marks and of cancelling.
    """

    scores: Scores

    def __init__(
        self,
        terms: Terms,
        keys: ClientKeys,
        rows: OrderKeys,
        upload: bool,
        unanswered: Unanswered,
        offered: bool,
    ) -> None:
        super().__init__(unanswered, offered)
        self.watch = Watch()
        self.mark = ""
        self.route = "" if terms.batch else keys.digest.hex()
        self._rows = rows
        self._upload = upload
        self._offered = offered
        self._terms = terms
        self._keys = keys
        self._accepted = keys.accepted
        self._payload: framing.Payload | None = None
        self._round = 0
        # For each round, the encryptions that were begun ahead of their plaintexts.
        self._begun: list[list[Callable[[Values], bytes]]] = [[] for _ in terms.sent]

    def start(self) -> Iterable[bytes]:
        return self._send_keys() if self._upload else self._query()

    def refused(self, error: ProtocolError | RefusedError) -> ProtocolError | RefusedError:
        if isinstance(error, RefusedError) and error.reason == "unknown_keys":
            if self._upload:
                return ProtocolError("server", "it lost the keys within the conversation that brought them")
            self._keys.note_unknown(self._accepted)
        return error

    def _write(
        self, sent: Flight, items: Iterable[bytes], expected: str, **fields: object
    ) -> Iterator[bytes]:
        flight, size = self._send(expected), sum(sent.sizes)
        return framing.write_payload(ClientMessage, flight, self._theirs, sent.body, items, size, **fields)

    def _made(self, stage: str, ciphertexts: Iterator[bytes]) -> Iterable[bytes]:
        """A flight's ciphertexts, which take their time as they are drawn."""
        with self._keys.lock, self.watch.stage(stage):
            return list(ciphertexts)

    def _encrypt(self) -> Iterator[bytes]:
        plaintexts = self._terms.layout.encode(self._rows)
        yield from self._keys.keyrings[0].encrypt_each(plaintexts, len(self._terms.sent[0].sizes))

    def _decrypt(self, number: int, answers: Sequence[bytes]) -> Iterator[Any]:
        keyring, scalar = self._keys.keyrings[number], self._terms.layout.rounds[number].scalar
        return map(keyring.decrypt_scalar if scalar else keyring.decrypt, answers)

    def _respond(self, number: int, challenges: Sequence[bytes]) -> Iterator[bytes]:
        """The reply to a round's challenges, under the next round's key."""
        keyring, begun = self._keys.keyrings[number + 1], self._begun[number + 1]
        for values in self._terms.layout.respond(number, self._decrypt(number, challenges)):
            yield (begun.pop() if begun else keyring.encrypt)(values)

    def _then_begin_reply(self, number: int, messages: Iterable[bytes]) -> Iterator[bytes]:
        """Once a round's messages have gone, and while the server computes, start to encrypt the next."""
        yield from messages
        while self.expected == "challenge" and self._round == number:
            if len(self._begun[number + 1]) == len(self._terms.sent[number + 1].sizes):
                return
            with self._keys.lock:
                self._begun[number + 1].append(self._keys.keyrings[number + 1].encrypt_later())

    def _send_keys(self) -> Iterable[bytes]:
        keys = [keyring.evaluation_keys for keyring in self._keys.keyrings]
        sent = Flight("keys", self._terms.sizes["keys"])
        return self._write(sent, keys, "accepted", manifest_digest=self._terms.digest)

    def _send_round(self, number: int, ciphertexts: Iterable[bytes], **fields: object) -> Iterable[bytes]:
        terms, self._round = self._terms, number
        messages = self._write(terms.sent[number], ciphertexts, terms.answered[number].body, **fields)
        return messages if terms.batch else self._then_begin_reply(number, messages)

    def _query(self) -> Iterable[bytes]:
        digests = {"manifest_digest": self._terms.digest, "key_digest": self._keys.digest}
        return self._send_round(0, self._made("encrypt", self._encrypt()), **digests, marked=self._offered)

    def _advance(self, body: str, message: ServerMessage) -> Iterable[bytes]:
        if body == "accepted":
            if message.accepted.key_digest != self._keys.digest:
                raise MalformedError("it accepted other keys than were sent")
            self._keys.note_accepted()
            return self._query()
        if body == "result":
            self.mark = read_mark(message.result.mark)
        number = self._round
        if self._payload is None:
            self._payload = framing.Payload(message.flight, self._terms.answered[number].sizes)
        if not self._payload.add(message.flight, getattr(message, body).chunk):
            return ()
        items, self._payload = self._payload.items, None
        if body == "challenge":
            self.replied = True
            return self._send_round(number + 1, self._made("convert", self._respond(number, items)))
        with self._keys.lock, self.watch.stage("decrypt"):
            outputs = self._terms.layout.decode(list(self._decrypt(number, items)))
        self.scores = outputs[: len(self._rows)] if self._terms.batch else outputs
        return self._end()


class Batch(Query):
    """Booking -> Booked, which says whether the keys must go up, and then as a row.

    Its flights encrypt as they are drawn from, and stop once the conversation has failed or is cancelled.
    `report` hears of each message that is sent, and of each heartbeat while the server has the turn.
    If it `declares` its rows, the booking shows their count, so that no more are spent of a budget.
    """

    declares = False
    report: Callable[[Progress], None] | None = None
    _progress = Progress("keys")

    def start(self) -> Iterable[bytes]:
        digests = {"manifest_digest": self._terms.digest, "key_digest": self._keys.digest}
        booking = {**digests, "rows": len(self._rows) if self.declares else None}
        return [framing.write(ClientMessage, self._send("booked"), 0, "booking", booking)]

    def receive(self, message: bytes) -> Iterable[bytes]:
        flight = super().receive(message)
        if self.done:
            self._tell(Progress("done"))
        elif self._progress.stage == "waiting" or self.expected == "booked":
            self._tell(self._progress)
        return flight

    def _advance(self, body: str, message: ServerMessage) -> Iterable[bytes]:
        if body != "booked":
            return super()._advance(body, message)
        size = self._terms.layout.rows
        if self.declares and (message.booked.rows or size) != len(self._rows):
            # The greeting came from another replica.
            detail = f"a replica would count this batch as {message.booked.rows or size} rows"
            raise UncountedError("no_bulk", detail)
        return self._query() if message.booked.keys_held else self._send_keys()

    def _tell(self, progress: Progress) -> None:
        self._progress = progress
        if self.report is not None:
            self.report(progress)

    def _write(
        self, sent: Flight, items: Iterable[bytes], expected: str, **fields: object
    ) -> Iterator[bytes]:
        return self._reported(sent, super()._write(sent, items, expected, **fields))

    def _reported(self, sent: Flight, messages: Iterator[bytes]) -> Iterator[bytes]:
        total = sum(sent.sizes)
        for count, message in enumerate(messages, 1):
            if self._cancelled or self._failed:
                return
            done = min(total, count * framing.CHUNK_BYTES)
            self._tell(Progress(_STAGES[sent.body], done, total))
            if done == total and sent.body != "keys":
                self._tell(Progress("waiting"))
            yield message

    def _made(self, stage: str, ciphertexts: Iterator[bytes]) -> Iterator[bytes]:
        while True:
            with self._keys.lock, self.watch.stage(stage):
                ciphertext = next(ciphertexts, None)
            if ciphertext is None:
                return
            yield ciphertext
