"""A long fuzz run of what reads a peer's bytes: `cd tests; python -m support.fuzz SECONDS [SEED]`.

Anything but a result or a typed error ends it with a traceback.
"""

import sys
import time
from collections import Counter

import numpy as np
from google.protobuf.message import DecodeError

from silentwood import InputError, ProtocolError, RefusedError
from silentwood.circuits.registry import CIRCUITS, compile_plan
from silentwood.errors import MalformedError
from silentwood.parties import Client, Server, framing
from silentwood.parties.terms import read_terms, write_manifest
from silentwood.protos.silentwood_pb2 import Manifest
from support import quick


def mangled(data, random):
    """Up to four edits, each near the start, near the end or anywhere."""
    data = bytearray(data)
    for _ in range(random.integers(1, 5)):
        reach = int(random.integers(min(len(data), random.choice([128, len(data)])) or 1))
        at, size = random.choice([reach, max(0, len(data) - 1 - reach)]), int(random.integers(1, 17))
        edits = [
            (1, random.bytes(1)),
            (size, random.bytes(size)),
            (size, b"\xff" * size),
            (size, bytes(size)),
            (size, b""),
            (0, random.bytes(size)),
        ]
        removed, inserted = edits[random.choice(6, p=[0.4, 0.2, 0.15, 0.15, 0.05, 0.05])]
        data[at : at + removed] = inserted
    return bytes(data)


def targets():
    """By name: honest bytes, and what reads them."""
    model = quick.forest()
    server = Server(model, threads=1)
    client, session = quick.greeted(server, Client), server.session()
    row = client.encode(quick.rows(1))[0]
    quick.converse(client.ask(row), session)
    (query,) = client.ask(row).start()

    def accept(data):
        session = server.session()
        try:
            session.accept(data + framing._trailer(data))
        finally:
            session.close()

    found = {"envelope": (query[:-5], accept)}
    for evaluator, ring in zip(server.program.evaluators, client.keys().keyrings, strict=True):
        name, fresh = ring.plan.parameters.name, ring.encrypt(np.ones(ring.plan.parameters.degree, np.int64))
        keys = evaluator.load_keys(ring.plan, ring.evaluation_keys)
        found[f"{name} keys"] = (
            ring.evaluation_keys,
            lambda data, e=evaluator, r=ring: e.load_keys(r.plan, data),
        )
        found[f"{name} fresh"] = fresh, evaluator.load
        found[f"{name} released"] = evaluator.release(evaluator.load(fresh), keys), ring.decrypt
        found[f"{name} scalar"] = (
            evaluator.release(evaluator.load(fresh), keys, scalar=True),
            ring.decrypt_scalar,
        )
    for circuit in CIRCUITS:
        manifest = write_manifest(compile_plan(model, circuit).layout.manifest).SerializeToString()
        found[f"{circuit} manifest"] = manifest, lambda data: read_terms(Manifest.FromString(data))
    return found


def main(seconds, seed=0):
    random, found, outcomes, spent = np.random.default_rng(seed), targets(), Counter(), Counter()
    while spent.total() < seconds:
        name, start = min(found, key=spent.__getitem__), time.process_time()
        honest, read = found[name]
        try:
            read(mangled(honest, random))
            outcomes[name, "read"] += 1
        except (MalformedError, ProtocolError, RefusedError, InputError, DecodeError):
            outcomes[name, "refused"] += 1
        spent[name] += time.process_time() - start
    for name in found:
        print(f"{name:28}{outcomes[name, 'read']:8} read{outcomes[name, 'refused']:8} refused")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
