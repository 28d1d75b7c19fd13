"""The manifest on the wire, and the bounds on what it can make a client do."""

from contextlib import suppress

import numpy as np
import pytest
from google.protobuf.message import DecodeError
from hypothesis import given
from hypothesis import strategies as st

from silentwood import InputError, ModelError, ProtocolError
from silentwood.circuits.manifest import Manifest
from silentwood.circuits.registry import CIRCUITS, compile_plan
from silentwood.errors import MalformedError
from silentwood.forest.schema import MAX_FEATURES, Feature, Schema
from silentwood.parties import Client, framing
from silentwood.parties.terms import read_manifest, write_manifest
from silentwood.protos import silentwood_pb2 as wire
from support import quick
from support.tampering import flipped

LABELS = ("é", "", -3, 2**63 + 1, 0.5, True)
FEATURES = (
    Feature("a", 0, low=0.0, high=1.0),
    Feature("b", 2, categories=LABELS),
    Feature("", 3, categories=()),
)
MANIFEST = Manifest(Schema(FEATURES, 5, True, 1, "sigmoid", 2.0, (False, True), 16), "packed", -4, 2)


def offer(manifest, **options):
    client = Client(**options)
    greeting = client.greet()
    (hello,) = greeting.start()
    flight = wire.ClientMessage.FromString(hello).flight
    greeting.receive(framing.write(wire.ServerMessage, 1, flight, "manifest", manifest))
    return client


def test_a_manifest_crosses_with_the_types_of_its_labels():
    read = read_manifest(wire.Manifest.FromString(write_manifest(MANIFEST).SerializeToString()))
    assert repr(read) == repr(MANIFEST)


@pytest.mark.parametrize(
    "change",
    [
        {"blocks": 2**32 - 1},
        {"repetition": 2**32 - 1},
        {"scale_bits": -(2**31)},
        {"circuit": "insecure_test"},
        {"revision": "x" * 999},
        {"schema": {"outputs": 2**31}},
        {"schema": {"columns": 2**31}},
        {"schema": {"bits": 8}},
        {"schema": {"link": "eval"}},
        {"schema": {"features": [{}] * MAX_FEATURES}},
        {"schema": {"classes": {"labels": [{}]}}},
    ],
    ids=lambda change: str(change)[:30],
)
def test_a_manifest_out_of_bounds_is_the_servers_fault(change):
    manifest = write_manifest(MANIFEST)
    manifest.MergeFrom(wire.Manifest(**change))
    with pytest.raises(ProtocolError, match="the server broke"):
        offer(manifest)


def test_a_client_bounds_the_bytes_of_keys_and_queries():
    manifest = write_manifest(MANIFEST)
    with pytest.raises(InputError, match="limit of 1000000"):
        offer(manifest, max_bytes=1_000_000)
    manifest.blocks = 10_000
    with pytest.raises(InputError, match="above this client's limit"):
        offer(manifest)


def test_a_server_does_not_start_on_a_manifest_that_no_client_takes():
    with pytest.raises(ModelError, match="no client would accept"):
        quick.server(quick.forest(names="x" * (3 << 20)))


@pytest.mark.parametrize("circuit", CIRCUITS)
def test_a_mangled_manifest_is_refused_or_usable(circuit):
    random, usable = np.random.default_rng(0), 0
    manifest = write_manifest(compile_plan(quick.forest(), circuit).layout.manifest)
    for _ in range(100):
        with suppress(DecodeError, ProtocolError, InputError):
            layout = offer(
                wire.Manifest.FromString(flipped(manifest.SerializeToString(), random))
            ).terms.layout
            assert layout.decode([0] * layout.results).shape == (layout.manifest.schema.outputs,)
            usable += 1
    assert 0 < usable < 100


@given(st.lists(st.integers(1, 40), min_size=1, max_size=8), st.integers(1, 50))
def test_chunks_carry_any_items(sizes, chunk_bytes):
    items = [np.random.default_rng(size).bytes(size) for size in sizes]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(framing, "CHUNK_BYTES", chunk_bytes)
        payload = framing.Payload(5, sizes)
        chunks = [
            framing.unseal(wire.ClientMessage, message).reply.chunk
            for message in framing.write_payload(wire.ClientMessage, 5, 0, "reply", items)
        ]
        assert [payload.add(5, chunk) for chunk in chunks] == [False] * (len(chunks) - 1) + [True]
        assert payload.items == items
        with pytest.raises(MalformedError):
            payload.add(5, chunks[-1])
