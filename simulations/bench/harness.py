"""Turns cases into cells: saved ones where they still serve, else measured now under the time cap.

A cell that runs out of time or fails holds the reason and no figure. A wrong answer stops the run.
"""

import platform
import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Self

from silentwood.children import Child, ChildError, OutOfTimeError, run_python
from silentwood.circuits.registry import compile_plan
from silentwood.files import scratch_folder
from silentwood.simulations.bench.cases import Case, RunSettings
from silentwood.simulations.bench.concrete import BITS, measure_concrete
from silentwood.simulations.bench.datasets import Benchmarks
from silentwood.simulations.bench.queries import time_predict, time_queries
from silentwood.simulations.bench.results import Cell, Results
from silentwood.simulations.bench.subject import Subject
from silentwood.simulations.client_process import Asker
from silentwood.simulations.errors import SimulationError
from silentwood.simulations.networks.choice import open_network
from silentwood.simulations.networks.conditions import NetworkConditions
from silentwood.simulations.networks.network import Network
from silentwood.simulations.server_process import Served, serving
from silentwood.transport.server.process import StartError


class Harness:
    """`failures` gathers what went wrong in this run, but for the time cap."""

    def __init__(self, settings: RunSettings, benchmarks: Benchmarks, results: Results) -> None:
        self.settings = settings
        self.benchmarks = benchmarks
        self.results = results
        self.failures: list[str] = []
        self._run = ExitStack()
        # Starting a process costs more than many cells do. So a client is kept, and so is a far server.
        self._client_life, self._server_life = ExitStack(), ExitStack()
        self._client: tuple[Network | None, Child] | None = None
        self._server: tuple[Case, Served] | None = None

    def __enter__(self) -> Self:
        self.scratch = Path(self._run.enter_context(scratch_folder()))
        return self

    def __exit__(self, *_: object) -> None:
        with self._run:
            self._end_processes()

    def cell(self, name: str, measure: Callable[[], Cell], *, repeated: bool = True) -> Cell | None:
        """A saved cell serves unless it failed, met a lower cap, or is `repeated` and had fewer rows."""
        settings = self.settings

        def guarded() -> Cell:
            try:
                return {**measure(), "rows": settings.rows, "machine": _machine(settings.cores)}
            except OutOfTimeError:
                cell = {"not_run": f"over the cap of {settings.cap_seconds:g} s", "cap": settings.cap_seconds}
            except (ChildError, SimulationError, StartError) as error:
                self.failures.append(f"{name}: {error}")
                cell = {"not_run": str(error), "cap": 0}
            print(f"not run: {cell['not_run']}", file=sys.stderr)
            self._end_processes()
            return cell

        def stale(cell: Cell) -> bool:
            if "cap" in cell:
                return bool(cell["cap"] < settings.cap_seconds)
            return repeated and cell["rows"] < settings.rows

        return self.results.cell(name, guarded, stale)

    def release_cell(
        self, name: str, measure: Callable[[Path], Cell], *, repeated: bool = True
    ) -> Cell | None:
        """A cell that needs the other release. `measure` is given its Python."""
        if (python := self.settings.release_python) is None:
            return self.results.saved(name) or {"not_run": "name a release's Python with --release-python"}
        return self.cell(
            name, lambda: {"release": self._release} | measure(python.absolute()), repeated=repeated
        )

    def queries(self, case: Case) -> Cell | None:
        measure = self._on_loopback if case.rtt_ms is None else self._over_network
        return self.cell(f"query/{self.settings.placed(case)}", lambda: measure(case))

    def startup(self, case: Case) -> Cell | None:
        def measure() -> Cell:
            with self.served(case) as (subject, server, deadline):
                return time_predict(subject, server, self.settings.rows, deadline)

        return self.cell(f"startup/{case}", measure)

    def kernels(self) -> Cell | None:
        return self.cell("kernels", lambda: kernel_times("rotation", "ntt", "seal_ntt"))

    def concrete(self, case: Case) -> Cell | None:
        name = f"concrete/{case.benchmark}/{BITS}bit/r{case.rounds}/d{case.depth}/t{case.threads}"
        python, rows, cap = self.settings.concrete_python, self.settings.rows, self.settings.cap_seconds
        if python is None:
            return self.results.saved(name) or {"not_run": "name Concrete ML's Python with --concrete-python"}
        return self.cell(
            name, lambda: measure_concrete(python, case, self.benchmarks.split(case.benchmark), rows, cap)
        )

    @contextmanager
    def served(
        self, case: Case, *more: str, python: Path | None = None
    ) -> Iterator[tuple[Subject, Served, float]]:
        """A new server on the case's network, and the cell's deadline. Training is outside the cap."""
        self._end_server()
        subject, cap = Subject(self.benchmarks, case, self.scratch), self.settings.cap_seconds
        network = None if case.rtt_ms is None else self._network
        if network:
            self._shape(case)
        arguments, deadline = [*subject.serve_arguments(), *more], time.monotonic() + cap
        with serving(subject.model, arguments, network, cap, python) as server:
            yield subject, server, deadline

    def link(self) -> Cell:
        """What a cell records of the emulated network."""
        network = self._network
        described = network.name + (f", with TCP's {network.congestion}" if network.congestion else "")
        return {"link": f"{described}; {network.limits}"}

    def _on_loopback(self, case: Case) -> Cell:
        client, keys = self._asker(None), self.scratch / f"{case.circuit}-{case.bits}.keys"
        with self.served(case) as (subject, server, deadline):
            cell = time_queries(subject, server, client, keys, self.settings.rows, deadline)
            cell |= {"ready_seconds": server.ready_seconds, "peak_bytes": server.memory(peak=True)}
        cell |= kernel_times("rotation", "ntt")
        if case.circuit == "packed" and case.answer == "scores":
            cell["transforms"] = compile_plan(subject.forest).figures()["transforms"]
        return cell

    def _over_network(self, case: Case) -> Cell:
        network, cap, served = self._network, self.settings.cap_seconds, replace(case, rtt_ms=None)
        client, subject = self._asker(network), Subject(self.benchmarks, case, self.scratch)
        measured, deadline = self._shape(case), time.monotonic() + cap
        if self._server is None or self._server[0] != served:
            self._end_server()
            starting = serving(subject.model, subject.serve_arguments(), network, cap)
            self._server = served, self._server_life.enter_context(starting)
        # New keys each time, for a true cold start.
        cell = time_queries(subject, self._server[1], client, None, self.settings.rows, deadline)
        return cell | {"measured_rtt_ms": measured} | self.link()

    def _shape(self, case: Case) -> float:
        return self._network.shape(NetworkConditions(case.rtt_ms or 0, case.bandwidth_mbit))

    @cached_property
    def _release(self) -> str:
        """The other release's version."""
        program = "from importlib.metadata import version; print(version('silentwood'))"
        python = self.settings.release_python and self.settings.release_python.absolute()
        said = run_python("-c", program, python=python, seconds=60)
        return said.decode().split()[-1]

    @cached_property
    def _network(self) -> Network:
        network, remarks = open_network(self.settings.link, self.settings.congestion)
        print(*remarks, sep="\n", file=sys.stderr)
        return self._run.enter_context(network)

    def _asker(self, network: Network | None) -> Child:
        if self._client is None or self._client[0] is not network:
            self._end_processes()
            client = self._client_life.enter_context(
                Child(Asker, prefix=network.client_prefix if network else ())
            )
            # Or its imports would share the cores with a server whose start is being timed.
            client.call("close")
            self._client = network, client
        return self._client[1]

    def _end_server(self) -> None:
        self._server = None
        self._server_life.close()

    def _end_processes(self) -> None:
        self._client = None
        with self._client_life:
            self._end_server()


def kernel_times(*kernels: str) -> Cell:
    from silentwood.simulations import units

    timers = {
        "rotation": units.rotation_seconds,
        "ntt": units.ntt_seconds,
        "seal_ntt": units.seal_ntt_seconds,
    }
    return {f"{kernel}_seconds": timers[kernel]() for kernel in kernels}


def _machine(cores: int) -> str:
    listing = Path("/proc/cpuinfo")
    named = re.search(r"^model name\s*: (.+)$", listing.read_text(), re.M) if listing.exists() else None
    return f"{cores} core{'s' * (cores > 1)} of {named[1] if named else platform.machine()}"
