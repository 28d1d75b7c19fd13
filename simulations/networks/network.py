"""A network between a server's host and a client's, and the check that it delays as it was told to."""

import socket
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from typing import ClassVar, Self

from silentwood.children import Child
from silentwood.simulations.errors import SimulationError
from silentwood.simulations.networks.conditions import NetworkConditions

_FEWEST_PINGS = 2
_MOST_PINGS = 30
_PING_SECONDS = 60


class NetworkError(SimulationError):
    """A network cannot be made on this machine, or does not behave as it was told to."""


class Network(ABC):
    """A command runs on a host when it follows that host's prefix. A server listens on `server_host`.

    `congestion` names TCP's congestion control, where the network lets it act.
    """

    name: ClassVar[str]
    limits: ClassVar[str]

    server_prefix: Sequence[str] = ()
    client_prefix: Sequence[str] = ()
    server_host = "127.0.0.1"
    congestion: str | None = None

    def __init__(self, congestion: str | None = None) -> None:
        with ExitStack() as owned:
            self._build(owned, congestion)
            self._owned = owned.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._owned.close()

    @abstractmethod
    def _build(self, owned: ExitStack, congestion: str | None) -> None:
        """Make the hosts, and leave all that must be undone with `owned`."""

    @abstractmethod
    def _apply(self, conditions: NetworkConditions) -> None: ...

    def route(self, address: str) -> str:
        """What a client dials to reach the server that listens on `address`."""
        return address

    def shape(self, conditions: NetworkConditions) -> float:
        """Put `conditions` in force, and return the RTT in ms that a TCP connection then really gets."""
        self._apply(conditions)
        slack = conditions.jitter_ms + max(3.0, conditions.rtt_ms / 20)
        least = self._least_rtt(conditions.rtt_ms + slack)
        if abs(least - conditions.rtt_ms) > slack:
            raise NetworkError(
                f"the {self.name} network gave an RTT of {least:.1f} ms in place of {conditions.rtt_ms:g}: "
                "try again on a quieter machine, or choose another network"
            )
        return least

    def _least_rtt(self, enough_ms: float) -> float:
        """A busy machine or a lost packet only ever adds time, so the quickest ping is the network's own."""
        with (
            Child(Ping, prefix=self.server_prefix) as server,
            Child(Ping, prefix=self.client_prefix) as client,
        ):
            port = server.call("listen", self.server_host)
            client.call("dial", self.route(f"{self.server_host}:{port}"))
            pings: list[float] = []
            while len(pings) < _FEWEST_PINGS or (min(pings) > enough_ms and len(pings) < _MOST_PINGS):
                pings.append(client.call("round_trip_ms"))
        return min(pings)


class Ping:
    """Either end of a TCP connection that echoes single bytes."""

    def listen(self, host: str) -> int:
        listener = socket.create_server((host, 0))

        def echo() -> None:
            connection, _ = listener.accept()
            with suppress(OSError):
                while byte := connection.recv(1):
                    connection.sendall(byte)

        threading.Thread(target=echo, daemon=True).start()
        return int(listener.getsockname()[1])

    def dial(self, address: str) -> None:
        host, _, port = address.rpartition(":")
        self._connection = socket.create_connection((host, int(port)), _PING_SECONDS)

    def round_trip_ms(self) -> float:
        start = time.perf_counter()
        self._connection.sendall(b".")
        if not self._connection.recv(1):
            raise NetworkError("the network closed a connection")
        return (time.perf_counter() - start) * 1000
