"""The check of a folded Forest against the live pipeline: its own steps, and then its own last step.

It catches what tracing does not know of, such as a release of scikit-learn that orders columns otherwise.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from silentwood.forest.model import Forest
from silentwood.forest.order_keys import order_keys
from silentwood.forest.schema import Schema
from silentwood.importers.checks.probes import Oracle, checked, probes
from silentwood.importers.pipelines.lineage import Column
from silentwood.importers.pipelines.tracing import Trace
from silentwood.importers.pipelines.transformer_stage import cells_of
from silentwood.importers.pipelines.transformers import numbers_among
from silentwood.importers.routing import Reals

# LightGBM reads a number of about 1e-35 as 0 in a dense matrix only.
_TINY = 1e-30


def checked_fold(folded: Forest, traced: Trace, steps: Sequence[Any], last: Oracle, final: Schema) -> Forest:
    """`traced` is of dense rows of float64, and `final` is the schema of the last step."""

    def native(values: Reals) -> tuple[Any, Any]:
        rows = _rows(traced, final, values)
        for step in steps:
            rows = step.transform(rows)
        return last(rows)

    return checked(folded, native, "pipeline", _probes(folded, traced))


def _probes(folded: Forest, traced: Trace) -> Iterator[Reals]:
    """An encoder may refuse any number but its categories, even where they are not published."""
    random = np.random.default_rng(0)
    for values in probes(folded):
        values = np.where(np.abs(values) < _TINY, 0, values)
        for column, raw in zip(values.T, traced.raws, strict=True):
            if raw.vocabulary is None and (known := sorted(numbers_among(raw.categories or ()))):
                column[column == column] = random.choice(known, (column == column).sum())
        yield values


def _rows(traced: Trace, final: Schema, values: Reals) -> Any:
    table = np.full((len(values), traced.width), 0.0, dtype=object)
    for raw, column in zip(traced.raws, values.T, strict=True):
        table[:, raw.position] = cells_of(Column(raw, table.dtype), order_keys(column, 64))
    if traced.names is None:
        return table if any(raw.vocabulary is not None for raw in traced.raws) else table.astype(np.float64)
    import pandas as pd

    frame = pd.DataFrame(table, columns=traced.names, dtype=object)
    frame = frame.astype({raw.name: float for raw in traced.raws if raw.vocabulary is None})
    for column, feature in zip(traced.columns, final.features, strict=True):
        if feature.categories is not None and column.source is not None and column.source.intact:
            cells = frame[column.raw.name]
            others = set(cells.dropna()) - set(feature.categories)
            frame[column.raw.name] = pd.Categorical(cells, [*feature.categories, *others])
    return frame
