"""Seeded damage to one message of a conversation, on its way in either direction."""

import numpy as np
from google.protobuf.message import DecodeError

from silentwood.parties import framing
from silentwood.protos.silentwood_pb2 import ClientMessage, ServerMessage

KINDS = {"client": ClientMessage, "server": ServerMessage}


def rewritten(sender, message, change):
    """The message after `change(parsed, body)`, with a checksum to match."""
    parsed = KINDS[sender].FromString(message)
    parsed.ClearField("checksum")
    change(parsed, getattr(parsed, parsed.WhichOneof("body")))
    return framing.seal(parsed)


def flipped(data, random, within=None):
    damaged = bytearray(data)
    damaged[random.integers(min(len(data), within or len(data)))] ^= 1 << random.integers(8)
    return bytes(damaged)


def _chunk_change(change):
    def mutate(case):
        def apply(parsed, body):
            if hasattr(body, "chunk"):
                change(body.chunk, case.random)
            else:
                parsed.ClearField(parsed.WhichOneof("body"))

        return [rewritten(case.sender, case.message, apply)]

    return mutate


def _resealed_flip(case):
    """A flip in the envelope that the checksum does not catch, as a faulty peer would make it."""
    data = flipped(case.message[:-5], case.random, within=120)
    try:
        return [framing.seal(KINDS[case.sender].FromString(data))]
    except DecodeError:
        return [data + framing._trailer(data)]


def _reordered(case):
    """Another message of the same sender comes in its place."""
    others = [m for i, (sender, m) in enumerate(case.earlier) if sender == case.sender and i != case.index]
    return [others[case.random.integers(len(others))], case.message]


def _foreign(case):
    """The same kind of message, made for another model, but addressed to this conversation."""
    ours = KINDS[case.sender].FromString(case.message)
    body = ours.WhichOneof("body")
    candidates = (KINDS[sender].FromString(m) for sender, m in case.foreign if sender == case.sender)
    theirs = next(m for m in candidates if m.WhichOneof("body") == body)
    return [rewritten(case.sender, case.message, lambda _, content: content.CopyFrom(getattr(theirs, body)))]


# The receiver must refuse these, and blame the sender.
DETECTED = {
    "emptied": lambda case: [b""],
    "truncated": lambda case: [case.message[: case.random.integers(len(case.message))]],
    "lengthened": lambda case: [case.message + case.random.bytes(1 + case.random.integers(64))],
    "bit-flipped": lambda case: [flipped(case.message, case.random)],
    "other version": lambda case: [
        rewritten(case.sender, case.message, lambda m, _: setattr(m, "version", 2))
    ],
    "misaddressed": lambda case: [
        rewritten(case.sender, case.message, lambda m, _: setattr(m, "answers", 7))
    ],
    "short chunk": _chunk_change(lambda chunk, _: setattr(chunk, "data", chunk.data[:-1])),
    "long chunk": _chunk_change(lambda chunk, _: setattr(chunk, "data", chunk.data + b"\0")),
    "huge size": _chunk_change(lambda chunk, _: setattr(chunk, "size", 2**63)),
    "wild offset": _chunk_change(
        lambda chunk, random: setattr(chunk, "offset", 1 + 2 * random.integers(2**61))
    ),
}
# One side or the other must raise a typed error, unless the scores come out right all the same.
HARMLESS = {
    "replayed": lambda case: [case.earlier[case.index][1]],
    "doubled": lambda case: [case.message] * 2,
    "reordered": _reordered,
}
# A peer that checksums wrong content can get wrong scores, but no crash and no hang.
SURVIVED = {
    "out of range": _chunk_change(lambda chunk, _: setattr(chunk, "data", b"\xff" * len(chunk.data))),
    "noise": _chunk_change(lambda chunk, random: setattr(chunk, "data", random.bytes(len(chunk.data)))),
    "flipped and resealed": _resealed_flip,
    "for other parameters": _foreign,
}


class Tampering:
    """Applies `mutate` to message `index`. `earlier` and `foreign` are logs of (sender, message)."""

    def __init__(self, mutate, index, earlier, foreign, seed=0):
        self.mutate, self.index, self.earlier, self.foreign = mutate, index, earlier, foreign
        self.random = np.random.default_rng([seed, index])
        self.count = 0

    def pass_on(self, sender, messages):
        passed = []
        for message in messages:
            self.sender, self.message = sender, message
            passed += self.mutate(self) if self.count == self.index else [message]
            self.count += 1
        return passed


class Tampered:
    """A conversation whose messages cross a `Tampering`."""

    def __init__(self, conversation, tampering):
        self._conversation, self._tampering = conversation, tampering

    def __getattr__(self, name):
        return getattr(self._conversation, name)

    def start(self):
        return self._tampering.pass_on("client", self._conversation.start())

    def receive(self, message):
        incoming = self._tampering.pass_on("server", [message])
        outgoing = [answer for each in incoming for answer in self._conversation.receive(each)]
        return self._tampering.pass_on("client", outgoing)
