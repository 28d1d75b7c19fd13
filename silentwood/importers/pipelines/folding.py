"""A pipeline as one Forest over its raw columns. Its fitted statistics end up in the cuts, and only there."""

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial

import numpy as np

from silentwood.errors import ModelError
from silentwood.forest.model import Forest
from silentwood.forest.order_keys import ABSENT, MISSING, OrderKeys, key_values, order_keys
from silentwood.forest.rounding import Origin, rounded
from silentwood.forest.schema import Feature, Label, Schema
from silentwood.importers.assembly import none_and_nan, note_on_none, with_names
from silentwood.importers.checks.originals import checked_wrapper, require_proof
from silentwood.importers.checks.pipelines import checked_fold
from silentwood.importers.libraries.sklearn import columns_with_none
from silentwood.importers.moved_nodes import with_nodes_moved
from silentwood.importers.options import Categories, Reading
from silentwood.importers.pipelines.integers import may_round, were_rounded
from silentwood.importers.pipelines.kinds import flattened, is_idle, is_known
from silentwood.importers.pipelines.lineage import Column, RowKind
from silentwood.importers.pipelines.notes import notes_on
from silentwood.importers.pipelines.own_code import with_own_code_replaced
from silentwood.importers.pipelines.placing import lined_up
from silentwood.importers.pipelines.raw_cuts import combined, pulled_back
from silentwood.importers.pipelines.records import behind_vectorizer
from silentwood.importers.pipelines.step_copies import kind_of
from silentwood.importers.pipelines.tracing import Trace, first_fitted, mismatch, trace
from silentwood.importers.pipelines.training_types import (
    Splits,
    as_fitted,
    splits_of,
)
from silentwood.importers.pipelines.transformer_stage import cells_of, codes_of
from silentwood.importers.pipelines.transformers import numbers_among
from silentwood.importers.pipelines.witnesses import core, splits_at_midpoints, witness
from silentwood.importers.routing import Positions
from silentwood.importers.stand_ins import StandIn, name_of


def fold_pipeline(pipeline: StandIn, reading: Reading, read: Callable[[StandIn, Reading], Forest]) -> Forest:
    """`read` gives the Forest of its last step."""
    if kind_of(pipeline) != "Pipeline":
        raise ModelError(
            f"{pipeline.name} is not scikit-learn's own Pipeline, and may run other code; "
            "put its steps in one"
        )
    require_proof(pipeline, reading, "a method of the pipeline has been replaced")
    *before, last = list(flattened(pipeline)) or [None]
    if not isinstance(last, StandIn) or is_known(last):
        found = f"ends in a {name_of(last):.80}, and " if last else ""
        advice = ", and give a target's scaler as a formula for prediction, with --derive" * bool(before)
        raise ModelError(f"the pipeline {found}has no forest; end it in one{advice}")
    if before and kind_of(before[0]) == "DictVectorizer":
        rest = StandIn("sklearn", "Pipeline", {"steps": [("", step) for step in (*before[1:], last)]})
        return behind_vectorizer(read(rest, replace(reading, categories=None)), before[0], reading.proven)
    # This also refuses an unknown first step, unless something may yet say what it does.
    first = first_fitted(before) if all(map(is_idle, before)) or not _replaces(reading) else None
    if all(map(is_idle, before)):
        forest = read(last, replace(reading, dtype=None))
        forest = with_names(forest, first.state.get("feature_names_in_") if first else None)
        return checked_wrapper(forest, pipeline, last, reading)

    steps_before = partial(_steps_before, pipeline, before, reading)
    supplied = reading.categories and _passed_through(reading.categories, steps_before)
    final = read(last, replace(reading, dtype=None, categories=supplied))
    steps = steps_before(final.schema)
    exact, midpoints = final.wide or final, splits_at_midpoints(last)
    splits, nones = splits_of(exact, midpoints), columns_with_none(core(last))

    def traced_to(forest: Forest, rows: RowKind) -> Trace:
        return _seen(trace(steps, rows), forest, nones)

    if (member := witness(last)) is last or reading.own_code.replaced:
        traced = as_fitted(partial(traced_to, exact), splits, reading.dtype)
    else:
        own = read(member, replace(reading, dtype=None, categories=supplied, shared=True))
        own = own.wide or own
        rows = as_fitted(partial(traced_to, own), splits_of(own, midpoints), reading.dtype).journal.rows
        traced = traced_to(exact, rows)
    _check_missing(traced, reading)
    wide = _folded(exact, traced, splits)
    # Nothing records each raw column's type. Dense rows of float64 are a kind that can be made.
    plain, folded = traced, wide
    if traced.journal.rows.sparse or _meets_singles(traced):
        plain = traced_to(exact, RowKind(stated=True))
        folded = _folded(exact, plain, splits)
    live = None if reading.alters_answers else pipeline.live
    # The last step's note on None names its own columns, and not the raw ones.
    checked = folded if reading.own_code.replaced else checked_fold(folded, plain, steps, exact, live)
    notes = [note for note in checked.notes if not note.startswith(note_on_none(()))]
    whole, remarks = were_rounded(traced, exact.schema, splits, reading.dtype)
    reading.habits.singles.update(raw.name for raw in traced.raws if traced.is_single(raw))
    reading.habits.nones.update(raw.name for raw in traced.raws if raw.held_none)
    if whole:
        final = replace(final, wide=None)
        traced = traced_to(final, traced.journal.rows)
        wide = _folded(final, traced, splits_of(final, midpoints))
    notes += [*remarks, *notes_on(traced, steps, bool(reading.own_code.formulas))]
    return _with_32_bits(replace(wide, notes=tuple(notes)), traced, final, midpoints)


def _replaces(reading: Reading) -> bool:
    return bool(reading.own_code.formulas) or reading.proven


def _steps_before(pipeline: StandIn, before: list[StandIn], reading: Reading, model: Schema) -> list[StandIn]:
    if "listed" in pipeline.state:
        *others, (_, last) = pipeline.steps
        before = lined_up([*(step for _, step in others), *[*flattened(last)][:-1]], model)
    if _replaces(reading):
        before = with_own_code_replaced(before, model, reading.own_code)
    # Steps that need no fitting may not know their columns, and then the model does.
    columns = {"func": None, "validate": False, "n_features_in_": model.columns}
    names = {"feature_names_in_": [feature.name for feature in model.features]} if model.named else {}
    return (
        [*before, StandIn("sklearn", "FunctionTransformer", columns | names)]
        if first_fitted(before) is None
        else before
    )


def _check_missing(traced: Trace, reading: Reading) -> None:
    """A query has one kind of missing value, so None and NaN must fare alike wherever both may come."""
    missing = np.array([MISSING], dtype=np.uint64)
    for raw in traced.raws:
        if raw.held_none and (raw.held_nan or (raw.may_hold_nan and not reading.proven)):
            outcomes = []
            for raw.held_none in (False, True):
                outcomes.append([column.values(missing)[0] for column in traced.columns if column.raw is raw])
            if outcomes[0] == outcomes[1]:
                continue
            if raw.held_nan:
                raise none_and_nan(raw.name, "held")
            raise none_and_nan(raw.name, "may have held", ", or give --check if it only ever holds None")


def _with_32_bits(wide: Forest, traced: Trace, final: Forest, midpoints: bool) -> Forest:
    """`final` is the pipeline's last step alone. `wide` is kept unless the steps make 32 bits exact."""
    unmoved = {
        cut for tests in (final.wide.tests().values() if final.wide else ()) for t in tests for cut in t
    }
    origins = {}
    for index, tests in wide.tests().items():
        raw = traced.raws[index]
        if raw.vocabulary is None and {cut for test in tests for cut in test if cut > ABSENT} - unmoved:
            origins[index] = Origin(
                singles=traced.is_single(raw),
                known=numbers_among([*(raw.categories or ()), *raw.markers]),
                short_decimals=raw.binned or midpoints,
                # scikit-learn's trees split midway between values far apart, where a third often lies.
                long_decimals=midpoints and not final.wide and not raw.binned,
                # A value of the data that is a threshold goes right in XGBoost, as the edge of a bin does.
                right=raw.binned or not midpoints,
            )
    needed = any(raw.fine and raw.vocabulary is None for raw in traced.raws)
    return replace(rounded(wide, origins), wide=wide if needed else None)


def _passed_through(categories: Categories, steps_before: Callable[[Schema], list[StandIn]]) -> Categories:
    """The last step's categories, out of training rows that have the raw columns."""

    def supplied(schema: Schema) -> list[tuple[Label, ...]]:
        traced = trace(steps_before(schema), RowKind())
        _check_width(traced, schema)
        columns = [traced.columns[feature.column] for feature in schema.features]
        raws = list(dict.fromkeys(column.raw for column in columns if column.intact))
        features = tuple(Feature(raw.name, raw.position) for raw in raws)
        found = categories(Schema(features, traced.width, traced.names is not None, schema.outputs))
        return [found[raws.index(column.raw)] if column.intact else () for column in columns]

    return supplied


def _folded(forest: Forest, traced: Trace, splits: Splits) -> Forest:
    pulled = pulled_back(traced.columns, splits.cuts)
    nodes = {(i, test): combined(test, pulled[i]) for i, tests in enumerate(splits.tests) for test in tests}
    published = {raw: index for index, raw in enumerate(traced.raws)}
    trees = with_nodes_moved(forest, [published[column.raw] for column in traced.columns], nodes)
    return Forest(_schema(traced, forest.schema), trees, forest.base, forest.notes)


def _meets_singles(traced: Trace) -> bool:
    return any(np.float32 in (column.dtype, np.dtype(column.arithmetic)) for column in traced.inner_columns())


def _check_width(traced: Trace, schema: Schema) -> None:
    if len(traced.columns) != schema.columns:
        raise mismatch(f"its forest takes {schema.columns} columns, and its steps give {len(traced.columns)}")


def _seen(traced: Trace, forest: Forest, nones: Collection[int]) -> Trace:
    """With one more stage: the forest's own reading of its columns, as order keys of its own width.

    `nones` are the columns in which the forest knows None as a category.
    """
    schema, columns = forest.schema, traced.columns
    _check_width(traced, schema)

    def stage(outputs: Positions, values: OrderKeys) -> OrderKeys:
        numbers = key_values(values, 64).copy()
        absent = values == ABSENT
        for index in np.intersect1d(outputs, coded):
            own = outputs == index
            numbers[own] = codes_of(
                schema.features[index].categories or (), cells_of(columns[index], values[own])
            )
        return np.where(absent, values, order_keys(numbers, schema.bits).astype(np.uint64))

    coded = np.flatnonzero([feature.categories is not None for feature in schema.features])
    seen = []
    for index, (column, feature) in enumerate(zip(columns, schema.features, strict=True)):
        if feature.categories is None:
            column.take_as_number(fine=schema.bits == 64)
        elif column.intact:
            column.raw.learn([*feature.categories, *[None] * (index in nones)])
            column.raw.fine = True
        edges = numbers_among(feature.categories or ())
        seen.append(Column(column.raw, np.dtype(f"f{schema.bits // 8}"), False, column, stage, index, edges))
    return replace(traced, columns=seen)


def _schema(traced: Trace, schema: Schema) -> Schema:
    features = tuple(Feature(raw.name, raw.position, raw.vocabulary) for raw in traced.raws)
    return replace(
        schema,
        features=features,
        columns=traced.width,
        named=traced.names is not None,
        bits=64,
        rounds_integers=may_round(traced, schema),
    )
