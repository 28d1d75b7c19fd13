"""A model that gives only decisions, between embedded parties."""

import itertools
from collections import deque

import numpy as np
import pytest

import silentwood
from silentwood import InputError, ModelError, ProtocolError, RefusedError
from silentwood.circuits.registry import CIRCUITS
from silentwood.parties import Client, Server, framing
from silentwood.protos.silentwood_pb2 import ClientMessage, ServerMessage
from support import quick
from support.deciders import KINDS, X, decider, one_of_each
from support.tampering import KINDS as SENDERS
from support.tampering import rewritten

BANDS, CLASSES = "bands", "four classes"


def flights(log):
    """The body of each flight."""
    parsed = [SENDERS[sender].FromString(message) for sender, message in log]
    return [body for (_, body), _ in itertools.groupby((m.flight, m.WhichOneof("body")) for m in parsed)]


def labels(client, session, rows):
    return client.predict(
        [quick.converse(client.ask(row), session).scores for row in client.encode(rows)]
    ).tolist()


def hello(session, **fields):
    (answer,) = session.receive(framing.write(ClientMessage, 1, 0, "hello", fields))
    return ServerMessage.FromString(answer)


@pytest.mark.parametrize("kind", KINDS)
def test_each_row_gets_its_native_answer_in_messages_of_one_size(small_keys, kind):
    server, (rows, right) = quick.server(decider(kind).load()), one_of_each(kind)
    client, session, logs = quick.greeted(server), server.session(), [[] for _ in rows]
    assert labels(client, session, rows) == right
    for row, log in zip(rows, logs, strict=True):
        quick.ask(client, session, row[np.newaxis], log)
        assert flights(log) == ["query", *["challenge", "reply"] * (decider(kind).rounds - 1), "result"]
    assert len({tuple(len(message) for _, message in log) for log in logs}) == 1


@pytest.mark.parametrize("bits", [16, 32])
def test_a_narrower_width_decides_too(small_keys, bits):
    server = quick.server(decider(BANDS).load(**({"bits": 16, "ranges": X} if bits == 16 else {})))
    client, (rows, right) = quick.greeted(server, lambda: quick.client(bits=32)), one_of_each(BANDS)
    assert client.schema.bits == bits and labels(client, server.session(), rows) == right


@pytest.mark.parametrize(
    ("kind", "bits"),
    [
        ("two classes", 32),
        *(pytest.param(*case, marks=pytest.mark.slow) for case in [(BANDS, 64), (BANDS, 16), (CLASSES, 32)]),
    ],
)
def test_a_batch_gets_the_native_answers_and_spends_its_rows_once(small_keys, kind, bits):
    forest = decider(kind).load(bits=bits, ranges=X if bits == 16 else None)
    server, seen = quick.server(forest, budget=len(X) + 1), []
    client, session = quick.greeted(server), server.session()
    batch = quick.converse(client.ask_batch(client.encode(X), progress=seen.append), session)
    assert client.schema.bits == bits and client.predict(batch.scores).tolist() == decider(kind).right
    stages = [stage for stage, _ in itertools.groupby(progress.stage for progress in seen)]
    assert stages == [
        "keys",
        "sending",
        "waiting",
        *["replying", "waiting"] * (decider(kind).rounds - 1),
        "done",
    ]
    assert labels(client, session, X[:1]) == decider(kind).right[:1] and not server.batches.room.taken
    with pytest.raises(RefusedError, match="spent its budget"):
        labels(client, session, X[:1])


def test_the_most_classes_can_go_in_bulk_within_the_default_limits():
    from sklearn.ensemble import RandomForestClassifier

    model = RandomForestClassifier(1, max_depth=2, random_state=0).fit(X, np.arange(len(X)) % 16)
    assert quick.greeted(quick.server(silentwood.load(model, labels_only=True))).batch_rows == 16384


def test_no_greeting_and_no_digest_leads_to_scores(small_keys):
    model = decider(BANDS).model
    server, scoring = quick.server(decider(BANDS).load()), quick.server(silentwood.load(model))
    for bits in (0, 16, 32, 64, 128):
        for understands in ([], ["formulas"]):
            with pytest.raises(RefusedError, match=r"decisions.*upgrade") as refused:
                hello(server.session(), bits=bits, understands=understands)
            assert refused.value.reason == "upgrade"
        answer = hello(server.session(), bits=bits, understands=["decisions"])
        assert (answer.offers.manifest if bits else answer.manifest).schema.link == "band"
    offers = [*server.edition.widest, *server.edition.narrow]
    assert [len(offer.terms.layout.rounds) for offer in offers] == [3] * 6
    for bits in (32, 64):
        client = quick.greeted(scoring, lambda bits=bits: quick.client(bits=bits))
        rows = client.encode(X[:1])
        for conversation in (client.ask(rows[0]), client.ask(rows[0], upload=False), client.ask_batch(rows)):
            with pytest.raises(RefusedError, match="model has changed"):
                quick.converse(conversation, server.session())
    for circuit in CIRCUITS[1:]:
        with pytest.raises(ModelError, match="can only give scores"):
            quick.server(decider(BANDS).load(), circuit=circuit)


def test_asking_for_scores_says_that_there_are_only_decisions(small_keys):
    client = quick.greeted(quick.server(decider("two classes").load()))
    for method in (client.predict_raw, client.predict_proba):
        with pytest.raises(InputError, match="gives only decisions"):
            method([[1.0]])


def test_a_query_that_is_dropped_after_any_challenge_stays_spent_and_holds_nothing(small_keys):
    server, inbox = quick.server(decider(CLASSES).load(), budget=4), deque()
    client, session = quick.greeted(server), server.session()
    for challenges in (1, 2, 3):
        dropped = client.ask(client.encode(X)[0], upload=True)
        flight = dropped.start()
        for _ in range(1 + challenges):
            inbox += [answer for message in flight for answer in session.receive(message)]
            flight = [reply for _ in range(len(inbox)) for reply in dropped.receive(inbox.popleft())]
        assert dropped.replied and session.state == "challenged"
        session.receive(*dropped.cancel())
        assert session.state == "open" and session.exchange._secret is None
    assert labels(client, session, X[:1]) == decider(CLASSES).right[:1]
    with pytest.raises(RefusedError, match="spent its budget"):
        labels(client, session, X[:1])


def test_no_round_is_answered_twice(small_keys):
    """Two answers under one mask would let a client compare a score with numbers of its own."""
    server = quick.server(decider(CLASSES).load())
    client = quick.greeted(server)
    labels(client, server.session(), X[:1])
    for replies in (1, 2, 3):
        session, query = server.session(), client.ask(client.encode(X)[0])
        flight = list(query.start())
        for _ in range(replies):
            answers = [answer for message in flight for answer in session.receive(message)]
            flight = [reply for answer in answers for reply in query.receive(answer)]
        assert [answer for message in flight for answer in session.receive(message)]
        with pytest.raises(ProtocolError, match=r"another conversation|out of order"):
            session.receive(rewritten("client", flight[0], lambda message, _: setattr(message, "flight", 5)))
        assert session.state == "closed"


def test_a_query_under_way_ends_on_the_edges_that_it_began_with(small_keys):
    model, rows = decider("regressor").model, one_of_each("regressor")[0]
    server = quick.server(silentwood.load(model, bands=[100]))
    client, session = quick.greeted(server), server.session()
    first = quick.ask(client, session, rows)
    query = client.ask(client.encode(rows)[0])
    challenge = [answer for message in query.start() for answer in session.receive(message)]
    server.reload(silentwood.load(model, bands=[-100]))
    query.start = lambda: [reply for message in challenge for reply in query.receive(message)]
    quick.converse(query, session)
    later = quick.converse(client.ask(client.encode(rows)[0], upload=False), session)
    assert client.predict([first.scores, query.scores, later.scores]).tolist() == [0, 0, 1]
    assert first.mark == query.mark != later.mark


def test_each_round_has_a_secret_key_of_its_own_which_is_stored_beside_other_sets():
    """With real keys. The last two rounds have one ring, so one key would serve both unnoticed."""
    server, (rows, right) = Server(decider(CLASSES).load(), threads=1), one_of_each(CLASSES)
    server.warm()
    scoring = quick.greeted(quick.server(silentwood.load(decider(CLASSES).model)), Client)
    client, later = quick.greeted(server, Client), quick.greeted(server, Client)
    assert not client.load_keys(scoring.dump_keys())
    assert labels(client, server.session(), rows[:2]) == right[:2]
    assert later.load_keys(client.dump_keys()) and scoring.load_keys(later.dump_keys())
    secrets = [[ring.secret() for ring in each.keys().keyrings] for each in (client, later, scoring)]
    assert secrets[0] == secrets[1] and len({*secrets[0], *secrets[2]}) == 4 + 2
    log = []
    assert later.predict(quick.ask(later, server.session(), rows[2:], log).scores).tolist() == right[2:3]
    assert "keys" not in flights(log)


@pytest.mark.parametrize(
    ("kind", "batch"),
    [
        (BANDS, False),
        (CLASSES, False),
        *(pytest.param("two classes", size, marks=pytest.mark.slow) for size in ("full", "short")),
    ],
)
def test_whatever_the_server_sends_gives_replies_of_one_shape_and_some_label(kind, batch):
    """With real keys."""
    client = quick.greeted(quick.server(decider(kind).load(bits=32)), Client)
    terms, rows, shapes = client.batches[batch] if batch else client.terms, client.encode(X[:9]), set()
    for fill in (bytes, lambda size: b"\xff" * size, np.random.default_rng(0).bytes):
        query = client.ask_batch(rows, size=batch) if batch else client.ask(rows[0], upload=False)
        sent, shape = list(query.start()), []

        def answered(body, content, query=query):
            theirs = ClientMessage.FromString(sent[0]).flight  # noqa: B023
            if body == "booked":
                return list(query.receive(framing.write(ServerMessage, 1, theirs, body, content)))
            messages = framing.write_payload(ServerMessage, framing.new_flight(), theirs, body, content)
            return [reply for message in messages for reply in query.receive(message)]

        if batch:
            sent = answered("booked", {"keys_held": True})
        for body, sizes in terms.answered:
            sent = answered(body, list(map(fill, sizes)))
            shape += map(len, sent)
        shapes.add(tuple(shape))
        assert query.done and set(query.scores.ravel()) <= set(range(len(client.schema.classes)))
        assert len(client.predict(query.scores)) == (9 if batch else 1)
    assert len(shapes) == 1
