"""The settings of a run, and the cases that its tables ask for. Tables that ask alike share a cell."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from silentwood.circuits.registry import CIRCUITS
from silentwood.cores import usable_cores
from silentwood.errors import InputError
from silentwood.fhe.backends.registry import BACKENDS
from silentwood.simulations.bench.datasets import NAMES, SOURCES
from silentwood.simulations.bench.libraries import LibraryName
from silentwood.simulations.networks.choice import NETWORKS

INTENSITY = 0.2
# A cell asks for no more rows once its queries have taken this long.
ENOUGH_SECONDS = 6.0
# Beside a query this long, what a first one has extra is lost in the noise.
SLOW_SECONDS = ENOUGH_SECONDS / 2
# The probabilities between the bands of a case that answers with those.
BAND_EDGES = (0.1, 0.25, 0.6, 0.9)

AnswerKind = Literal["scores", "labels", "bands"]


@dataclass(frozen=True)
class RunSettings:
    """`benchmarks` and `sizes` are empty where each table takes its own. `rtt_ms` is None for loopback."""

    benchmarks: tuple[str, ...] = ()
    sizes: tuple[int, ...] = ()
    circuits: tuple[str, ...] = ("packed", "paper")
    backend: str = "numba"
    cores: int = field(default_factory=usable_cores)
    rows: int = 5
    cap_seconds: float = 600
    rounds: int = 100
    depth: int = 7
    rtt_ms: float | None = None
    link: str = "auto"
    congestion: str | None = None
    clients: int = 16
    queries: int = 1000
    concrete_python: Path | None = None
    release_python: Path | None = None

    def __post_init__(self) -> None:
        for kind, given, known in (
            ("benchmark", self.benchmarks, tuple(SOURCES)),
            ("circuit", self.circuits or ("",), CIRCUITS),
            ("backend", (self.backend,), BACKENDS),
            ("link", (self.link,), NETWORKS),
        ):
            for name in given:
                if name not in known:
                    raise InputError(f"there is no {kind} {name!r}: choose from {', '.join(known)}")
        for python, package in ((self.concrete_python, "Concrete ML"), (self.release_python, "SilentWood")):
            if python is not None and not python.is_file():
                raise InputError(f"{python} is not a file: name a Python that has {package}")

    def chosen(self, *usual: str) -> tuple[str, ...]:
        """The user's benchmarks, or else those that a table usually has, or else all."""
        return self.benchmarks or usual or NAMES

    def case(self, benchmark: str) -> "Case":
        """The clustered model at 32 bits, with the packed circuit on every core, over loopback."""
        return Case(benchmark, self.backend, self.cores, self.rounds, self.depth)

    def untouched(self, benchmark: str, **changes: Any) -> "Case":
        return replace(self.case(benchmark), clustered=False, **changes)

    def placed(self, case: "Case") -> str:
        """A case as a cell's name has it: with the network that was asked for, unless it is on loopback."""
        network = "-".join(filter(None, (self.link, self.congestion)))
        return str(case) if case.rtt_ms is None else f"{case}/{network}"


@dataclass(frozen=True)
class Case:
    """A model, how it is served, and over what. Only XGBoost's has rounds, a depth or clustering."""

    benchmark: str
    backend: str
    threads: int
    rounds: int
    depth: int
    circuit: str = "packed"
    bits: int = 32
    clustered: bool = True
    rtt_ms: float | None = None
    library: LibraryName = "xgboost"
    answer: AnswerKind = "scores"
    bandwidth_mbit: float | None = None

    def __str__(self) -> str:
        size = f"{'clustered' if self.clustered else 'plain'}/r{self.rounds}/d{self.depth}"
        model = f"{self.bits}bit/{size if self.library == 'xgboost' else self.library}"
        model += "" if self.answer == "scores" else f"/{self.answer}"
        network = "loopback" if self.rtt_ms is None else f"{self.rtt_ms:g}ms"
        network += "" if self.bandwidth_mbit is None else f"-{self.bandwidth_mbit:g}Mbit"
        return f"{self.benchmark}/{self.circuit}/{self.backend}/{model}/t{self.threads}/{network}"
