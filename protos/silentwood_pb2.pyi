from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class ClientMessage(_message.Message):
    __slots__ = ("version", "flight", "answers", "hello", "keys", "query", "reply", "cancel", "booking", "checksum")
    VERSION_FIELD_NUMBER: _ClassVar[int]
    FLIGHT_FIELD_NUMBER: _ClassVar[int]
    ANSWERS_FIELD_NUMBER: _ClassVar[int]
    HELLO_FIELD_NUMBER: _ClassVar[int]
    KEYS_FIELD_NUMBER: _ClassVar[int]
    QUERY_FIELD_NUMBER: _ClassVar[int]
    REPLY_FIELD_NUMBER: _ClassVar[int]
    CANCEL_FIELD_NUMBER: _ClassVar[int]
    BOOKING_FIELD_NUMBER: _ClassVar[int]
    CHECKSUM_FIELD_NUMBER: _ClassVar[int]
    version: int
    flight: int
    answers: int
    hello: Hello
    keys: EvaluationKeys
    query: Query
    reply: Reply
    cancel: Cancel
    booking: Booking
    checksum: int
    def __init__(self, version: _Optional[int] = ..., flight: _Optional[int] = ..., answers: _Optional[int] = ..., hello: _Optional[_Union[Hello, _Mapping]] = ..., keys: _Optional[_Union[EvaluationKeys, _Mapping]] = ..., query: _Optional[_Union[Query, _Mapping]] = ..., reply: _Optional[_Union[Reply, _Mapping]] = ..., cancel: _Optional[_Union[Cancel, _Mapping]] = ..., booking: _Optional[_Union[Booking, _Mapping]] = ..., checksum: _Optional[int] = ...) -> None: ...

class ServerMessage(_message.Message):
    __slots__ = ("version", "flight", "answers", "manifest", "accepted", "challenge", "result", "refusal", "offers", "heartbeat", "booked", "checksum")
    VERSION_FIELD_NUMBER: _ClassVar[int]
    FLIGHT_FIELD_NUMBER: _ClassVar[int]
    ANSWERS_FIELD_NUMBER: _ClassVar[int]
    MANIFEST_FIELD_NUMBER: _ClassVar[int]
    ACCEPTED_FIELD_NUMBER: _ClassVar[int]
    CHALLENGE_FIELD_NUMBER: _ClassVar[int]
    RESULT_FIELD_NUMBER: _ClassVar[int]
    REFUSAL_FIELD_NUMBER: _ClassVar[int]
    OFFERS_FIELD_NUMBER: _ClassVar[int]
    HEARTBEAT_FIELD_NUMBER: _ClassVar[int]
    BOOKED_FIELD_NUMBER: _ClassVar[int]
    CHECKSUM_FIELD_NUMBER: _ClassVar[int]
    version: int
    flight: int
    answers: int
    manifest: Manifest
    accepted: KeysAccepted
    challenge: Challenge
    result: Result
    refusal: Refusal
    offers: Offers
    heartbeat: Heartbeat
    booked: Booked
    checksum: int
    def __init__(self, version: _Optional[int] = ..., flight: _Optional[int] = ..., answers: _Optional[int] = ..., manifest: _Optional[_Union[Manifest, _Mapping]] = ..., accepted: _Optional[_Union[KeysAccepted, _Mapping]] = ..., challenge: _Optional[_Union[Challenge, _Mapping]] = ..., result: _Optional[_Union[Result, _Mapping]] = ..., refusal: _Optional[_Union[Refusal, _Mapping]] = ..., offers: _Optional[_Union[Offers, _Mapping]] = ..., heartbeat: _Optional[_Union[Heartbeat, _Mapping]] = ..., booked: _Optional[_Union[Booked, _Mapping]] = ..., checksum: _Optional[int] = ...) -> None: ...

class Chunk(_message.Message):
    __slots__ = ("size", "offset", "data")
    SIZE_FIELD_NUMBER: _ClassVar[int]
    OFFSET_FIELD_NUMBER: _ClassVar[int]
    DATA_FIELD_NUMBER: _ClassVar[int]
    size: int
    offset: int
    data: bytes
    def __init__(self, size: _Optional[int] = ..., offset: _Optional[int] = ..., data: _Optional[bytes] = ...) -> None: ...

class Hello(_message.Message):
    __slots__ = ("bits",)
    BITS_FIELD_NUMBER: _ClassVar[int]
    bits: int
    def __init__(self, bits: _Optional[int] = ...) -> None: ...

class Offers(_message.Message):
    __slots__ = ("manifest", "others", "budgeted", "mark")
    MANIFEST_FIELD_NUMBER: _ClassVar[int]
    OTHERS_FIELD_NUMBER: _ClassVar[int]
    BUDGETED_FIELD_NUMBER: _ClassVar[int]
    MARK_FIELD_NUMBER: _ClassVar[int]
    manifest: Manifest
    others: _containers.RepeatedCompositeFieldContainer[Offer]
    budgeted: bool
    mark: bytes
    def __init__(self, manifest: _Optional[_Union[Manifest, _Mapping]] = ..., others: _Optional[_Iterable[_Union[Offer, _Mapping]]] = ..., budgeted: _Optional[bool] = ..., mark: _Optional[bytes] = ...) -> None: ...

class Offer(_message.Message):
    __slots__ = ("circuit", "scale_bits", "blocks", "repetition")
    CIRCUIT_FIELD_NUMBER: _ClassVar[int]
    SCALE_BITS_FIELD_NUMBER: _ClassVar[int]
    BLOCKS_FIELD_NUMBER: _ClassVar[int]
    REPETITION_FIELD_NUMBER: _ClassVar[int]
    circuit: str
    scale_bits: int
    blocks: int
    repetition: int
    def __init__(self, circuit: _Optional[str] = ..., scale_bits: _Optional[int] = ..., blocks: _Optional[int] = ..., repetition: _Optional[int] = ...) -> None: ...

class Manifest(_message.Message):
    __slots__ = ("schema", "circuit", "scale_bits", "blocks", "repetition", "revision")
    SCHEMA_FIELD_NUMBER: _ClassVar[int]
    CIRCUIT_FIELD_NUMBER: _ClassVar[int]
    SCALE_BITS_FIELD_NUMBER: _ClassVar[int]
    BLOCKS_FIELD_NUMBER: _ClassVar[int]
    REPETITION_FIELD_NUMBER: _ClassVar[int]
    REVISION_FIELD_NUMBER: _ClassVar[int]
    schema: Schema
    circuit: str
    scale_bits: int
    blocks: int
    repetition: int
    revision: str
    def __init__(self, schema: _Optional[_Union[Schema, _Mapping]] = ..., circuit: _Optional[str] = ..., scale_bits: _Optional[int] = ..., blocks: _Optional[int] = ..., repetition: _Optional[int] = ..., revision: _Optional[str] = ...) -> None: ...

class Schema(_message.Message):
    __slots__ = ("features", "columns", "named", "outputs", "link", "link_scale", "classes", "bits", "rounds_integers")
    FEATURES_FIELD_NUMBER: _ClassVar[int]
    COLUMNS_FIELD_NUMBER: _ClassVar[int]
    NAMED_FIELD_NUMBER: _ClassVar[int]
    OUTPUTS_FIELD_NUMBER: _ClassVar[int]
    LINK_FIELD_NUMBER: _ClassVar[int]
    LINK_SCALE_FIELD_NUMBER: _ClassVar[int]
    CLASSES_FIELD_NUMBER: _ClassVar[int]
    BITS_FIELD_NUMBER: _ClassVar[int]
    ROUNDS_INTEGERS_FIELD_NUMBER: _ClassVar[int]
    features: _containers.RepeatedCompositeFieldContainer[Feature]
    columns: int
    named: bool
    outputs: int
    link: str
    link_scale: float
    classes: Labels
    bits: int
    rounds_integers: bool
    def __init__(self, features: _Optional[_Iterable[_Union[Feature, _Mapping]]] = ..., columns: _Optional[int] = ..., named: _Optional[bool] = ..., outputs: _Optional[int] = ..., link: _Optional[str] = ..., link_scale: _Optional[float] = ..., classes: _Optional[_Union[Labels, _Mapping]] = ..., bits: _Optional[int] = ..., rounds_integers: _Optional[bool] = ...) -> None: ...

class Feature(_message.Message):
    __slots__ = ("name", "column", "categories", "low", "high")
    NAME_FIELD_NUMBER: _ClassVar[int]
    COLUMN_FIELD_NUMBER: _ClassVar[int]
    CATEGORIES_FIELD_NUMBER: _ClassVar[int]
    LOW_FIELD_NUMBER: _ClassVar[int]
    HIGH_FIELD_NUMBER: _ClassVar[int]
    name: str
    column: int
    categories: Labels
    low: float
    high: float
    def __init__(self, name: _Optional[str] = ..., column: _Optional[int] = ..., categories: _Optional[_Union[Labels, _Mapping]] = ..., low: _Optional[float] = ..., high: _Optional[float] = ...) -> None: ...

class Labels(_message.Message):
    __slots__ = ("labels",)
    LABELS_FIELD_NUMBER: _ClassVar[int]
    labels: _containers.RepeatedCompositeFieldContainer[Label]
    def __init__(self, labels: _Optional[_Iterable[_Union[Label, _Mapping]]] = ...) -> None: ...

class Label(_message.Message):
    __slots__ = ("text", "integer", "real", "flag", "large")
    TEXT_FIELD_NUMBER: _ClassVar[int]
    INTEGER_FIELD_NUMBER: _ClassVar[int]
    REAL_FIELD_NUMBER: _ClassVar[int]
    FLAG_FIELD_NUMBER: _ClassVar[int]
    LARGE_FIELD_NUMBER: _ClassVar[int]
    text: str
    integer: int
    real: float
    flag: bool
    large: int
    def __init__(self, text: _Optional[str] = ..., integer: _Optional[int] = ..., real: _Optional[float] = ..., flag: _Optional[bool] = ..., large: _Optional[int] = ...) -> None: ...

class Booking(_message.Message):
    __slots__ = ("manifest_digest", "key_digest")
    MANIFEST_DIGEST_FIELD_NUMBER: _ClassVar[int]
    KEY_DIGEST_FIELD_NUMBER: _ClassVar[int]
    manifest_digest: bytes
    key_digest: bytes
    def __init__(self, manifest_digest: _Optional[bytes] = ..., key_digest: _Optional[bytes] = ...) -> None: ...

class Booked(_message.Message):
    __slots__ = ("keys_held",)
    KEYS_HELD_FIELD_NUMBER: _ClassVar[int]
    keys_held: bool
    def __init__(self, keys_held: _Optional[bool] = ...) -> None: ...

class EvaluationKeys(_message.Message):
    __slots__ = ("manifest_digest", "chunk")
    MANIFEST_DIGEST_FIELD_NUMBER: _ClassVar[int]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    manifest_digest: bytes
    chunk: Chunk
    def __init__(self, manifest_digest: _Optional[bytes] = ..., chunk: _Optional[_Union[Chunk, _Mapping]] = ...) -> None: ...

class KeysAccepted(_message.Message):
    __slots__ = ("key_digest",)
    KEY_DIGEST_FIELD_NUMBER: _ClassVar[int]
    key_digest: bytes
    def __init__(self, key_digest: _Optional[bytes] = ...) -> None: ...

class Query(_message.Message):
    __slots__ = ("manifest_digest", "key_digest", "chunk", "marked")
    MANIFEST_DIGEST_FIELD_NUMBER: _ClassVar[int]
    KEY_DIGEST_FIELD_NUMBER: _ClassVar[int]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    MARKED_FIELD_NUMBER: _ClassVar[int]
    manifest_digest: bytes
    key_digest: bytes
    chunk: Chunk
    marked: bool
    def __init__(self, manifest_digest: _Optional[bytes] = ..., key_digest: _Optional[bytes] = ..., chunk: _Optional[_Union[Chunk, _Mapping]] = ..., marked: _Optional[bool] = ...) -> None: ...

class Challenge(_message.Message):
    __slots__ = ("chunk",)
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    chunk: Chunk
    def __init__(self, chunk: _Optional[_Union[Chunk, _Mapping]] = ...) -> None: ...

class Reply(_message.Message):
    __slots__ = ("chunk",)
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    chunk: Chunk
    def __init__(self, chunk: _Optional[_Union[Chunk, _Mapping]] = ...) -> None: ...

class Result(_message.Message):
    __slots__ = ("chunk", "mark")
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    MARK_FIELD_NUMBER: _ClassVar[int]
    chunk: Chunk
    mark: bytes
    def __init__(self, chunk: _Optional[_Union[Chunk, _Mapping]] = ..., mark: _Optional[bytes] = ...) -> None: ...

class Heartbeat(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Cancel(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Refusal(_message.Message):
    __slots__ = ("reason", "detail")
    class Reason(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
        __slots__ = ()
        REASON_INTERNAL: _ClassVar[Refusal.Reason]
        REASON_MALFORMED: _ClassVar[Refusal.Reason]
        REASON_STALE_MANIFEST: _ClassVar[Refusal.Reason]
        REASON_UNKNOWN_KEYS: _ClassVar[Refusal.Reason]
        REASON_BUSY: _ClassVar[Refusal.Reason]
        REASON_OVER_BUDGET: _ClassVar[Refusal.Reason]
        REASON_UNAUTHENTICATED: _ClassVar[Refusal.Reason]
        REASON_IDLE: _ClassVar[Refusal.Reason]
        REASON_DRAINING: _ClassVar[Refusal.Reason]
        REASON_NO_BULK: _ClassVar[Refusal.Reason]
    REASON_INTERNAL: Refusal.Reason
    REASON_MALFORMED: Refusal.Reason
    REASON_STALE_MANIFEST: Refusal.Reason
    REASON_UNKNOWN_KEYS: Refusal.Reason
    REASON_BUSY: Refusal.Reason
    REASON_OVER_BUDGET: Refusal.Reason
    REASON_UNAUTHENTICATED: Refusal.Reason
    REASON_IDLE: Refusal.Reason
    REASON_DRAINING: Refusal.Reason
    REASON_NO_BULK: Refusal.Reason
    REASON_FIELD_NUMBER: _ClassVar[int]
    DETAIL_FIELD_NUMBER: _ClassVar[int]
    reason: Refusal.Reason
    detail: str
    def __init__(self, reason: _Optional[_Union[Refusal.Reason, str]] = ..., detail: _Optional[str] = ...) -> None: ...
