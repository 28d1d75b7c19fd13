"""What a job does when a batch does not fit its budget, or a size of batch cannot be had."""

import asyncio

import pytest

import silentwood
from silentwood import ModelError, RefusedError
from silentwood.parties.server.exchange import Exchange
from support import quick
from support.streams import metric

pytestmark = pytest.mark.usefixtures("small_keys")
MODEL = quick.forest(1)
X = quick.rows(20_000, 1)
RIGHT = quick.expected(MODEL, X).tolist()
TOKEN = "t" * 16


def counts(server):
    return [metric(server, f"{name}_total") for name in ("batches", "short_batches", "queries")]


@pytest.mark.parametrize(
    ("bulk", "in_flight", "budget", "sent"),
    [(None, 2, 1026, [1, 1, 2]), (True, 4, 1026, [1, 0, 0]), ("short", 4, 1500, [2, 2, 0])],
)
def test_a_job_that_is_larger_than_the_budget_gets_all_of_it_and_stops(bulk, in_flight, budget, sent):
    with (
        quick.serve(MODEL, tokens={"a": TOKEN}, budget=budget) as server,
        quick.connect(server.address, token=TOKEN, _note=(notes := []).append) as remote,
    ):
        with pytest.raises(RefusedError, match=f"spent its budget of {budget}") as refusal:
            remote.predict(X, bulk=bulk, in_flight=in_flight)
        assert refusal.value.finished.tolist() == RIGHT[:budget] and counts(server) == sent
    assert notes[-1].endswith(f"enough up to row {budget - 1}")


def test_jobs_share_a_budget_that_is_below_a_full_batch():
    async def ask(address):
        options = {"token": TOKEN, "_keyring": quick.QuickKeyring, "_note": len}
        async with silentwood.connect_async(address, **options) as remote:
            return [*await remote.predict(X[:400]), *await remote.predict(X[400:900])]

    with quick.serve(MODEL, tokens={"a": TOKEN}, budget=900) as server:
        assert asyncio.run(ask(server.address)) == RIGHT[:900] and counts(server) == [2, 2, 0]


def unplannable():
    raise ModelError("no room for flooding")


@pytest.mark.slow
@pytest.mark.parametrize("bulk", [None, True])
@pytest.mark.parametrize("fault", ["plan", "replica"])
def test_where_short_batches_fail_a_full_one_takes_their_rows(bulk, fault):
    with quick.serve(MODEL) as server, quick.connect(server.address, _note=(notes := []).append) as remote:
        offers = server._servicer._server.edition.widest
        if fault == "plan":
            offers.batches["short"]._compile = unplannable
        else:
            del offers.batches["short"]
        assert remote.predict(X[:500], bulk=bulk).tolist() == RIGHT[:500] and counts(server) == [1, 0, 0]
        assert notes[-1].startswith("from row 0 the rows go in 1 batch of up to 16,384: the server ")
        with pytest.raises(RefusedError):
            remote.predict(X[:500], bulk="short")


def test_where_full_batches_fail_short_ones_take_their_rows():
    with quick.serve(MODEL) as server, quick.connect(server.address, _note=len) as remote:
        server._servicer._server.edition.widest.batches["full"]._compile = unplannable
        assert remote.predict(X[:3000]).tolist() == RIGHT[:3000] and counts(server) == [3, 3, 0]


@pytest.mark.parametrize(("bulk", "sent"), [(None, [0, 0, 3]), (True, [1, 1, 0])])
def test_a_replica_that_spends_whole_batches_gets_one_only_if_bulk_was_demanded(bulk, sent, monkeypatch):
    def as_released(self, message, check=Exchange.check):
        if message.HasField("booking"):
            message.booking.ClearField("rows")
        check(self, message)

    monkeypatch.setattr(Exchange, "check", as_released)
    monkeypatch.setattr("silentwood.transport.client.choice._FEW_ROWS", 2)
    monkeypatch.setattr("silentwood.transport.client.costs._ROW_SECONDS", 100)
    with (
        quick.serve(MODEL, tokens={"a": TOKEN}, budget=2000) as server,
        quick.connect(server.address, token=TOKEN, _note=(notes := []).append) as remote,
    ):
        assert remote.predict(X[:3], bulk=bulk).tolist() == RIGHT[:3] and counts(server) == sent
    assert "a replica would count this batch as 1024 rows" in notes[-1]


def test_a_changed_manifest_still_stops_a_job():
    with quick.serve(MODEL) as server, quick.connect(server.address, _note=len) as remote:
        server.reload(quick.forest(1, names="y"))
        with pytest.raises(RefusedError, match="model has changed"):
            remote.predict(X[:500])
        assert counts(server) == [0, 0, 0]
