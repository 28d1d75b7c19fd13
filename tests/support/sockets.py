"""A client that comes over WebSockets, written from docs/protocol.md."""

import base64
import ssl
from contextlib import suppress

from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

from silentwood.parties import framing
from silentwood.parties.refusals import reason_of
from silentwood.protos.silentwood_pb2 import ServerMessage
from support import quick

PAGE = "https://forms.example.org"


def trusting(ca, tls_cert=None, tls_key=None, newest=ssl.TLSVersion.TLSv1_2):
    """The library's threaded client reads while it writes. Under TLS 1.3, whose session tickets arrive as it
    sends its request, it has been seen to hang about once in a thousand times."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.maximum_version = newest
    context.load_verify_locations(ca)
    if tls_cert:
        context.load_cert_chain(tls_cert, tls_key)
    return context


def open_socket(address, token=None, tls=None, origin=PAGE, query="", **options):
    offered = ["silentwood.v1"]
    if token is not None:
        offered.append("silentwood.bearer." + base64.urlsafe_b64encode(token.encode()).decode().rstrip("="))
    url = f"{'wss' if tls else 'ws'}://{address}/silentwood{query}"
    options = {"subprotocols": offered, "max_size": None, "proxy": None, "close_timeout": 1, **options}
    return connect(url, ssl=tls, origin=origin, **options)


def send(socket, messages):
    for message in messages:
        socket.send(message)


def carry(socket, conversation, outgoing=None):
    outgoing = conversation.start() if outgoing is None else outgoing
    while not conversation.done:
        with suppress(ConnectionClosed):  # A refusal is then there to be read.
            send(socket, outgoing)
        outgoing = conversation.receive(socket.recv(60))
    return conversation


def ending(socket):
    """The reasons of the refusals that are yet to be read, and the close code."""
    reasons = []
    try:
        while True:
            message = framing.unseal(ServerMessage, socket.recv(60))
            reasons += [reason_of(message.refusal)] if message.HasField("refusal") else []
    except ConnectionClosed as closed:
        return reasons, closed.rcvd.code if closed.rcvd else 1006


class Visitor:
    """A client that has been greeted, and opens a socket for each conversation."""

    def __init__(self, address, client=None, **options):
        self.client = client or quick.client()
        self.open = lambda **more: open_socket(address, **options, **more)
        self.converse(self.client.greet())

    def converse(self, conversation, **options):
        with self.open(**options) as socket:
            carry(socket, conversation)
            assert ending(socket) == ([], 1000)
        return conversation

    def query(self, row, **options):
        return self.client.ask(self.client.encode(row[None])[0], **options)

    def scores(self, X, **options):
        return [self.converse(self.query(row), **options).scores[0] for row in X]
