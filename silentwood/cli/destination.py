"""Where `predict` puts its lines: a stream, or a file with the journal that lets a job go on.

The journal of FILE is FILE.resume. Its first line is JSON that names the job, with a `version`. Each later
line is written before a run of output lines, and holds the rows, the bytes and the CRC-32 of the output up to
the end of that run, and the mark of its model. So the finished rows are those that the journal vouches for.
"""

import contextlib
import io
import json
import os
import sys
import zlib
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import BinaryIO, NamedTuple

from silentwood.errors import InputError, writing
from silentwood.rows.options import Note

_FORMAT = {"format": "silentwood job", "version": 1}
# A pipe takes a write of up to 4096 bytes whole or not at all.
_PIECE_BYTES = 4096
_AFRESH = "to start afresh, remove it or name another file"


@dataclass(frozen=True)
class Identity:
    """All that the output follows from, but for the model's mark. `cells` is the rows' fingerprint."""

    manifest: str
    raw: bool
    rows: int
    cells: str


_DIFFERENCES = {
    "manifest": "another model, or other --bits",
    "raw": "another choice of --raw",
    "rows": "another number of rows",
    "cells": "other rows, or other options for reading or keeping them",
}


class _Entry(NamedTuple):
    rows: int = 0
    size: int = 0
    check: int = 0
    mark: str = ""


def journal_of(path: Path) -> Path:
    return path.with_name(f"{path.name}.resume")


class StandardOutput:
    """Standard output. `done` counts the rows written."""

    done = 0
    advice = "which are in the output"

    def __init__(self, header: str) -> None:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")
        self._put(header)

    def write(self, text: str, mark: str) -> None:
        """Whole lines, in pieces that an interrupt does not cut."""
        most = _PIECE_BYTES if text.isascii() else _PIECE_BYTES // 4
        start = 0
        while start < len(text):
            stop = text.rfind("\n", start, start + most) + 1 or text.index("\n", start) + 1
            self._put(text[start:stop])
            self.done += text.count("\n", start, stop)
            start = stop

    def close(self) -> None:
        """Everything is flushed already."""

    def _put(self, text: str) -> None:
        with writing("standard output"):
            sys.stdout.write(text)
            sys.stdout.flush()


class OutputFile:
    """A file that ends at a whole line, or is cut back to one when its job goes on."""

    def __init__(self, path: Path) -> None:
        if path.exists() and not path.is_file():
            raise InputError(f"-o takes a regular file, which {path} is not; for a pipe, use standard output")
        self.advice = f"which are in {path}; add --resume to go on"
        self._path, self._journal_path = path, journal_of(path)
        self._last = _Entry()
        self._files = contextlib.ExitStack()

    @property
    def done(self) -> int:
        return self._last.rows

    def open(self, job: Identity, header: str, mark: str, resume: bool, strict: bool, note: Note) -> None:
        """Begin the job, or go on with it. A refusal leaves both files as they were."""
        if resume and not self._journal_path.exists() and self._path.exists() and self._path.stat().st_size:
            raise InputError(
                f"cannot resume {self._path} without {self._journal_path}, which -o writes; {_AFRESH}"
            )
        self._journal = self._opened(self._journal_path, 0o600)
        self._lock()
        begun, entries = self._read_journal()
        kept = self._vouched(entries, resume)
        self._last = kept[-1][0] if kept else _Entry()
        if self.done and resume:
            self._check(begun, job, [entry.mark for entry, _ in kept if entry.rows], mark, strict)
            unknown = "" if mark else "; the server gives no mark, so a retrained model would go unnoticed"
            note(f"{self._path} has {self.done} of {job.rows} rows already{unknown}")
        elif 0 < self.done != begun.get("rows"):
            raise InputError(
                f"{self._path} holds {self.done} of the {begun.get('rows')} rows of an unfinished job: add "
                f"--resume to go on; {_AFRESH}"
            )
        else:
            kept, self._last = [], _Entry()
        self._output = self._opened(self._path, 0o666)
        self._output.truncate(self._last.size)
        self._journal.truncate(kept[-1][1] if kept else 0)
        if not kept:
            self._append(
                self._journal, self._journal_path, json.dumps(_FORMAT | asdict(job)).encode() + b"\n"
            )
            self._put(header.encode(), 0, mark)

    def write(self, text: str, mark: str) -> None:
        self._put(text.encode(), text.count("\n"), mark)

    def close(self) -> None:
        with self._files, writing(self._path):
            if hasattr(self, "_output"):
                os.fsync(self._journal.fileno())
                os.fsync(self._output.fileno())

    def _opened(self, path: Path, mode: int) -> BinaryIO:
        file = open(path, "a+b", buffering=0, opener=lambda name, flags: os.open(name, flags, mode))  # noqa: SIM115
        return self._files.enter_context(file)

    def _lock(self) -> None:
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(self._journal, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(f"another job is writing {self._path}; wait for it, or stop it") from None
            except OSError:
                pass  # Some network file systems have no locks.

    def _read_journal(self) -> tuple[dict[str, object], list[tuple[_Entry, int]]]:
        """The job that was begun, and each whole entry with the place where it ends."""
        self._journal.seek(0)
        *lines, rest = self._journal.read().rstrip(b"\0").split(b"\n")
        if not lines and json.dumps(_FORMAT).encode()[:-1].startswith(rest[: len(json.dumps(_FORMAT)) - 1]):
            return {}, []
        try:
            begun = json.loads(lines[0])
            if begun["format"] != _FORMAT["format"]:
                raise ValueError
            if begun["version"] != _FORMAT["version"]:
                raise InputError(f"{self._journal_path} was written by another release; {_AFRESH}")
            entries, end = [], len(lines[0]) + 1
            for line in lines[1:]:
                rows, size, check, mark = line.decode().split(" ")
                end += len(line) + 1
                entries.append((_Entry(int(rows), int(size), int(check, 16), mark), end))
        except InputError:
            raise
        except (ValueError, LookupError, TypeError):
            raise InputError(f"{self._journal_path} is not the journal of a job; {_AFRESH}") from None
        return begun, entries

    def _vouched(self, entries: list[tuple[_Entry, int]], resume: bool) -> list[tuple[_Entry, int]]:
        """The entries whose lines are all in the file."""
        if not self._path.exists():
            return []
        size = check = 0
        with self._path.open("rb") as file:
            for index, (entry, _) in enumerate(entries):
                data = file.read(max(0, entry.size - size))
                size, check = size + len(data), zlib.crc32(data, check)
                # A kill leaves a run short, and a power cut may leave zeros, which no line holds.
                if size < entry.size or b"\0" in data or (check != entry.check and not resume):
                    return entries[:index]
                if check != entry.check:
                    raise InputError(f"cannot resume {self._path}: it has been changed; {_AFRESH}")
        return entries

    def _check(
        self, begun: dict[str, object], job: Identity, marks: list[str], mark: str, strict: bool
    ) -> None:
        other = next((each for each in (marks if strict else marks[-1:]) if each != mark), None)
        differences = [_DIFFERENCES[name] for name, value in asdict(job).items() if begun.get(name) != value]
        if other is not None:
            differences.insert(0, f"another model (mark {other or 'none'}, and now {mark or 'none'})")
        if differences:
            raise InputError(f"cannot resume {self._path}: it was begun with {differences[0]}; {_AFRESH}")

    def _put(self, data: bytes, rows: int, mark: str) -> None:
        last = self._last
        entry = _Entry(last.rows + rows, last.size + len(data), zlib.crc32(data, last.check), mark)
        line = f"{entry.rows} {entry.size} {entry.check:08x} {mark}\n"
        self._append(self._journal, self._journal_path, line.encode())
        self._append(self._output, self._path, data)
        self._last = entry

    def _append(self, file: BinaryIO, path: Path, data: bytes) -> None:
        """All of it, or none."""
        size, rest = os.fstat(file.fileno()).st_size, memoryview(data)
        with writing(path):
            try:
                while rest:
                    rest = rest[file.write(rest) :]
            finally:
                if rest:
                    file.truncate(size)
