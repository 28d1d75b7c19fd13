"""The bytes of a file, to be read more than once and never held whole.

A pipe cannot be read twice, and a compressed file only slowly, so these are copied out to scratch space.
"""

import io
import lzma
import os
import stat
import sys
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import IO, Any

from silentwood.errors import InputError
from silentwood.files import Scratch
from silentwood.rows.scratch import IN_MEMORY, RowScratch
from silentwood.text import terminal_safe
from silentwood.unpacking import codec_of, unpack_stream

_BLOCK = 1 << 20
_MOST_WRAPPINGS = 3
# A line of text could begin as the other codecs do.
_CODECS = ("gzip", "bzip2", "xz", "zstd")


class Source:
    """`file` is what messages call it. `changed` tells whether someone has since written to it."""

    def __init__(
        self,
        file: str,
        content: Scratch,
        changed: Callable[[], bool] = lambda: False,
        span: range | None = None,
    ) -> None:
        self.file = file
        self._content = content
        self._changed = changed
        self._span = range(content.size) if span is None else span
        self.start = self.stream().read(4096)

    @classmethod
    def copied(cls, file: str, blocks: Iterable[bytes]) -> "Source":
        """A source that holds its own copy."""
        content = RowScratch()
        for block in blocks:
            content.append(block)
        return cls(file, content)

    def stream(self) -> IO[bytes]:
        """A stream from the first byte, with a position of its own."""
        return io.BufferedReader(_View(self._content, self._span), 1 << 16)

    def span(self, start: int, stop: int | None = None) -> "Source":
        """These bytes, as a file of their own."""
        return Source(self.file, self._content, self._changed, self._span[start:stop])

    def blocks(self) -> Iterator[bytes]:
        """All the bytes, a part at a time."""
        return _blocks(self.stream(), _BLOCK)

    def check_unchanged(self) -> None:
        """Refuse a file that was written to, of which two readings may have seen different rows."""
        if self._changed():
            raise InputError(f"{self.file} changed while it was being read; try again once it is complete")


class _View(io.RawIOBase):
    def __init__(self, content: Scratch, span: range) -> None:
        self._content = content
        self._span = span
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = max(0, offset + (0, self._position, len(self._span))[whence])
        return self._position

    def readinto(self, buffer: Any) -> int:
        wanted = self._span[self._position : self._position + len(buffer)]
        block = self._content.read(wanted.start, wanted.stop)
        buffer[: len(block)] = block
        self._position += len(block)
        return len(block)


def open_source(path: str | os.PathLike[str]) -> Source:
    """The content of a path, or of standard input for `-`, with any compression undone."""
    piped = os.fspath(path) == "-"
    file = "standard input" if piped else terminal_safe(os.fspath(path))
    try:
        source = Source.copied(file, _blocks(sys.stdin.buffer)) if piped else _opened(path, file)
    except OSError as error:
        raise InputError(f"cannot read {file}: {error.strerror}; give the path of a file of rows") from None
    for _ in range(_MOST_WRAPPINGS):
        try:
            if (blocks := _unwrapped(source)) is None:
                break
            wrapped, source = source, Source.copied(file, blocks)
        except InputError:
            raise
        except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile):
            kind = "an xlsx or zip file that is " if source.start.startswith(b"PK") else ""
            raise InputError(
                f"{file} is {kind}cut short or damaged, or has a file of another kind joined to it; save or "
                "copy it again"
            ) from None
        wrapped.check_unchanged()
    return source


def _opened(path: str | os.PathLike[str], file: str) -> Source:
    stream = open(path, "rb")  # noqa: SIM115
    before = os.fstat(stream.fileno())
    if not stat.S_ISREG(before.st_mode) or before.st_size <= IN_MEMORY:
        with stream:
            return Source.copied(file, _blocks(stream))

    def changed() -> bool:
        now = os.fstat(stream.fileno())
        return (now.st_size, now.st_mtime_ns) != (before.st_size, before.st_mtime_ns)

    return Source(file, Scratch(stream), changed)


def _blocks(stream: Any, size: int = _BLOCK) -> Iterator[bytes]:
    return iter(partial(stream.read, size), b"")


def _unwrapped(source: Source) -> Iterator[bytes] | None:
    """What a compressed file holds, or None for any other."""
    if (codec := codec_of(source.start)) and codec in _CODECS:
        return _streams(source.stream(), codec)
    return _zipped(source) if source.start.startswith(b"PK\x03\x04") else None


def _streams(file: IO[bytes], codec: str) -> Iterator[bytes]:
    """What each of some compressed files holds, where they were joined end to end. Zeros may pad each."""
    while block := file.read(1024):
        if rest := block.lstrip(b"\0"):
            file.seek(-len(rest), os.SEEK_CUR)
            yield from unpack_stream(file, codec)


def _zipped(source: Source) -> Iterator[bytes] | None:
    """The one file in an archive, or None for a workbook."""
    archive = zipfile.ZipFile(source.stream())
    # zipfile reads only the last of several archives, and passes over what follows it.
    before = min((member.header_offset for member in archive.infolist()), default=1)
    tail = source.span(-(1 << 17)).stream().read()
    if before or tail[tail.rfind(b"PK\x05\x06") + 22 + len(archive.comment) :].strip(b"\0\r\n "):
        raise InputError(
            f"{source.file} is an xlsx or zip file with another file joined to it; give each by itself"
        )
    names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX/" not in name]
    if "xl/workbook.bin" in names or "content.xml" in names:
        raise InputError(f"{source.file} is an xlsb or ods workbook; save it as xlsx or CSV")
    if "[Content_Types].xml" in names:
        return None
    if len(names) != 1:
        raise InputError(f"{source.file} is a zip archive of {len(names)} files; unpack the one of rows")
    try:
        return _blocks(archive.open(names[0]))
    except RuntimeError:
        raise InputError(f"{source.file} has a password, or a rare kind of compression; unpack it") from None
