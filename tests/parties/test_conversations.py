import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from silentwood import InputError, ProtocolError, RefusedError
from silentwood.circuits.registry import CIRCUITS
from silentwood.parties import Client, Server, framing
from silentwood.parties.server.session import EXPECTED
from silentwood.protos.silentwood_pb2 import ClientMessage, ServerMessage
from support import quick
from support.tampering import KINDS, rewritten

MODEL = quick.forest()
X = quick.rows(3)


def ask(client, session, row=X[:1], log=None, **options):
    return quick.ask(client, session, row, log, **options).scores


def bodies(log):
    return [KINDS[sender].FromString(message).WhichOneof("body") for sender, message in log]


def test_keys_go_up_once_and_a_query_takes_two_round_trips(small_keys):
    server = quick.server(MODEL)
    client, session, first, second = quick.greeted(server), server.session(), [], []
    scores = [ask(client, session, X[:1], first), ask(client, session, X[1:2], second)]
    assert client.predict(scores).tolist() == quick.expected(MODEL, X[:2]).tolist()
    assert bodies(second) == ["query", "challenge", "reply", "result"]
    assert bodies(first) == ["keys", "keys", "keys", "accepted", *bodies(second)]


@pytest.mark.parametrize("circuit", CIRCUITS[1:])
@pytest.mark.slow
def test_every_circuit_runs_through_the_parties(small_keys, circuit):
    server = quick.server(MODEL, circuit=circuit)
    client, log = quick.greeted(server), []
    assert ask(client, server.session(), log=log) == quick.expected(MODEL, X[:1])
    assert ("challenge" in bodies(log)) == bool(server.terms.layout.challenges)
    assert max(len(message) for _, message in log) <= framing.MESSAGE_BYTES[ClientMessage]


def test_two_models_with_one_manifest_look_the_same(small_keys):
    logs = []
    for model in (MODEL, quick.forest(seed=5)):
        server, client, log = quick.server(model), quick.client(), []
        quick.converse(client.greet(), server.session(), log)
        ask(client, server.session(), log=log)
        logs.append((client.terms.digest, [len(message) for _, message in log]))
    assert logs[0] == logs[1]
    assert quick.server(MODEL, revision="2").terms.digest != logs[0][0]


def test_each_state_refuses_every_message_that_it_does_not_expect(small_keys):
    wide = quick.forest(300)
    server, row = quick.server(wide), quick.rows(1, 300)
    client, log = quick.greeted(server), []
    quick.converse(client.greet(), server.session(), log)
    ask(client, server.session(), row, log)
    samples = {body: m for body, (sender, m) in zip(bodies(log), log, strict=True) if sender == "client"}
    sent = [message for sender, message in log if sender == "client"]
    met = set()
    for count in range(len(sent)):
        for body, intruder in samples.items():
            session = server.session()
            session.single = True
            for message in sent[:count]:
                ours = session.exchange.ours if session.state != "open" else 0
                session.receive(rewritten("client", message, lambda m, _, n=ours: setattr(m, "answers", n)))
            met.add(session.state)
            if body not in EXPECTED[session.state]:
                with pytest.raises(ProtocolError, match=r"client broke.*out of order"):
                    session.receive(intruder)
                with pytest.raises(ProtocolError, match="closed"):
                    session.receive(sent[0])
            session.close()
    assert met == {"open", "keys", "keyed", "query", "challenged"}
    assert server.keys.used == 2 * quick.KEY_MEMORY


def test_a_channel_survives_a_refusal_in_the_middle_of_a_flight(small_keys):
    wide, row = quick.forest(300), quick.rows(1, 300)
    client = quick.greeted(before := quick.server(wide))
    ask(client, before.session(), row)
    session, query = quick.server(wide).session(), client.ask(client.encode(row)[0])
    first, second = query.start()
    with pytest.raises(RefusedError) as refused:
        session.receive(first)
    refusal = session.refusal(refused.value)
    assert session.receive(second) == []
    with pytest.raises(RefusedError) as heard:
        query.receive(refusal)
    assert heard.value.reason == "unknown_keys"
    assert ask(client, session, row) == quick.expected(wide, row)


@pytest.mark.parametrize("upload", [False, True])
def test_a_stale_manifest_is_refused(small_keys, upload):
    client = quick.greeted(quick.server(MODEL))
    changed = quick.server(quick.forest(names="y"))
    with pytest.raises(RefusedError, match="model has changed") as caught:
        ask(client, changed.session(), upload=upload)
    assert caught.value.reason == "stale_manifest"
    with pytest.raises(RefusedError, match="model has changed"):
        quick.converse(client.greet(), changed.session())


def test_a_digest_finds_nothing_for_another_client_and_spends_nothing_of_its_budget(small_keys):
    server = quick.server(MODEL, budget=2)
    client = quick.greeted(server)
    ask(client, server.session("a"))
    with pytest.raises(RefusedError, match="does not hold"):
        ask(client, server.session("b"), upload=False)
    for _ in range(2):
        ask(client, server.session("b"), upload=True)
    with pytest.raises(RefusedError, match="budget of 2"):
        ask(client, server.session("b"))
    assert ask(client, server.session("a"), upload=False) == quick.expected(MODEL, X[:1])


def test_the_client_answers_any_challenge_in_one_shape_with_fresh_randomness():
    """Real keys, and a server that makes up whatever it likes."""
    client = quick.greeted(quick.server(MODEL), Client)
    random, seen = np.random.default_rng(0), []
    for fill in (bytes, bytes, lambda size: b"\xff" * size, random.bytes):
        query = client.ask(client.encode(X)[0], upload=False)
        flights = [list(query.start())]
        for body in ("challenge", "result"):
            items = [fill(size) for size in client.terms.sizes[body]]
            answers = ClientMessage.FromString(flights[-1][0]).flight
            (message,) = framing.write_payload(ServerMessage, framing.new_flight(), answers, body, items)
            flights.append(list(query.receive(message)))
        assert query.done and query.scores.shape == (1,)
        seen.append(flights)
    assert len({str([list(map(len, flight)) for flight in flights]) for flights in seen}) == 1
    assert len({ClientMessage.FromString(flights[0][0]).query.chunk.data for flights in seen}) == 4
    assert len({ClientMessage.FromString(flights[1][0]).reply.chunk.data for flights in seen}) == 4


def test_a_refusal_quotes_no_other_error_and_no_control_characters(small_keys):
    session, greeting = quick.server(MODEL).session(), quick.client().greet()
    assert b"0.671" not in session.refusal(ValueError("threshold 0.671"))
    with pytest.raises(RefusedError) as caught:
        greeting.receive(session.refusal(RefusedError("busy", "\x1b[2J\n" + "x" * 9999)))
    assert str(caught.value).isprintable() and len(str(caught.value)) < 400


def test_mistakes_in_use_are_named(small_keys):
    with pytest.raises(InputError, match="no manifest yet"):
        quick.client().encode(X)
    with pytest.raises(InputError, match=r"as encode\(\) gives"):
        quick.greeted(quick.server(MODEL)).ask(X[0])
    with pytest.raises(InputError, match=r"silentwood\.load"):
        Server("model.json")
    with pytest.raises(InputError, match="no backend 'clear'"):
        Server(MODEL, backend="clear")
    with pytest.raises(InputError, match="too small for one client"):
        quick.server(MODEL, key_cache_bytes=1000)


@pytest.mark.slow
def test_the_example_predicts_over_a_pipe():
    example = Path(__file__).parents[2] / "examples" / "pipe.py"
    lines = subprocess.run(
        [sys.executable, example], capture_output=True, text=True, check=True
    ).stdout.splitlines()
    private, native = (line.partition(":")[2].strip() for line in lines)
    assert private == native == "[0 1 2]"
