# Made by protoc 21.6 from the silentwood.proto whose SHA-256 begins f865a48ba9d3d7d6.
from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Booked(_message.Message):
    __slots__ = ["keys_held", "rows"]
    KEYS_HELD_FIELD_NUMBER: _ClassVar[int]
    ROWS_FIELD_NUMBER: _ClassVar[int]
    keys_held: bool
    rows: int
    def __init__(self, keys_held: bool = ..., rows: _Optional[int] = ...) -> None: ...

class Booking(_message.Message):
    __slots__ = ["key_digest", "manifest_digest", "rows"]
    KEY_DIGEST_FIELD_NUMBER: _ClassVar[int]
    MANIFEST_DIGEST_FIELD_NUMBER: _ClassVar[int]
    ROWS_FIELD_NUMBER: _ClassVar[int]
    key_digest: bytes
    manifest_digest: bytes
    rows: int
    def __init__(self, manifest_digest: _Optional[bytes] = ..., key_digest: _Optional[bytes] = ..., rows: _Optional[int] = ...) -> None: ...

class Cancel(_message.Message):
    __slots__ = []
    def __init__(self) -> None: ...

class Challenge(_message.Message):
    __slots__ = ["chunk"]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    chunk: Chunk
    def __init__(self, chunk: _Optional[_Union[Chunk, _Mapping]] = ...) -> None: ...

class Chunk(_message.Message):
    __slots__ = ["data", "offset", "size"]
    DATA_FIELD_NUMBER: _ClassVar[int]
    OFFSET_FIELD_NUMBER: _ClassVar[int]
    SIZE_FIELD_NUMBER: _ClassVar[int]
    data: bytes
    offset: int
    size: int
    def __init__(self, size: _Optional[int] = ..., offset: _Optional[int] = ..., data: _Optional[bytes] = ...) -> None: ...

class ClientMessage(_message.Message):
    __slots__ = ["answers", "booking", "cancel", "checksum", "flight", "hello", "keys", "query", "reply", "version"]
    ANSWERS_FIELD_NUMBER: _ClassVar[int]
    BOOKING_FIELD_NUMBER: _ClassVar[int]
    CANCEL_FIELD_NUMBER: _ClassVar[int]
    CHECKSUM_FIELD_NUMBER: _ClassVar[int]
    FLIGHT_FIELD_NUMBER: _ClassVar[int]
    HELLO_FIELD_NUMBER: _ClassVar[int]
    KEYS_FIELD_NUMBER: _ClassVar[int]
    QUERY_FIELD_NUMBER: _ClassVar[int]
    REPLY_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    answers: int
    booking: Booking
    cancel: Cancel
    checksum: int
    flight: int
    hello: Hello
    keys: EvaluationKeys
    query: Query
    reply: Reply
    version: int
    def __init__(self, version: _Optional[int] = ..., flight: _Optional[int] = ..., answers: _Optional[int] = ..., hello: _Optional[_Union[Hello, _Mapping]] = ..., keys: _Optional[_Union[EvaluationKeys, _Mapping]] = ..., query: _Optional[_Union[Query, _Mapping]] = ..., reply: _Optional[_Union[Reply, _Mapping]] = ..., cancel: _Optional[_Union[Cancel, _Mapping]] = ..., booking: _Optional[_Union[Booking, _Mapping]] = ..., checksum: _Optional[int] = ...) -> None: ...

class EvaluationKeys(_message.Message):
    __slots__ = ["chunk", "manifest_digest"]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    MANIFEST_DIGEST_FIELD_NUMBER: _ClassVar[int]
    chunk: Chunk
    manifest_digest: bytes
    def __init__(self, manifest_digest: _Optional[bytes] = ..., chunk: _Optional[_Union[Chunk, _Mapping]] = ...) -> None: ...

class Feature(_message.Message):
    __slots__ = ["categories", "column", "formula", "high", "low", "name"]
    CATEGORIES_FIELD_NUMBER: _ClassVar[int]
    COLUMN_FIELD_NUMBER: _ClassVar[int]
    FORMULA_FIELD_NUMBER: _ClassVar[int]
    HIGH_FIELD_NUMBER: _ClassVar[int]
    LOW_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    categories: Labels
    column: int
    formula: Formula
    high: float
    low: float
    name: str
    def __init__(self, name: _Optional[str] = ..., column: _Optional[int] = ..., categories: _Optional[_Union[Labels, _Mapping]] = ..., low: _Optional[float] = ..., high: _Optional[float] = ..., formula: _Optional[_Union[Formula, _Mapping]] = ...) -> None: ...

class Formula(_message.Message):
    __slots__ = ["instructions", "results"]
    INSTRUCTIONS_FIELD_NUMBER: _ClassVar[int]
    RESULTS_FIELD_NUMBER: _ClassVar[int]
    instructions: _containers.RepeatedCompositeFieldContainer[Instruction]
    results: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, instructions: _Optional[_Iterable[_Union[Instruction, _Mapping]]] = ..., results: _Optional[_Iterable[int]] = ...) -> None: ...

class Heartbeat(_message.Message):
    __slots__ = []
    def __init__(self) -> None: ...

class Hello(_message.Message):
    __slots__ = ["bits", "understands"]
    BITS_FIELD_NUMBER: _ClassVar[int]
    UNDERSTANDS_FIELD_NUMBER: _ClassVar[int]
    bits: int
    understands: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, bits: _Optional[int] = ..., understands: _Optional[_Iterable[str]] = ...) -> None: ...

class Instruction(_message.Message):
    __slots__ = ["input", "numbers", "operands", "operation", "single"]
    INPUT_FIELD_NUMBER: _ClassVar[int]
    NUMBERS_FIELD_NUMBER: _ClassVar[int]
    OPERANDS_FIELD_NUMBER: _ClassVar[int]
    OPERATION_FIELD_NUMBER: _ClassVar[int]
    SINGLE_FIELD_NUMBER: _ClassVar[int]
    input: int
    numbers: _containers.RepeatedScalarFieldContainer[float]
    operands: _containers.RepeatedScalarFieldContainer[int]
    operation: str
    single: bool
    def __init__(self, operation: _Optional[str] = ..., operands: _Optional[_Iterable[int]] = ..., numbers: _Optional[_Iterable[float]] = ..., input: _Optional[int] = ..., single: bool = ...) -> None: ...

class KeysAccepted(_message.Message):
    __slots__ = ["key_digest"]
    KEY_DIGEST_FIELD_NUMBER: _ClassVar[int]
    key_digest: bytes
    def __init__(self, key_digest: _Optional[bytes] = ...) -> None: ...

class Label(_message.Message):
    __slots__ = ["flag", "integer", "large", "real", "text"]
    FLAG_FIELD_NUMBER: _ClassVar[int]
    INTEGER_FIELD_NUMBER: _ClassVar[int]
    LARGE_FIELD_NUMBER: _ClassVar[int]
    REAL_FIELD_NUMBER: _ClassVar[int]
    TEXT_FIELD_NUMBER: _ClassVar[int]
    flag: bool
    integer: int
    large: int
    real: float
    text: str
    def __init__(self, text: _Optional[str] = ..., integer: _Optional[int] = ..., real: _Optional[float] = ..., flag: bool = ..., large: _Optional[int] = ...) -> None: ...

class Labels(_message.Message):
    __slots__ = ["labels"]
    LABELS_FIELD_NUMBER: _ClassVar[int]
    labels: _containers.RepeatedCompositeFieldContainer[Label]
    def __init__(self, labels: _Optional[_Iterable[_Union[Label, _Mapping]]] = ...) -> None: ...

class Manifest(_message.Message):
    __slots__ = ["blocks", "circuit", "repetition", "revision", "scale_bits", "schema"]
    BLOCKS_FIELD_NUMBER: _ClassVar[int]
    CIRCUIT_FIELD_NUMBER: _ClassVar[int]
    REPETITION_FIELD_NUMBER: _ClassVar[int]
    REVISION_FIELD_NUMBER: _ClassVar[int]
    SCALE_BITS_FIELD_NUMBER: _ClassVar[int]
    SCHEMA_FIELD_NUMBER: _ClassVar[int]
    blocks: int
    circuit: str
    repetition: int
    revision: str
    scale_bits: int
    schema: Schema
    def __init__(self, schema: _Optional[_Union[Schema, _Mapping]] = ..., circuit: _Optional[str] = ..., scale_bits: _Optional[int] = ..., blocks: _Optional[int] = ..., repetition: _Optional[int] = ..., revision: _Optional[str] = ...) -> None: ...

class Offer(_message.Message):
    __slots__ = ["blocks", "circuit", "repetition", "scale_bits"]
    BLOCKS_FIELD_NUMBER: _ClassVar[int]
    CIRCUIT_FIELD_NUMBER: _ClassVar[int]
    REPETITION_FIELD_NUMBER: _ClassVar[int]
    SCALE_BITS_FIELD_NUMBER: _ClassVar[int]
    blocks: int
    circuit: str
    repetition: int
    scale_bits: int
    def __init__(self, circuit: _Optional[str] = ..., scale_bits: _Optional[int] = ..., blocks: _Optional[int] = ..., repetition: _Optional[int] = ...) -> None: ...

class Offers(_message.Message):
    __slots__ = ["budget", "budgeted", "manifest", "mark", "others"]
    BUDGETED_FIELD_NUMBER: _ClassVar[int]
    BUDGET_FIELD_NUMBER: _ClassVar[int]
    MANIFEST_FIELD_NUMBER: _ClassVar[int]
    MARK_FIELD_NUMBER: _ClassVar[int]
    OTHERS_FIELD_NUMBER: _ClassVar[int]
    budget: int
    budgeted: bool
    manifest: Manifest
    mark: bytes
    others: _containers.RepeatedCompositeFieldContainer[Offer]
    def __init__(self, manifest: _Optional[_Union[Manifest, _Mapping]] = ..., others: _Optional[_Iterable[_Union[Offer, _Mapping]]] = ..., budgeted: bool = ..., mark: _Optional[bytes] = ..., budget: _Optional[int] = ...) -> None: ...

class Query(_message.Message):
    __slots__ = ["chunk", "key_digest", "manifest_digest", "marked"]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    KEY_DIGEST_FIELD_NUMBER: _ClassVar[int]
    MANIFEST_DIGEST_FIELD_NUMBER: _ClassVar[int]
    MARKED_FIELD_NUMBER: _ClassVar[int]
    chunk: Chunk
    key_digest: bytes
    manifest_digest: bytes
    marked: bool
    def __init__(self, manifest_digest: _Optional[bytes] = ..., key_digest: _Optional[bytes] = ..., chunk: _Optional[_Union[Chunk, _Mapping]] = ..., marked: bool = ...) -> None: ...

class Refusal(_message.Message):
    __slots__ = ["detail", "left", "reason"]
    class Reason(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
        __slots__ = []
    DETAIL_FIELD_NUMBER: _ClassVar[int]
    LEFT_FIELD_NUMBER: _ClassVar[int]
    REASON_BUSY: Refusal.Reason
    REASON_DRAINING: Refusal.Reason
    REASON_FIELD_NUMBER: _ClassVar[int]
    REASON_IDLE: Refusal.Reason
    REASON_INTERNAL: Refusal.Reason
    REASON_MALFORMED: Refusal.Reason
    REASON_NO_BULK: Refusal.Reason
    REASON_OVER_BUDGET: Refusal.Reason
    REASON_STALE_MANIFEST: Refusal.Reason
    REASON_UNAUTHENTICATED: Refusal.Reason
    REASON_UNKNOWN_KEYS: Refusal.Reason
    REASON_UPGRADE: Refusal.Reason
    detail: str
    left: int
    reason: Refusal.Reason
    def __init__(self, reason: _Optional[_Union[Refusal.Reason, str]] = ..., detail: _Optional[str] = ..., left: _Optional[int] = ...) -> None: ...

class Reply(_message.Message):
    __slots__ = ["chunk"]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    chunk: Chunk
    def __init__(self, chunk: _Optional[_Union[Chunk, _Mapping]] = ...) -> None: ...

class Result(_message.Message):
    __slots__ = ["chunk", "mark"]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    MARK_FIELD_NUMBER: _ClassVar[int]
    chunk: Chunk
    mark: bytes
    def __init__(self, chunk: _Optional[_Union[Chunk, _Mapping]] = ..., mark: _Optional[bytes] = ...) -> None: ...

class Schema(_message.Message):
    __slots__ = ["bits", "classes", "columns", "features", "formula", "inputs", "link", "link_scale", "named", "outputs", "rounds_integers"]
    BITS_FIELD_NUMBER: _ClassVar[int]
    CLASSES_FIELD_NUMBER: _ClassVar[int]
    COLUMNS_FIELD_NUMBER: _ClassVar[int]
    FEATURES_FIELD_NUMBER: _ClassVar[int]
    FORMULA_FIELD_NUMBER: _ClassVar[int]
    INPUTS_FIELD_NUMBER: _ClassVar[int]
    LINK_FIELD_NUMBER: _ClassVar[int]
    LINK_SCALE_FIELD_NUMBER: _ClassVar[int]
    NAMED_FIELD_NUMBER: _ClassVar[int]
    OUTPUTS_FIELD_NUMBER: _ClassVar[int]
    ROUNDS_INTEGERS_FIELD_NUMBER: _ClassVar[int]
    bits: int
    classes: Labels
    columns: int
    features: _containers.RepeatedCompositeFieldContainer[Feature]
    formula: Formula
    inputs: _containers.RepeatedCompositeFieldContainer[Feature]
    link: str
    link_scale: float
    named: bool
    outputs: int
    rounds_integers: bool
    def __init__(self, features: _Optional[_Iterable[_Union[Feature, _Mapping]]] = ..., columns: _Optional[int] = ..., named: bool = ..., outputs: _Optional[int] = ..., link: _Optional[str] = ..., link_scale: _Optional[float] = ..., classes: _Optional[_Union[Labels, _Mapping]] = ..., bits: _Optional[int] = ..., rounds_integers: bool = ..., inputs: _Optional[_Iterable[_Union[Feature, _Mapping]]] = ..., formula: _Optional[_Union[Formula, _Mapping]] = ...) -> None: ...

class ServerMessage(_message.Message):
    __slots__ = ["accepted", "answers", "booked", "challenge", "checksum", "flight", "heartbeat", "manifest", "offers", "refusal", "result", "version"]
    ACCEPTED_FIELD_NUMBER: _ClassVar[int]
    ANSWERS_FIELD_NUMBER: _ClassVar[int]
    BOOKED_FIELD_NUMBER: _ClassVar[int]
    CHALLENGE_FIELD_NUMBER: _ClassVar[int]
    CHECKSUM_FIELD_NUMBER: _ClassVar[int]
    FLIGHT_FIELD_NUMBER: _ClassVar[int]
    HEARTBEAT_FIELD_NUMBER: _ClassVar[int]
    MANIFEST_FIELD_NUMBER: _ClassVar[int]
    OFFERS_FIELD_NUMBER: _ClassVar[int]
    REFUSAL_FIELD_NUMBER: _ClassVar[int]
    RESULT_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    accepted: KeysAccepted
    answers: int
    booked: Booked
    challenge: Challenge
    checksum: int
    flight: int
    heartbeat: Heartbeat
    manifest: Manifest
    offers: Offers
    refusal: Refusal
    result: Result
    version: int
    def __init__(self, version: _Optional[int] = ..., flight: _Optional[int] = ..., answers: _Optional[int] = ..., manifest: _Optional[_Union[Manifest, _Mapping]] = ..., accepted: _Optional[_Union[KeysAccepted, _Mapping]] = ..., challenge: _Optional[_Union[Challenge, _Mapping]] = ..., result: _Optional[_Union[Result, _Mapping]] = ..., refusal: _Optional[_Union[Refusal, _Mapping]] = ..., offers: _Optional[_Union[Offers, _Mapping]] = ..., heartbeat: _Optional[_Union[Heartbeat, _Mapping]] = ..., booked: _Optional[_Union[Booked, _Mapping]] = ..., checksum: _Optional[int] = ...) -> None: ...
