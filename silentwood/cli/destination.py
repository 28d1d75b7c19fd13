"""Where `predict` puts its lines: standard output, or a file with the journal that lets a job go on."""

import io
import os
import sys
from contextlib import ExitStack
from pathlib import Path

from silentwood.cli.journal import AFRESH, Identity, JobJournal, journal_of
from silentwood.cli.output_formats import OutputFormat
from silentwood.errors import InputError, writing
from silentwood.rows.options import Note

# A pipe takes a write of up to 4096 bytes whole or not at all.
_PIECE_BYTES = 4096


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

    def _put(self, text: str) -> None:
        with writing("standard output"):
            sys.stdout.write(text)
            sys.stdout.flush()


class OutputFile:
    """A file that ends at a whole line, or is cut back to one when its job goes on.

    Only plain CSV can be cut back. For any other format, the `lines` wait in FILE.partial until all are in.
    """

    def __init__(self, path: Path) -> None:
        if path.exists() and not path.is_file():
            raise InputError(f"-o takes a regular file, which {path} is not; for a pipe, use standard output")
        try:
            self._format = OutputFormat(path)
        except InputError as error:
            if not journal_of(path).exists():
                raise
            raise InputError(
                f"{error}. {path} was begun as CSV: to go on with it, rename it and {journal_of(path)} alike"
            ) from None
        self._path = path
        self.lines = path if self._format.plain else path.with_name(f"{path.name}.partial")
        self.advice = f"which are in {self.lines}; add --resume to go on"
        self._files = ExitStack()
        self._complete = False

    @property
    def done(self) -> int:
        return self._journal.reached.rows

    def open(self, job: Identity, header: str, mark: str, resume: bool, strict: bool, note: Note) -> None:
        """Begin the job, or go on with it. A refusal leaves every file as it was."""
        path, plain = self._path, self._format.plain
        if not journal_of(path).exists():
            if resume and path.exists() and path.stat().st_size:
                raise InputError(
                    f"cannot resume {path} without {journal_of(path)}, which -o writes; {AFRESH}"
                )
            if not plain and self.lines.exists():
                raise InputError(f"{self.lines} is in the way, and has no journal to resume by; {AFRESH}")
        journal = self._journal = JobJournal(path, job)
        self._files.callback(journal.close)
        # Beside a journal of version 1, the file is CSV whatever its name.
        found = path if journal.version == 1 and not self.lines.exists() else self.lines
        size = 0
        converted = journal.finished and not plain and path.exists()
        if resume:
            size = journal.resume(None if converted else found, mark, strict)
        else:
            journal.refuse_unfinished(found)
        if self.done:
            unknown = "" if mark else "; the server gives no mark, so a retrained model would go unnoticed"
            note(f"{path} has {self.done} of {job.rows} rows already{unknown}")
            self._complete = converted or (plain and journal.finished)
            if self._complete:
                return
        elif resume and found.exists() and found.stat().st_size > len(header.encode()):
            note(f"none of the rows in {found} can be vouched for, so the job starts again")
        if found != self.lines and found.exists():
            found.rename(self.lines)
        flags, mode = os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o666 if plain else 0o600
        self._output = self._files.enter_context(os.fdopen(os.open(self.lines, flags, mode), "ab", 0))
        self._output.truncate(size)
        self.write("" if self.done else header, mark)

    def write(self, text: str, mark: str) -> None:
        """All of it, or none."""
        journal, lines = self._journal, text.encode()
        size, rest = os.fstat(self._output.fileno()).st_size, memoryview(lines)
        coming = journal.record(lines, text.count("\n") if size else 0, mark)
        with writing(self.lines):
            try:
                while rest:
                    rest = rest[self._output.write(rest) :]
            finally:
                if rest:
                    self._output.truncate(size)
            # The journal remembers only two runs, so this one must outlast a power cut before the next.
            os.fsync(self._output.fileno())
        journal.reached = coming

    def finish(self) -> None:
        """Call once every row is written."""
        if not self._complete:
            self._output.close()
            if not self._format.plain:
                self._format.convert(self.lines)
            self._journal.finish()
        if not self._format.plain:
            self.lines.unlink(missing_ok=True)

    def close(self) -> None:
        self._files.close()
