"""`silentwood.cluster`: a model and labelled rows in, a cheaper model and a report out.

The test rows reach the report and nothing else.
"""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from silentwood.api.categories import categories_in
from silentwood.circuits.registry import compile_plan
from silentwood.errors import InputError, ModelError
from silentwood.forest.model import Forest
from silentwood.forest.order_keys import ABSENT, order_keys
from silentwood.importers.loading import load
from silentwood.rows.options import Note, warn
from silentwood.rows.values import row_keys, row_values
from silentwood.training import fitting
from silentwood.training.clustering.blindness import blind_spots
from silentwood.training.clustering.ensemble import Ensemble
from silentwood.training.clustering.losses import METRICS, Reals
from silentwood.training.clustering.merging import Headway, merge_thresholds
from silentwood.training.clustering.settings import Settings
from silentwood.training.clustering.trial import Sample, route
from silentwood.training.clustering.working_copy import WorkingCopy, working_copy_of

Labelled = tuple[Any, Any]
Findings = dict[str, float]

_COSTS = ("comparisons", "paths", "shared_paths", "blocks", "transforms")
_TITLES = {
    "clusters": "distinct splits",
    "comparisons": "comparisons in a query",
    "shared_paths": "paths shared",
    "transforms": "query cost (NTTs)",
}
_CHECKED_ROWS = 200


@dataclass(frozen=True, eq=False, repr=False)
class Clustered:
    """The clustered `model`, in its own library, and the merges `committed` and `aborted` on the way.

    `before` and `after` hold the figures that `str` lays out. Each compiles its model when first read.
    """

    model: Any
    committed: int
    aborted: int
    _before: Callable[[], Findings]
    _after: Callable[[], Findings]

    @cached_property
    def before(self) -> Findings:
        return self._before()

    @cached_property
    def after(self) -> Findings:
        return self._after()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `.json` or `.ubj` for XGBoost and `.skops` for AdaBoost, whole or not at all."""
        fitting.save(self.model, Path(path))

    def __str__(self) -> str:
        table = report({"before": self.before, "after": self.after})
        return f"{table}\nmerges: {self.committed:,} committed, {self.aborted:,} aborted"


def cluster(
    model: Any,
    train: Labelled,
    validation: Labelled,
    *,
    test: Labelled | None = None,
    intensity: float = 0.2,
    guard: str | None = None,
    tolerance: float = 0.0,
    distortion: float = 1e-4,
    refit: str = "predictions",
    learning_rate: float | None = None,
    regularisation: float = 1.0,
    seed: int = 0,
    all_trees: bool = False,
    missing: float | None = None,
    categories: Any = None,
) -> Clustered:
    """Merge the nearby thresholds of an XGBoost or AdaBoost model, given as a path or a fitted object.

    `train`, `validation` and `test` are (rows, labels). Thresholds less than `intensity` of their feature's
    training range apart may merge. A merge stands if the `guard` metric on the validation rows is within
    `tolerance` of its best so far, and if it moves the training predictions by a mean square of at most
    `distortion` for each comparison saved. The model given is left as it is. `all_trees`, `missing` and
    `categories` are as for `load`.
    """
    settings = Settings(intensity, guard, tolerance, refit, learning_rate, regularisation, seed, distortion)
    pairs = {"train": train, "validation": validation} | ({} if test is None else {"test": test})
    native = working_copy_of(model, all_trees, missing, categories_in(categories))
    return cluster_native(native, pairs, settings, warn)


def cluster_native(
    native: WorkingCopy,
    pairs: Mapping[str, Labelled],
    settings: Settings,
    note: Note,
    watch: Callable[[Headway], None] | None = None,
) -> Clustered:
    """Cluster on the pairs named `train` and `validation`, and report on all but the first."""
    for text in native.forest.notes:
        note(text)
    original, ensemble = native.read(), native.read()
    guard = settings.guard_for(ensemble.loss)
    samples = {name: _sample(native, ensemble, name, pair, note) for name, pair in pairs.items()}
    train, validation = samples.pop("train"), samples["validation"]
    _check_reading(native.forest, ensemble, validation)
    if guard == "auc" and len(np.unique(validation[1])) < 2:
        raise InputError("the guard auc needs two classes among the validation rows: add rows of another")
    if settings.intensity:
        for warning in blind_spots(train, validation, guard, _classes(native, ensemble) is not None):
            note(warning)
    tally = merge_thresholds(ensemble, train, validation, settings, watch)
    native.write(ensemble)
    written = native.read()
    return Clustered(
        native.model,
        tally.committed,
        tally.aborted,
        lambda: _figures(native.forest, original, samples, note),
        lambda: _figures(
            load(native.model, missing=native.marker, categories=native.categories), written, samples, note
        ),
    )


def describe(native: WorkingCopy, pairs: Mapping[str, Labelled], note: Note) -> Findings:
    """The figures of a model as it stands."""
    ensemble = native.read()
    samples = {name: _sample(native, ensemble, name, pair, note) for name, pair in pairs.items()}
    return _figures(native.forest, ensemble, samples, note)


def report(columns: Mapping[str, Findings]) -> str:
    """Figures side by side, as text."""

    def cell(figure: float | None) -> str:
        if figure is None or np.isnan(figure):
            return "-"
        return f"{figure:,}" if isinstance(figure, int) else f"{figure:,.4f}"

    lines = [["", *columns]]
    for key in dict.fromkeys(key for figures in columns.values() for key in figures):
        lines.append([_TITLES.get(key, key.replace("_", " ")), *(cell(f.get(key)) for f in columns.values())])
    return "\n".join(f"{title:<22}{''.join(f' {text:>13}' for text in cells)}" for title, *cells in lines)


def _figures(forest: Forest, ensemble: Ensemble, samples: Mapping[str, Sample], note: Note) -> Findings:
    figures: Findings = {"nodes": ensemble.splits(), "clusters": ensemble.clusters()}
    try:
        costs = compile_plan(forest).figures()
        figures |= {key: int(costs[key]) for key in _COSTS}
    except ModelError as error:
        note(f"the report has no query cost: {error}")
    for name, (values, targets) in samples.items():
        scores = route(ensemble, values)[1]
        figures |= {
            f"{name}_{key}": metric(scores, targets) for key, metric in METRICS[ensemble.loss].items()
        }
    return figures


def _classes(native: WorkingCopy, ensemble: Ensemble) -> tuple[Any, ...] | None:
    return native.forest.schema.classes or ((0, 1) if ensemble.loss == "logistic" else None)


def _sample(native: WorkingCopy, ensemble: Ensemble, name: str, pair: Labelled, note: Note) -> Sample:
    """Rows as the model's library sees them, with NaN for all that it takes as missing."""
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise InputError(f"{name} must be a pair: give (rows, labels)")
    schema = native.forest.schema
    values = row_values(schema, pair[0], note)
    if scipy.sparse.issparse(pair[0]) and not ensemble.votes:
        values = np.where(row_keys(schema, pair[0], note) == ABSENT, np.nan, values)
    if native.marker is not None:
        values = np.where(values == np.float32(native.marker), np.nan, values)
    labels = np.asanyarray(pair[1])
    if labels.shape not in ((len(values),), (len(values), 1)):
        raise InputError(f"{name} has {len(values)} rows and labels of shape {labels.shape}: give one a row")
    if not len(values):
        raise InputError(f"{name} has no rows: give at least one")
    targets = _targets(labels.ravel().tolist(), _classes(native, ensemble), name)
    if ensemble.loss == "poisson" and targets.min() < 0:
        raise InputError(f"{name} has a negative label, but the model predicts counts: check the labels")
    return np.ascontiguousarray(values, dtype=np.float32), targets


def _targets(labels: list[Any], classes: tuple[Any, ...] | None, name: str) -> Reals:
    """A class's number, or the value to predict."""
    if classes is None:
        targets = np.array([label if isinstance(label, int | float) else np.nan for label in labels], float)
    else:
        numbers = {label: number for number, label in enumerate(classes)}
        targets = np.array([numbers.get(label, np.nan) for label in labels], float)
    if not np.isfinite(targets).all():
        wanted = (
            "a finite number" if classes is None else f"one of the model's classes, {list(classes)!s:.80}"
        )
        raise InputError(f"label {np.isfinite(targets).argmin() + 1} of {name} must be {wanted}")
    return targets


def _check_reading(forest: Forest, ensemble: Ensemble, sample: Sample) -> None:
    """An XGBoost that is older than a file can lose part of it in silence, such as dart's weights."""
    if ensemble.votes:
        return
    values = sample[0][:_CHECKED_ROWS]
    expected = forest.scores(order_keys(values)).T
    if not np.allclose(
        route(ensemble, values)[1], expected, rtol=0, atol=1e-5 * (1 + np.abs(expected).max())
    ):
        raise ModelError(
            "the installed XGBoost misreads this model, so it cannot be clustered: upgrade XGBoost to the "
            "release that saved it"
        )
