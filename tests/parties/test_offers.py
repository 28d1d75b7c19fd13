"""Offers at two widths, what is planned when, pinning, marks, reloading and the key file."""

import weakref
from dataclasses import replace

import numpy as np
import pytest

from silentwood import InputError, ModelError, ProtocolError, RefusedError
from silentwood.circuits import registry
from silentwood.fhe.client.keyring import SealKeyring
from silentwood.fhe.parameters import KeyPlan
from silentwood.parties import framing
from silentwood.parties.client.key_store import KeyStore
from silentwood.parties.server.mark import mark_of
from silentwood.parties.terms import write_manifest
from silentwood.protos import silentwood_pb2 as wire
from support import quick
from support.rings import INSECURE_PATHS, INSECURE_SCORES
from support.tampering import rewritten

pytestmark = pytest.mark.usefixtures("small_keys")
MODEL, OTHER, WIDE = quick.forest(), quick.forest(seed=5), quick.wide_forest()
X = quick.rows(1)
DATE = np.array([[20240105.0]])


@pytest.fixture
def planned(monkeypatch):
    """The circuit and width of every plan that is made."""
    plans = []

    def spy(name):
        original = getattr(registry, name)

        def counted(forest, *more):
            plans.append((name.removeprefix("compile_"), forest.schema.bits))
            return original(forest, *more)

        monkeypatch.setattr(registry, name, counted)

    spy("compile_plan")
    spy("compile_bulk")
    return plans


def as_released(server):
    """A client that is greeted as release 0.1 is, and what the server said to it."""
    client = quick.client()
    greeting = client.greet()
    hello = rewritten("client", *greeting.start(), lambda _, body: body.Clear())
    (answer,) = server.session().receive(hello)
    greeting.receive(answer)
    return client, wire.ServerMessage.FromString(answer)


def greeted_with(server, change, **options):
    client = quick.client(**options)
    greeting = client.greet()
    (answer,) = server.session().receive(*greeting.start())
    greeting.receive(rewritten("server", answer, lambda _, offers: change(offers)))
    return client


def test_a_new_client_gets_64_bits_and_nothing_else_is_planned_or_sent(planned):
    server, log = quick.server(WIDE), []
    client = quick.greeted(server)
    assert quick.ask(client, server.session(), DATE, log).scores == 1.5
    assert planned == [("plan", 64)]
    assert len(server.keys) == 1 and not client.has_keys(client.bulk)
    narrow = quick.greeted(server, lambda: quick.client(bits=32))
    assert quick.ask(narrow, server.session(), DATE).scores == 0.5
    assert planned == [("plan", 64), ("plan", 32)]


def test_a_released_client_meets_only_the_released_messages_even_at_a_replica_that_it_never_greeted():
    client, answer = as_released(quick.server(WIDE))
    assert answer.manifest == write_manifest(registry.compile_plan(WIDE).layout.manifest)
    assert client.bulk is None and client.digest == client.terms.digest.hex()
    log = []
    query = quick.ask(client, quick.server(WIDE).session(), DATE, log)
    assert (query.scores, query.mark, query.cancel()) == (0.5, "", [])
    assert not any(wire.ClientMessage.FromString(m).query.marked for sender, m in log if sender == "client")
    assert not wire.ServerMessage.FromString(log[-1][1]).result.mark


def test_padding_leaves_nothing_to_plan_and_offers_no_bulk(planned):
    server = quick.server(WIDE)
    server.pad()
    for _ in range(2):
        assert planned == [("plan", 64), ("plan", 32)]
        for bits in (32, 64):
            client = quick.greeted(server, lambda bits=bits: quick.client(bits=bits))
            work = server.session().accept(next(iter(client.ask(client.encode(DATE)[0]).start())))
            assert work is None and client.bulk is None
        planned.clear()
        server.reload(WIDE)


def test_keys_are_found_only_under_the_plans_that_they_were_loaded_for():
    server = quick.server(WIDE)
    wide, narrow = quick.greeted(server), quick.greeted(server, lambda: quick.client(bits=32))
    quick.ask(narrow, server.session(), DATE)
    wide.keys().digest = narrow.keys().digest
    with pytest.raises(RefusedError, match="does not hold"):
        quick.ask(wide, server.session(), DATE, upload=False)


@pytest.mark.parametrize(
    "change",
    [
        lambda offers: setattr(offers.manifest.schema.features[0], "name", "person15"),
        lambda offers: setattr(offers.manifest, "revision", "2"),
        lambda offers: setattr(offers.others[0], "blocks", 2),
        lambda offers: setattr(offers.others[0], "scale_bits", 3),
        lambda offers: setattr(offers.others[0], "circuit", "bulk-deep"),
        lambda offers: setattr(offers.others[1], "blocks", 2),
        lambda offers: setattr(offers.others[1], "circuit", "bulk-deep-short"),
        lambda offers: offers.others.add(circuit="later"),
        lambda offers: offers.others.pop(),
    ],
)
def test_one_digest_pins_every_offer(change):
    server = quick.server(MODEL)
    digest = server.edition.widest.digest
    assert greeted_with(server, lambda _: None, expect=digest.upper()).bulk
    with pytest.raises(RefusedError, match=f"not the expected {digest}"):
        greeted_with(server, change, expect=digest)


def test_a_client_takes_no_offer_that_it_has_not_pinned_cannot_read_or_cannot_hold():
    # Outputs enough for a batch's answers to outweigh the keys.
    server = quick.server(replace(MODEL, schema=replace(MODEL.schema, outputs=4), base=np.zeros(4)))
    terms = quick.greeted(server).bulk
    held = sum(terms.sizes["challenge"] + terms.sizes["result"])
    assert greeted_with(server, lambda _: None, max_bytes=held).batches["full"]
    for change, options, reason in [
        (lambda _: None, {"expect": server.terms.digest.hex()}, "single rows alone"),
        (lambda _: None, {"max_bytes": held - 1}, "this client's limit"),
        (lambda offers: setattr(offers.others[0], "circuit", "later"), {}, "does not have"),
    ]:
        client = greeted_with(server, change, **options)
        with pytest.raises(InputError, match=reason):
            client.ask_batch(client.encode(X), size="full")
    with pytest.raises(InputError, match="64 hexadecimal"):
        quick.client(expect="")


@pytest.mark.parametrize(
    "change",
    [
        lambda offers: setattr(offers.manifest, "circuit", "bulk"),
        lambda offers: setattr(offers.manifest.schema, "bits", 64),
        lambda offers: setattr(offers, "mark", bytes(17)),
        lambda offers: offers.others.extend([wire.Offer()] * 8),
    ],
)
def test_offers_out_of_bounds_are_the_servers_fault(change):
    with pytest.raises(ProtocolError, match="the server broke"):
        greeted_with(quick.server(MODEL), change, bits=32)


def test_the_largest_manifest_leaves_room_for_the_other_offers():
    server = quick.server(MODEL, budget=1 << 20)
    (answer,) = server.session().receive(*quick.client().greet().start())
    spare = framing.MESSAGE_BYTES[wire.ServerMessage] - framing.MANIFEST_BYTES
    assert len(answer) - server.terms.message.ByteSize() < spare - 32


def test_a_mark_tells_models_apart_and_is_one_for_all_offers_and_replicas():
    tree = MODEL.trees[0]
    changes = [{"values": tree.values + 1e-9}, {"cuts": [(5,), (), ()]}, {"feature": np.array([0, -1, -1])}]
    models = [MODEL, replace(MODEL, base=MODEL.base + 1), WIDE, replace(WIDE, wide=None)]
    models += [replace(MODEL, trees=(replace(tree, **change), *MODEL.trees[1:])) for change in changes]
    assert len(set(map(mark_of, models))) == len(models)
    marks = set()
    for bits in (32, 64):
        server = quick.server(quick.wide_forest())
        client = quick.greeted(server, lambda bits=bits: quick.client(bits=bits))
        marks |= {client.mark, quick.ask(client, server.session(), DATE).mark}
    assert marks == {mark_of(WIDE).hex()}
    silent = quick.server(WIDE, mark=False)
    assert quick.greeted(silent).mark == quick.ask(client, silent.session(), DATE, upload=True).mark == ""
    assert quick.greeted(silent).digest == client.digest


def test_a_reload_keeps_keys_budgets_and_the_query_under_way():
    server, X = quick.server(MODEL, budget=2), quick.rows(1, seed=2)
    assert quick.expected(MODEL, X) != quick.expected(OTHER, X)
    client, session = quick.greeted(server), server.session()
    query = client.ask(client.encode(X)[0])
    (accepted,) = (answer for message in query.start() for answer in session.receive(message))
    server.reload(OTHER)
    query.start = lambda: query.receive(accepted)
    quick.converse(query, session)
    assert (query.scores, query.mark) == (quick.expected(MODEL, X), mark_of(MODEL).hex())
    with pytest.raises(ModelError, match="no client would accept"):
        server.reload(quick.forest(names="x" * (3 << 20)))
    later = quick.ask(client, session, X, upload=False)
    assert (later.scores, later.mark) == (quick.expected(OTHER, X), mark_of(OTHER).hex())
    with pytest.raises(RefusedError, match="budget of 2"):
        quick.ask(client, session, X)


@pytest.mark.parametrize("size", ["full", "short"])
def test_a_reload_plans_what_was_in_use_and_lets_the_old_model_go(planned, size):
    server = quick.server(WIDE)
    quick.greeted(server, lambda: quick.client(bits=32))
    server.edition.widest.batches[size].prepare(server.backend)
    old, used = weakref.ref(server.program), planned[:]
    server.reload(WIDE)
    assert planned == 2 * used == 2 * [("plan", 64), ("plan", 32), ("bulk", 64)]
    assert old() is None and server.edition.widest.batches[size].program


def test_a_key_file_keeps_every_set_and_shows_any_damage():
    plans = [(KeyPlan(INSECURE_PATHS, level), KeyPlan(INSECURE_SCORES, 3)) for level in (1, 2, 3)]
    data, digests = b"", []
    for number, each in enumerate(plans):
        store = KeyStore(SealKeyring)
        if data:
            store.load(data)
        digests.append(store.get(each).digest)
        data = store.dump()
        assert data.startswith(b"silentwood client keys %d\n" % min(number + 1, 2))
    store = KeyStore(None)
    store.load(data)
    assert [store.get(each).digest for each in plans] == digests and store.dump() == data
    last = data.rindex(b"silentwood client keys 1") - 8
    flips = (data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :] for at in (25, 32, 33, 41, 70, last + 200))
    for damaged in (data[:last], data[:-1], data + b"\0", *flips):
        with pytest.raises(InputError, match="damaged"):
            KeyStore(None).load(damaged)
