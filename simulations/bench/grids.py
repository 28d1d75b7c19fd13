"""Tables with a row for each benchmark and a row of means. A mean is given only if no figure is missing."""

import statistics
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from silentwood.simulations.bench import quoted
from silentwood.simulations.bench.results import NOT_RUN, Cell, ResultTable, figure
from silentwood.simulations.plots import Chart

Exhibits = list[ResultTable | Chart]
Measured = Sequence[Cell | None]
Readings = Sequence[float | None]


@dataclass(frozen=True)
class Measures:
    """A value for each benchmark, the cells that they came from, and the paper's mean if it has one."""

    heading: str
    values: Readings
    cells: Measured = ()
    quoted: float | None = None
    mean: Callable[[Sequence[float]], float] = statistics.fmean

    @property
    def overall(self) -> float | None:
        known = [value for value in self.values if value is not None]
        return self.mean(known) if len(known) == len(self.values) else None


def was_run(cell: Cell | None) -> bool:
    return cell is not None and "not_run" not in cell


def seconds(cell: Cell) -> float:
    return float(statistics.median(cell["seconds"]))


def floor_seconds(threads: int, cell: Cell) -> float:
    """What a cell's NTTs alone would take."""
    return float(cell["transforms"] * cell["ntt_seconds"] / threads)


def megabytes(field: str) -> Callable[[Cell], float | None]:
    return lambda cell: None if cell[field] is None else cell[field] / 1e6


def column(
    heading: str, cells: Measured, read: Callable[[Cell], float | None] = seconds, quoted: float | None = None
) -> Measures:
    return Measures(
        heading, [read(cell) if cell and was_run(cell) else None for cell in cells], cells, quoted
    )


def quotients(above: Measures, below: Measures) -> Readings:
    return [a / b if a is not None and b else None for a, b in zip(above.values, below.values, strict=True)]


def ratio(heading: str, above: Measures, below: Measures) -> Measures:
    """Its mean is geometric."""
    return Measures(heading, quotients(above, below), mean=statistics.geometric_mean)


def grid(title: str, benchmarks: Sequence[str], columns: Sequence[Measures], *notes: str) -> ResultTable:
    rows = [[name, *(figure(c.values[index]) for c in columns)] for index, name in enumerate(benchmarks)]
    if len(benchmarks) > 1:
        rows.append(["mean", *(figure(c.overall) for c in columns)])
    if any(c.quoted is not None for c in columns):
        rows.append(["quoted mean", *("" if c.quoted is None else figure(c.quoted) for c in columns)])
        notes = (*notes, quoted.NOTE)
    cells = [cell for c in columns for cell in c.cells]
    return ResultTable(
        title, ["benchmark", *(c.heading for c in columns)], rows, [*notes, *provenance(cells)]
    )


def provenance(cells: Measured) -> list[str]:
    """Where the cells were measured, and why some were not."""

    def distinct(field: str) -> list[str]:
        return sorted({cell[field] for cell in cells if cell and cell.get(field)})

    notes = [f"Measured on {machine}." for machine in distinct("machine")]
    notes += [f"Network: {network}." for network in distinct("link")]
    reasons = distinct("not_run") + ["not measured yet"] * (None in cells)
    return notes + ([f"{NOT_RUN.capitalize()}: {'; '.join(reasons)}."] if reasons else [])


def bars(
    name: str,
    title: str,
    benchmarks: Sequence[str],
    columns: Sequence[Measures],
    cited: Mapping[str, Readings],
) -> Chart:
    series = {**{c.heading: c.values for c in columns}, **cited}
    return Chart(name, title, "bars", benchmarks, series, quoted=tuple(cited))
