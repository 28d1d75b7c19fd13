"""Which of a job's rows go in full batches, which in short ones, and which one by one.

The server sees the choice. So it follows from the options, the offers, the count of rows and the server's own
refusals alone: never from a value, a clock, or the keys that happen to be stored.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from silentwood.errors import InputError
from silentwood.parties.client.party import Client
from silentwood.parties.terms import BatchSize
from silentwood.rows.options import Note
from silentwood.transport.client.costs import quickest
from silentwood.transport.client.job_options import Bulk

# It is worth a note if so many go one by one.
MANY_ROWS = 200
# No batch is quicker than so few rows, so their job need not load the bulk circuit to find that out.
_FEW_ROWS = 32


class Span(NamedTuple):
    """The rows from `start` to before `stop`, in batches of one `size` or else one by one."""

    start: int
    stop: int
    size: BatchSize | None

    @property
    def rows(self) -> int:
        return self.stop - self.start


def allowed_sizes(client: Client, bulk: Bulk, refused: Collection[BatchSize] = ()) -> list[BatchSize]:
    return [size for size in client.batches if bulk in (None, True, size) and size not in refused]


def divide(
    client: Client, rows: range, bulk: Bulk, refused: Collection[BatchSize] = (), thrifty: bool = True
) -> list[Span]:
    """The quickest spans for those rows. With `bulk`, there must be one of the `allowed_sizes`.

    Where a batch spends its whole size of a budget, a `thrifty` choice sends none that is not filled.
    """
    if not bulk and (bulk is not None or len(rows) <= _FEW_ROWS):
        return [Span(rows.start, rows.stop, None)] if rows else []
    sizes: list[BatchSize | None] = [*allowed_sizes(client, bulk, refused), *(() if bulk else (None,))]
    offers = [client.batches[size] if size else client.terms for size in sizes]
    filled = thrifty and not bulk and client.budgeted and not client.budget
    spans, start = [], rows.start
    for size, count in zip(sizes, quickest(offers, client.terms, len(rows), filled), strict=True):
        spans += [Span(start, start + count, size)] if count else []
        start += count
    return spans


def choose(client: Client, rows: range, bulk: Bulk, note: Note) -> list[Span]:
    """A job's spans as it begins. With `bulk` unset, a note explains."""
    if bulk and not allowed_sizes(client, bulk):
        if isinstance(bulk, str):
            why = client.why_no(bulk)
            raise InputError(f"cannot go in {bulk} batches: {why}; leave out --batches (bulk= in Python)")
        raise InputError(f"cannot go in bulk: {client.no_bulk}; leave out --bulk (bulk=True in Python)")
    spans = divide(client, rows, bulk)
    if bulk is not None or not spans:
        return spans
    if spans[0].size:
        note(f"{sum(span.rows for span in spans if span.size):,} rows go in bulk, {described(client, spans)}")
    if (tail := spans[-1]).size is None and tail.rows >= MANY_ROWS:
        if client.bulk is None:
            cost = cost_by_row(client, tail.rows)
            note(f"the {tail.rows:,} rows go one by one, and not in bulk: {client.no_bulk}; {cost}")
        elif spans != divide(client, rows, bulk, thrifty=False):
            note(
                f"{tail.rows:,} rows go one by one, since a batch would spend {client.batch_rows:,} of the "
                f"server's budget; {cost_by_row(client, tail.rows)}; --bulk (bulk=True in Python) is quicker"
            )
    return spans


def _batches(client: Client, span: Span) -> int:
    assert span.size is not None
    return -(-span.rows // client.batches[span.size].layout.rows)


def described(client: Client, spans: Sequence[Span]) -> str:
    """How some spans go, the first of which is of batches."""
    parts = []
    for span in spans:
        if span.size is None:
            parts.append(f"the last {span.rows:,} one by one")
        else:
            count, rows = _batches(client, span), client.batches[span.size].layout.rows
            kind = "short batch" if span.size == "short" else "batch"
            parts.append(f"in {count} {kind}{'es' * (count > 1)} of up to {rows:,}")
    return ", and ".join(parts)


def cost_by_row(client: Client, count: int) -> str:
    """What so many rows move one by one, keys aside, for a note before the first is sent."""
    from rich.filesize import decimal

    single = count * client.terms.query_bytes
    cost = f"that moves {decimal(single)}"
    if client.bulk is None:
        return cost
    spans = divide(client, range(count), bulk=True)
    batched = sum(
        _batches(client, span) * client.batches[span.size].query_bytes for span in spans if span.size
    )
    return f"{cost}, which is {single / batched:.1f} times the {decimal(batched)} of bulk"
