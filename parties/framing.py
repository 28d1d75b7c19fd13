"""Messages as bytes: the version, the checksum, flights and their chunks.

A receiver knows the size of a payload before its first chunk, and holds no more than has arrived.
"""

import secrets
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

from google.protobuf.message import DecodeError

from silentwood.errors import MalformedError
from silentwood.protos.silentwood_pb2 import Chunk, ClientMessage, ServerMessage

VERSION = 1
CHUNK_BYTES = 1 << 20
MANIFEST_BYTES = 8 << 20
HEARTBEAT_SECONDS = 2.0
_ENVELOPE_BYTES = 256
MESSAGE_BYTES = {
    ClientMessage: CHUNK_BYTES + _ENVELOPE_BYTES,
    ServerMessage: MANIFEST_BYTES + _ENVELOPE_BYTES,
}
_CHECKSUM_TAG = b"\x7d"  # Field 15, of four bytes.

Message = TypeVar("Message", ClientMessage, ServerMessage)


def _trailer(data: bytes | memoryview) -> bytes:
    return _CHECKSUM_TAG + zlib.crc32(data).to_bytes(4, "little")


def seal(message: ClientMessage | ServerMessage) -> bytes:
    """Serialise a message whose checksum is unset, and append that."""
    data = message.SerializeToString()
    return data + _trailer(data)


def unseal(kind: type[Message], data: bytes) -> Message:
    """Check and parse a peer's message. Raises `MalformedError`."""
    if len(data) > MESSAGE_BYTES[kind]:
        raise MalformedError(f"a message has {len(data)} bytes, above the limit of {MESSAGE_BYTES[kind]}")
    if data[-5:] != _trailer(memoryview(data)[:-5]):
        raise MalformedError("a message fails its checksum")
    try:
        message = kind.FromString(data)
    except DecodeError:
        raise MalformedError("a message cannot be parsed") from None
    if message.version != VERSION:
        raise MalformedError(
            f"a message has version {message.version}, not {VERSION}: use the same release on both sides"
        )
    return message


def new_flight() -> int:
    """Never 0, which protobuf would leave out, so that sizes stay fixed."""
    return 1 + secrets.randbelow((1 << 64) - 1)


def write(kind: type[Message], flight: int, answers: int, body: str, content: Any) -> bytes:
    """One message whose `body` is `content`, given as a message or a dict of its fields."""
    return seal(kind(version=VERSION, flight=flight, answers=answers, **{body: content}))


def write_payload(
    kind: type[Message],
    flight: int,
    answers: int,
    body: str,
    items: Iterable[bytes],
    size: int | None = None,
    **fields: object,
) -> Iterator[bytes]:
    """The messages that carry `items` end to end, each made as it is wanted. With `size`, so is each item."""
    if size is None:
        items = list(items)
        size = sum(map(len, items))
    for index, data in enumerate(_chunks(items)):
        chunk = {"size": size, "offset": index * CHUNK_BYTES, "data": data}
        yield write(kind, flight, answers, body, {"chunk": chunk, **fields})


def _chunks(items: Iterable[bytes]) -> Iterator[bytes]:
    pieces: list[memoryview] = []
    room = CHUNK_BYTES
    for data in items:
        item = memoryview(data)
        while item:
            pieces.append(item[:room])
            item, room = item[room:], room - len(pieces[-1])
            if not room:
                yield b"".join(pieces)
                pieces, room = [], CHUNK_BYTES
    if pieces:
        yield b"".join(pieces)


class Payload:
    """Joins the chunks of one flight into `items` of the given sizes, unless `keep` takes each.

    `check` sees each item first, and may raise.
    """

    def __init__(
        self,
        flight: int,
        sizes: Sequence[int],
        keep: Callable[[bytes], None] | None = None,
        check: Callable[[bytes], object] = len,
    ) -> None:
        self.items: list[bytes] = []
        self._keep = keep or self.items.append
        self._check = check
        self._count = 0
        self._flight = flight
        self._sizes = sizes
        self._size = sum(sizes)
        self._offset = 0
        self._pieces: list[memoryview] = []
        self._held = 0

    def add(self, flight: int, chunk: Chunk) -> bool:
        """Take the next chunk, and say whether it was the last. Raises `MalformedError`."""
        if chunk.size != self._size:
            raise MalformedError(f"a payload has {chunk.size} bytes where the manifest implies {self._size}")
        if flight != self._flight or chunk.offset != self._offset:
            raise MalformedError("a chunk is out of order")
        data = memoryview(chunk.data)
        expected = min(CHUNK_BYTES, self._size - self._offset)
        if len(data) != expected:
            raise MalformedError(f"a chunk has {len(data)} bytes, not {expected}")
        self._offset += expected
        while data:
            wanted = self._sizes[self._count] - self._held
            self._pieces.append(data[:wanted])
            self._held += len(self._pieces[-1])
            if len(data) >= wanted:
                item = b"".join(self._pieces)
                self._check(item)
                self._keep(item)
                self._count += 1
                self._pieces, self._held = [], 0
            data = data[wanted:]
        return self._offset == self._size
