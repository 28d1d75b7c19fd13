"""One cell's queries, back to back from a client process, and a one-row `predict` as a whole process."""

import csv
import statistics
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from silentwood.rows.values import row_keys
from silentwood.simulations.bench.cases import ENOUGH_SECONDS
from silentwood.simulations.bench.results import Cell
from silentwood.simulations.bench.subject import Subject, write_rows
from silentwood.simulations.child_process import Child, OutOfTimeError, SimulationError
from silentwood.simulations.client_process import Answers
from silentwood.simulations.server_process import Served

# Beside a query this long, what a first one has extra is lost in the noise.
_SLOW_SECONDS = ENOUGH_SECONDS / 2
_PREDICT_RUNS = 3


def time_queries(
    subject: Subject, server: Served, client: Child, keys: Path | None, rows: int, deadline: float
) -> Cell:
    """A cold query, then up to `rows` timed ones. On loopback a slow first query is itself the timed one."""
    loopback = subject.case.rtt_ms is None
    schema, connecting = client.call("connect", server.address, keys, deadline=deadline)
    checked = []

    def ask(start: int, count: int) -> Answers:
        positions = subject.positions(start, count)
        answers: Answers = client.call("ask", row_keys(schema, subject.rows[positions]), deadline=deadline)
        checked.append((positions, answers.scores))
        return answers

    timed = cold = ask(0, 1)
    before: dict[str, float] = {}
    if not loopback or cold.seconds[0] < _SLOW_SECONDS:
        before = server.metrics().stages if loopback else {}
        budget = min(ENOUGH_SECONDS, (deadline - time.monotonic()) / 2)
        timed = ask(1, max(1, min(rows, int(budget / cold.seconds[0]))))
    after = server.metrics().stages if loopback else {}
    client.call("close")
    count = len(timed.seconds)
    return {
        "seconds": timed.seconds,
        "cold_seconds": connecting + cold.elapsed if keys is None else None,
        "bytes": statistics.median_low(timed.bytes),
        "key_bytes": cold.key_bytes,
        "server_stages": {stage: (total - before.get(stage, 0.0)) / count for stage, total in after.items()},
        "client_stages": {stage: sum(s[stage] for s in timed.stages) / count for stage in timed.stages[0]},
        "answers": sum(len(positions) for positions, _ in checked),
        "as_xgboost": sum(subject.check(*pair) for pair in checked),
        "accuracy": subject.accuracy,
    }


def time_predict(subject: Subject, server: Served, folder: Path, rows: int, deadline: float) -> Cell:
    """The first run makes and uploads keys, and the others find them in the file."""
    row, keys = folder / "row.csv", folder / "predict.keys"
    keys.unlink(missing_ok=True)
    command = [sys.executable, "-m", "silentwood", "predict", str(row), "--raw"]
    command += ["--server", server.address, "--keys", str(keys)]
    seconds = []
    for run in range(1 + min(rows, _PREDICT_RUNS)):
        positions = subject.positions(run, 1)
        write_rows(row, subject.rows[positions])
        start = time.monotonic()
        try:
            done = subprocess.run(command, capture_output=True, text=True, timeout=deadline - start)
        except subprocess.TimeoutExpired:
            raise OutOfTimeError("predict did not answer in time") from None
        seconds.append(time.monotonic() - start)
        if done.returncode:
            raise SimulationError(f"predict failed ({' '.join(done.stderr.splitlines()[-1:])})")
        [answer] = csv.DictReader(done.stdout.splitlines())
        scores = [float(text) for name, text in answer.items() if name.startswith("score_")]
        subject.check(positions, np.array([scores]))
    return {"seconds": seconds[1:], "cold_seconds": seconds[0], "ready_seconds": server.ready_seconds}
