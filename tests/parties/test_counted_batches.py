"""A booking that declares its rows: what it shows, what it spends, and what it can read."""

from dataclasses import replace

import numpy as np
import pytest

from silentwood import ProtocolError, RefusedError
from silentwood.parties.server.offers import Offer
from silentwood.protos.silentwood_pb2 import ClientMessage
from support import quick
from support.tampering import rewritten
from support.wiretap import Case, shrink_rings

pytestmark = pytest.mark.usefixtures("small_keys")
MODEL = quick.forest(1)
X = quick.rows(1024, 1)


def declaring(batch, rows):
    """The batch's booking, with another count."""
    return rewritten("client", *batch.start(), lambda _, booking: setattr(booking, "rows", rows))


def left(server, client=""):
    with pytest.raises(RefusedError) as refusal:
        server.budget.check(client, 1 << 40)
    return refusal.value.left


@pytest.mark.parametrize("size", ["short", "full"])
def test_the_count_is_declared_only_to_a_server_that_counts_it(size):
    for budget in (None, 1 << 20):
        client, bookings = quick.greeted(quick.server(MODEL, budget=budget)), []
        for count in (1, 700):
            (message,) = client.ask_batch(client.encode(X[:count]), size=size).start()
            bookings.append(ClientMessage.FromString(message).booking)
        if budget:
            assert [booking.rows for booking in bookings] == [1, 700]
        else:
            assert bookings[0] == bookings[1] and not bookings[0].HasField("rows")


def test_a_batch_spends_its_rows_from_its_booking_and_gets_them_back_if_it_is_never_computed():
    server = quick.server(MODEL, budget=1000)
    client, session, other = quick.greeted(server), server.session(), server.session()
    batch = quick.converse(client.ask_batch(client.encode(X[:300])), session)
    assert batch.scores[:, 0].tolist() == quick.expected(MODEL, X[:300]).tolist() and left(server) == 700
    session.receive(*client.ask_batch(client.encode(X[:500])).start())
    batch = client.ask_batch(client.encode(X[:201]))
    with pytest.raises(RefusedError) as refusal:
        other.receive(*batch.start())
    with pytest.raises(RefusedError, match=r"200 left .* counts as 201; try again in 3\d\d\d s") as told:
        batch.receive(other.refusal(refusal.value))
    assert (told.value.reason, told.value.left) == ("over_budget", 200)
    session.close()
    assert (left(server), left(server, "another")) == (700, 1000)
    with pytest.raises(RefusedError, match="ask about fewer rows"):
        other.receive(*client.ask_batch(client.encode(X)).start())


@pytest.mark.parametrize("rows", [0, 1025, 2**32 - 1])
@pytest.mark.parametrize("budget", [None, 1 << 70])
def test_a_count_that_no_such_batch_has_is_refused(rows, budget):
    server = quick.server(MODEL, budget=budget)
    client = quick.greeted(server)
    with pytest.raises(ProtocolError, match=f"declares {rows} rows, and this batch holds 1 to 1024"):
        server.session().receive(declaring(client.ask_batch(client.encode(X[:1])), rows))


@pytest.mark.parametrize("size", ["short", "full"])
@pytest.mark.parametrize("decides", ["", "band"])
def test_a_client_that_fills_every_slot_reads_only_the_rows_that_it_declared(size, decides, monkeypatch):
    """It asks in turn about rows whose answers are all 0, and all 1. A label can match by chance."""
    shrink_rings(monkeypatch)
    model = Case(decides=decides).model()
    server = quick.server(replace(model, base=model.base if decides else np.zeros(1)), budget=1000)
    client, session, right = quick.greeted(server), server.session(), []
    rows = client.batches[size].layout.rows
    for value, answer in [(-1e30, 0), (1e30, 1)] * 4:
        batch = client.ask_batch(client.encode(np.full((rows, 1), value)), size=size)
        (booked,) = session.receive(declaring(batch, 3))
        batch.declares = False
        batch.start = lambda batch=batch, booked=booked: batch.receive(booked)
        right.append(quick.converse(batch, session).scores[:, 0] == answer)
    right = np.array(right)
    assert right[:, :3].all() and left(server) == 1000 - 8 * 3
    assert right[:, 3:].mean() < 0.85 if decides else not right[:, 3:].any()


def test_a_replica_that_passes_over_the_count_is_not_sent_the_batch():
    server = quick.server(MODEL, budget=1 << 20)
    client = quick.greeted(server)
    batch = client.ask_batch(client.encode(X), size="full")
    booking = rewritten("client", *batch.start(), lambda _, body: body.ClearField("rows"))
    with pytest.raises(RefusedError, match="would count this batch as 16384 rows") as refusal:
        batch.receive(*server.session().receive(booking))
    assert refusal.value.reason == "no_bulk"


def test_a_client_that_leaves_while_its_batch_is_planned_has_its_rows_back_at_once(monkeypatch):
    """A plan can take minutes, and is finished even for a client that has gone."""
    server, meanwhile = quick.server(MODEL, budget=1000), []
    client, session = quick.greeted(server), server.session()

    def prepare(offer, backend):
        meanwhile.append(left(server))
        session.close()
        meanwhile.append(left(server))

    monkeypatch.setattr(Offer, "prepare", prepare)
    assert session.receive(*client.ask_batch(client.encode(X[:600])).start()) == []
    assert (meanwhile, left(server)) == ([400, 1000], 1000)
