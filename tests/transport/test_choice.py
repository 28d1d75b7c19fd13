"""How a job's rows are divided among full batches, short ones and single rows, from the offers alone."""

import heapq
from dataclasses import replace

import numpy as np
import pytest

from silentwood import InputError
from silentwood.circuits.manifest import Manifest
from silentwood.parties import Client
from silentwood.parties.terms import write_manifest
from silentwood.protos import silentwood_pb2 as wire
from silentwood.transport.client import choice
from silentwood.transport.client.costs import break_even
from support import quick

FULL, SHORT = 16384, 1024
# The benchmarks' features and scores.
BENCHMARKS = [
    (57, 1),
    (33, 1),
    (30, 1),
    (13, 5),
    (21, 1),
    (32, 1),
    (16, 1),
    (40, 1),
    (29, 1),
    (10, 1),
    (64, 10),
]


def offered(features=16, outputs=1, bits=32, circuits=("bulk", "bulk-short"), blocks=1, **fields):
    schema = replace(quick.forest(features).schema, outputs=outputs, bits=bits)
    first, client = write_manifest(Manifest(schema, "packed", 28, blocks)), Client()
    others = [wire.Offer(circuit=circuit, scale_bits=28, blocks=1) for circuit in circuits]
    client._agree(wire.Offers(manifest=first, others=others, **fields), True)
    return client


def chosen(client, count, bulk=None, notes=None):
    spans = choice.choose(client, range(7, 7 + count), bulk, ([] if notes is None else notes).append)
    assert [7, *(span.stop for span in spans)] == [*(span.start for span in spans), 7 + count]
    return {span.size: span.rows for span in spans}


@pytest.mark.parametrize(("features", "outputs"), [*BENCHMARKS, (1, 1), (500, 1)])
def test_a_few_rows_go_singly_a_thousand_in_a_short_batch_and_a_full_one_is_filled(features, outputs):
    client = offered(features, outputs)
    assert [chosen(client, count) for count in (0, 1, 20)] == [{}, {None: 1}, {None: 20}]
    assert chosen(client, 1000) == {"short": 1000} and chosen(client, FULL) == {"full": FULL}
    assert break_even(client.batches["short"], [*client.batches.values(), client.terms], client.terms) > (
        choice._FEW_ROWS
    )


@pytest.mark.parametrize("bits", [32, 64])
def test_on_the_deep_ring_a_short_batch_holds_two_thousand(bits):
    client = offered(30, bits=bits, circuits=("bulk-deep", "bulk-deep-short"))
    assert chosen(client, 2000) == {"short": 2000} and client.short_batch_rows == 2 * SHORT


def test_a_tail_takes_the_way_that_suits_it_and_the_note_says_so():
    client, notes = offered(), []
    assert chosen(client, FULL + 3) == {"full": FULL, None: 3}
    assert chosen(client, FULL + 2000) == {"full": FULL, "short": 2000}
    assert chosen(client, FULL + 12_000) == {"full": FULL + 12_000}
    assert chosen(client, 2 * FULL + SHORT + 3, notes=notes) == {"full": 2 * FULL, "short": SHORT, None: 3}
    assert notes == [
        "33,792 rows go in bulk, in 2 batches of up to 16,384, and in 1 short batch of up to 1,024, and the "
        "last 3 one by one"
    ]


def test_a_model_of_many_blocks_needs_more_rows_for_a_batch():
    assert chosen(offered(), 100) == {"short": 100} and chosen(offered(blocks=40), 100) == {None: 100}


def test_the_option_chooses_among_the_ways():
    client, count = offered(), FULL + 3
    assert chosen(client, count, True) == {"full": FULL, "short": 3} and chosen(client, 1, True) == {
        "short": 1
    }
    for bulk, size in (False, None), ("short", "short"), ("full", "full"):
        assert chosen(client, count, bulk) == {size: count}


def test_either_size_serves_without_the_other():
    for circuit, size, lacking in ("bulk", "full", "short"), ("bulk-short", "short", "full"):
        client = offered(circuits=[circuit])
        assert [chosen(client, count) for count in (1, 1000, FULL)] == [{None: 1}, {size: 1000}, {size: FULL}]
        with pytest.raises(InputError, match=f"in {lacking} batches: the server does not offer it"):
            chosen(client, 1000, lacking)


def test_without_an_offer_rows_go_one_by_one_unless_bulk_is_demanded():
    client, notes = offered(circuits=()), []
    assert chosen(client, FULL, notes=notes) == {None: FULL}
    assert f"does not offer it; that moves {FULL * client.terms.query_bytes / 1e9:.1f} GB" in notes[0]
    with pytest.raises(InputError, match="cannot go in bulk"):
        chosen(client, FULL, True)


def test_a_budget_changes_the_choice_only_where_a_batch_would_spend_its_whole_size():
    assert chosen(offered(budgeted=True, budget=5000), 2000) == {"short": 2000}
    client, notes = offered(circuits=["bulk"], budgeted=True), []
    assert chosen(client, FULL + 2000, notes=notes) == {"full": FULL, None: 2000}
    assert "a batch would spend 16,384 of the server's budget" in notes[1]
    assert chosen(client, 2000, True) == {"full": 2000}


def simulated(client, rows_by_size, batch_seconds):
    """Two queries in flight, over a link of 50 Mbit/s and 40 ms, to a server that takes them in turn."""
    link, server, lanes = 0.0, 0.0, [0.0, 0.0]
    for size, rows in rows_by_size.items():
        terms = client.batches[size] if size else client.terms
        link += sum(terms.sizes["keys"]) / 6.25e6
        for _ in range(-(-rows // terms.layout.rows)):
            link = max(link, heapq.heappop(lanes)) + terms.query_bytes / 6.25e6
            server = max(server, link) + (batch_seconds if size else 0.09)
            heapq.heappush(lanes, server + 0.08)
    return max(lanes)


@pytest.mark.parametrize("batch_seconds", [4, 6, 8])
def test_on_a_simulated_link_the_choice_is_within_a_third_of_the_best_way(batch_seconds):
    client = offered()
    edges = [k * SHORT + more for k in (1, 4, 5, 6, 7, 16, 21, 22) for more in (1, 30, 60)]
    for count in {*np.geomspace(1, 100_000, 60).astype(int).tolist(), *range(40, 70), *edges}:
        ways = ["full", "short", *[None] * (count < 1000)]
        best = min(simulated(client, {size: count}, batch_seconds) for size in ways)
        assert simulated(client, chosen(client, count), batch_seconds) < 4 / 3 * best, count
