"""One cell's queries, back to back from a client process, and a one-row `predict` as a whole process."""

import statistics
import time
from pathlib import Path

from silentwood.children import Child
from silentwood.rows.values import row_keys
from silentwood.simulations.bench.cases import ENOUGH_SECONDS, SLOW_SECONDS
from silentwood.simulations.bench.jobs import run_job
from silentwood.simulations.bench.results import Cell
from silentwood.simulations.bench.subject import Subject
from silentwood.simulations.client_process import Answers
from silentwood.simulations.server_process import Served

_PREDICT_RUNS = 3


def time_queries(
    subject: Subject, server: Served, client: Child, keys: Path | None, rows: int, deadline: float
) -> Cell:
    """A cold query, then up to `rows` timed ones. On loopback a slow first query is itself the timed one."""
    loopback = subject.case.rtt_ms is None
    schema, connecting = client.call("connect", server.address, keys, deadline=deadline)
    checked = []

    def ask(start: int, count: int) -> Answers:
        asked = subject.test_rows(start, count)
        answers: Answers = client.call("ask", row_keys(schema, asked), deadline=deadline)
        checked.append((asked, answers.scores))
        return answers

    timed = cold = ask(0, 1)
    before: dict[str, float] = {}
    if not loopback or cold.seconds[0] < SLOW_SECONDS:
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
        "answers": sum(len(asked) for asked, _ in checked),
        "as_xgboost": sum(subject.check(*pair) for pair in checked),
        "accuracy": subject.accuracy,
    }


def time_predict(subject: Subject, server: Served, rows: int, deadline: float) -> Cell:
    """The first run makes and uploads keys, and the others find them in the file."""
    keys = subject.scratch / "predict.keys"
    keys.unlink(missing_ok=True)
    first, *later = (
        run_job(subject, server, subject.test_rows(run, 1), ["--keys", keys], deadline).seconds
        for run in range(1 + min(rows, _PREDICT_RUNS))
    )
    return {"seconds": later, "cold_seconds": first, "ready_seconds": server.ready_seconds}
