"""A pipeline as one Forest over its raw columns. Its fitted statistics end up in the cuts, and only there."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import sklearn

from silentwood.errors import ModelError
from silentwood.forest.loaders.assembly import damaged
from silentwood.forest.loaders.skops import Saved, kinds_of, name_of
from silentwood.forest.model import LEAF, Forest, Tree
from silentwood.forest.order_keys import ABSENT, OrderKeys, key_values, order_keys
from silentwood.forest.pipelines.calling import cells_of, codes_of
from silentwood.forest.pipelines.checking import check_steps
from silentwood.forest.pipelines.columns import Column, Indices, Rows
from silentwood.forest.pipelines.fitting import Splits, as_fitted
from silentwood.forest.pipelines.narrowing import narrowed
from silentwood.forest.pipelines.pulling import ALWAYS, Test, combined, pulled_back
from silentwood.forest.pipelines.rebuilding import kind_of, state_of
from silentwood.forest.pipelines.steps import numbers_among
from silentwood.forest.pipelines.tracing import Trace, flattened, trace
from silentwood.forest.schema import Feature, Schema


def fold_pipeline(pipeline: Any, read: Callable[[Any], Forest], dtype: str | None = None) -> Forest:
    """`pipeline` is fitted, or a file's stand-in for one. `read` gives the Forest of its last step.

    `dtype` is the float type in which the steps take numbers. By default it is that of training.
    """
    if kind_of(pipeline) != "Pipeline":
        raise ModelError(
            f"{name_of(pipeline)} is not scikit-learn's own Pipeline, and may run other code; "
            "put its steps in one"
        )
    steps = list(flattened(pipeline))
    if not steps:
        raise ModelError("the pipeline has no forest; end it in one")
    *transformers, last = steps
    final = read(last)
    if not transformers:
        return final
    exact = final.wide or final
    tested = exact.tests()
    tests = [tested.get(index, set()) for index in range(len(exact.schema.features))]
    midpoints = not kinds_of(getattr(last, "best_estimator_", last), "xgboost")
    splits = Splits(tests, [set().union(*each) for each in tests], exact.schema.bits, midpoints)

    def tracer(rows: Rows) -> Trace:
        return _seen(trace(transformers, rows), exact)

    if not isinstance(pipeline, Saved):
        check_steps(transformers, tracer(Rows(stated=True)))
    traced = as_fitted(tracer, splits, dtype)
    pulled = pulled_back(traced.columns, splits.cuts)
    nodes = {(index, test): combined(test, pulled[index]) for index in tested for test in tests[index]}
    notes = (*final.notes, *_notes(traced, pipeline))
    wide = Forest(_schema(traced, exact.schema), _trees(exact, traced, nodes), final.base, notes)
    return narrowed(wide, traced, final, midpoints)


def _seen(traced: Trace, forest: Forest) -> Trace:
    """With one more stage: the forest's own reading of its columns, as order keys of its own width."""
    schema, columns = forest.schema, traced.columns
    if len(columns) != schema.columns:
        raise damaged(f"its forest takes {schema.columns} columns, and its steps give {len(columns)}")

    def stage(outputs: Indices, values: OrderKeys) -> OrderKeys:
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
    # LightGBM rounds an array of integers, and it is given one only if no step has made floats of them.
    whole = all(c.source is not None and c.source.intact and not c.raw.averaged for c in traced.columns)
    rounds = schema.rounds_integers and whole and not schema.named
    return replace(
        schema,
        features=features,
        columns=traced.width,
        named=traced.names is not None,
        bits=64,
        rounds_integers=rounds,
    )


def _trees(forest: Forest, traced: Trace, nodes: dict[tuple[int, Test], Test]) -> tuple[Tree, ...]:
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


def _notes(traced: Trace, pipeline: Any) -> Sequence[str]:
    notes = [f"the pipeline's steps are folded into the trees: clients send {len(traced.raws)} raw columns"]
    if types := {c.arithmetic for column in traced.columns for c in column.lineage() if c.arithmetic}:
        notes.append(
            f"its steps round in {' and '.join(sorted(types))}, whatever type a client's numbers have; "
            "--dtype chooses the type"
        )
    if (saved := state_of(pipeline).get("_sklearn_version", sklearn.__version__)) != sklearn.__version__:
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
