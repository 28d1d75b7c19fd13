"""The journal of `predict -o FILE`: which job FILE belongs to, and how many of its lines can be trusted.

The journal is FILE.resume. It is one line of JSON, written anew before each run of output lines. It names the
job, and has two *checkpoints*: one for the output so far, and one for when that run is in. A checkpoint has a
count of rows, and a *tag* of the output up to that row, by which a later run knows it to be unchanged.

A journal may outlive its output, so it must not give the predictions away. A line has few possible values,
and a checksum or a size for each would tell which. So there are no sizes. A tag is an HMAC of all the lines
at once, under the rows' fingerprint, which the journal does not hold. A finished job keeps no tag at all.

Version 1 is still read. Below its JSON it has a line for every run: rows, bytes, CRC-32 and mark.
"""

import hashlib
import hmac
import json
import os
import sys
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from silentwood.errors import InputError, writing

AFRESH = "to start afresh, remove it or name another file"
_FORMAT = "silentwood job"
_VERSION = 2
_DIFFERENCES = {
    "manifest": "another model, or other --bits",
    "raw": "another choice of --raw",
    "rows": "another number of rows",
    "cells": "other rows, or other options for reading or keeping them",
}


@dataclass(frozen=True)
class Identity:
    """All that the output follows from, but for the model's mark."""

    manifest: str
    raw: bool
    rows: int
    fingerprint: str

    def stored(self, version: int) -> dict[str, object]:
        """What a journal holds of it."""
        cells = self.fingerprint if version == 1 else hashlib.sha256(self.fingerprint.encode()).hexdigest()
        return {"manifest": self.manifest, "raw": self.raw, "rows": self.rows, "cells": cells}


class Checkpoint(NamedTuple):
    """`marks` ends with that of the last row's model. If the model changed, an earlier one comes first."""

    rows: int = 0
    tag: str = ""
    marks: Sequence[str] = ()

    def later(self, rows: int, tag: str, mark: str) -> "Checkpoint":
        earlier = [each for each in self.marks if each != mark]
        return Checkpoint(rows, tag, [*earlier[-1:], mark] if rows else ())


def journal_of(path: Path) -> Path:
    return path.with_name(f"{path.name}.resume")


def _whole_lines(path: Path) -> Iterator[bytes]:
    """A kill may leave a line short, and a power cut may leave zeros, which no line holds."""
    if path.exists():
        with path.open("rb") as file:
            for line in file:
                if not line.endswith(b"\n") or b"\0" in line:
                    return
                yield line


class JobJournal:
    """Locks a journal, and reads what an earlier run left in it. `reached` is how far this `job` has come."""

    def __init__(self, output: Path, job: Identity) -> None:
        self._output, self._path, self._job = output, journal_of(output), job
        self._file = os.fdopen(os.open(self._path, os.O_RDWR | os.O_CREAT, 0o600), "r+b", buffering=0)
        # The key must stay within 64 bytes. HMAC would replace a longer one by the very hash that is stored.
        self._hmac = hmac.new(job.fingerprint.encode(), digestmod="sha256")
        self.reached = Checkpoint()
        # The version is 0 if no job was begun.
        self.version = 0
        self._begun: dict[str, object] = {}
        self._checkpoints: list[Checkpoint] = []
        try:
            self._lock()
            self._read()
        except BaseException:
            self.close()
            raise

    @property
    def finished(self) -> bool:
        """Whether the earlier run was known to have written everything."""
        return any(not checkpoint.tag for checkpoint in self._checkpoints)

    def refuse_unfinished(self, lines: Path) -> None:
        """Refuse to write over the rows of a job that could go on."""
        if self._checkpoints and not self.finished:
            done = min(sum(1 for _ in _whole_lines(lines)) - 1, self._checkpoints[-1].rows)
            if 0 < done != self._begun.get("rows"):
                raise InputError(
                    f"{lines} holds {done} of the {self._begun.get('rows')} rows of an unfinished job: add "
                    f"--resume to go on; {AFRESH}"
                )

    def resume(self, lines: Path | None, mark: str, strict: bool) -> int:
        """Go to the last checkpoint that `lines` bears out, and give the size of the lines up to it.

        A finished output that is no longer CSV has no `lines` to count.
        """
        if lines is None:
            self._check_job()
        size, self.reached = (0, self._checkpoints[-1]) if lines is None else self._borne_out(lines)
        for other in self.reached.marks if strict else self.reached.marks[-1:]:
            if other != mark:
                raise self._refusal(f"another model (mark {other or 'none'}, and now {mark or 'none'})")
        return size

    def record(self, lines: bytes, rows: int, mark: str) -> Checkpoint:
        """Say that these lines are about to be written. The checkpoint is `reached` once they are."""
        self._hmac.update(lines)
        coming = self.reached.later(self.reached.rows + rows, _tag(self._hmac), mark)
        self._write([self.reached, coming] if self.reached.tag else [coming])
        return coming

    def finish(self) -> None:
        """Forget all that follows from the predictions."""
        self._write([self.reached._replace(tag="")])

    def close(self) -> None:
        self._file.close()

    def _lock(self) -> None:
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(f"another job is writing {self._output}; wait for it, or stop it") from None
            except OSError:
                pass  # Some network file systems have no locks.

    def _read(self) -> None:
        *lines, rest = self._file.read().rstrip(b"\0").split(b"\n")
        opening = json.dumps({"format": _FORMAT}).encode()[:-1]
        if not lines and opening.startswith(rest[: len(opening)]):
            return
        try:
            self._begun = begun = json.loads(lines[0])
            if begun["format"] != _FORMAT:
                raise ValueError
            if (version := begun["version"]) == _VERSION:
                stored = begun["checkpoints"]
                self._checkpoints = [Checkpoint(int(r), str(t), [*map(str, m)]) for r, t, m in stored]
            elif version == 1:
                last = Checkpoint()
                for rows, _, crc, mark in (line.decode().split(" ") for line in lines[1:]):
                    self._checkpoints.append(last := last.later(int(rows), f"{int(crc, 16):08x}", mark))
        except (ValueError, LookupError, TypeError):
            raise InputError(f"{self._path} is not the journal of a job; {AFRESH}") from None
        if version not in (1, _VERSION):
            raise InputError(f"{self._path} was written by another release; {AFRESH}")
        self.version = version

    def _borne_out(self, lines: Path) -> tuple[int, Checkpoint]:
        due = {checkpoint.rows: checkpoint for checkpoint in self._checkpoints}
        found, running = (0, Checkpoint()), self._hmac.copy()
        size = crc = rows = 0
        changed = InputError(f"cannot resume {lines}: it has been changed; {AFRESH}")
        for rows, line in enumerate(_whole_lines(lines)):
            running.update(line)
            size, crc = size + len(line), zlib.crc32(line, crc)
            if rows and (checkpoint := due.get(rows)):
                # Other rows give other tags, and are the likelier cause.
                self._check_job()
                if checkpoint.tag not in ("", f"{crc:08x}" if self.version == 1 else _tag(running)):
                    raise changed
                found, self._hmac = (size, checkpoint._replace(tag=_tag(running))), running.copy()
        # Whole lines are gone that were safely written, and there is no telling which.
        if 0 < rows < min(due, default=0) and size == lines.stat().st_size:
            raise changed
        return found

    def _check_job(self) -> None:
        for name, value in self._job.stored(self.version).items():
            if self._begun.get(name) != value:
                raise self._refusal(_DIFFERENCES[name])

    def _refusal(self, difference: str) -> InputError:
        return InputError(f"cannot resume {self._output}: it was begun with {difference}; {AFRESH}")

    def _write(self, checkpoints: Sequence[Checkpoint]) -> None:
        """One short write at the start, which a kill cannot cut. A reader heeds only the first line."""
        fields = {"format": _FORMAT, "version": _VERSION, **self._job.stored(_VERSION)}
        rest = memoryview(json.dumps(fields | {"checkpoints": checkpoints}).encode() + b"\n")
        with writing(self._path):
            self._file.seek(0)
            while rest:
                rest = rest[self._file.write(rest) :]
            self._file.truncate()
            os.fsync(self._file.fileno())


def _tag(running: hmac.HMAC) -> str:
    return running.hexdigest()[:16]
