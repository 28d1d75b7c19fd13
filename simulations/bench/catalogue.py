"""The tables of `silentwood bench`, by name, in the order in which `all` runs them."""

from collections.abc import Callable
from functools import partial
from itertools import islice

from silentwood.simulations.bench import (
    bulk_tables,
    capacity,
    clustering,
    decision_tables,
    paper_tables,
    peer_tables,
    release_jobs,
    release_tables,
    size_tables,
    speed_tables,
)
from silentwood.simulations.bench.grids import Exhibits
from silentwood.simulations.bench.harness import Harness


def _clustering(harness: Harness, first: int | None = None) -> Exhibits:
    """All the study's exhibits, or only the `first` few, and then nothing else is measured."""
    settings = harness.settings
    names, rounds, depth = settings.chosen(), settings.rounds, settings.depth
    return list(islice(clustering.run(harness.benchmarks, harness.results, names, rounds, depth), first))


TABLES: dict[str, Callable[[Harness], Exhibits]] = {
    "speed": speed_tables.speed,
    # Before the tables of full batches, which then share the jobs of these.
    "release-jobs": release_jobs.benchmarks,
    "release-long": release_jobs.long,
    "release-wide": release_jobs.wide,
    "jobs": partial(size_tables.jobs, link=True),
    "jobs-loopback": partial(size_tables.jobs, link=False),
    "bulk": partial(bulk_tables.bulk, clustered=False),
    "bulk-clustered": partial(bulk_tables.bulk, clustered=True),
    "bulk-large": bulk_tables.large,
    "bulk-catboost": bulk_tables.catboost,
    "mixed": bulk_tables.mixed,
    "wide": bulk_tables.wide,
    "decisions": decision_tables.rows_and_batches,
    "decisions-rows": decision_tables.rows,
    "release": release_tables.release,
    "release-forest": release_tables.random_forest,
    "release-ready": release_tables.ready,
    "release-plan": release_tables.planning,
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
    "clustering-default": partial(_clustering, first=3),
}
