"""A pipeline's structure: which raw column makes each column that its forest sees.

Pipelines, column transformers and unions are only read. Their `transform` is never called.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from silentwood.errors import ModelError
from silentwood.forest.schema import MAX_COLUMNS
from silentwood.importers.assembly import check_counts, damaged, features_of
from silentwood.importers.pipelines import selectors, transformers
from silentwood.importers.pipelines.lineage import Column, Journal, Matrix, Raw, RowKind
from silentwood.importers.pipelines.step_copies import blaming, kind_of, step_copy
from silentwood.importers.stand_ins import StandIn

_JOINS = ("ColumnTransformer", "FeatureUnion")
_MIXING = (
    "PCA KernelPCA IncrementalPCA SparsePCA TruncatedSVD NMF FastICA FactorAnalysis Normalizer KMeans "
    "PolynomialFeatures KNNImputer IterativeImputer LinearDiscriminantAnalysis FeatureAgglomeration Nystroem "
    "RBFSampler GaussianRandomProjection SparseRandomProjection TfidfTransformer RandomTreesEmbedding"
)
_ADVICE = "leave it out, or apply it to the rows beforehand and serve the steps that follow"


@dataclass(frozen=True)
class Trace:
    """`columns` are the forest's. Clients send `raws`, out of the `width` columns of a row."""

    columns: Sequence[Column]
    raws: Sequence[Raw]
    width: int
    names: Sequence[str] | None
    journal: Journal


def flattened(step: Any) -> Iterator[Any]:
    """The steps in a row, out of any pipelines that they are nested in."""
    if step is None or (isinstance(step, str) and step == "passthrough"):
        return
    if kind_of(step) == "Pipeline":
        with blaming(step):
            inner = [each for _, each in step.state["steps"]]
        for each in inner:
            yield from flattened(each)
    elif kind_of(step) == "FrozenEstimator":
        yield from flattened(step.state["estimator"])
    elif kind_of(step) != "FunctionTransformer" or step.state["func"] is not None:
        yield step


def trace(steps: Sequence[StandIn], rows: RowKind) -> Trace:
    """Follow such rows through the steps."""
    first = _first(steps)
    _check_known(first)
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
    published = tracer.unselected | {column.raw for column in matrix.columns}
    return Trace(matrix.columns, [r for r in raws if r in published], width, names, tracer.journal)


def _first(steps: Sequence[StandIn]) -> Any:
    """The step that knows the raw columns. A union does not, but its members do."""
    if kind_of(steps[0]) == "FeatureUnion":
        for _, member in steps[0].state["transformer_list"]:
            if not isinstance(member, str) and (inner := list(flattened(member))):
                return _first(inner)
    return steps[0]


def _width(step: Any) -> int:
    if not any(name.endswith("_") for name in step.state):
        raise ModelError(f"the pipeline's {step.name} is not fitted; call fit first")
    if kind_of(step) in selectors.KINDS:
        return len(selectors.support(step))
    return int(step.state["n_features_in_"])


def _check_known(step: Any) -> None:
    kind = kind_of(step)
    if kind in (*_JOINS, *transformers.TRACES, *selectors.KINDS):
        return
    if kind is None or kind == "FunctionTransformer":
        cause = "runs code that is not scikit-learn's"
    elif kind in _MIXING.split():
        cause = "mixes columns"
    else:
        cause = "is not among the steps that SilentWood knows"
    raise ModelError(f"the pipeline's {step.name} {cause}, so it cannot be folded into trees; {_ADVICE}")


class _Tracer:
    def __init__(self, rows: RowKind) -> None:
        self.journal = Journal(rows)
        # Columns that fitting has dropped. They are still asked for, so that clients cannot tell which.
        self.unselected: set[Raw] = set()

    def through(self, step: Any, matrix: Matrix) -> Matrix:
        _check_known(step)
        kind = kind_of(step)
        with blaming(step):
            if kind == "FeatureUnion":
                members = step.state["transformer_list"]
                return self._joined(step, [(name, member, matrix) for name, member in members], None)
            state = step.state
            if (width := _width(step)) != len(matrix.columns):
                raise damaged(f"its {kind} takes {width} columns, and is given {len(matrix.columns)}")
            if "feature_names_in_" not in state:
                # An array has one type, where a frame has one for each column.
                dtype = transformers.common_type(matrix)
                matrix = replace(matrix, columns=[replace(column, dtype=dtype) for column in matrix.columns])
            if kind == "ColumnTransformer":
                positions = state["_transformer_to_input_indices"]
                branches = [(n, t, _chosen(matrix, positions[n])) for n, t, _ in state["transformers_"]]
                return self._joined(step, branches, bool(state["sparse_output_"]))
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

    def _joined(self, step: Any, branches: Sequence[tuple[str, Any, Matrix]], sparse: bool | None) -> Matrix:
        """The branches side by side. Unless `sparse` says, they are sparse if any of them is."""
        weights = step.state.get("transformer_weights") or {}
        parts = []
        for name, transformer, part in branches:
            if (isinstance(transformer, str) and transformer == "drop") or not part.columns:
                continue
            for each in flattened(transformer):
                part = self.through(each, part)
            parts.append(part if weights.get(name) is None else transformers.weighted(part, weights[name]))
            if sum(len(each.columns) for each in parts) > MAX_COLUMNS:
                raise ModelError(f"the pipeline makes over {MAX_COLUMNS} columns; merge the rare categories")
        if sparse or (sparse is None and any(part.sparse for part in parts)):
            return Matrix(
                [column for part in parts for column in transformers.sparsified(part).columns], True
            )
        joined = Matrix([column for part in parts for column in part.columns])
        return joined if sparse is None else transformers.densified(joined)


def _chosen(matrix: Matrix, positions: Sequence[int]) -> Matrix:
    return replace(matrix, columns=[matrix.columns[position] for position in positions])
