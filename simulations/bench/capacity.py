"""One server under many clients: its throughput, and whether its memory levels off."""

import math
import time
from contextlib import ExitStack
from functools import partial

from silentwood.children import Child
from silentwood.rows.values import row_keys
from silentwood.simulations.bench.cases import Case
from silentwood.simulations.bench.grids import Exhibits, column, grid, megabytes, ratio
from silentwood.simulations.bench.harness import Harness
from silentwood.simulations.bench.results import Cell
from silentwood.simulations.bench.subject import Subject
from silentwood.simulations.client_process import Answers, Asker

# Twice the server's workers, so that it never waits for this client.
_SATURATING = 4
_QUERIES_A_VISIT = 10
# Small, so that the cache fills early in the run and most of it shows what happens then.
_KEY_CACHE_MIB = 256


def capacity(harness: Harness) -> Exhibits:
    settings, names = harness.settings, harness.settings.chosen("breast")
    cases = [settings.case(name) for name in names]
    crowds = [harness.cell(f"crowd/{c}/{settings.clients}", partial(_crowd, harness, c)) for c in cases]
    churns = [harness.cell(f"churn/{c}/{settings.queries}", partial(_churn, harness, c)) for c in cases]
    alone = column("1 client, queries/s", crowds, lambda cell: cell["alone"])
    together = column(f"{settings.clients} clients, queries/s", crowds, lambda cell: cell["together"])
    throughput = [
        alone,
        together,
        ratio("ratio", together, alone),
        column("queries/s a core", crowds, lambda cell: cell["together"] / settings.cores),
        column("keys MB a client", crowds, megabytes("cached_bytes_a_client")),
        column("resident MB a client", crowds, megabytes("resident_bytes_a_client")),
    ]
    marks = ("at start", "at a quarter", "at half", "at the end", "peak")
    memory = [
        *(column(f"resident {mark}", churns, megabytes(mark)) for mark in marks),
        column("key cache, most", churns, megabytes("most_cached")),
        column("key cache, bound", churns, megabytes("bound")),
        column("evictions", churns, lambda cell: cell["evictions"]),
    ]
    visits = math.ceil(settings.queries / _QUERIES_A_VISIT)
    return [
        grid(
            "Throughput",
            names,
            throughput,
            f"The one client keeps {_SATURATING} queries in flight. The many are a process each, with "
            "their own keys and one query in flight. All share the server's cores. Memory is the server's.",
        ),
        grid(
            f"The server's memory over {settings.queries} queries from {visits} short-lived clients",
            names,
            memory,
            "MB. Each client connects, makes and uploads new keys, asks, and leaves.",
        ),
    ]


def _rate(subject: Subject, clients: list[Child], each: int, in_flight: int, deadline: float) -> float:
    """Queries a second, from the first one's start to the last one's end. Each client has rows of its own."""
    shares = [subject.test_rows(index * each, each) for index in range(len(clients))]
    encoded = [row_keys(subject.forest.schema, rows) for rows in shares]
    start = time.perf_counter()
    for client, order_keys in zip(clients, encoded, strict=True):
        client.send("ask", order_keys, in_flight)
    answers: list[Answers] = [client.receive(deadline) for client in clients]
    elapsed = time.perf_counter() - start
    for rows, answered in zip(shares, answers, strict=True):
        subject.check(rows, answered.scores)
    return each * len(clients) / elapsed


def _crowd(harness: Harness, case: Case) -> Cell:
    count, each = harness.settings.clients, 2 * harness.settings.rows
    with harness.served(case) as (subject, server, deadline), ExitStack() as processes:
        clients = [processes.enter_context(Child(Asker)) for _ in range(count)]
        resident = []
        for client in clients:
            client.call("connect", server.address, deadline=deadline)
            _rate(subject, [client], 1, 1, deadline)
            resident.append(server.memory())
        alone = _rate(subject, clients[:1], each * count, _SATURATING, deadline)
        together = _rate(subject, clients, each, 1, deadline)
        values = server.metrics().values
    first, last = resident[0], resident[-1]
    return {
        "alone": alone,
        "together": together,
        "cached_bytes_a_client": values["silentwood_key_cache_bytes"] / values["silentwood_key_sets"],
        "resident_bytes_a_client": (last - first) / (count - 1) if first and last else None,
    }


def _churn(harness: Harness, case: Case) -> Cell:
    total, resident, cached = harness.settings.queries, [], []
    with (
        harness.served(case, "--key-cache-mib", str(_KEY_CACHE_MIB)) as (subject, server, deadline),
        Child(Asker) as client,
    ):
        resident.append(server.memory())
        for start in range(0, total, _QUERIES_A_VISIT):
            client.call("connect", server.address, deadline=deadline)
            _rate(subject, [client], min(_QUERIES_A_VISIT, total - start), _SATURATING, deadline)
            client.call("close")
            values = server.metrics().values
            cached.append(values["silentwood_key_cache_bytes"])
            resident.append(server.memory())
        return {
            "resident": resident,
            "at start": resident[0],
            "at a quarter": resident[math.ceil(len(cached) / 4)],
            "at half": resident[math.ceil(len(cached) / 2)],
            "at the end": resident[-1],
            "peak": server.memory(peak=True),
            "most_cached": max(cached),
            "bound": values["silentwood_key_cache_limit_bytes"],
            "evictions": values["silentwood_key_evictions_total"],
        }
