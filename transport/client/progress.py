"""How far a job has come, and three ways to show it: in a terminal, in a notebook and in a log."""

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


class Batch(NamedTuple):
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
    batches: tuple[Batch, ...] = ()

    def __str__(self) -> str:
        return "; ".join([f"{self.done}/{self.total} rows", *map(str, self.batches)])


Show = Callable[[Status], object]


def shown(progress: bool | Show) -> AbstractContextManager[Show | None]:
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
def _line() -> Iterator[Show]:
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
def _bars() -> Iterator[Show]:
    """A bar for the rows, and one for each batch, which pulses while the server computes."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskID, TextColumn

    bars = Progress(
        BarColumn(_WIDTH),
        TextColumn("{task.description}", markup=False),
        console=Console(stderr=True, soft_wrap=True),
        transient=True,
        refresh_per_second=5,
        # Lines bound for the same terminal go above the bar. Those bound for a file must be left alone.
        redirect_stdout=sys.stdout.isatty(),
    )
    rows = bars.add_task("", total=None)
    batches: dict[tuple[int, bool], TaskID] = {}
    start = time.monotonic()
    reached: list[tuple[int, float]] = []

    def show(status: Status) -> None:
        now = time.monotonic()
        if not reached or status.done != reached[-1][0]:
            reached[1:] = [(status.done, now)]
        (before, _), (done, when) = reached[0], reached[-1]
        text = f"{done}/{status.total} rows, {_clock(now - start)}"
        if before < done < status.total:
            left = (when - start) * (status.total - done) / (done - before) - (now - when)
            text += f", about {_clock(max(0, left))} to go"
        bars.update(rows, description=text, completed=done, total=status.total)
        current = {(batch.number, batch.share is None): batch for batch in status.batches}
        for gone in batches.keys() - current.keys():
            bars.remove_task(batches.pop(gone))
        for name, batch in current.items():
            if name not in batches:
                batches[name] = bars.add_task("", total=None if batch.share is None else 1)
            bars.update(batches[name], description=str(batch), completed=batch.share or 0)

    with bars:
        yield show


def _clock(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{rest:02}"
