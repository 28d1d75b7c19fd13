"""The content of a compressed file or of a zip archive's member, up to a limit that no header can raise."""

import bz2
import copy
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from typing import Any

from silentwood.errors import ModelError

# These are all the ways in which joblib, tar and pandas compress. joblib's default is zlib.
_STARTS = {
    "zlib": re.compile(rb"\x1f\x8b|x[\x01\x5e\x9c\xda]"),
    "bz2": re.compile(rb"BZh\d"),
    "xz": re.compile(rb"\xfd7zXZ|\x5d\x00\x00"),
    "lz4": re.compile(rb"\x04\x22\x4d\x18"),
    "zstd": re.compile(rb"\x28\xb5\x2f\xfd"),
}
_DECOMPRESSORS: dict[str, Callable[[], Any]] = {
    # With this window, zlib tells a gzip header from its own.
    "zlib": lambda: zlib.decompressobj(32 + zlib.MAX_WBITS),
    "bz2": bz2.BZ2Decompressor,
    # A stream declares the memory that it needs. The highest level of xz takes 65 MiB.
    "xz": lambda: lzma.LZMADecompressor(memlimit=1 << 27),
}
_PIECE = 1 << 12
_MOST_STREAMS = 1 << 14


def codec_of(data: bytes) -> str | None:
    return next((name for name, start in _STARTS.items() if start.match(data)), None)


def check_size(size: int, limit: int) -> None:
    if size > limit:
        raise ModelError(f"it unpacks to over {limit >> 20} MiB; save the model alone, or train fewer trees")


def unpacked(data: bytes, limit: int) -> bytes:
    """Data that is not compressed comes back as it is."""
    if (codec := codec_of(data)) is None:
        return data
    pieces, size = [], 0
    try:
        for piece in _streams(data, codec, limit) if codec in _DECOMPRESSORS else _by_arrow(data, codec):
            pieces.append(piece)
            check_size(size := size + len(piece), limit)
    except (zlib.error, lzma.LZMAError, EOFError, OSError):
        raise ModelError("the compressed file is damaged or cut short; copy or save it again") from None
    return b"".join(pieces)


def unzipped(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytes:
    """`zipfile` unpacks all that it has read before it looks at the declared size, so it reads little."""
    if member.compress_type == zipfile.ZIP_BZIP2:
        # Even a little of this can be gigabytes, so it is first tried here.
        stored = copy.copy(member)
        stored.compress_type, stored.file_size = zipfile.ZIP_STORED, member.compress_size
        del stored.CRC
        if sum(map(len, _streams(archive.read(stored), "bz2", member.file_size))) > member.file_size:
            raise zipfile.BadZipFile("a member is larger than it declares")
    with archive.open(member) as file:
        return b"".join(iter(lambda: file.read(_PIECE), b""))


def _streams(data: bytes, codec: str, limit: int) -> Iterator[bytes]:
    """It stops one byte past the limit. Some tools write several streams in a row, and some add padding."""
    at, room = 0, limit + 1
    for _ in range(_MOST_STREAMS):
        stream = _DECOMPRESSORS[codec]()
        while not stream.eof:
            if not (given := data[at : at + _PIECE]):
                raise EOFError
            at += len(given)
            yield (piece := stream.decompress(given, room))
            if not (room := room - len(piece)):
                return
        at -= len(stream.unused_data)
        if not _STARTS[codec].match(data, at):
            return
    raise EOFError


def _by_arrow(data: bytes, codec: str) -> Iterator[bytes]:
    import pyarrow

    with pyarrow.CompressedInputStream(pyarrow.BufferReader(data), codec) as stream:
        yield from iter(lambda: stream.read(1 << 20), b"")
