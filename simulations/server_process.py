"""The server's process: the ordinary `silentwood serve`, watched from outside."""

import http.client
import json
import os
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from silentwood.simulations.child_process import OutOfTimeError, SimulationError
from silentwood.simulations.networks.network import Network
from silentwood.transport.server.process import ServerProcess, StartError, server_process

_SETTLING_SECONDS = 30


@dataclass(frozen=True)
class Metrics:
    """Samples without labels by name, and the seconds that queries have spent in each stage."""

    values: dict[str, float]
    stages: dict[str, float]


@dataclass(frozen=True)
class Served:
    """`address` is what a client dials."""

    address: str
    ready_seconds: float
    _process: ServerProcess

    def memory(self, peak: bool = False) -> int | None:
        """Resident bytes, now or at their highest. Only Linux tells."""
        status = Path(f"/proc/{self._process.pid}/status")
        for line in status.read_text().splitlines() if status.exists() else ():
            if line.startswith("VmHWM:" if peak else "VmRSS:"):
                return int(line.split()[1]) * 1024
        return None

    def metrics(self) -> Metrics:
        """Once every stream has closed, since a query is counted after its answer has left. Loopback only."""
        events = (json.loads(line) for line in self._process.log().splitlines() if line.startswith("{"))
        address = next(event["metrics"] for event in events if event["event"] == "listening")
        deadline = time.monotonic() + _SETTLING_SECONDS
        while (metrics := _scrape(address)).values["silentwood_streams"]:
            if time.monotonic() > deadline:
                raise SimulationError("the server kept a stream open after its client had finished")
            time.sleep(0.005)
        return metrics


def _scrape(address: str) -> Metrics:
    with closing(http.client.HTTPConnection(address, timeout=_SETTLING_SECONDS)) as connection:
        connection.request("GET", "/metrics")
        text = connection.getresponse().read().decode()
    samples = [sample for family in text_string_to_metric_families(text) for sample in family.samples]
    stages = {s.labels["stage"]: s.value for s in samples if s.name == "silentwood_stage_seconds_total"}
    # A query's time leaves the set-up of keys out.
    stages.pop("load keys", None)
    return Metrics({s.name: s.value for s in samples if not s.labels}, stages)


@contextmanager
def serving(
    model: str | os.PathLike[str],
    arguments: Sequence[str],
    network: Network | None = None,
    timeout: float = 3600,
) -> Iterator[Served]:
    """A server on the network's far host, or with metrics on loopback. It has `timeout` seconds to listen."""
    # Plain text is safe here: a network's hosts can reach nothing but each other.
    placing = ["--metrics", "127.0.0.1:0"] if network is None else ["--insecure"]
    host, prefix = ("127.0.0.1", ()) if network is None else (network.server_host, network.server_prefix)
    start = time.perf_counter()
    try:
        with server_process(
            model, *arguments, *placing, "--drain", "0", listen=f"{host}:0", prefix=prefix, timeout=timeout
        ) as process:
            ready = time.perf_counter() - start
            try:
                yield Served(
                    process.address if network is None else network.route(process.address), ready, process
                )
            finally:
                # Nothing is worth draining, and an abandoned stage may have minutes to go.
                process.process.kill()
    except StartError:
        if time.perf_counter() - start >= timeout:
            raise OutOfTimeError("the server was not ready in time") from None
        raise
