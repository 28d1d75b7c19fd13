"""The quickest mixture of full batches, short ones and single rows for a count of rows.

The server sees which offers a client uses, so nothing is measured here. Each offer gets a *nominal* time from
its public sizes: its bytes and round trips on an ordinary link, and the server's work for an ordinary model.
A quicker link, or a dearer model, would call for fewer batches than this chooses, and a slower link for more.

With 16 features, a row adds 0.17 s, a short batch 5.6 s and a full one 35 s. The first of each adds its keys.
"""

from bisect import bisect_left
from collections.abc import Sequence

from silentwood.fhe.codec import fresh_size
from silentwood.parties.terms import Terms

_LINK_BYTES_A_SECOND = 50e6 / 8
_ROUND_TRIP_SECONDS = 0.04
# The server's time on two cores, for forests of 100 trees. A batch's is for each feature at 32 bits on the
# smaller ring, which takes that many bytes of a full batch. Fewer features or bits do not make trees smaller.
_ROW_SECONDS = 0.12
_FEATURE_SECONDS, _FEATURE_BYTES, _FEWEST_FEATURES = 0.35, 13.1e6, 16
# Each block of a row after the first shows thousands more paths.
_BLOCK_SECONDS = 30.0


def _computing(terms: Terms, single: Terms) -> float:
    """A short batch takes the server as long as a full one."""
    blocks = max(1, single.message.blocks)
    if not terms.batch:
        return _ROW_SECONDS * blocks
    schema = terms.message.schema
    digits = max(len(schema.features), _FEWEST_FEATURES) * max(schema.bits, 32) // 2
    size = digits * fresh_size(terms.layout.key_plans[0].parameters)
    return _FEATURE_SECONDS * size / _FEATURE_BYTES + _BLOCK_SECONDS * (blocks - 1)


def seconds(terms: Terms, single: Terms, queries: int) -> float:
    """For so many queries of an offer, with its keys. Two are under way at once: one sends, one computes."""
    if not queries:
        return 0.0
    sending, computing = terms.query_bytes / _LINK_BYTES_A_SECOND, _computing(terms, single)
    alone = sending + computing + _ROUND_TRIP_SECONDS * (len(terms.sent) + terms.batch)
    keys = sum(terms.sizes["keys"]) / _LINK_BYTES_A_SECOND + _ROUND_TRIP_SECONDS
    return keys + alone + (queries - 1) * max(sending, computing, alone / 2)


def quickest(offers: Sequence[Terms], single: Terms, count: int, filled: bool = False) -> list[int]:
    """The rows that each offer gets, where the larger come first. Only `filled` batches may be wanted."""

    def best(rest: Sequence[Terms], count: int) -> tuple[float, list[int]]:
        terms, *smaller = rest
        size = terms.layout.rows
        if not smaller:
            return seconds(terms, single, -(-count // size)), [count]
        plans = []
        for rows in (0, count - count % size) if filled else (0, count - count % size, count):
            time, others = best(smaller, count - rows)
            plans.append((time + seconds(terms, single, -(-rows // size)), [rows, *others]))
        return min(plans)

    return best(offers, count)[1]


def break_even(terms: Terms, offers: Sequence[Terms], single: Terms) -> int | None:
    """The fewest rows for which one of the `offers` is chosen, if it is for any that it holds."""
    counts, place = range(1, terms.layout.rows + 1), offers.index(terms)
    first = bisect_left(counts, True, key=lambda count: any(quickest(offers, single, count)[: place + 1]))
    return counts[first] if first < len(counts) else None
