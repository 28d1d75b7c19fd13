"""The check of a folded Forest against its pipeline, on raw rows with their names.

A live pipeline is asked for its own predictions. Otherwise its steps transform the rows, and the Forest of
its last step, which has had a check of its own, predicts. That catches what tracing does not know of, such as
a release of scikit-learn that orders columns otherwise.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from silentwood.forest import links
from silentwood.forest.model import Forest
from silentwood.forest.order_keys import ABSENT, key_values, order_keys
from silentwood.forest.schema import Schema
from silentwood.importers.checks.native_steps import OtherReleaseError, native_steps, transformed
from silentwood.importers.checks.natives import answers
from silentwood.importers.checks.probes import checked, probes
from silentwood.importers.pipelines.lineage import Column
from silentwood.importers.pipelines.tracing import Trace
from silentwood.importers.pipelines.transformer_stage import cells_of, codes_of
from silentwood.importers.pipelines.transformers import numbers_among
from silentwood.importers.routing import Reals
from silentwood.importers.stand_ins import StandIn

# LightGBM reads a number of about 1e-35 as 0 in a dense matrix only.
_TINY = 1e-30
_HUGE = 1e30


def checked_fold(folded: Forest, traced: Trace, steps: Sequence[StandIn], final: Forest, live: Any) -> Forest:
    """`traced` is of dense rows of float64. `final` is the last step, and `live` the pipeline or None."""
    try:
        natives = native_steps(steps)
    except OtherReleaseError:
        return folded

    def oracle(values: Reals) -> tuple[Any, Any]:
        if live is not None:
            # Its last step may refuse rows that the Forest answers, such as a category of another width.
            with suppress(Exception):
                return answers(live, folded.schema, _rows(traced, final.schema, values))
        return _predictions(final, transformed(natives, _rows(traced, final.schema, values)))

    return checked(folded, oracle, "pipeline", _probes(folded, traced))


def _predictions(final: Forest, rows: Any) -> tuple[Any, Any]:
    schema = final.schema
    cells = rows.toarray() if sparse.issparse(rows) else np.asarray(rows)
    values = np.column_stack(
        [
            column.astype(float) if feature.categories is None else codes_of(feature.categories, column)
            for feature, column in zip(schema.features, cells.T, strict=True)
        ]
    )
    keys = order_keys(values, schema.bits)
    if sparse.issparse(rows):
        stored, absent = rows.tocoo(), np.ones(keys.shape, dtype=bool)
        absent[stored.row, stored.col] = False
        keys[absent] = ABSENT
    scores = final.scores(keys)
    shares = links.has_probabilities(schema)
    return links.predict(schema, scores), links.predict_proba(schema, scores) if shares else None


def _probes(folded: Forest, traced: Trace) -> Iterator[Reals]:
    """One value that a step refuses would cost the check all of its rows, so such values are replaced."""
    random = np.random.default_rng(0)
    curves = {each for column in traced.columns for each in column.lineage() if each.rough}
    for values in probes(folded):
        values = np.where(np.abs(values) < _TINY, 0, values)
        for column, raw in zip(values.T, traced.raws, strict=True):
            # An encoder may refuse any number but its categories, even where they are not published.
            if raw.vocabulary is None and (known := sorted(numbers_among(raw.categories or ()))):
                column[column == column] = random.choice(known, (column == column).sum())
            if own := [curve for curve in curves if curve.raw is raw]:
                tried = np.append(column, [0.5, 1, 2])
                results = [key_values(curve.values(order_keys(tried, 64)), 64) for curve in own]
                inside = (np.abs(results) < _HUGE).all(axis=0) & (tried == tried)
                outside = ~inside[: len(column)] & (column == column)
                column[outside] = random.choice(tried[inside] if inside.any() else tried, outside.sum())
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
        passed = column.source is not None and column.source.intact
        if feature.categories is not None and passed and not column.raw.held_none:
            cells = frame[column.raw.name]
            others = set(cells.dropna()) - set(feature.categories)
            frame[column.raw.name] = pd.Categorical(cells, [*feature.categories, *others])
    return frame
