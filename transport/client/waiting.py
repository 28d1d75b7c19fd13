"""The rows of a job that are not yet under way, and how each is to go.

They are divided among the offers as the job begins, and again when a batch is refused with nothing spent:

- If less is left of the budget than the batch has rows, those that fit are divided on their own. The rest are
  then refused in their turn, which ends the job with all of the budget used.
- If a replica would spend a batch's whole size, the client stops declaring its rows, and chooses accordingly.
- If that size of batch cannot be had, the job does without it from then on.
"""

from collections.abc import Iterator

from silentwood.parties.client.party import Client
from silentwood.parties.errors import RefusedError, UncountedError
from silentwood.parties.terms import BatchSize
from silentwood.rows.options import Note
from silentwood.transport.client.choice import Span, allowed_sizes, choose, cost_by_row, described, divide
from silentwood.transport.client.job_options import Bulk


class Waiting:
    """Spans in the order of their rows. Notes count rows from `origin`. Its user holds a lock."""

    def __init__(self, client: Client, rows: range, bulk: Bulk, note: Note, origin: int) -> None:
        self._client, self._rows, self._bulk, self._origin = client, rows, bulk, origin
        self._spans = choose(client, rows, bulk, note)
        self._refused: dict[BatchSize, int] = {}  # The first row for which each size was.

    @property
    def first(self) -> int | None:
        return self._spans[0].start if self._spans else None

    def take(self) -> Span:
        """The next row, or the next batch."""
        start, stop, size = self._spans.pop(0)
        end = min(stop, start + (self._client.batches[size].layout.rows if size else 1))
        if end < stop:
            self._spans.insert(0, Span(end, stop, size))
        return Span(start, end, size)

    def take_back(self, batch: Span, refusal: RefusedError, note: Note) -> bool:
        """Find another way for a batch that was refused before its first challenge, if there is one."""
        client, size, left = self._client, batch.size, refusal.left
        assert size is not None
        if refusal.reason == "over_budget" and client.budget and left is not None and left < batch.rows:
            if left:
                self._divide_again(batch, cut=batch.start + left)
                last = batch.start + left - 1 + self._origin
                note(f"the server's budget has {left:,} rows left, which is enough up to row {last}")
            return left > 0
        if isinstance(refusal, UncountedError):
            client.budget = 0
            self._divide_again(batch)
            note(self._told(batch.start, refusal.detail))
            return True
        # A replica that has no short batches may lack a full one too, if that is larger than its budget.
        absent = refusal.reason == "stale_manifest" and (size == "short" or client.budgeted)
        if not (absent or refusal.reason in ("no_bulk", "over_budget")):
            return False
        if self._bulk and not allowed_sizes(client, self._bulk, {size, *self._refused}):
            return False
        told = self._refused.get(size, self._rows.stop)
        self._refused[size] = min(told, batch.start)
        self._divide_again(batch)
        if batch.start < told:
            note(self._told(batch.start, f"the server has no {size} batch now" if absent else str(refusal)))
        return True

    def _divide_again(self, batch: Span, cut: int = -1) -> None:
        self._spans = [
            span
            for rows in _runs(sorted((batch, *self._spans)))
            for part in ((range(rows.start, cut), range(cut, rows.stop)) if cut in rows else (rows,))
            for span in divide(self._client, part, self._bulk, self._refused)
        ]

    def _told(self, start: int, why: str) -> str:
        rest, opening = range(start, self._rows.stop), f"from row {start + self._origin} the rows go"
        spans = divide(self._client, rest, self._bulk, self._refused)
        if spans[0].size:
            return f"{opening} {described(self._client, spans)}: {why}"
        cost = cost_by_row(self._client, len(rest))
        return f"{opening} one by one: {why}; {cost}; --bulk (bulk=True in Python) rules that out"


def _runs(spans: list[Span]) -> Iterator[range]:
    """Neighbours are joined. Between two runs are rows that are under way, or answered."""
    run = range(spans[0].start, spans[0].start)
    for span in spans:
        if span.start != run.stop:
            yield run
        run = range(run.start if span.start == run.stop else span.start, span.stop)
    yield run
