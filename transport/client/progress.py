"""How far a job has come, and three ways to show it: in a terminal, in a notebook and in a log."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import NamedTuple

from silentwood.rows.options import Note

_STAGES = {
    "keys": "setting up",
    "sending": "encrypting and sending",
    "waiting": "waiting for the server",
    "replying": "replying",
    "done": "decrypting",
}
_WIDTH = 20
_LOG_SECONDS = (5.0, 60.0)


class BatchStatus(NamedTuple):
    """A batch under way. It has been in its `stage` for `seconds`, and has done a `share` of it, if known."""

    number: int
    stage: str
    share: float | None
    seconds: float

    def __str__(self) -> str:
        extent = f"{self.seconds:.0f} s" if self.share is None else f"{self.share:.0%}"
        return f"batch {self.number}: {_STAGES.get(self.stage, self.stage)}, {extent}"


class Status(NamedTuple):
    """`done` of `total` rows are answered."""

    done: int
    total: int
    batches: tuple[BatchStatus, ...] = ()

    def __str__(self) -> str:
        return "; ".join([f"{self.done}/{self.total} rows", *map(str, self.batches)])


ShowStatus = Callable[[Status], object]


def shown(progress: bool | ShowStatus) -> AbstractContextManager[ShowStatus | None]:
    """What `progress=` asks for: nothing, the caller's own function, or a bar on stderr."""
    if callable(progress):
        return nullcontext(progress)
    if not progress:
        return nullcontext()
    return _bars() if sys.stderr.isatty() else _line()


def logged(note: Note) -> Callable[[object], None]:
    """A note now and then, at first sooner, for work that has no bar."""
    pause, longest = _LOG_SECONDS
    last = time.monotonic()

    def show(status: object) -> None:
        nonlocal last, pause
        if time.monotonic() - last >= pause:
            last, pause = time.monotonic(), min(2 * pause, longest)
            note(f"so far, {status}")

    return show


@contextmanager
def _line() -> Iterator[ShowStatus]:
    """One line that rewrites itself, which a notebook shows with no widget."""
    start, last = time.monotonic(), ""

    def show(status: Status) -> None:
        nonlocal last
        filled = _WIDTH * status.done // max(1, status.total)
        line = f"[{'#' * filled:.<{_WIDTH}}] {time.monotonic() - start:.0f} s, {status}"
        if line != last:
            print(f"\r{line:<{len(last)}}", end="", file=sys.stderr, flush=True)
            last = line

    try:
        yield show
    finally:
        if last:
            print(file=sys.stderr)


@contextmanager
def _bars() -> Iterator[ShowStatus]:
    """A bar for the rows, and one for each batch, which pulses while the server computes."""
    from rich import progress
    from rich.console import Console, Group
    from rich.live import Live

    console, words = Console(stderr=True, soft_wrap=True), progress.TextColumn
    rows = progress.Progress(
        progress.BarColumn(_WIDTH),
        progress.MofNCompleteColumn(),
        words("rows,"),
        progress.TimeElapsedColumn(),
        words("so far, about"),
        progress.TimeRemainingColumn(),
        words("to go"),
        console=console,
        speed_estimate_period=math.inf,  # Batches may be hours apart.
    )
    batches = progress.Progress(
        progress.BarColumn(_WIDTH), words("{task.description}", markup=False), console=console
    )
    tasks: dict[tuple[int, bool], progress.TaskID] = {}

    def show(status: Status) -> None:
        if not rows.tasks:
            # The pace is measured from here, which leaves out the rows of an earlier run.
            rows.advance(rows.add_task("", total=status.total, completed=status.done), 0)
        rows.update(rows.task_ids[0], completed=status.done)
        current = {(batch.number, batch.share is None): batch for batch in status.batches}
        for gone in tasks.keys() - current.keys():
            batches.remove_task(tasks.pop(gone))
        for name, batch in current.items():
            if name not in tasks:
                tasks[name] = batches.add_task("", total=None if batch.share is None else 1)
            batches.update(tasks[name], description=str(batch), completed=batch.share or 0)

    # Lines bound for the same terminal go above the bars. Those bound for a file must be left alone.
    above = sys.stdout.isatty()
    with Live(
        Group(rows, batches), console=console, transient=True, refresh_per_second=5, redirect_stdout=above
    ):
        yield show
