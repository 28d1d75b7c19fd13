"""A relay on loopback that holds each TCP stream's bytes until they are due. It needs no privileges.

Each party's TCP ends at the relay, and so never feels the delay. HTTP/2's flow control does.
"""

import asyncio
import threading
import time
from contextlib import ExitStack, closing, suppress

from silentwood.children import Child
from silentwood.simulations.networks.conditions import Direction, NetworkConditions
from silentwood.simulations.networks.network import Network, NetworkError

_PIECE_BYTES = 1 << 16
_PIECES_HELD = 1024


class Relay:
    """All connections share the bandwidth of each direction."""

    def __init__(self) -> None:
        self._loop = asyncio.new_event_loop()
        self._listeners: dict[str, asyncio.Server] = {}
        self.apply(NetworkConditions())
        threading.Thread(target=self._loop.run_forever, daemon=True).start()

    def apply(self, conditions: NetworkConditions) -> None:
        self._directions = Direction(conditions), Direction(conditions)

    def listen_for(self, address: str) -> str:
        """The address of a listener that leads to `address`."""
        host, _, port = address.rpartition(":")

        async def join(from_client: asyncio.StreamReader, to_client: asyncio.StreamWriter) -> None:
            with closing(to_client), suppress(OSError):
                from_server, to_server = await asyncio.open_connection(host, int(port))
                with closing(to_server):
                    await asyncio.gather(
                        self._carry(0, from_client, to_server), self._carry(1, from_server, to_client)
                    )

        if address not in self._listeners:
            opening = asyncio.start_server(join, "127.0.0.1", 0)
            self._listeners[address] = asyncio.run_coroutine_threadsafe(opening, self._loop).result()
        return f"127.0.0.1:{self._listeners[address].sockets[0].getsockname()[1]}"

    async def _carry(self, way: int, source: asyncio.StreamReader, sink: asyncio.StreamWriter) -> None:
        pieces: asyncio.Queue[tuple[float, bytes]] = asyncio.Queue(_PIECES_HELD)

        async def take() -> None:
            with suppress(OSError):
                while piece := await source.read(_PIECE_BYTES):
                    await pieces.put((self._directions[way].due(time.monotonic(), len(piece)), piece))
            await pieces.put((self._directions[way].due(time.monotonic(), 0), b""))

        taking = asyncio.create_task(take())
        try:
            while True:
                due, piece = await pieces.get()
                await asyncio.sleep(due - time.monotonic())
                if not piece:
                    return sink.write_eof()
                sink.write(piece)
                await sink.drain()
        finally:
            taking.cancel()


class RelayNetwork(Network):
    name = "relay"
    limits = "it cannot model loss, or TCP's handshake, slow start and windows, so its times are optimistic"

    def _build(self, owned: ExitStack, congestion: str | None) -> None:
        if congestion is not None:
            raise NetworkError("a relay cannot model congestion control")
        self._relay = owned.enter_context(Child(Relay))

    def _apply(self, conditions: NetworkConditions) -> None:
        if conditions.loss_percent:
            raise NetworkError(
                "the relay network cannot model loss: that takes the netem or tun network, on Linux"
            )
        self._relay.call("apply", conditions)

    def route(self, address: str) -> str:
        return str(self._relay.call("listen_for", address))
