"""A server that deviates: it passes a socket's messages to a real one, and alters its answers."""

import os
import threading
import time
from contextlib import suppress

import grpc
from models import MARKUP
from websockets.exceptions import ConnectionClosed
from websockets.sync.server import serve

from silentwood.parties import framing
from silentwood.protos.silentwood_pb2 import ClientMessage, Refusal, ServerMessage
from silentwood.transport.contract import METHOD, SERVICE

FILLINGS = {"zeros": bytes, "ones": lambda size: b"\xff" * size, "noise": os.urandom}


class Relay:
    """`seen` has, for each socket, the kind and size of each of the client's messages.

    `seeds` has the seed with which each payload began, over all sockets.
    """

    def __init__(self, address):
        self.deviation, self.seen, self.seeds = "", [], []
        self._converse = grpc.insecure_channel(address).stream_stream(f"/{SERVICE}/{METHOD}")
        self._server = serve(
            self._carry, "127.0.0.1", 0, subprotocols=["silentwood.v1"], max_size=None, compression=None
        )
        self.address = f"127.0.0.1:{self._server.socket.getsockname()[1]}"
        threading.Thread(target=self._server.serve_forever, daemon=True).start()

    def _carry(self, socket):
        self.seen.append(seen := [])

        def heard():
            with suppress(ConnectionClosed):
                for data in socket:
                    message = framing.unseal(ClientMessage, data)
                    body = message.WhichOneof("body")
                    seen.append(f"{body} {len(data)}")
                    if body != "hello" and not (chunk := getattr(message, body).chunk).offset:
                        self.seeds.append(chunk.data[:64].hex())
                    yield data

        with suppress(grpc.RpcError, ConnectionClosed):
            for data in self._converse(heard()):
                while self.deviation in ("heartbeats", "silence"):
                    if self.deviation == "heartbeats":
                        socket.send(framing.write(ServerMessage, 1, 0, "heartbeat", {}))
                    time.sleep(0.05)
                socket.send(self._altered(framing.unseal(ServerMessage, data)))

    def _altered(self, message):
        message.ClearField("checksum")
        body = message.WhichOneof("body")
        if body in ("challenge", "result") and self.deviation in FILLINGS:
            chunk = getattr(message, body).chunk
            chunk.data = FILLINGS[self.deviation](len(chunk.data))
        elif body == "result" and self.deviation.startswith("REASON_"):
            message.refusal.CopyFrom(Refusal(reason=self.deviation, detail=MARKUP))
        elif body == "result" and self.deviation == "busy once":
            self.deviation = ""
            message.refusal.CopyFrom(Refusal(reason="REASON_BUSY"))
        elif body == "challenge" and self.deviation == "short":
            message.challenge.chunk.data = message.challenge.chunk.data[:-1]
        elif body == "challenge" and self.deviation == "stray":
            message.answers ^= 1
        data = framing.seal(message)
        return data[:-9] + bytes([data[-9] ^ 1]) + data[-8:] if self.deviation == "flipped" else data
