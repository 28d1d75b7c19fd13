"""`silentwood cluster`: a model file in, one with fewer distinct comparisons out.

`train` shares the options and the progress display.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from silentwood.cli.options.model import AllTrees, Missing, TrainingRows
from silentwood.cli.options.rows import note, reads_rows
from silentwood.rows.options import ReadOptions
from silentwood.training.clustering.settings import Settings
from silentwood.training.fitting import check_destination, library_of

if TYPE_CHECKING:
    from silentwood.api.cluster import Labelled
    from silentwood.training.clustering.merging import Headway
    from silentwood.training.clustering.working_copy import WorkingCopy


def clustering_option(metavar: str, description: str) -> Any:
    return typer.Option(metavar=metavar, help=description, rich_help_panel="Clustering")


LabelColumn = Annotated[str, typer.Option(metavar="COLUMN", help="The column to predict.")]
Output = Annotated[
    Path,
    typer.Option("--output", "-o", metavar="MODEL", help=".json or .ubj for XGBoost, .skops for AdaBoost."),
]
Seed = Annotated[int, typer.Option(metavar="N", min=0, max=2**32 - 1, help="The same seed repeats a run.")]
Guard = Annotated[
    str | None,
    clustering_option("METRIC", "accuracy (the default), logloss or auc. Regression is guarded by its loss."),
]
Tolerance = Annotated[float, clustering_option("NUMBER", "How far the guard may fall below its best.")]
Distortion = Annotated[
    float, clustering_option("NUMBER", "The harm allowed for each comparison saved; inf for any.")
]
Refit = Annotated[str, clustering_option("predictions|labels", "What the leaves are re-optimised against.")]
LearningRate = Annotated[
    float | None, clustering_option("NUMBER", "Of the Newton step. Default: 0.5, or 0.05 against labels.")
]
Regularisation = Annotated[float, clustering_option("NUMBER", "The L2 penalty of the Newton step.")]


@contextmanager
def progress() -> Iterator[Callable[[str, int, int], None]]:
    """Shows (text, done, total) on stderr: as a bar on a terminal, and in a log as each stage ends."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress

    console = Console(stderr=True, highlight=False)
    with Progress(
        BarColumn(20), "{task.description}", console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task("starting", total=None)

        def show(text: str, done: int, total: int) -> None:
            bar.update(task, description=text, completed=done, total=total)
            if done == total:
                console.print(text, soft_wrap=True)

        yield show


def cluster_and_save(
    native: "WorkingCopy", pairs: Mapping[str, "Labelled"], settings: Settings, output: Path
) -> None:
    """The model is on disk before the report is begun."""
    from silentwood.api.cluster import cluster_native

    with progress() as show:

        def watch(tally: "Headway") -> None:
            merges = f"{tally.committed:,} merges committed, {tally.aborted:,} aborted"
            show(
                f"sweep {tally.sweep}: {tally.clusters:,} distinct splits, {merges}",
                tally.done,
                tally.features,
            )

        clustered = cluster_native(native, pairs, settings, note, watch)
    clustered.save(output)
    typer.echo(f"wrote {output}", err=True)
    print(clustered)


@reads_rows
def command(
    model: Annotated[
        Path, typer.Argument(metavar="MODEL", help="A saved XGBoost or AdaBoost model, with no steps.")
    ],
    *,
    train: Annotated[Path, typer.Option(metavar="DATA", help="The rows that the model was trained on.")],
    validation: Annotated[Path, typer.Option(metavar="DATA", help="Other rows, which judge each merge.")],
    label: LabelColumn,
    output: Output,
    test: Annotated[Path | None, typer.Option(metavar="DATA", help="Rows for the report alone.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Let the output replace MODEL.")] = False,
    seed: Seed = 0,
    intensity: Annotated[
        float, clustering_option("0..1", "The widest cluster, as a share of its feature's range.")
    ] = 0.2,
    guard: Guard = None,
    tolerance: Tolerance = 0.0,
    distortion: Distortion = 1e-4,
    refit: Refit = "predictions",
    learning_rate: LearningRate = None,
    regularisation: Regularisation = 1.0,
    all_trees: AllTrees = False,
    missing: Missing = None,
    categories: TrainingRows = None,
    reading: ReadOptions,
) -> None:
    """Merge a model's nearby thresholds, for faster queries. The output is an ordinary model file."""
    from silentwood.api.categories import categories_in
    from silentwood.rows.files.table import read_table
    from silentwood.rows.labelled import read_labelled
    from silentwood.training.clustering.working_copy import working_copy_of

    settings = Settings(intensity, guard, tolerance, refit, learning_rate, regularisation, seed, distortion)
    files = {"train": train, "validation": validation} | ({} if test is None else {"test": test})
    native = working_copy_of(
        model, all_trees, missing, categories_in(categories and read_table(categories, reading))
    )
    check_destination(output, library_of(native.model), [*files.values(), *([] if overwrite else [model])])
    schema = native.forest.schema
    pairs = {
        name: read_labelled(path, label, reading, schema=schema, note=note) for name, path in files.items()
    }
    cluster_and_save(native, pairs, settings, output)
