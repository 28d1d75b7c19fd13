"""The tables of `silentwood bench`, by name, in the order in which `all` runs them."""

from collections.abc import Callable
from functools import partial

from silentwood.simulations.bench import (
    bulk_tables,
    capacity,
    clustering,
    decision_tables,
    paper_tables,
    peer_tables,
    release_tables,
    speed_tables,
)
from silentwood.simulations.bench.grids import Exhibits
from silentwood.simulations.bench.harness import Harness


def _clustering(harness: Harness) -> Exhibits:
    settings = harness.settings
    names, rounds, depth = settings.chosen(), settings.rounds, settings.depth
    return list(clustering.run(harness.benchmarks, harness.results, names, rounds, depth))


TABLES: dict[str, Callable[[Harness], Exhibits]] = {
    "speed": speed_tables.speed,
    "bulk": partial(bulk_tables.bulk, clustered=False),
    "bulk-clustered": partial(bulk_tables.bulk, clustered=True),
    "bulk-large": bulk_tables.large,
    "jobs": bulk_tables.jobs,
    "mixed": bulk_tables.mixed,
    "wide": bulk_tables.wide,
    "decisions": decision_tables.rows_and_batches,
    "decisions-rows": decision_tables.rows,
    "release": release_tables.release,
    "release-forest": release_tables.random_forest,
    "release-busy": release_tables.busy,
    "kernels": speed_tables.kernels,
    "threads": speed_tables.threads,
    "scaling": speed_tables.scaling,
    "startup": speed_tables.startup,
    "comparison": peer_tables.comparison,
    "concrete": peer_tables.concrete,
    "capacity": capacity.capacity,
    "bits": paper_tables.bits,
    "ablation": paper_tables.ablation,
    "trees": paper_tables.trees,
    "depths": paper_tables.depths,
    "rtt": paper_tables.rtt,
    "bytes": paper_tables.traffic,
    "overhead": paper_tables.overhead,
    "clustering": _clustering,
}
