"""Prometheus metrics. Labels come from fixed lists, so none can hold a key, a feature, a score or a name."""

from collections.abc import Iterator, Mapping

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from silentwood.parties.server.party import Server
from silentwood.parties.terms import Terms, batch_size
from silentwood.transport.server.streams import Streams

_SECONDS = (0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 30, 120, 600)
_BATCH_SECONDS = (5, 10, 30, 60, 120, 300, 600, 1800, 7200)


class _Occupancy(Collector):
    def __init__(self, server: Server, streams: Streams) -> None:
        self._server = server
        self._streams = streams

    def collect(self) -> Iterator[Metric]:
        keys, room = self._server.keys, self._server.batches.room
        yield GaugeMetricFamily("silentwood_streams", "Open streams.", len(self._streams))
        yield GaugeMetricFamily("silentwood_batch_streams", "Those that are batches.", self._streams.batches)
        yield GaugeMetricFamily(
            "silentwood_batch_room", "The share that batches have taken.", float(room.taken)
        )
        yield GaugeMetricFamily("silentwood_key_sets", "Sets of keys in the cache.", len(keys))
        yield GaugeMetricFamily("silentwood_key_cache_bytes", "Held, with uploads under way.", keys.used)
        yield GaugeMetricFamily("silentwood_key_cache_limit_bytes", "The cache's bound.", keys.capacity)
        yield CounterMetricFamily("silentwood_key_evictions", "Sets of keys evicted.", keys.evictions)


class Metrics:
    """One server's metrics, in a registry of their own."""

    def __init__(self, server: Server, streams: Streams) -> None:
        self.registry = registry = CollectorRegistry()
        registry.register(_Occupancy(server, streams))
        ProcessCollector(registry=registry)
        self.conversations = Counter(
            "silentwood_conversations", "Streams, by how they ended.", ["outcome"], registry=registry
        )
        self.queries = Counter("silentwood_queries", "Queries answered.", registry=registry)
        self.query_seconds = Histogram(
            "silentwood_query_seconds", "The life of an answered stream.", buckets=_SECONDS, registry=registry
        )
        self.stage_seconds = Counter(
            "silentwood_stage_seconds", "Time in answered queries, by stage.", ["stage"], registry=registry
        )
        self.batches = Counter("silentwood_batches", "Batches answered.", registry=registry)
        self.short_batches = Counter("silentwood_short_batches", "Those that were short.", registry=registry)
        self.batch_seconds = Histogram(
            "silentwood_batch_seconds",
            "The life of an answered batch.",
            buckets=_BATCH_SECONDS,
            registry=registry,
        )
        self.batch_stage_seconds = Counter(
            "silentwood_batch_stage_seconds",
            "Time in answered batches, by stage.",
            ["stage"],
            registry=registry,
        )
        self.reloads = Counter(
            "silentwood_reloads", "Reloads, by how they ended.", ["outcome"], registry=registry
        )
        self.bytes = Counter("silentwood_bytes", "Bytes of messages.", ["direction"], registry=registry)
        self.uploads = Counter("silentwood_key_uploads", "Sets of keys accepted.", registry=registry)
        self.pending = Gauge("silentwood_pending", "Evaluations running or queued.", registry=registry)
        self.overruns = Counter(
            "silentwood_pad_overruns", "Rounds longer than their padding.", registry=registry
        )

    def record(self, terms: Terms, seconds: float, stages: Mapping[str, float]) -> None:
        """An answered query or batch."""
        batch = terms.batch
        (self.batches if batch else self.queries).inc()
        self.short_batches.inc(batch_size(terms.message) == "short")
        (self.batch_seconds if batch else self.query_seconds).observe(seconds)
        for stage, spent in stages.items():
            (self.batch_stage_seconds if batch else self.stage_seconds).labels(stage).inc(spent)
