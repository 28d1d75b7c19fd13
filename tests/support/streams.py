"""Streams driven by hand, and a view of a server in this process."""

import queue
import threading
import time
from contextlib import suppress

import grpc

from silentwood.transport.contract import METHOD, SERVICE


def until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.01)


def metric(server, name, **labels):
    return server._servicer.metrics.registry.get_sample_value(f"silentwood_{name}", labels) or 0


class RawStream:
    def __init__(self, channel, metadata=()):
        self._outbox = queue.SimpleQueue()
        self.call = channel.stream_stream(f"/{SERVICE}/{METHOD}")(iter(self._outbox.get, None), 90, metadata)
        self.call.add_done_callback(lambda _: self._outbox.put(None))

    def send(self, messages):
        for message in messages:
            self._outbox.put(message)
        return self

    def status(self):
        with suppress(grpc.RpcError):
            list(self.call)
        return self.call.code()


def stall(channel, client, row, state, metadata=()):
    """A stream that goes quiet in a state of the server's. The row must take several chunks for `query`."""
    stream = RawStream(channel, metadata)
    if state == "open":
        return stream
    query = client.ask(row, upload=True)
    flight = list(query.start())
    if state == "keys":
        return stream.send(flight[:1])
    flight = list(query.receive(next(stream.send(flight).call)))
    if state == "query":
        stream.send(flight[:1])
    elif state == "challenged":
        next(stream.send(flight).call)
    return stream


def bulk_program(server, size="full"):
    party = server._servicer._server
    offer = party.edition.widest.batches[size]
    offer.prepare(party.backend)
    return offer.program


def carry_batch(channel, client, X, heard=None, metadata=()):
    """The first scores of a batch. `heard` collects the server's messages."""
    batch = client.ask_batch(client.encode(X), size="full")
    stream = RawStream(channel, metadata).send(batch.start())
    for message in stream.call:
        if heard is not None:
            heard.append(message)
        stream.send(batch.receive(message))
    return batch.scores[:, 0].tolist()


class Held:
    """Makes the first rounds of a program, or of a server's rows, wait, once begun, until `go` is set."""

    def __init__(self, server):
        self.go, self.begun, self.completed = threading.Event(), 0, 0
        program = server._servicer._server.program if hasattr(server, "_servicer") else server
        begin = program.begin

        def held(*arguments):
            self.begun += 1
            assert self.go.wait(90)
            outcome = begin(*arguments)
            self.completed += 1
            return outcome

        program.begin = held
