"""A pipeline as one Forest over its raw columns. Its fitted statistics end up in the cuts, and only there."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np
import sklearn

from silentwood.errors import ModelError
from silentwood.forest.model import LEAF, Forest, Tree
from silentwood.forest.order_keys import ABSENT, OrderKeys, key_values, order_keys
from silentwood.forest.rounding import Origin, rounded
from silentwood.forest.schema import Feature, Label, Schema
from silentwood.importers.assembly import damaged
from silentwood.importers.checks.natives import oracle_of
from silentwood.importers.checks.pipelines import checked_fold
from silentwood.importers.options import Categories, Reading
from silentwood.importers.pipelines.lineage import Column, RowKind
from silentwood.importers.pipelines.raw_cuts import ALWAYS, combined, pulled_back
from silentwood.importers.pipelines.step_copies import kind_of
from silentwood.importers.pipelines.tracing import Trace, flattened, trace
from silentwood.importers.pipelines.training_types import Splits, as_fitted, splits_of, was_rounded
from silentwood.importers.pipelines.transformer_stage import cells_of, codes_of
from silentwood.importers.pipelines.transformers import numbers_among
from silentwood.importers.routing import Cuts, Positions
from silentwood.importers.stand_ins import StandIn

_WHOLE = (
    "the trees show that training held only whole numbers, which LightGBM rounded to float32, so every "
    "value is rounded so; --dtype float64 answers as for a frame of floats"
)


def fold_pipeline(pipeline: StandIn, reading: Reading, read: Callable[[StandIn, Reading], Forest]) -> Forest:
    """`read` gives the Forest of its last step."""
    if kind_of(pipeline) != "Pipeline":
        raise ModelError(
            f"{pipeline.name} is not scikit-learn's own Pipeline, and may run other code; "
            "put its steps in one"
        )
    steps = list(flattened(pipeline))
    if not steps:
        raise ModelError("the pipeline has no forest; end it in one")
    *transformers, last = steps
    if not transformers:
        return read(last, replace(reading, dtype=None))
    supplied = reading.categories and _passed_through(reading.categories, trace(transformers, RowKind()))
    final = read(last, replace(reading, dtype=None, categories=supplied))
    last = getattr(last, "best_estimator_", last)
    exact, midpoints = final.wide or final, not last.kinds("xgboost")
    splits = splits_of(exact, midpoints)
    traced = as_fitted(lambda rows: _seen(trace(transformers, rows), exact), splits, reading.dtype)
    wide = _folded(exact, traced, splits)
    if pipeline.live is not None:
        # Nothing records each raw column's type. Dense rows of float64 are a kind that can be made.
        plain, folded = traced, wide
        if traced.journal.rows.sparse or _meets_singles(traced):
            plain = _seen(trace(transformers, RowKind(stated=True)), exact)
            folded = _folded(exact, plain, splits)
        native = oracle_of(last.live, exact.schema, reading)
        wide = replace(
            wide,
            notes=checked_fold(folded, plain, [s.live for s in transformers], native, exact.schema).notes,
        )
    # A client rounds an array of integers itself, but cannot know that the steps make one of a frame.
    if (
        wide.schema.named
        and reading.dtype is None
        and _may_round(traced, exact.schema)
        and was_rounded(splits)
    ):
        final = replace(final, wide=None, notes=(*wide.notes, _WHOLE))
        traced = _seen(trace(transformers, traced.journal.rows), final)
        wide = _folded(final, traced, splits_of(final, midpoints))
    return _with_32_bits(
        replace(wide, notes=(*wide.notes, *_notes(traced, pipeline))), traced, final, midpoints
    )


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
                singles=raw.recorded == "float32" or raw.position in traced.journal.rows.singles,
                known=numbers_among([*(raw.categories or ()), *raw.markers]),
                short_decimals=raw.binned or midpoints,
                # scikit-learn's trees split midway between values far apart, where a third often lies.
                long_decimals=midpoints and not final.wide and not raw.binned,
                # A value of the data that is a threshold goes right in XGBoost, as the edge of a bin does.
                right=raw.binned or not midpoints,
            )
    needed = any(raw.fine and raw.vocabulary is None for raw in traced.raws)
    return replace(rounded(wide, origins), wide=wide if needed else None)


def _passed_through(categories: Categories, traced: Trace) -> Categories:
    """The last step's categories, out of training rows that have the raw columns."""

    def supplied(schema: Schema) -> list[tuple[Label, ...]]:
        columns = [traced.columns[feature.column] for feature in schema.features]
        raws = list(dict.fromkeys(column.raw for column in columns if column.intact))
        features = tuple(Feature(raw.name, raw.position) for raw in raws)
        found = categories(Schema(features, traced.width, traced.names is not None, schema.outputs))
        return [found[raws.index(column.raw)] if column.intact else () for column in columns]

    return supplied


def _folded(forest: Forest, traced: Trace, splits: Splits) -> Forest:
    pulled = pulled_back(traced.columns, splits.cuts)
    nodes = {(i, test): combined(test, pulled[i]) for i, tests in enumerate(splits.tests) for test in tests}
    return Forest(_schema(traced, forest.schema), _trees(forest, traced, nodes), forest.base, forest.notes)


def _before(traced: Trace) -> Iterator[Column]:
    """Every column from the raw ones to those that the forest is given."""
    return (each for column in traced.columns for each in islice(column.lineage(), 1, None))


def _meets_singles(traced: Trace) -> bool:
    return any(np.float32 in (column.dtype, np.dtype(column.arithmetic)) for column in _before(traced))


def _may_round(traced: Trace, schema: Schema) -> bool:
    """LightGBM rounds an array of integers, and it is given one only if no step has made floats of them."""
    given = (column.source or column for column in traced.columns)
    whole = all(not c.raw.averaged if c.intact else c.dtype.kind in "biu" for c in given)
    return schema.rounds_integers and whole and not schema.named


def _seen(traced: Trace, forest: Forest) -> Trace:
    """With one more stage: the forest's own reading of its columns, as order keys of its own width."""
    schema, columns = forest.schema, traced.columns
    if len(columns) != schema.columns:
        raise damaged(f"its forest takes {schema.columns} columns, and its steps give {len(columns)}")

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
            column.raw.learn(feature.categories)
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
        rounds_integers=_may_round(traced, schema),
    )


def _trees(forest: Forest, traced: Trace, nodes: dict[tuple[int, Cuts], Cuts]) -> tuple[Tree, ...]:
    """Each node on its raw column, with its children swapped if a missing value now goes right."""
    published = {raw: index for index, raw in enumerate(traced.raws)}
    # The spare last entry is where LEAF, as an index, finds itself.
    renumbered = np.array([*(published[column.raw] for column in traced.columns), LEAF], dtype=np.int32)
    moved = {node: (True, test[1:]) if ALWAYS in test[:1] else (False, test) for node, test in nodes.items()}
    moved[LEAF, ()] = (False, ())
    trees = []
    for tree in forest.trees:
        swaps, cuts = zip(
            *map(moved.__getitem__, zip(tree.feature.tolist(), tree.cuts, strict=True)), strict=True
        )
        left, right = np.where(swaps, tree.right, tree.left), np.where(swaps, tree.left, tree.right)
        trees.append(replace(tree, feature=renumbered[tree.feature], left=left, right=right, cuts=cuts))
    return tuple(trees)


def _notes(traced: Trace, pipeline: StandIn) -> Sequence[str]:
    notes = [f"the pipeline's steps are folded into the trees: clients send {len(traced.raws)} raw columns"]
    if types := {column.arithmetic for column in _before(traced) if column.arithmetic}:
        rounding = {column.raw for column in _before(traced) if column.arithmetic}
        sure = traced.journal.rows.stated or all(raw.recorded or raw.vocabulary for raw in rounding)
        notes.append(
            f"its steps round in {' and '.join(sorted(types))}, whatever type a client's numbers have; "
            + ("" if sure else "they do not record the type of training, so that is a guess, and ")
            + "--dtype chooses the type, which decides rows that lie on a threshold"
        )
    if (saved := pipeline.state.get("_sklearn_version", sklearn.__version__)) != sklearn.__version__:
        notes.append(
            f"its steps act as they do in the installed scikit-learn {sklearn.__version__}, which may round "
            f"float32 otherwise than {saved!a:.20}, the version that saved them"
        )
    if traced.journal.rows.sparse:
        notes.append("the trees show that it was trained on a sparse matrix, so its steps take rows as one")
    if traced.journal.answers:
        cases = "; ".join(sorted(traced.journal.answers))
        notes.append(f"the server cannot see a row, so it answers where the pipeline would raise: {cases}")
    if nones := [raw.name for raw in traced.raws if raw.held_none]:
        notes.append(
            f"a missing value counts as None, as in training, in: {', '.join(map(repr, nones)):.200}"
        )
    return notes
