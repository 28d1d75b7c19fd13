"""The content of a compressed file or of a zip archive's member, up to a limit that no header can raise."""

import copy
import io
import zipfile
from collections.abc import Iterator
from itertools import accumulate

from silentwood.errors import ModelError
from silentwood.unpacking import codec_of, unpack_stream

# joblib offers this too. Only Arrow, of our dependencies, reads it.
_LZ4 = b"\x04\x22\x4d\x18"
# The highest level of xz takes 65 MiB.
_XZ_MEMORY = 1 << 27
_MOST_STREAMS = 1 << 14


def is_compressed(data: bytes) -> bool:
    return data.startswith(_LZ4) or codec_of(data) is not None


def check_size(size: int, limit: int) -> None:
    if size > limit:
        raise ModelError(f"it unpacks to over {limit >> 20} MiB; save the model alone, or train fewer trees")


def unpacked(data: bytes, limit: int) -> bytes:
    """Data that is not compressed comes back as it is."""
    if not is_compressed(data):
        return data
    pieces, size = [], 0
    try:
        for piece in _streams(data, codec) if (codec := codec_of(data)) else _lz4(data):
            pieces.append(piece)
            check_size(size := size + len(piece), limit)
    except OSError:
        raise ModelError("the compressed file is damaged or cut short; copy or save it again") from None
    return b"".join(pieces)


def unzipped(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytes:
    """`zipfile` unpacks all that it has read before it looks at the declared size, so it reads little."""
    if member.compress_type == zipfile.ZIP_BZIP2:
        # Even a little of this can be gigabytes, so it is first tried here.
        stored = copy.copy(member)
        stored.compress_type, stored.file_size = zipfile.ZIP_STORED, member.compress_size
        del stored.CRC
        sizes = accumulate(map(len, _streams(archive.read(stored), "bzip2")))
        if any(size > member.file_size for size in sizes):
            raise zipfile.BadZipFile("a member is larger than it declares")
    # What is only stored cannot grow, so it is read at once.
    piece = max(1 << 12, member.file_size * (member.compress_type == zipfile.ZIP_STORED))
    with archive.open(member) as file:
        return b"".join(iter(lambda: file.read(piece), b""))


def _streams(data: bytes, codec: str) -> Iterator[bytes]:
    """Some tools write several streams in a row, and some add padding."""
    file = io.BytesIO(data)
    for _ in range(_MOST_STREAMS):
        yield from unpack_stream(file, codec, _XZ_MEMORY)
        if codec_of(data[file.tell() : file.tell() + 16]) != codec:
            return
    raise OSError("there are too many streams")


def _lz4(data: bytes) -> Iterator[bytes]:
    import pyarrow

    with pyarrow.CompressedInputStream(pyarrow.BufferReader(data), "lz4") as stream:
        yield from iter(lambda: stream.read(1 << 20), b"")
