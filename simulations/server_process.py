"""The server's process: the ordinary `silentwood serve`, watched from outside."""

import http.client
import json
import os
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass

from prometheus_client.parser import text_string_to_metric_families

from silentwood.children import OutOfTimeError
from silentwood.simulations.errors import SimulationError
from silentwood.simulations.memory import resident
from silentwood.simulations.networks.network import Network
from silentwood.transport.server.process import ServerProcess, StartError, server_process

_SETTLING_SECONDS = 30


@dataclass(frozen=True)
class Scrape:
    """Samples without labels by name, the seconds spent in each stage, and the bytes moved both ways."""

    values: dict[str, float]
    stages: dict[str, float]
    bytes: float


@dataclass(frozen=True)
class Served:
    """`address` is what a client dials, and `client_prefix` puts its command on the network's near host."""

    address: str
    ready_seconds: float
    client_prefix: Sequence[str]
    _process: ServerProcess

    def memory(self, peak: bool = False) -> int | None:
        return resident(self._process.pid, peak)

    def metrics(self) -> Scrape:
        """Once every stream has closed, since a query is counted after its answer has left. Loopback only."""
        events = (json.loads(line) for line in self._process.log().splitlines() if line.startswith("{"))
        address = next(event["metrics"] for event in events if event["event"] == "listening")
        deadline = time.monotonic() + _SETTLING_SECONDS
        while (metrics := _scrape(address)).values["silentwood_streams"]:
            if time.monotonic() > deadline:
                raise SimulationError("the server kept a stream open after its client had finished")
            time.sleep(0.005)
        return metrics


def _scrape(address: str) -> Scrape:
    with closing(http.client.HTTPConnection(address, timeout=_SETTLING_SECONDS)) as connection:
        connection.request("GET", "/metrics")
        text = connection.getresponse().read().decode()
    samples = [sample for family in text_string_to_metric_families(text) for sample in family.samples]
    stages = {s.labels["stage"]: s.value for s in samples if s.name == "silentwood_stage_seconds_total"}
    # A query's time leaves the set-up of keys out.
    stages.pop("load keys", None)
    moved = sum(s.value for s in samples if s.name == "silentwood_bytes_total")
    return Scrape({s.name: s.value for s in samples if not s.labels}, stages, moved)


@contextmanager
def serving(
    model: str | os.PathLike[str],
    arguments: Sequence[str],
    network: Network | None = None,
    timeout: float = 3600,
    python: str | os.PathLike[str] | None = None,
) -> Iterator[Served]:
    """A server on the network's far host, or with metrics on loopback. It has `timeout` seconds to listen."""
    # Plain text is safe here: a network's hosts can reach nothing but each other.
    placing = ["--metrics", "127.0.0.1:0"] if network is None else ["--insecure"]
    placing += ["--drain", "0"]
    host, prefix = ("127.0.0.1", ()) if network is None else (network.server_host, network.server_prefix)
    start = time.perf_counter()
    try:
        with server_process(
            model, *arguments, *placing, listen=f"{host}:0", prefix=prefix, timeout=timeout, python=python
        ) as process:
            ready = time.perf_counter() - start
            try:
                if network is None:
                    yield Served(process.address, ready, (), process)
                else:
                    yield Served(network.route(process.address), ready, network.client_prefix, process)
            finally:
                # Nothing is worth draining, and an abandoned stage may have minutes to go.
                process.process.kill()
    except StartError:
        if time.perf_counter() - start >= timeout:
            raise OutOfTimeError("the server was not ready in time") from None
        raise
