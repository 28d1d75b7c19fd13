"""A pipeline's structure: which raw column makes each column that its forest sees.

Pipelines, column transformers and unions are only read. Their `transform` is never called.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from silentwood.errors import ModelError
from silentwood.forest.schema import MAX_COLUMNS
from silentwood.importers.assembly import check_counts, features_of
from silentwood.importers.pipelines import selectors, transformers
from silentwood.importers.pipelines.functions import function_of
from silentwood.importers.pipelines.kinds import Placed, Replaced, flattened, is_idle, is_known, refusal
from silentwood.importers.pipelines.lineage import Column, Journal, Matrix, Raw, RowKind
from silentwood.importers.pipelines.step_copies import blaming, kind_of, step_copy
from silentwood.importers.stand_ins import StandIn


@dataclass(frozen=True)
class Trace:
    """`columns` are the forest's. Clients send `raws`, out of the `width` columns of a row."""

    columns: Sequence[Column]
    raws: Sequence[Raw]
    width: int
    names: Sequence[str] | None
    journal: Journal

    def is_single(self, raw: Raw) -> bool:
        return raw.recorded == "float32" or raw.position in self.journal.rows.singles

    def inner_columns(self) -> Iterator[Column]:
        """Every column from the raw ones to those that the forest is given."""
        return (each for column in self.columns for each in islice(column.lineage(), 1, None))


def trace(steps: Sequence[StandIn], rows: RowKind) -> Trace:
    """Follow such rows through the steps."""
    first = first_fitted(steps)
    if first is None:
        raise ModelError(f"the pipeline's {steps[0].name} is not fitted; call fit first")
    with blaming(first):
        width, names = _width(first), first.state.get("feature_names_in_")
        check_counts(width, 1)
        raws = [Raw(feature.column, feature.name) for feature in features_of(width, names, {})]
    tracer = _Tracer(rows)
    columns = [
        Column(raw, np.dtype("float32" if raw.position in rows.singles else "float64")) for raw in raws
    ]
    matrix = Matrix(columns, rows.sparse)
    for step in steps:
        matrix = tracer.through(step, matrix)
    raws += tracer.derived.values()
    published = tracer.unselected | {column.raw for column in matrix.columns}
    return Trace(matrix.columns, [r for r in raws if r in published], width, names, tracer.journal)


def first_fitted(steps: Sequence[StandIn]) -> StandIn | None:
    """The step that knows the raw columns. A union does not, but its members do. Some need no fitting."""
    for step in steps:
        if not is_known(step):
            raise refusal(step)
        if kind_of(step) == "FeatureUnion":
            members = (member for _, member in step.state["transformer_list"] if not isinstance(member, str))
            return next(filter(None, (first_fitted([*flattened(member)]) for member in members)), None)
        if "n_features_in_" in step.state or not (is_idle(step) or kind_of(step) == "FunctionTransformer"):
            return step
    return None


def _width(step: Any) -> int:
    if not any(name.endswith("_") for name in step.state):
        raise ModelError(f"the pipeline's {step.name} is not fitted; call fit first")
    if kind_of(step) in selectors.KINDS:
        return len(selectors.support(step))
    return int(step.state["n_features_in_"])


class _Tracer:
    def __init__(self, rows: RowKind) -> None:
        self.journal = Journal(rows)
        # Columns that fitting has dropped. They are still asked for, so that clients cannot tell which.
        self.unselected: set[Raw] = set()
        self.derived: dict[int, Raw] = {}

    def through(self, step: Any, matrix: Matrix) -> Matrix:
        if not is_known(step):
            raise refusal(step)
        if is_idle(step):
            return matrix
        if isinstance(step, Replaced):
            return self._replaced(step, matrix)
        kind = kind_of(step)
        with blaming(step):
            if kind == "FeatureUnion":
                members = step.state["transformer_list"]
                return self._joined(step, [(name, member, matrix) for name, member in members], None)
            state = step.state
            unfitted = kind == "FunctionTransformer" and "n_features_in_" not in state
            if not unfitted and (width := _width(step)) != len(matrix.columns):
                raise mismatch(f"its {kind} takes {width} columns, and is given {len(matrix.columns)}")
            if isinstance(step, Placed):
                return self._placed(step, matrix)
            if "feature_names_in_" not in state or state.get("validate"):
                # An array has one type, where a frame has one for each column.
                dtype = transformers.common_type(matrix)
                matrix = replace(matrix, columns=[replace(column, dtype=dtype) for column in matrix.columns])
            if kind == "ColumnTransformer":
                positions = state["_transformer_to_input_indices"]
                branches = [(n, t, _chosen(matrix, positions[n])) for n, t, _ in state["transformers_"]]
                return self._joined(step, branches, bool(state["sparse_output_"]))
            if kind == "FunctionTransformer":
                function = function_of(step)
                return transformers.through_function(function, matrix) if function else matrix
            if kind in selectors.KINDS:
                for column in matrix.columns:
                    # Vocabularies on the selected columns alone would show which those are.
                    column.take_as_number(fine=False)
                output = _chosen(matrix, np.flatnonzero(selectors.support(step)).tolist())
            else:
                output = transformers.TRACES[str(kind)](
                    step_copy(step, transformers.CLASSES), matrix, self.journal
                )
        self.unselected |= {column.raw for column in matrix.columns} - {c.raw for c in output.columns}
        return output

    def _replaced(self, step: Replaced, matrix: Matrix) -> Matrix:
        matrix, columns = transformers.densified(matrix), []
        for position, name in step.outputs(matrix.columns):
            if position < MAX_COLUMNS:
                columns.append(matrix.columns[position])
            else:
                dtype = np.dtype("float32" if position in self.journal.rows.singles else "float64")
                columns.append(Column(self.derived.setdefault(position, Raw(position, name)), dtype))
        return Matrix(columns)

    def _placed(self, placed: Placed, matrix: Matrix) -> Matrix:
        made = _chosen(matrix, placed.taken)
        for step in flattened(placed.step):
            made = self.through(step, made)
        both = Matrix([*matrix.columns, *transformers.densified(made).columns])
        # Clients cannot tell which of the step's outputs the next one left out.
        self.unselected |= {column.raw for column in made.columns}
        return _chosen(both, list(placed.given.values()))

    def _joined(self, step: Any, branches: Sequence[tuple[str, Any, Matrix]], sparse: bool | None) -> Matrix:
        """The branches side by side. Unless `sparse` says, they are sparse if any of them is."""
        weights = step.state.get("transformer_weights") or {}
        parts = []
        for name, transformer, part in branches:
            if (isinstance(transformer, str) and transformer == "drop") or not part.columns:
                continue
            for each in flattened(transformer):
                part = self.through(each, part)
            parts.append(part if weights.get(name) is None else transformers.times(part, weights[name]))
            if sum(len(each.columns) for each in parts) > MAX_COLUMNS:
                raise ModelError(f"the pipeline makes over {MAX_COLUMNS} columns; merge the rare categories")
        if sparse or (sparse is None and any(part.sparse for part in parts)):
            return Matrix(
                [column for part in parts for column in transformers.sparsified(part).columns], True
            )
        joined = Matrix([column for part in parts for column in part.columns])
        return joined if sparse is None else transformers.densified(joined)


def mismatch(cause: str) -> ModelError:
    return ModelError(
        f"the pipeline's steps do not fit together: {cause}; give every step, in the order of training. "
        "A step for only some of the columns must have been fitted on a frame, as must the next"
    )


def _chosen(matrix: Matrix, positions: Sequence[int]) -> Matrix:
    return replace(matrix, columns=[matrix.columns[position] for position in positions])
