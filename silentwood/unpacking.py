"""Compressed data, unpacked a piece at a time, so that a small file cannot fill the memory.

A compressed file is one *stream*, or several end to end. The libraries' own file objects may end in silence
where a stream is cut short or something else follows it. So each caller goes from stream to stream itself,
and decides what may lie between them.
"""

import bz2
import lzma
import os
import re
import zlib
from collections.abc import Iterator
from typing import IO, Any

_STARTS = {
    "gzip": rb"\x1f\x8b",
    "zlib": rb"x[\x01\x5e\x9c\xda]",
    "bzip2": rb"BZh[1-9](1AY|\x17rE)",
    "xz": rb"\xfd7zXZ\0",
    "lzma": rb"\x5d\0\0",
    # What compresses in parallel begins with a frame that holds no content.
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
}
# A byte can stand for 1 KiB in gzip, and 32 KiB in zstd. bzip2 and xz take a limit on what they give.
_PACKED_BYTES = 1 << 10
_PACKED_ZSTD_BYTES = 1 << 8
_PIECE_BYTES = 1 << 20


def codec_of(start: bytes) -> str | None:
    """How data that begins so is compressed, if it is."""
    return next((name for name, pattern in _STARTS.items() if re.match(pattern, start)), None)


def unpack_stream(file: IO[bytes], codec: str, xz_memory: int | None = None) -> Iterator[bytes]:
    """The content of the stream at the file's position, which is then left at the stream's end.

    It raises OSError if the stream is damaged or cut short, or declares a need for over `xz_memory` bytes.
    """
    stream, damage = _decompressor(codec, xz_memory)
    limit = [_PIECE_BYTES] if hasattr(stream, "needs_input") else []
    size = _PACKED_ZSTD_BYTES if codec == "zstd" else _PACKED_BYTES
    while not stream.eof:
        if limit and not stream.needs_input:
            packed = b""
        elif not (packed := file.read(size)):
            raise OSError("the stream is cut short")
        try:
            piece = stream.decompress(packed, *limit)
        except damage as error:
            raise OSError("the stream is damaged") from error
        yield piece
    file.seek(-len(stream.unused_data), os.SEEK_CUR)


def _decompressor(codec: str, xz_memory: int | None) -> tuple[Any, type[Exception]]:
    """Also what it raises on damage."""
    if codec == "zstd":
        import zstandard

        return zstandard.ZstdDecompressor().decompressobj(), zstandard.ZstdError
    if codec == "bzip2":
        return bz2.BZ2Decompressor(), OSError
    if codec in ("xz", "lzma"):
        return lzma.LZMADecompressor(memlimit=xz_memory), lzma.LZMAError
    return zlib.decompressobj(zlib.MAX_WBITS + 16 * (codec == "gzip")), zlib.error
