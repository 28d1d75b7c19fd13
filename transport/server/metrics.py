"""Prometheus metrics. Labels come from fixed lists, so none can hold a key, a feature, a score or a name."""

from collections.abc import Iterator, Sized

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from silentwood.parties.server.key_cache import KeyCache

_SECONDS = (0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 30, 120, 600)


class _Occupancy(Collector):
    def __init__(self, keys: KeyCache, streams: Sized) -> None:
        self._keys = keys
        self._streams = streams

    def collect(self) -> Iterator[Metric]:
        keys = self._keys
        yield GaugeMetricFamily("silentwood_streams", "Open streams.", len(self._streams))
        yield GaugeMetricFamily("silentwood_key_sets", "Sets of keys in the cache.", len(keys))
        yield GaugeMetricFamily("silentwood_key_cache_bytes", "Held, with uploads under way.", keys.used)
        yield GaugeMetricFamily("silentwood_key_cache_limit_bytes", "The cache's bound.", keys.capacity)
        yield CounterMetricFamily("silentwood_key_evictions", "Sets of keys evicted.", keys.evictions)


class Metrics:
    """One server's metrics, in a registry of their own."""

    def __init__(self, keys: KeyCache, streams: Sized) -> None:
        self.registry = registry = CollectorRegistry()
        registry.register(_Occupancy(keys, streams))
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
        self.bytes = Counter("silentwood_bytes", "Bytes of messages.", ["direction"], registry=registry)
        self.uploads = Counter("silentwood_key_uploads", "Sets of keys accepted.", registry=registry)
        self.pending = Gauge("silentwood_pending", "Evaluations running or queued.", registry=registry)
        self.overruns = Counter(
            "silentwood_pad_overruns", "Rounds longer than their padding.", registry=registry
        )
