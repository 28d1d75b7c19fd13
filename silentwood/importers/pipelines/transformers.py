"""The transformers that act on one column at a time, and how the outputs of each follow from its inputs."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse
from sklearn import impute, preprocessing

from silentwood.forest.order_keys import ABSENT, OrderKeys, key_values, order_keys
from silentwood.importers.assembly import check_counts, labels_of
from silentwood.importers.pipelines.functions import EDGES, NumpyFunction
from silentwood.importers.pipelines.lineage import Column, Journal, Matrix
from silentwood.importers.pipelines.releases import INSTALLED
from silentwood.importers.pipelines.step_copies import is_pandas_na
from silentwood.importers.pipelines.transformer_stage import ZERO, Call

_OBJECT, _FLOAT64 = np.dtype(object), np.dtype(np.float64)


def common_type(matrix: Matrix) -> np.dtype[Any]:
    return np.result_type(*{column.dtype for column in matrix.columns} or {_FLOAT64})


def numbers_among(categories: Iterable[Any]) -> list[float]:
    return [float(c) for c in categories if isinstance(c, Real | np.bool_) and not math.isnan(c)]


def densified(matrix: Matrix) -> Matrix:
    """An absent entry becomes 0. A code stays absent, and is 0 to the step that reads it."""

    def stage(outputs: Any, values: OrderKeys) -> OrderKeys:
        coded = np.array([column.vocabulary is not None for column in matrix.columns])
        return np.where((values == ABSENT) & ~coded[outputs], np.uint64(ZERO), values)

    return Matrix([Column(c.raw, c.dtype, c.intact, c, stage, i) for i, c in enumerate(matrix.columns)])


def sparsified(matrix: Matrix) -> Matrix:
    """A 0 of a dense matrix becomes absent."""

    def stage(outputs: Any, values: OrderKeys) -> OrderKeys:
        return np.where(key_values(values, 64) == 0, np.uint64(ABSENT), values)

    if matrix.sparse:
        return matrix
    for column in matrix.columns:
        column.take_as_number()
    return Matrix([Column(c.raw, c.dtype, False, c, stage, edges=(0.0,)) for c in matrix.columns], True)


def times(matrix: Matrix, weight: float) -> Matrix:
    dtype = _float_type(common_type(matrix))

    def stage(outputs: Any, values: OrderKeys) -> OrderKeys:
        largest = np.finfo(dtype).max
        products = np.clip(key_values(values, 64), -largest, largest).astype(dtype) * weight
        return np.where(values == ABSENT, values, order_keys(products, 64))

    for column in matrix.columns:
        column.take_as_number()
    product = np.result_type(dtype, weight)
    columns = [Column(c.raw, product, False, c, stage, arithmetic=dtype.name) for c in matrix.columns]
    return Matrix(columns, matrix.sparse)


def _float_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return dtype if dtype.kind == "f" else _FLOAT64


def _outputs(call: Call, dtype: Any, edges: Sequence[Sequence[float]] | None = None) -> Matrix:
    """`edges` are by input. A step with none does arithmetic, and is monotone throughout."""
    is_sparse = sparse.issparse(call.trial())
    columns = []
    for index, position in enumerate(call.sources.tolist()):
        source = call.matrix.columns[position]
        column = Column(
            source.raw, np.dtype(dtype), source.intact and index < call.intact, source, call, index
        )
        columns.append(
            replace(column, edges=edges[position]) if edges else replace(column, arithmetic=call.dtype.name)
        )
    return Matrix(columns, is_sparse)


def _monotone(step: Any, matrix: Matrix, dtype: np.dtype[Any], *, takes_nan: bool = True) -> Matrix:
    for column in matrix.columns:
        column.take_as_number(fine=dtype != np.float32)
    dtype = _float_type(dtype)
    return _outputs(Call(step, matrix, np.arange(len(matrix.columns)), dtype, takes_nan=takes_nan), dtype)


def _input_type(matrix: Matrix, recorded: np.dtype[Any] | None, journal: Journal) -> np.dtype[Any]:
    if recorded is None or (journal.rows.stated and recorded != _OBJECT):
        return common_type(matrix)
    for column in matrix.columns:
        raw = column.raw
        # Arithmetic never narrows a float, so float32 here was float32 from the start.
        carried = recorded == np.float32 and raw.categories is None and not (raw.binned or raw.indicated)
        if carried or (column.source is None and recorded.kind == "f"):
            raw.recorded = recorded.name
        raw.whole |= column.intact and recorded.kind in "iu"
    return recorded


def _scaled(step: Any, matrix: Matrix, journal: Journal) -> Matrix:
    """A scaler rounds in the type of its input, which some keep in one of their statistics."""
    kept = [getattr(step, name, None) for name in ("data_min_", "max_abs_", "center_")]
    recorded = next((statistic.dtype for statistic in kept if statistic is not None), None)
    return _monotone(step, matrix, _input_type(matrix, recorded, journal))


def _curved(step: Any, matrix: Matrix, dtype: np.dtype[Any], *, takes_infinity: bool = False) -> Matrix:
    """For a step that computes more than a sum or a product, so that its rounding is not monotone."""
    for column in matrix.columns:
        column.take_as_number(fine=dtype != np.float32)
    dtype = _float_type(dtype)
    call = Call(step, matrix, np.arange(len(matrix.columns)), dtype, takes_infinity=takes_infinity)
    output = _outputs(call, dtype)
    return replace(output, columns=[replace(column, edges=EDGES, rough=True) for column in output.columns])


def through_function(function: NumpyFunction, matrix: Matrix) -> Matrix:
    return _curved(function, matrix, common_type(matrix), takes_infinity=True)


def _powered(step: Any, matrix: Matrix, journal: Journal) -> Matrix:
    # Before 1.3 its powers were float64 whatever the rows were.
    dtype = _input_type(matrix, step.lambdas_.dtype if step.lambdas_.dtype == np.float32 else None, journal)
    standardises, step.standardize = step.standardize, False
    if step.method == "box-cox":
        journal.answers.add("a number that is not positive is a missing value after Box-Cox")
        transform = step.transform
        step.transform = lambda rows: transform(
            rows if sparse.issparse(rows) else np.where(rows > 0, rows, np.nan)
        )
    powers = _curved(step, matrix, dtype)
    return _monotone(step._scaler, powers, common_type(powers)) if standardises else powers


def _ranked(step: Any, matrix: Matrix, journal: Journal) -> Matrix:
    # Once it is fitted, all that this changes is that a sparse matrix may hold negative numbers.
    step.ignore_implicit_zeros = True
    return _curved(step, matrix, common_type(matrix))


def _binarised(step: Any, matrix: Matrix, journal: Journal) -> Matrix:
    journal.answers.add("a missing value stays missing through Binarizer")
    for column in matrix.columns:
        column.raw.binned = True
    return _monotone(step, matrix, common_type(matrix), takes_nan=False)


def _binned(step: Any, matrix: Matrix, journal: Journal) -> Matrix:
    journal.answers.add("a missing value is in no bin of KBinsDiscretizer")
    encode, step.encode = step.encode, "ordinal"
    for column in matrix.columns:
        column.raw.binned = True
    # The edges are float64, so it rounds only if it is told to.
    bins = _monotone(step, matrix, np.dtype(step.dtype or _FLOAT64), takes_nan=False)
    if encode != "ordinal":
        return _one_hot(step._encoder, bins, Journal(journal.rows))
    dtype = np.dtype(step.dtype or _float_type(common_type(matrix)))
    return Matrix([replace(column, dtype=dtype, arithmetic=None) for column in bins.columns])


def _marked(
    step: Any, matrix: Matrix, sources: Sequence[int], dtype: Any, intact: int, journal: Journal
) -> Matrix:
    """The outputs of a step that looks for its `missing_values`."""
    marker = step.missing_values
    markers: tuple[Any, ...] = ()
    if not is_pandas_na(marker) and marker == marker:
        markers = (marker,)
        if marker is None:
            for column in matrix.columns:
                column.raw.held_none |= column.intact
        else:
            journal.answers.add(f"a missing value counts as the missing_values of {type(step).__name__}")
            for column in matrix.columns:
                if column.intact:
                    column.raw.markers.update(labels_of(markers))
                    column.raw.fine |= not isinstance(marker, str)
        if isinstance(marker, float) and common_type(matrix) == np.float32:
            markers += (float(np.float32(marker)),)
    given = _FLOAT64 if all(isinstance(each, Real) for each in markers) else _OBJECT
    call = Call(step, matrix, np.array(sources, dtype=np.intp), given, intact, markers)
    return _outputs(call, dtype, [numbers_among(markers)] * len(matrix.columns))


def _is_nan(marker: Any) -> bool:
    return not is_pandas_na(marker) and marker != marker


def _imputed(step: Any, matrix: Matrix, journal: Journal) -> Matrix:
    step.keep_empty_features |= step.strategy == "constant" and INSTALLED < (1, 8)
    kept = [
        index for index, value in enumerate(step.statistics_) if step.keep_empty_features or value == value
    ]
    flagged = step.indicator_.features_.tolist() if step.add_indicator else []
    fills_nan = _is_nan(step.missing_values)
    for index, column in enumerate(matrix.columns):
        if step.strategy not in ("constant", "most_frequent"):
            # A mean that is then encoded becomes a category, so a vocabulary would publish it.
            column.take_as_number(fine=False)
            column.raw.averaged = True
        if column.intact and fills_nan:
            column.raw.held_nan |= index in flagged
            column.raw.may_hold_nan |= step.strategy != "constant" and not step.add_indicator
            column.raw.fills.update([step.statistics_[index]] if step.strategy == "constant" else [])
    dtype = _input_type(matrix, step._fit_dtype, journal)
    if dtype == np.float32:
        step.statistics_ = step.statistics_.astype(dtype)
    typed = Matrix([replace(column, dtype=dtype) for column in matrix.columns], matrix.sparse)
    made = _marked(step, typed, kept + flagged, dtype, len(kept), journal)
    fills = [(step.missing_values, step.statistics_[index]) for index in kept] + [None] * len(flagged)
    return replace(made, columns=[replace(c, filled=f) for c, f in zip(made.columns, fills, strict=True)])


def _indicated(step: Any, matrix: Matrix, journal: Journal) -> Matrix:
    if step.error_on_new and len(step.features_) < len(matrix.columns):
        journal.answers.add("MissingIndicator passes over a column that had no missing value in training")
    step.error_on_new = False
    for index, column in enumerate(matrix.columns):
        seen = step.features == "missing-only" and index in step.features_
        column.raw.held_nan |= column.intact and seen and _is_nan(step.missing_values)
        column.raw.indicated |= column.intact
    return _marked(step, matrix, step.features_.tolist(), bool, 0, journal)


def _encoded(step: Any, matrix: Matrix, widths: Sequence[int] | int, dtype: Any) -> Matrix:
    for column, categories in zip(matrix.columns, step.categories_, strict=True):
        if column.intact:
            column.raw.learn(categories)
            column.raw.fine = True
    check_counts(int(np.sum(widths)) or 1, 1)
    call = Call(step, matrix, np.repeat(np.arange(len(matrix.columns)), widths), _OBJECT)
    return _outputs(call, dtype, [numbers_among(categories) for categories in step.categories_])


def _one_hot(step: Any, matrix: Matrix, journal: Journal) -> Matrix:
    if step.handle_unknown == "error":
        journal.answers.add("a category that OneHotEncoder does not know gives all zeros")
        step.handle_unknown = "ignore"
    # A probe for each category would otherwise take memory for the square of their number.
    stays_sparse, step.sparse_output = step.sparse_output, True
    encoded = _encoded(step, matrix, step._n_features_outs, step.dtype)
    return encoded if stays_sparse else densified(encoded)


def _ordinal(step: Any, matrix: Matrix, journal: Journal) -> Matrix:
    dtype = step.dtype
    if step.handle_unknown == "error":
        journal.answers.add("a category that OrdinalEncoder does not know is a missing value")
        step.handle_unknown, step.unknown_value = "use_encoded_value", np.nan
        step.dtype = _float_type(np.dtype(dtype))
    return _encoded(step, matrix, 1, dtype)


def _targeted(step: Any, matrix: Matrix, journal: Journal) -> Matrix:
    return _encoded(step, matrix, len(step.encodings_) // len(matrix.columns), _FLOAT64)


_Trace = Callable[[Any, Matrix, Journal], Matrix]
_TRACES: list[tuple[Any, str, _Trace]] = [
    (preprocessing, "StandardScaler MinMaxScaler MaxAbsScaler RobustScaler", _scaled),
    (preprocessing, "PowerTransformer", _powered),
    (preprocessing, "QuantileTransformer", _ranked),
    (preprocessing, "Binarizer", _binarised),
    (preprocessing, "KBinsDiscretizer", _binned),
    (preprocessing, "OneHotEncoder", _one_hot),
    (preprocessing, "OrdinalEncoder", _ordinal),
    (preprocessing, "TargetEncoder", _targeted),
    (impute, "SimpleImputer", _imputed),
    (impute, "MissingIndicator", _indicated),
]
# The only classes that are ever built from a file. Each trace may alter the copy that it is given.
CLASSES = {name: getattr(module, name, None) for module, names, _ in _TRACES for name in names.split()}
TRACES = {name: trace for _, names, trace in _TRACES for name in names.split()}
