"""The short offer beside the full one: who is shown it, which pins cover it, and when it is taken."""

import pytest

from silentwood import InputError, RefusedError
from silentwood.protos import silentwood_pb2 as wire
from support import quick
from support.tampering import rewritten

pytestmark = pytest.mark.usefixtures("small_keys")
MODEL = quick.forest(1)
X = quick.rows(1025, 1)
FULL, SHORT = 16384, 1024


def circuits(answer):
    return [offer.circuit for offer in wire.ServerMessage.FromString(answer).offers.others]


def as_first_released(server, **options):
    """A client that is greeted as one without short batches is, and what the server said to it."""
    client = quick.client(**options)
    greeting = client.greet()
    hello = rewritten("client", *greeting.start(), lambda _, body: body.ClearField("understands"))
    (answer,) = server.session().receive(hello)
    greeting.receive(answer)
    return client, answer


def pinned(server, digest):
    return quick.greeted(server, lambda: quick.client(expect=digest))


@pytest.mark.parametrize(("budget", "shown"), [(None, ["bulk"]), (FULL, ["bulk"]), (FULL - 1, [])])
def test_only_a_client_that_understands_it_is_shown_the_short_offer_and_the_budget(budget, shown):
    server = quick.server(MODEL, budget=budget)
    client, answer = as_first_released(server)
    assert (circuits(answer), client.budgeted, client.budget) == (shown, bool(budget), 0)
    assert client.digest == server.edition.widest.basic_digest != server.edition.widest.digest
    (answer,) = server.session().receive(*quick.client().greet().start())
    assert circuits(answer) == ["bulk", "bulk-short"]
    assert quick.greeted(server).budget == (budget or 0)


def test_a_pin_allows_just_the_offers_that_it_covers():
    server = quick.server(MODEL)
    offers = server.edition.widest
    for digest, sizes in [
        (offers.digest, ["full", "short"]),
        (offers.basic_digest, ["full"]),
        (server.terms.digest.hex(), []),
    ]:
        assert list(pinned(server, digest).batches) == sizes
    client = pinned(server, offers.basic_digest)
    assert (
        client.digest == offers.basic_digest and client.ask_batch(client.encode(X[:1]))._terms is client.bulk
    )
    with pytest.raises(InputError, match="does not cover short batches"):
        client.ask_batch(client.encode(X[:1]), size="short")
    assert as_first_released(server, expect=offers.basic_digest)[0].batch_rows == FULL
    with pytest.raises(RefusedError, match=r"the digest for 0\.2"):
        as_first_released(server, expect=offers.digest)
    with pytest.raises(RefusedError, match="not the expected"):
        pinned(quick.server(MODEL, revision="2"), offers.basic_digest)


def test_rows_take_the_smallest_batch_that_holds_them_and_each_size_has_keys_of_its_own():
    server, moved = quick.server(MODEL), []
    client, session = quick.greeted(server), server.session()
    assert (client.batch_rows, client.short_batch_rows) == (FULL, SHORT)
    for count, keys in (1, 1), (SHORT, 1), (SHORT + 1, 2):
        log = []
        batch = quick.converse(client.ask_batch(client.encode(X[:count])), session, log)
        assert batch.scores[:, 0].tolist() == quick.expected(MODEL, X[:count]).tolist()
        assert len(server.keys) == keys
        moved.append([len(m) for sender, m in log if sender == "client" and not _is_keys(m)])
    assert moved[0] == moved[1] and 4 * sum(moved[0]) < sum(moved[2])
    for size, told in ("short", "holds 1 to 1024 rows, not 1025"), ("tiny", "'short' or 'full'"):
        with pytest.raises(InputError, match=told):
            client.ask_batch(client.encode(X), size=size)


def _is_keys(message):
    return wire.ClientMessage.FromString(message).HasField("keys")


def test_a_short_batch_is_offered_where_a_full_one_has_no_room():
    server = quick.server(MODEL, bulk_disk_bytes=10 << 20)
    assert server.edition.widest.no_bulk.startswith("no full batches: a batch takes 13 MiB of disk")
    assert circuits(as_first_released(server)[1]) == []
    client = quick.greeted(server)
    assert (client.batch_rows, client.no_bulk) == (SHORT, "")
    assert quick.converse(client.ask_batch(client.encode(X[:2])), server.session()).done
