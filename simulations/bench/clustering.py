"""The clustering tables. A figure over several cells is shown only if none of them is missing."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any

from silentwood.simulations.bench import clustering_quoted as quoted
from silentwood.simulations.bench.cases import INTENSITY
from silentwood.simulations.bench.clustering_cells import Run, measure
from silentwood.simulations.bench.datasets import Benchmarks
from silentwood.simulations.bench.grids import Measured
from silentwood.simulations.bench.results import NOT_RUN, Cell, Results, ResultTable
from silentwood.simulations.plots import Chart

SEEDS = (0, 1, 2)

Read = Callable[[Cell], float]


@dataclass(frozen=True)
class _Study:
    benchmarks: Benchmarks
    results: Results
    names: Sequence[str]
    rounds: int
    depth: int

    def cell(self, name: str, **changes: Any) -> Cell | None:
        run = Run(name, self.rounds, self.depth, **changes)
        return self.results.cell(str(run), lambda: measure(self.benchmarks, run))

    def groups(self, whole: str = "mean") -> list[tuple[str, Sequence[str]]]:
        """A table's rows: each benchmark, and then all of them."""
        return [*((name, [name]) for name in self.names), *[(whole, self.names)] * (len(self.names) > 1)]


def run(
    benchmarks: Benchmarks, results: Results, names: Sequence[str], rounds: int = 100, depth: int = 7
) -> Iterator[ResultTable | Chart]:
    """Measure what is not saved yet, and give each table as soon as it is whole."""
    study = _Study(benchmarks, results, names, rounds, depth)
    yield from _headline(study)
    yield _paths(study)
    yield from _intensities(study)
    yield _errors(study)
    yield _validation(study)
    yield _limits(study)
    yield _scaling(study)


def _mean(cells: Measured, read: Read) -> float | None:
    return None if None in cells else fmean(read(cell) for cell in cells if cell)


def _show(cells: Measured, read: Read, form: str, per: Read = lambda _: 1) -> str:
    """The mean of `read`, over that of `per`."""
    above, below = _mean(cells, read), _mean(cells, per)
    return NOT_RUN if above is None or below is None else format(above / below if below else 0, form)


def _before(field: str) -> Read:
    return lambda cell: cell["before"][field]


def _after(field: str) -> Read:
    return lambda cell: cell["after"][field]


def _change(field: str) -> Read:
    return lambda cell: cell["after"][field] - cell["before"][field]


def _headline(study: _Study) -> Iterator[ResultTable]:
    sizes, scores = [], []
    for title, names in study.groups():
        cells = [study.cell(name, seed=seed) for name in names for seed in SEEDS]
        sizes.append([
            title,
            _show(cells, _before("nodes"), ",.0f"),
            *(_show(cells, side("clusters"), ",.0f") for side in (_before, _after)),
            _show(cells, _before("nodes"), ".1f", per=_after("clusters")),
            _show(cells, _after("comparisons"), ",.0f"),
            _show(cells, _before("nodes"), ".1f", per=_after("comparisons")),
            *(_show(cells, side("transforms"), ",.0f") for side in (_before, _after)),
        ])  # fmt: skip
        scores.append([title])
        for metric in ("accuracy", "logloss", "auc"):
            scores[-1] += [_show(cells, _before(metric), ".4f"), _show(cells, _change(metric), "+z.4f")]
    reduction = f"{quoted.NODES / quoted.CLUSTERS:.1f}"
    sizes.append(["quoted mean", f"{quoted.NODES:,}", "", f"{quoted.CLUSTERS}", reduction, "", "", "", ""])
    setting = f"at s = {INTENSITY}, mean of {len(SEEDS)} splits"
    columns = ["nodes", "distinct splits before", "after", "nodes for each", "comparisons in a query"]
    columns += ["nodes for each", "NTTs before", "after"]
    note = "A query's comparisons include those for missing values. The quoted row is the paper's, of all 13."
    yield ResultTable(f"Size {setting}", ["benchmark", *columns], sizes, [note])
    columns = ["accuracy before", "change", "log loss before", "change", "AUC before", "change"]
    yield ResultTable(f"Test metrics {setting}", ["benchmark", *columns], scores)


def _paths(study: _Study) -> ResultTable:
    rows = []
    for title, names in study.groups():
        cells = [study.cell(name) for name in names]
        rows.append([title])
        for side in (_before, _after):
            rows[-1] += [_show(cells, side("paths"), ",.0f"), _show(cells, side("shared_paths"), ",.0f")]
        rows[-1].append(_show(cells, lambda c: c["after"]["shared_paths"] / c["after"]["paths"], ".1%"))
        cited = [quoted.PATHS[name] for name in names]
        rows[-1] += [f"{fmean(counts):,.0f}" for counts in zip(*cited, strict=True)]
        rows[-1].append(f"{fmean(shared / paths for paths, shared in cited):.1%}")
    columns = ["paths before", "shared", "paths after", "shared", "share", "quoted paths", "shared", "share"]
    note = "Merged thresholds make some paths contradictory, and those are dropped before any is shared."
    return ResultTable(
        f"Path clustering, before and after s = {INTENSITY}", ["benchmark", *columns], rows, [note]
    )


def _intensities(study: _Study) -> Iterator[ResultTable | Chart]:
    headings = [f"s = {intensity:g}" for intensity in quoted.INTENSITIES]
    counts, accuracies = [], []
    for title, names in study.groups():
        sweep = [[study.cell(name, intensity=s) for name in names] for s in quoted.INTENSITIES]
        cited = [fmean(figures) for figures in zip(*(quoted.ACCURACY[name] for name in names), strict=True)]
        nodes = _show(sweep[0], _before("nodes"), ",.0f")
        counts.append([title, nodes, *(_show(cells, _after("clusters"), ",.0f") for cells in sweep)])
        measured = [_show(cells, _after("accuracy"), ".3f") for cells in sweep]
        accuracies.append([title, *(f"{m} ({c:.2f})" for m, c in zip(measured, cited, strict=True))])
    clusters = [quoted.CLUSTERS if intensity == INTENSITY else None for intensity in quoted.INTENSITIES]
    counts.append(["quoted mean", f"{quoted.NODES:,}", *(str(count or "") for count in clusters)])
    yield ResultTable("Clusters by intensity", ["benchmark", "nodes", *headings], counts)
    note = "The paper's figures are quoted in brackets."
    yield ResultTable("Test accuracy by intensity", ["benchmark", *headings], accuracies, [note])

    series = {"nodes": [_mean([study.cell(name, intensity=0)], _before("nodes")) for name in study.names]}
    for heading, intensity in zip(headings, quoted.INTENSITIES, strict=True):
        series[heading] = [
            _mean([study.cell(n, intensity=intensity)], _after("clusters")) for n in study.names
        ]
    yield Chart("clustering-clusters", "Clusters by intensity", "bars", study.names, series, "clusters")


def _errors(study: _Study) -> Chart:
    """Accuracy, as its complement, which shows on an axis from 0."""
    sweep = [[study.cell(name, intensity=s) for name in study.names] for s in quoted.INTENSITIES]
    cited = zip(*(quoted.ACCURACY[name] for name in study.names), strict=True)
    series: dict[str, Sequence[float | None]] = {
        "measured": [_mean(cells, lambda cell: 1 - cell["after"]["accuracy"]) for cells in sweep],
        "paper (quoted)": [1 - fmean(accuracies) for accuracies in cited],
    }
    title, places = "Mean test error by intensity", [f"{s:g}" for s in quoted.INTENSITIES]
    return Chart("clustering-error", title, "lines", places, series, "1 - accuracy", "s", ["paper (quoted)"])


def _validation(study: _Study) -> ResultTable:
    rows = []
    for title, names in study.groups():
        for index, share in enumerate(quoted.VALIDATION_SHARES):
            cells = [study.cell(name, validation=share) for name in names]
            measured = [
                _show(cells, lambda c: 1 - c["after"]["clusters"] / max(c["before"]["nodes"], 1), ".1%"),
                _show(cells, _after("accuracy"), ".1%"),
                _show(cells, lambda c: c["aborted"] / max(c["aborted"] + c["committed"], 1), ".0%"),
            ]
            cited = map(fmean, zip(*(quoted.VALIDATION[name][index] for name in names), strict=True))
            pairs = [f"{m} ({c:.0f}%)" for m, c in zip(measured, cited, strict=True)]
            rows.append(
                ["" if index else title, f"{share:.0%}", *pairs, _show(cells, _change("accuracy"), "+z.4f")]
            )
    columns = ["validation rows", "node reduction", "test accuracy", "merges aborted", "change in accuracy"]
    note = "The paper's figures are quoted in brackets. Test rows are fixed; the rest are for training."
    return ResultTable(f"Validation size at s = {INTENSITY}", ["benchmark", *columns], rows, [note])


def _limits(study: _Study) -> ResultTable:
    rows = []
    for title, limited in (("default", True), ("none", False)):
        cells = [study.cell(name, seed=seed, limited=limited) for name in study.names for seed in SEEDS]
        changes = [_show(cells, _change(metric), "+z.4f") for metric in ("accuracy", "logloss", "auc")]
        rows.append([title, _show(cells, _before("nodes"), ".1f", per=_after("clusters")), *changes])
    columns = ["limit", "nodes for each cluster", "change in test accuracy", "log loss", "AUC"]
    return ResultTable(
        f"The limit on distortion at s = {INTENSITY}, mean of {len(SEEDS)} splits", columns, rows
    )


def _scaling(study: _Study) -> ResultTable:
    def size(name: str) -> float:
        return _mean([study.cell(name)], lambda cell: cell["labelled_rows"]) or 0

    largest = max(study.names, key=size)
    runs = [*((name, 1) for name in study.names), (largest, 10)]
    rows = []
    for name, copies in runs:
        cells = [study.cell(name, copies=copies)]
        rows.append([
            name if copies == 1 else f"{name}, each row {copies} times",
            _show(cells, lambda cell: cell["labelled_rows"], ",.0f"),
            _show(cells, lambda cell: cell["committed"] + cell["aborted"], ",.0f"),
            _show(cells, lambda cell: cell["cpu_seconds"], ".1f"),
        ])  # fmt: skip
    columns = ["benchmark", "training and validation rows", "merges tried", "CPU seconds"]
    return ResultTable(f"Time to cluster at s = {INTENSITY}", columns, rows)
