"""Which of a job's rows go in batches.

The server sees the choice, so it follows from the options, the offers and the count of rows alone.
"""

from silentwood.errors import InputError
from silentwood.parties.client.party import Client
from silentwood.parties.terms import Terms
from silentwood.rows.options import Note

# A batch of 16,384 takes about as long as this many single rows. Both grow with the model.
FEWEST_ROWS = 200
_REFERENCE_ROWS = 16384


def break_even(single: Terms, bulk: Terms, first: bool = True) -> int:
    """The fewest rows for which a batch is both quicker and smaller. The `first` batch brings its keys."""
    size = bulk.query_bytes + first * sum(bulk.sizes["keys"]) - sum(single.sizes["keys"])
    return max(FEWEST_ROWS * max(1, bulk.layout.rows // _REFERENCE_ROWS), -(-size // single.query_bytes))


def cost_by_row(client: Client, count: int) -> str:
    """What so many rows move one by one, keys aside, for a note before the first is sent."""
    from rich.filesize import decimal

    single = count * client.terms.query_bytes
    cost = f"that moves {decimal(single)}"
    if client.bulk is None:
        return cost
    batched = -(-count // client.batch_rows) * client.bulk.query_bytes
    return f"{cost}, which is {single / batched:.1f} times the {decimal(batched)} of bulk"


def batched_rows(client: Client, count: int, bulk: bool | None, note: Note) -> int:
    """How many of `count` rows, from the first, go in batches. With `bulk` unset, a note explains."""
    if not bulk and (bulk is not None or count < FEWEST_ROWS):
        return 0
    offer = client.bulk
    if offer is None:
        if bulk:
            raise InputError(f"cannot go in bulk: {client.no_bulk}; leave out --bulk (bulk=True in Python)")
        cost = cost_by_row(client, count)
        note(f"the {count:,} rows go one by one, and not in bulk: {client.no_bulk}; {cost}")
        return 0
    if bulk:
        return count
    size = offer.layout.rows
    if break_even(client.terms, offer) > size:
        return 0
    full, tail = divmod(count, size)
    worthwhile = tail >= break_even(client.terms, offer, first=not full)
    # However short, a batch spends its whole size of a budget.
    batched = count if worthwhile and not client.budgeted else count - tail
    if batched:
        batches = -(-batched // size)
        rest = f", and the last {count - batched:,} one by one" if batched < count else ""
        note(f"{batched:,} rows go in bulk, in {batches} batch{'es' * (batches > 1)} of up to {size:,}{rest}")
    if worthwhile and batched < count:
        note(
            f"{tail:,} rows go one by one, since a batch would spend {size:,} of the server's budget; "
            f"{cost_by_row(client, tail)}; --bulk (bulk=True in Python) is quicker"
        )
    return batched
