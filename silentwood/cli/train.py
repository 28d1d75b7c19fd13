"""`silentwood train`: a file of labelled rows in, an ordinary model file out, clustered if asked."""

import re
from collections.abc import Mapping
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from numpy.typing import NDArray

from silentwood.cli import cluster as shared
from silentwood.cli.options.rows import note, reads_rows
from silentwood.errors import InputError
from silentwood.files import replacing
from silentwood.rows.options import ReadOptions
from silentwood.text import listed, quoted
from silentwood.training import fitting
from silentwood.training.clustering.settings import Settings

_PARTS = ("train", "validation", "test")
_MOST_NUMBERED_CLASSES = 30


class Library(StrEnum):
    XGBOOST = "xgboost"
    ADABOOST = "adaboost"


class Task(StrEnum):
    CLASSIFICATION = "classification"
    REGRESSION = "regression"


@reads_rows
def command(
    data: Annotated[Path, typer.Argument(metavar="DATA", help="Rows with their labels.")],
    *,
    label: shared.LabelColumn,
    output: shared.Output,
    model: Annotated[Library | None, typer.Option(help="Default: adaboost for .skops, else xgboost.")] = None,
    task: Annotated[Task | None, typer.Option(help="Default: told from the labels.")] = None,
    rounds: Annotated[int, typer.Option(metavar="N", min=1, help="Boosting rounds.")] = 100,
    depth: Annotated[int, typer.Option(metavar="N", min=1, help="The trees' greatest depth.")] = 7,
    seed: shared.Seed = 0,
    splits: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Write train.csv, validation.csv and test.csv here.")
    ] = None,
    cluster: Annotated[
        bool, typer.Option("--cluster", help="Cluster the model's nodes.", rich_help_panel="Clustering")
    ] = False,
    intensity: Annotated[
        float | None, shared.clustering_option("0..1", "Cluster at this intensity, in place of 0.2.")
    ] = None,
    guard: shared.Guard = None,
    tolerance: shared.Tolerance = 0.0,
    distortion: shared.Distortion = 1e-4,
    refit: shared.Refit = "predictions",
    learning_rate: shared.LearningRate = None,
    regularisation: shared.Regularisation = 1.0,
    reading: ReadOptions,
) -> None:
    """Train XGBoost or AdaBoost on rows split 6:2:2 for training, validation and testing."""
    from silentwood.api.cluster import describe, report
    from silentwood.rows.labelled import read_labelled
    from silentwood.training.clustering.working_copy import working_copy_of

    settings = Settings(0.2, guard, tolerance, refit, learning_rate, regularisation, seed, distortion)
    if intensity is not None:
        cluster, settings = True, replace(settings, intensity=intensity)
    if not cluster and settings != Settings(seed=seed):
        raise InputError("an option of clustering was given without it: add --cluster")
    library = model or (Library.ADABOOST if output.suffix == ".skops" else Library.XGBOOST)
    fitting.check_destination(output, library, [data])
    frame, labels = read_labelled(data, label, reading, note=note)
    classify = _classifies(labels, label, task)
    settings.guard_for("softmax" if classify else "squared")
    _check_rows(frame, library, classify)
    parts = fitting.split_rows(labels, seed=seed, validation=0.2, test=0.2, by_class=classify)
    if not all(map(len, parts)):
        raise InputError(f"{data} has too few rows to split 6:2:2: give 3 or more{' of a class' * classify}")
    pairs = {name: (frame.iloc[part], labels[part]) for name, part in zip(_PARTS, parts, strict=True)}
    pairs["train"] = _own_categories(pairs["train"][0]), pairs["train"][1]
    note("{:,} rows to train, {:,} to validate and {:,} to test".format(*map(len, parts)))
    if splits is not None:
        _write_splits(splits, pairs, label, data)

    fitted = _fit(library, *pairs["train"], classify, rounds, depth, seed)
    if library == Library.XGBOOST and (foreign := fitting.garbled_columns(pairs["train"][0])):
        note(
            f"the categories in {listed(foreign)} are not all ASCII: the model serves them as they are, but "
            "XGBoost's own predict reads them only from 3.4 on, and before that takes their codes"
        )
    native = working_copy_of(fitted, False, None)
    if cluster:
        shared.cluster_and_save(native, pairs, settings, output)
    else:
        fitting.save(fitted, output)
        typer.echo(f"wrote {output}", err=True)
        print(report({"model": describe(native, {name: pairs[name] for name in _PARTS[1:]}, _note_held_out)}))


def _classifies(labels: NDArray[Any], label: str, task: Task | None) -> bool:
    distinct = len(np.unique(labels))
    if distinct < 2:
        raise InputError(f"every row has the same {quoted(label)}: name another column with --label")
    if labels.dtype == object and task == Task.REGRESSION:
        raise InputError(f"{quoted(label)} holds text, and regression needs numbers: leave out --task")
    if task is None:
        numbered = labels.dtype.kind == "i" and distinct <= _MOST_NUMBERED_CLASSES
        task = Task.CLASSIFICATION if labels.dtype == object or numbered else Task.REGRESSION
        note(f"{quoted(label)} has {distinct:,} values, so this is {task}; --task says otherwise")
    if task == Task.CLASSIFICATION and distinct > max(len(labels) / 2, _MOST_NUMBERED_CLASSES):
        raise InputError(
            f"most rows have a {quoted(label)} of their own, so it holds no classes: check --label"
        )
    return task == Task.CLASSIFICATION


def _check_rows(frame: Any, library: Library, classify: bool) -> None:
    """Name the column at fault, which the libraries' own errors do not."""
    adaboost = library == Library.ADABOOST
    if adaboost and not classify:
        raise InputError("AdaBoost regression takes a median, which cannot be served: use --model xgboost")
    for name, column in frame.items():
        text = column.dtype == "category"
        if adaboost and (text or column.isna().any()):
            fault = "categories" if text else "missing values"
            raise InputError(
                f"AdaBoost cannot train on the {fault} in {quoted(name)}: "
                "use --model xgboost, or --ignore the column"
            )
        if text and column.isna().all():
            raise InputError(f"{quoted(name)} has no categories, only missing values: --ignore the column")
        if not text and np.isinf(column).any():
            raise InputError(
                f"{quoted(name)} holds a number beyond float32: rescale it, or --ignore the column"
            )
        if not adaboost and set(name) & set("[]<"):
            raise InputError(f"XGBoost allows no [, ] or < in a column's name: rename {quoted(name)}")


def _own_categories(rows: Any) -> Any:
    """A model publishes its categories, so it gets only those of the rows that it is trained on."""
    rows = rows.copy()
    for name in rows.select_dtypes("category"):
        rows[name] = rows[name].cat.remove_unused_categories()
        if not len(rows[name].cat.categories):
            raise InputError(
                f"{quoted(name)} has only missing values in the training rows: --ignore the column"
            )
    return rows


def _note_held_out(text: str) -> None:
    """A note would number a held-out row by its place in the split, which is no place in the file."""
    note(re.sub(r"^row \d+, ", "held-out rows, ", text))


def _fit(
    library: Library, rows: Any, labels: NDArray[Any], classify: bool, rounds: int, depth: int, seed: int
) -> Any:
    with shared.progress() as show:

        def watch(done: int) -> None:
            show(f"trained {done} of {rounds} rounds", done, rounds)

        if library == Library.ADABOOST:
            fitted = fitting.fit_adaboost(rows, labels, rounds=rounds, depth=depth, seed=seed)
            # It stops early once a tree makes no mistake.
            show(f"trained {len(fitted.estimators_)} of {rounds} rounds", rounds, rounds)
            return fitted
        return fitting.fit_xgboost(
            rows, labels, rounds=rounds, depth=depth, seed=seed, classify=classify, watch=watch
        )


def _write_splits(folder: Path, pairs: Mapping[str, tuple[Any, Any]], label: str, data: Path) -> None:
    paths = {name: folder / f"{name}.csv" for name in pairs}
    if any(path.exists() and path.samefile(data) for path in paths.values()):
        raise InputError(f"--splits would overwrite {data}: name another folder")
    folder.mkdir(parents=True, exist_ok=True)
    for name, (rows, labels) in pairs.items():
        with replacing(paths[name]) as draft:
            rows.assign(**{label: labels}).to_csv(draft, index=False)
