"""What it costs to answer with a decision, beside the same model answering with scores."""

from collections.abc import Callable, Sequence
from functools import partial

from silentwood.simulations.bench.cases import BAND_EDGES, AnswerKind, Case
from silentwood.simulations.bench.datasets import SOURCES
from silentwood.simulations.bench.grids import Exhibits, column, grid, megabytes, ratio
from silentwood.simulations.bench.harness import Harness
from silentwood.simulations.bench.job_cells import BATCH, checked, job_cell
from silentwood.simulations.bench.results import Cell, ResultTable

_HEADINGS: dict[AnswerKind, str] = {"labels": "labels", "bands": f"{len(BAND_EDGES) + 1} bands"}
_RATIOS = "Each ratio is to the same untouched model answering with scores."
_BANDS = f"The bands' edges are the probabilities {', '.join(map(str, BAND_EDGES))}."


def _table(
    harness: Harness, title: str, names: Sequence[str], binary: bool, measure: Callable[[Case], Cell | None]
) -> ResultTable:
    """A model's cells are measured one after another, so that a machine's drift moves its ratios little."""
    kinds: list[AnswerKind] = ["labels", "bands"] if binary else ["labels"]
    cases = [[harness.settings.untouched(name, answer=kind) for kind in ("scores", *kinds)] for name in names]
    scored, *decided = zip(*[list(map(measure, each)) for each in cases], strict=True)
    seconds, size = column("scores: s", scored), column("MB", scored, megabytes("bytes"))
    columns = [seconds, size]
    for kind, cells in zip(kinds, decided, strict=True):
        its_seconds, its_size = (
            column(f"{_HEADINGS[kind]}: s", cells),
            column("MB", cells, megabytes("bytes")),
        )
        columns += [
            its_seconds,
            ratio("ratio", its_seconds, seconds),
            its_size,
            ratio("ratio", its_size, size),
        ]
    jobs = [cell for cells in decided for cell in cells if cell and "as_native" in cell]
    notes = [_RATIOS, *[_BANDS] * binary, *checked(jobs, "lie within the tolerance of an edge or a tie")]
    if binary:
        return grid(f"{title}: two classes", names, columns, *notes)
    labelled = [f"{name} ({SOURCES[name].classes} classes)" for name in names]
    return grid(f"{title}: more classes", labelled, columns, *notes)


def _tables(harness: Harness, title: str, measure: Callable[[Case], Cell | None]) -> Exhibits:
    exhibits = Exhibits()
    for binary in (True, False):
        if names := [name for name in harness.settings.chosen() if (SOURCES[name].classes == 2) == binary]:
            exhibits.append(_table(harness, title, names, binary, measure))
    return exhibits


def rows(harness: Harness) -> Exhibits:
    return _tables(harness, "Deciding one row", harness.queries)


def rows_and_batches(harness: Harness) -> Exhibits:
    return rows(harness) + _tables(harness, f"Deciding {BATCH:,} rows in bulk", partial(job_cell, harness))
