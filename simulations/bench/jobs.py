"""`silentwood predict` on a file, measured as a whole process, with every line of its output checked."""

import os
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from typing import NamedTuple

import numpy as np

from silentwood.children import OutOfTimeError, start_python
from silentwood.simulations.bench.libraries import FloatRows
from silentwood.simulations.bench.subject import Subject, write_rows
from silentwood.simulations.errors import SimulationError
from silentwood.simulations.memory import family_peak
from silentwood.simulations.server_process import Served

_GLANCE_SECONDS = 0.25


class JobCost(NamedTuple):
    """`peak_bytes` counts the client's child processes too. `native` counts the library's own answers."""

    seconds: float
    peak_bytes: int | None
    native: int


def run_job(
    subject: Subject,
    server: Served,
    rows: FloatRows,
    options: Sequence[str | Path],
    deadline: float,
    *,
    python: str | Path | None = None,
    meanwhile: Callable[[], None] = lambda: None,
) -> JobCost:
    """`meanwhile` is called again and again for as long as the job runs."""
    source, output, notes = (subject.scratch / name for name in ("rows.csv", "scores.csv", "notes.txt"))
    write_rows(source, rows)
    command: list[str | Path] = ["-m", "silentwood", "predict", source, "--server", server.address, *options]
    command += ["--raw"] if subject.case.answer == "scores" else []
    # Plain text is safe here: a network's hosts can reach nothing but each other.
    command += ["--insecure"] if server.client_prefix else []
    # The user's own certificates, token and proxy are for another server.
    variables: dict[str, str | None] = {name: None for name in os.environ if name.startswith("SILENTWOOD_")}
    variables["no_grpc_proxy"] = server.address.rpartition(":")[0]
    peak = 0
    with output.open("wb") as stdout, notes.open("wb") as stderr, ThreadPoolExecutor(1) as waiter:
        start = time.monotonic()
        process = start_python(
            *command,
            python=python,
            prefix=server.client_prefix,
            environment=variables,
            stdout=stdout,
            stderr=stderr,
        )
        ending = waiter.submit(lambda: (process.wait(), time.monotonic()))
        try:
            while not wait([ending], _GLANCE_SECONDS).done:
                if time.monotonic() > deadline:
                    raise OutOfTimeError("predict did not answer in time")
                peak = max(peak, family_peak(process.pid))
                meanwhile()
        finally:
            process.kill()
    status, end = ending.result()
    if status:
        said = notes.read_text(errors="replace").splitlines() or [f"exit status {status}"]
        raise SimulationError(f"predict failed ({said[-1]})")
    scores = np.loadtxt(output, delimiter=",", skiprows=1, ndmin=2)
    return JobCost(end - start, peak or None, subject.check(rows, scores))
