"""One model's queries over an emulated network, at each of several RTTs, every answer checked."""

import os
import statistics
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from silentwood.api.load import load
from silentwood.children import Child
from silentwood.circuits.registry import describe_bulk, layout_for
from silentwood.errors import InputError
from silentwood.forest.decisions import checked_bands
from silentwood.rows.files.table import read_table
from silentwood.rows.values import row_keys
from silentwood.simulations.client_process import Asker
from silentwood.simulations.networks.choice import open_network
from silentwood.simulations.networks.conditions import NetworkConditions
from silentwood.simulations.oracle import check
from silentwood.simulations.server_process import serving


@dataclass(frozen=True)
class Measurement:
    """`seconds` and `bytes` are the medians of warm queries, sent back to back on one connection.

    `cold_seconds` is a new client's wait for its first answer: connecting, making keys, uploading
    `key_bytes`, and the query. `congestion` is TCP's congestion control, or None where it had no part.
    Each query scores `rows` rows. Beside a batch a first query's extra time is small, so it is timed too.
    """

    rtt_ms: float
    seconds: float
    bytes: int
    link: str
    measured_rtt_ms: float
    cold_seconds: float
    key_bytes: int
    queries: int
    congestion: str | None
    rows: int = 1


def simulate(
    model: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    rows: Any,
    rtt_ms: float | Iterable[float] = (0, 50, 100),
    *,
    bandwidth_mbit: float | None = None,
    jitter_ms: float = 0,
    loss_percent: float = 0,
    queries: int | None = None,
    bulk: bool = False,
    link: str = "auto",
    congestion: str | None = None,
    circuit: str = "packed",
    backend: str = "auto",
    threads: int | None = None,
    labels_only: bool = False,
    bands: Any = None,
    band_names: Any = None,
    note: Callable[[str], None] = lambda _: None,
) -> list[Measurement]:
    """Serve the model's files in one process, and query it from another across a network, at each RTT.

    `rows` is a file, an array or a DataFrame, and is gone through again if it has too few rows. Jitter is
    cut to the RTT where that is less. `note` is told of the network and of progress. With `bulk` each query
    is a full batch. There are 5 `queries` by default, or 1 in bulk. With `labels_only` or `bands`, as for
    `load`, the server answers with decisions.
    """
    files: list[Any] = list(model) if isinstance(model, list | tuple) else [model]
    if not all(isinstance(file, str | os.PathLike) for file in files):
        raise InputError("the server is another process and needs a file: save the model, and give its path")
    queries = (1 if bulk else 5) if queries is None else queries
    if queries < 1:
        raise InputError(f"queries must be at least 1, not {queries}")
    rtts = list(rtt_ms) if isinstance(rtt_ms, Iterable) else [rtt_ms]
    if bulk and circuit != "packed":
        raise InputError(f"bulk goes with the packed circuit, not with {circuit!r}: leave one of them out")
    if not rtts:
        raise InputError("give at least one RTT")
    settings = [NetworkConditions(rtt, bandwidth_mbit, min(jitter_ms, rtt), loss_percent) for rtt in rtts]
    banding = checked_bands(bands, band_names)
    edges, names = (banding.edges, banding.names) if banding else (None, None)
    forest = load(model, labels_only=labels_only, bands=edges, band_names=names)
    # A client takes the widest order keys on offer, and only the packed circuit has 64 bits.
    forest = (forest.wide if circuit == "packed" else None) or forest
    asked = row_keys(forest.schema, read_table(rows) if isinstance(rows, str | os.PathLike) else rows, note)
    if not len(asked):
        raise InputError("there are no rows to ask about: give at least one")
    size = layout_for(describe_bulk(forest)).rows if bulk else 1
    asked = asked[np.arange(size * (queries if bulk else 1 + queries)) % len(asked)]
    expected = forest.scores(asked)
    arguments = ["--circuit", circuit, "--backend", backend]
    arguments += [] if threads is None else ["--threads", str(threads)]
    arguments += ["--labels-only"] if labels_only else []
    # An answer is checked by its label's position, so the server needs no names.
    arguments += [f"--bands={','.join(map(repr, edges))}"] if edges else []

    network, remarks = open_network(link, congestion)
    measurements = []
    with network, Child(Asker, prefix=network.client_prefix) as client:
        for remark in remarks:
            note(remark)
        # What the network cannot do is refused before the wait for a server.
        network.shape(NetworkConditions(loss_percent=loss_percent))
        with serving(files[0], [*map(os.fspath, files[1:]), *arguments], network) as server:
            for conditions in settings:
                measured = network.shape(conditions)
                note(f"RTT {conditions.rtt_ms:g} ms, measured as {measured:.1f} ms")
                _, connecting = client.call("connect", server.address)
                runs = [client.call("ask", part, 1, bulk) for part in np.split(asked, [size]) if len(part)]
                cold, timed = runs[0], runs if bulk else runs[1:]
                client.call("close")
                check(np.vstack([run.scores for run in runs]), expected, os.fspath(files[-1]))
                measurements.append(
                    Measurement(
                        rtt_ms=conditions.rtt_ms,
                        seconds=statistics.median(each for run in timed for each in run.seconds),
                        bytes=statistics.median_low(each for run in timed for each in run.bytes),
                        link=network.name,
                        measured_rtt_ms=measured,
                        cold_seconds=connecting + cold.elapsed,
                        key_bytes=cold.key_bytes,
                        queries=queries,
                        congestion=network.congestion,
                        rows=size,
                    )
                )
    return measurements
