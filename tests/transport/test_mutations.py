"""Every message of both directions, damaged in every way, over gRPC."""

from contextlib import suppress

import pytest

import silentwood
from silentwood import InputError, ProtocolError, RefusedError
from silentwood.transport.client.connection import Traffic
from silentwood.transport.client.scope import Scope
from support import quick
from support.tampering import DETECTED, HARMLESS, SURVIVED, Tampered, Tampering

# Wide enough that a query takes two chunks.
FEATURES = 300
MODEL = quick.forest(FEATURES)
X = quick.rows(1, FEATURES)
RIGHT = quick.expected(MODEL, X)
TYPED = (ProtocolError, RefusedError, InputError)


def job(client, carry):
    carry(client.greet())
    query = client.ask(client.encode(X[:, : client.schema.columns])[0], upload=True)
    carry(query)
    return query.scores


def transcript(party, client):
    log = []
    job(client, lambda conversation: quick.converse(conversation, party.session(), log))
    return log


class Rig:
    def __init__(self, server, remote, new_client, foreign):
        self.server, self.remote, self.new_client, self.foreign = server, remote, new_client, foreign
        self.earlier = transcript(server._servicer._server, new_client())

    def run(self, mutate, index, seed=0):
        tampering = Tampering(mutate, index, self.earlier, self.foreign, seed)
        try:
            return job(
                self.new_client(),
                lambda c: self.remote._connection.carry(Tampered(c, tampering), Scope(), Traffic()),
            )
        finally:
            assert tampering.count >= index

    def still_serves(self):
        assert self.remote.predict(X) == RIGHT
        assert not self.server._servicer.metrics.registry.get_sample_value(
            "silentwood_conversations_total", {"outcome": "internal"}
        )


@pytest.fixture
def rig(small_keys):
    foreign = transcript(quick.server(quick.forest(2)), quick.client())
    with quick.serve(MODEL) as server, quick.connect(server.address, timeout=60) as remote:
        yield Rig(server, remote, quick.client, foreign)


def test_the_transcript_has_every_kind_of_message(rig):
    senders = "".join(sender[0] for sender, _ in rig.earlier)
    assert senders == "cs" + "cccs" + "ccs" + "cs"


@pytest.mark.parametrize("mutation", DETECTED)
def test_damage_is_blamed_on_its_sender(rig, mutation):
    for index, (sender, _) in enumerate(rig.earlier):
        with pytest.raises(ProtocolError) as caught:
            rig.run(DETECTED[mutation], index)
        assert caught.value.at_fault == sender, index
    rig.still_serves()


@pytest.mark.parametrize("mutation", HARMLESS)
def test_replays_never_give_wrong_scores(rig, mutation):
    refused = 0
    for index in range(len(rig.earlier)):
        try:
            assert rig.run(HARMLESS[mutation], index) == RIGHT
        except TYPED:
            refused += 1
    # Only a copy of the last message of a stream goes unread.
    assert refused >= len(rig.earlier) - 2
    rig.still_serves()


@pytest.mark.parametrize("mutation", SURVIVED)
def test_wrong_content_ends_in_a_typed_error_or_in_scores(rig, mutation):
    for index in range(len(rig.earlier)):
        with suppress(*TYPED):
            assert rig.run(SURVIVED[mutation], index).shape == (1,)
    rig.still_serves()


@pytest.mark.slow
def test_wrong_content_under_real_encryption():
    with (
        silentwood.serve(MODEL, "127.0.0.1:0", threads=1) as server,
        silentwood.connect(server.address) as remote,
    ):
        rig = Rig(server, remote, lambda: remote._client, [])
        senders = [sender for sender, _ in rig.earlier]
        # The first chunk of keys, then both chunks of the query, the challenge, the reply and the result.
        for index in (2, *range(len(senders) - 5, len(senders))):
            for mutation in ("out of range", "noise"):
                if senders[index] == "client" and mutation == "out of range":
                    with pytest.raises(ProtocolError, match="the client broke"):
                        rig.run(SURVIVED[mutation], index)
                else:
                    with suppress(ProtocolError):
                        assert rig.run(SURVIVED[mutation], index).shape == (1,)
        rig.still_serves()
