"""What a manifest commits both parties to: its wire form, its digest and the size of every payload.

All of it follows from the manifest alone. A client bounds a manifest here before it builds anything on it.
"""

import hashlib
from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple

from silentwood.circuits.circuit import Layout
from silentwood.circuits.manifest import SHORT, Manifest
from silentwood.circuits.registry import layout_for
from silentwood.errors import MalformedError
from silentwood.fhe.codec import fresh_size, keys_size, released_size
from silentwood.fhe.parameters import KeyPlan
from silentwood.forest.formulas.language import MAX_INSTRUCTIONS, Formula, Instruction
from silentwood.forest.schema import DECIDING_LINKS, MAX_FEATURES, Feature, Label, Schema, check_schema
from silentwood.parties.errors import RefusedError
from silentwood.protos import silentwood_pb2 as wire

MAX_BLOCKS = 1 << 14
MAX_REPETITION = 1 << 20
MAX_SCALE_BITS = 512
MAX_LABELS = 1 << 20
MAX_CIPHERTEXTS = 1 << 17
MAX_REVISION = 200
MAX_OTHER_OFFERS = 8
MAX_MARK_BYTES = 16
# What this client names in its greeting. `needs` says which models call for the first two. Without the last,
# a client is shown the `basic_offers`, and its batches spend their whole size of a budget.
SHORT_BATCHES = "short-batches"
UNDERSTOOD = ("formulas", "decisions", SHORT_BATCHES)

BatchSize = Literal["full", "short"]
# In the order in which they are offered.
BATCH_SIZES: tuple[BatchSize, ...] = ("full", "short")


class Flight(NamedTuple):
    """A payload: the `body` of the messages that carry it, and the bytes of each key or ciphertext."""

    body: str
    sizes: list[int]


class Terms:
    """Each round has a flight that is `sent` by the client, and one that is `answered` by the server.

    `sizes` lists, for each body, the bytes of all its keys or ciphertexts in one conversation.
    """

    def __init__(self, layout: Layout, message: wire.Manifest) -> None:
        rounds = layout.rounds
        if any(max(each.sent, each.answered) > MAX_CIPHERTEXTS for each in rounds):
            raise MalformedError(f"the manifest asks for over {MAX_CIPHERTEXTS} ciphertexts in one payload")
        self.layout = layout
        self.message = message
        self.digest = manifest_digest(message)
        self.batch = layout.rows > 1
        self.sent: list[Flight] = []
        self.answered: list[Flight] = []
        for number, each in enumerate(rounds):
            ring = each.keys.parameters
            self.sent.append(Flight("reply" if number else "query", [fresh_size(ring)] * each.sent))
            body = "challenge" if number + 1 < len(rounds) else "result"
            self.answered.append(Flight(body, [released_size(ring, each.scalar)] * each.answered))
        keys = [keys_size(plan) for plan in layout.key_plans]
        self.sizes = {"keys": keys, "query": [], "challenge": [], "reply": [], "result": []}
        for flight in (*self.sent, *self.answered):
            self.sizes[flight.body] += flight.sizes

    @property
    def query_bytes(self) -> int:
        """All that one query moves, in both directions."""
        return sum(sum(sizes) for body, sizes in self.sizes.items() if body != "keys")

    @property
    def answer_bytes(self) -> int:
        """The part of that which the server sends."""
        return sum(sum(flight.sizes) for flight in self.answered)


def needs(message: wire.Manifest) -> list[str]:
    """What a client must understand, beyond what the first ones did, to read this model rightly."""
    schema = message.schema
    needed = {
        "formulas": schema.HasField("formula") or any(f.HasField("formula") for f in schema.features),
        "decisions": schema.link in DECIDING_LINKS,
    }
    return [name for name, is_needed in needed.items() if is_needed]


def check_understood(message: wire.Manifest, understood: Sequence[str]) -> None:
    """Refuse a client that would pass over a part of the manifest, and so give wrong answers."""
    if lacking := [name for name in needs(message) if name not in understood]:
        detail = f"its model uses {' and '.join(lacking)}, which this client does not understand"
        raise RefusedError("upgrade", f"{detail}; upgrade SilentWood")


def manifest_digest(message: wire.Manifest) -> bytes:
    return hashlib.sha256(message.SerializeToString(deterministic=True)).digest()


def offers_digest(digests: Sequence[bytes]) -> str:
    """What a client pins, from the digest of each offer's manifest."""
    if len(digests) == 1:
        return digests[0].hex()
    return hashlib.sha256(b"".join([b"silentwood offers 1", *digests])).hexdigest()


def batch_size(message: wire.Manifest) -> BatchSize:
    """The size of a further offer, by its name alone, so that none is read before it is wanted."""
    return "short" if message.circuit.endswith(SHORT) else "full"


def basic_offers(offers: Iterable[Terms], budget: int | None) -> list[Terms]:
    """Those for a client that does not name `SHORT_BATCHES`. It has no use for a batch above the budget."""
    return [
        terms
        for terms in offers
        if batch_size(terms.message) != "short" and not (budget and budget < terms.layout.rows)
    ]


def write_offer(manifest: Manifest) -> wire.Offer:
    return wire.Offer(
        circuit=manifest.circuit,
        scale_bits=manifest.scale_bits,
        blocks=manifest.blocks,
        repetition=manifest.repetition,
    )


def offered_manifest(first: wire.Manifest, offer: wire.Offer) -> wire.Manifest:
    """A further offer's manifest. It has the first one's schema, so a row is read alike for all."""
    return wire.Manifest(
        schema=first.schema,
        circuit=offer.circuit,
        scale_bits=offer.scale_bits,
        blocks=offer.blocks,
        repetition=offer.repetition,
        revision=first.revision,
    )


def read_mark(mark: bytes) -> str:
    if len(mark) > MAX_MARK_BYTES:
        raise MalformedError(f"the model's mark has over {MAX_MARK_BYTES} bytes")
    return mark.hex()


def key_digest(plans: Sequence[KeyPlan], keys: Iterable[bytes] = ()) -> bytes:
    """Names evaluation keys together with the plans that say how to read them."""
    digest = hashlib.sha256(b"silentwood keys 1")
    for plan in plans:
        ring = plan.parameters
        numbers = [ring.degree, ring.plain_modulus, len(ring.primes), *ring.primes]
        numbers += [plan.public, plan.relinearisation, len(plan.rotations)]
        numbers += [number for rotation in plan.rotations for number in rotation]
        digest.update(b"".join(int(number).to_bytes(8, "little", signed=True) for number in numbers))
    for data in keys:
        digest.update(data)
    return digest.digest()


def _write_label(label: Label) -> dict[str, Any]:
    if isinstance(label, bool):
        return {"flag": label}
    if isinstance(label, int):
        return {"integer" if label < 1 << 63 else "large": label}
    return {"text" if isinstance(label, str) else "real": label}


def _write_labels(labels: Sequence[Label] | None) -> wire.Labels | None:
    return None if labels is None else wire.Labels(labels=map(_write_label, labels))


def _write_formula(formula: Formula | None) -> wire.Formula | None:
    if formula is None:
        return None
    instructions = (wire.Instruction(**instruction._asdict()) for instruction in formula.instructions)
    return wire.Formula(instructions=instructions, results=formula.results)


def _write_feature(feature: Feature) -> wire.Feature:
    return wire.Feature(
        name=feature.name,
        column=feature.column,
        categories=_write_labels(feature.categories),
        low=feature.low,
        high=feature.high,
        formula=_write_formula(feature.formula),
    )


def write_manifest(manifest: Manifest, revision: str = "") -> wire.Manifest:
    schema = manifest.schema
    return wire.Manifest(
        schema=wire.Schema(
            features=map(_write_feature, schema.features),
            columns=schema.columns,
            named=schema.named,
            outputs=schema.outputs,
            link=schema.link,
            link_scale=schema.link_scale,
            classes=_write_labels(schema.classes),
            bits=schema.bits,
            rounds_integers=schema.rounds_integers,
            inputs=map(_write_feature, schema.inputs),
            formula=_write_formula(schema.formula),
        ),
        circuit=manifest.circuit,
        scale_bits=manifest.scale_bits,
        blocks=manifest.blocks,
        repetition=manifest.repetition,
        revision=revision,
    )


def _read_labels(message: wire.Labels) -> tuple[Label, ...]:
    labels = []
    for label in message.labels:
        kind = label.WhichOneof("value")
        if kind is None:
            raise MalformedError("a label in the manifest has no value")
        labels.append(getattr(label, kind))
    return tuple(labels)


def _read_formula(owner: wire.Feature | wire.Schema) -> Formula | None:
    if not owner.HasField("formula"):
        return None
    instructions = (
        Instruction(each.operation, tuple(each.operands), tuple(each.numbers), each.input, each.single)
        for each in owner.formula.instructions
    )
    return Formula(tuple(instructions), tuple(owner.formula.results))


def _read_feature(message: wire.Feature) -> Feature:
    return Feature(
        name=message.name,
        column=message.column,
        categories=_read_labels(message.categories) if message.HasField("categories") else None,
        low=message.low if message.HasField("low") else None,
        high=message.high if message.HasField("high") else None,
        formula=_read_formula(message),
    )


def _bound(name: str, value: int, low: int, high: int) -> None:
    if not low <= value <= high:
        raise MalformedError(f"the manifest has {value} {name}, outside {low} to {high}")


def read_manifest(message: wire.Manifest) -> Manifest:
    """Check a manifest from a peer, counts first. Raises `MalformedError`."""
    published = message.schema
    _bound("features", len(published.features), 0, MAX_FEATURES)
    _bound("inputs", len(published.inputs), 0, MAX_FEATURES)
    features = (*published.features, *published.inputs)
    formulas = [published.formula, *(feature.formula for feature in features)]
    instructions = sum(len(formula.instructions) for formula in formulas)
    _bound("operations in its formulas", instructions, 0, MAX_INSTRUCTIONS)
    categories = sum(len(feature.categories.labels) for feature in features)
    _bound("labels", categories + len(published.classes.labels), 0, MAX_LABELS)
    _bound("blocks", message.blocks, 0, MAX_BLOCKS)
    _bound("repetitions", message.repetition, 0, MAX_REPETITION)
    _bound("scale bits", message.scale_bits, -MAX_SCALE_BITS, MAX_SCALE_BITS)
    _bound("characters in its revision", len(message.revision), 0, MAX_REVISION)
    schema = Schema(
        features=tuple(map(_read_feature, published.features)),
        columns=published.columns,
        named=published.named,
        outputs=published.outputs,
        link=published.link,
        link_scale=published.link_scale,
        classes=_read_labels(published.classes) if published.HasField("classes") else None,
        bits=published.bits,
        rounds_integers=published.rounds_integers,
        inputs=tuple(map(_read_feature, published.inputs)),
        formula=_read_formula(published),
    )
    check_schema(schema)
    return Manifest(schema, message.circuit, message.scale_bits, message.blocks, message.repetition)


def read_terms(message: wire.Manifest) -> Terms:
    """The terms as a client derives them. Raises `MalformedError`."""
    return Terms(layout_for(read_manifest(message)), message)
